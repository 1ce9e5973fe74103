"""The step that reads every extract into chunks of typed rows."""

from collections import Counter
from dataclasses import replace
from functools import partial

import polars as pl

from pipeline.core.errors import DataCheckError, Faults, InputError
from pipeline.core.wording import listing
from pipeline.extracts.chunks import correct_chunks, is_personal, parse_chunks, plan_chunks
from pipeline.extracts.fields import match_fields, near_misses, wanted_headers
from pipeline.extracts.parsing.codes import unknown_code_warnings
from pipeline.extracts.policies import parse_policies
from pipeline.extracts.preparation.chunk import prepare
from pipeline.extracts.preparation.files import forget_lookups, read_preparation_files
from pipeline.extracts.preparation.findings import word_findings
from pipeline.extracts.records import ExtractContents
from pipeline.extracts.schemas import ROWS
from pipeline.extracts.sources.reader import open_input
from pipeline.extracts.spooling import work_spool
from pipeline.partitions.partition import record_partitions
from pipeline.settings.sources import AGE_FIELDS, AS_AT, EXTRACT_FIELDS
from pipeline.store.records import ExtractFiles
from pipeline.store.work import Work

# A study runs without any of these. Ages may be left out on purpose, in favour of dates.
_FIELDS_THAT_MATTER = [field for field in EXTRACT_FIELDS if field not in (*AGE_FIELDS, "issue_age")]


def read_extracts(work: Work) -> None:
    """Write each chunk's `rows`: every row of every extract, with the number of its `extract` and of its `system`."""
    settings = work.settings
    firsts, records, warnings = [], [], read_preparation_files(work)
    sizes: list[int] = []
    readings: dict[object, str] = {}
    systems: dict[str | int, int] = {}
    faults = Faults()
    for number, (extract, name) in enumerate(zip(settings.extracts, settings.sources, strict=True)):
        with faults.noted(), work_spool(work) as spool:
            factors = settings.factors_in(extract)
            wanted = wanted_headers(
                extract, (*EXTRACT_FIELDS, *[AS_AT] * bool(extract.kind), *factors, *settings.names_read)
            )
            whole = open_input(extract, work.configuration.locate, wanted, spool)
            fields = match_fields(whole.heading, extract, EXTRACT_FIELDS, factors)
            warnings += near_misses(fields, _FIELDS_THAT_MATTER)
            system = systems.setdefault(extract.system or number, len(systems))
            chunks = plan_chunks(work, whole, len(sizes), number, system)
            results, inference = parse_chunks(chunks)
            fields = replace(fields, inference=inference)
            warnings += unknown_code_warnings(fields, name, partial(is_personal, chunks))
            _, findings = prepare(parse_policies(fields, extract, settings.study), fields, work, number)
            warnings += [warning for warning in findings.on_settings if warning not in warnings]
            filled = [chunk for chunk, parsed in zip(chunks, results, strict=True) if parsed.rows]
            if not filled:
                raise DataCheckError(f"{name} has a header but no rows. Export it again, or leave it out.")
            partition = (
                extract.sheet,
                extract.range,
                extract.member,
                sorted(fields.positions.items()),
                extract.constants,
            )
            dated_name = extract.as_at_in_name and extract.path
            if (
                readings.setdefault(reading := (whole.sha256, str(partition), extract.as_at or dated_name), name)
                != name
            ):
                raise InputError(f"{name} is a copy of {readings[reading]} and would count twice. Remove one.")
            correct_chunks(chunks, results, inference.choices)
            warnings += word_findings(chunks, name, settings.study, is_list=extract.kind == "in_force")
            rows: Counter[int] = Counter()
            for chunk, parsed in zip(chunks, results, strict=True):
                rows[chunk.file_number] += parsed.rows
                sizes.append(parsed.rows)
            file = whole.as_file(whole.heading, [rows[place] for place in range(len(whole.files))])
            records.append(file.record(name, extract).model_copy(update={"rows": rows.total()}))
            flags = [name for name in filled[0].columns(ROWS) if name.startswith("has_")]
            firsts.append(filled[0].read(ROWS, ["system", "dated", "is_exits", *flags]).head(1))
            warnings += fields.warnings
    forget_lookups(work)
    work.warn("extracts", warnings)
    faults.raise_all()
    first = pl.concat(firsts).with_columns(name=pl.Series(settings.sources))
    has_causes = first["has_cause"].filter(pl.Series([extract.kind != "in_force" for extract in settings.extracts]))
    first = first.filter(~pl.col("is_exits"))
    _refuse_unlike_extracts(first)
    record_partitions(work, "chunks", sizes)
    work.put(ExtractFiles(files=records))
    work.put(
        ExtractContents(
            has_amounts=first["has_amount"][0],
            has_causes=has_causes.len() > 0 and has_causes.all(),
            has_issue_ages=(first["dated"] & ~first["has_birth"]).any(),
        )
    )


def _refuse_unlike_extracts(firsts: pl.DataFrame) -> None:
    for field, example in (("sex", '"M"'), ("amount", "0")):
        if firsts[f"has_{field}"].n_unique() > 1:
            raise InputError(
                f"{listing(firsts.filter(~pl.col(f'has_{field}'))['name'])}: no column gives {field}, though "
                f"other extracts have it. Name it under `columns`, or set a constant: {field} = {example}."
            )
    for _, system in firsts.group_by("system"):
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
