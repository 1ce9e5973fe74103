"""The step that reads every extract into chunks of typed rows."""

from dataclasses import replace
from functools import partial

import polars as pl

from pipeline.core.errors import DataCheckError, Faults, InputError
from pipeline.core.wording import listing
from pipeline.extracts.chunks import Parsed, correct_chunks, is_personal, parse_chunks, plan_chunks
from pipeline.extracts.fields import match_fields, near_misses, wanted_headers
from pipeline.extracts.figures import cells_advice
from pipeline.extracts.optional_fields import with_optional_fields
from pipeline.extracts.parsing.codes import unknown_code_warnings
from pipeline.extracts.policies import parse_policies
from pipeline.extracts.preparation.chunk import prepare
from pipeline.extracts.preparation.files import forget_lookups, read_preparation_files
from pipeline.extracts.preparation.findings import word_findings
from pipeline.extracts.records import ExtractContents
from pipeline.extracts.sources.batches import Spool
from pipeline.extracts.sources.reader import read_file
from pipeline.extracts.spooling import work_spool
from pipeline.partitions.partition import record_partitions
from pipeline.settings.sources import AGE_FIELDS, AS_AT, EXTRACT_FIELDS
from pipeline.store.manifest import InputRecord
from pipeline.store.records import ExtractFiles
from pipeline.store.work import Work

# A study runs without any of these. Ages may be left out on purpose, in favour of dates.
_FIELDS_THAT_MATTER = [field for field in EXTRACT_FIELDS if field not in (*AGE_FIELDS, "issue_age")]


def read_extracts(work: Work) -> None:
    """Write each chunk's `ROWS`: every row of every extract, with the number of its `extract` and of its `system`."""
    settings, faults = work.settings, Faults()
    layouts, records, warnings = [], [], read_preparation_files(work)
    sizes: list[int] = []
    readings: dict[object, str] = {}
    for number in range(len(settings.extracts)):
        with faults.noted(), work_spool(work) as spool:
            record, results = _read_extract(work, number, spool, len(sizes), readings, warnings)
            records.append(record)
            layouts.append(next(parsed.layout for parsed in results if parsed.layout))
            sizes += [parsed.rows for parsed in results]
    forget_lookups(work)
    work.warn("extracts", warnings)
    faults.raise_all()
    extracts = pl.DataFrame(layouts).with_columns(name=pl.Series(settings.sources))
    causes = extracts["has_cause"].filter(pl.Series([extract.kind != "in_force" for extract in settings.extracts]))
    has_identities = extracts["has_identity"].any()
    extracts = extracts.filter(~pl.col("is_exits"))
    _refuse_unlike_extracts(extracts)
    record_partitions(work, "chunks", sizes)
    work.put(ExtractFiles(files=records))
    has_amounts, has_causes = extracts["has_amount"][0], causes.len() > 0 and causes.all()
    has_issue_ages = (extracts["dated"] & ~extracts["has_birth"]).any()
    work.put(
        ExtractContents(
            has_amounts=has_amounts, has_causes=has_causes, has_issue_ages=has_issue_ages, has_identities=has_identities
        )
    )


def _read_extract(
    work: Work, number: int, spool: Spool, first_chunk: int, readings: dict[object, str], warnings: list[str]
) -> tuple[InputRecord, list[Parsed]]:
    """Its entry in the manifest, and each chunk's result. It adds to the `readings` and `warnings` of all extracts."""
    settings = work.settings
    extract, name = settings.extracts[number], settings.sources[number]
    factors, named = settings.factors_in(extract), settings.fields_in(extract)
    wanted = wanted_headers(extract, (*named, *[AS_AT] * bool(extract.kind), *factors, *settings.names_read))
    whole = read_file(extract, work.configuration.locate, wanted, spool)
    fields = match_fields(whole.heading, extract, named, factors)
    if advice := cells_advice(fields):
        warnings.append(advice)
    warnings += near_misses(fields, _FIELDS_THAT_MATTER)
    chunks = plan_chunks(work, whole, first_chunk, number)
    results, inference = parse_chunks(chunks)
    # Parsing no rows with the counts of all chunks gives the whole file's errors, warnings and choices.
    fields = replace(fields, inference=inference)
    warnings += unknown_code_warnings(fields, name, partial(is_personal, chunks))
    no_rows = with_optional_fields(parse_policies(fields, extract, settings.study), fields, extract, settings)
    _, findings = prepare(no_rows, fields, work, number)
    warnings += [warning for warning in findings.on_settings if warning not in warnings]
    if not any(parsed.rows for parsed in results):
        raise DataCheckError(f"{name} has a header but no rows. Export it again, or leave it out.")
    selection = (extract.sheet, extract.range, extract.member, sorted(fields.positions.items()), extract.constants)
    reading = (whole.sha256, str(selection), extract.as_at or (extract.as_at_in_name and extract.path))
    if readings.setdefault(reading, name) != name:
        raise InputError(f"{name} is a copy of {readings[reading]} and would count twice. Remove one.")
    results = correct_chunks(chunks, results, inference.choices)
    found = (parsed.found for parsed in results)
    warnings += word_findings(found, name, settings.study, is_list=extract.kind == "in_force") + fields.warnings
    rows = [0] * len(whole.files)
    for chunk, parsed in zip(chunks, results, strict=True):
        rows[chunk.file_number] += parsed.rows
    return whole.record(name, extract, rows), results


def _refuse_unlike_extracts(extracts: pl.DataFrame) -> None:
    for field, example in (("sex", '"M"'), ("amount", "0")):
        if extracts[f"has_{field}"].n_unique() > 1:
            raise InputError(
                f"{listing(extracts.filter(~pl.col(f'has_{field}'))['name'])}: no column gives {field}, though "
                f"other extracts have it. Name it under `columns`, or set a constant: {field} = {example}."
            )
    for _, system in extracts.group_by("system"):
        if system["has_policy_id"].n_unique() > 1:
            raise InputError(
                f"{listing(system.filter(~pl.col('has_policy_id'))['name'])}: no column gives policy_id, though "
                "other extracts of its system have it, so a policy in both would count twice. Name it under `columns`."
            )
        if system.n_unique(["dated", "has_birth"]) > 1:
            raise InputError(
                f"{listing(system['name'])} name one system, but only some have dates, so their rows "
                "cannot be put on one timeline. Give them all dates, or separate systems."
            )
