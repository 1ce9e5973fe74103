"""The two steps of `link`: files of people, with no need of a status or cover dates, to typed rows and to lives."""

from collections import Counter

import polars as pl
from polars import col

from pipeline.core.errors import DataCheckError, InputError
from pipeline.core.timeline import FOREVER
from pipeline.core.wording import count
from pipeline.extracts.fields import Fields, match_fields, wanted_headers
from pipeline.extracts.parsing.dates import parse_dates
from pipeline.extracts.parsing.decoding import decode
from pipeline.extracts.parsing.numbers import parse_numbers
from pipeline.extracts.sources.reader import read_file
from pipeline.lives.cover import ambiguous_rows
from pipeline.lives.deduplication.deduplicate import deduplicate, matching_warnings
from pipeline.lives.persistent_ids.assignment import assign_persistent_ids, write_candidate_ids
from pipeline.lives.policies.shuffle import shuffle_policies
from pipeline.lives.policy_to_life import map_policies_to_lives, write_policy_tables
from pipeline.lives.schemas import LINK_ROWS
from pipeline.lives.warnings import conflict_warnings
from pipeline.partitions.partition import record_partitions
from pipeline.settings.sources import EXTRACT_FIELDS, IDENTITY_FIELDS, Extract
from pipeline.store.records import ExtractFiles
from pipeline.store.work import Work
from pipeline.tables.policy_input import LARGEST_AMOUNT, POLICY_RULES
from pipeline.tables.rules import find_breaches
from pipeline.validation.partitioning import as_one_partition
from pipeline.validation.records import ExtractDate, ExtractDates
from pipeline.validation.rejects import stop_if_too_many
from pipeline.validation.schemas import POLICY_REJECTS
from pipeline.validation.verdicts import with_repeats, write_verdicts

_RULES = [rule for rule in POLICY_RULES if rule.name in ("wrong_field_count", "policy_id_on_different_people")]
_KEPT_WITHOUT = {
    "birth": "birth date, which the matching rules rely on. Supply the dates, or set date_format.",
    "sex": "sex, which the matching rules compare. List the codes under [extracts.sexes].",
    "amount": "amount, which policies_per_life leaves out. Supply the amounts, or set decimal.",
}


def read_records(work: Work) -> None:
    """Write `policy_rejects` and one partition of `policies`. An unusable birth date, sex or amount becomes null."""
    settings = work.settings
    if not settings.extracts:
        raise InputError(f"{work.configuration.file}: there are no records to link. Add [[extracts]].")
    frames, records, warnings = [], [], []
    systems: dict[str | int, int] = {}
    for number, (extract, name) in enumerate(zip(settings.extracts, settings.sources, strict=True)):
        file = read_file(extract, work.configuration.locate, wanted_headers(extract, EXTRACT_FIELDS))
        fields = match_fields(file.table, extract, EXTRACT_FIELDS, ())
        if not any(field in fields for field in IDENTITY_FIELDS):
            raise InputError(
                f"{fields.table.name}: no column gives any of {', '.join(IDENTITY_FIELDS)}, so nothing can match. "
                'Name them under `columns`, as in surname = "My Column".'
            )
        fields.refuse_personal(["policy_id"])
        if file.table.rows.is_empty():
            raise DataCheckError(f"{name} has a header but no rows. Export it again, or leave it out.")
        system = systems.setdefault(extract.system or number, len(systems))
        frames.append(
            _parse(fields, extract).with_columns(
                source=pl.lit(name), extract=pl.lit(number, pl.Int64), system=pl.lit(system, pl.Int64)
            )
        )
        records.append(file.record(name, extract))
        warnings += fields.warnings
    work.put(ExtractFiles(files=records))
    accepted = _accept(work, pl.concat(frames))
    found = accepted.select("extract", "system", col("as_at").fill_null(FOREVER)).unique(maintain_order=True)
    work.put(ExtractDates(dates=[ExtractDate(**row, has_in_force=False, has_deaths=False) for row in found.to_dicts()]))
    if settings.validation.rules:
        warnings.append("link does not apply validation.rules, so it keeps rows that run may reject.")
    work.warn("extracts", warnings + _gaps(accepted))


def link_records(work: Work) -> None:
    """Write the tables about lives. The only conflict that records can have is an ambiguous match."""
    (partition,), shuffled, previous = shuffle_policies(work, ("birth", "sex", "amount", *IDENTITY_FIELDS))
    rows, lives, matching = deduplicate(partition, shuffled)
    work.warn("matching", matching_warnings([matching]))
    assign_persistent_ids(work, [partition], previous, lives.height, write_candidate_ids(partition, rows, shuffled))
    ambiguous = ambiguous_rows(rows)
    work.warn("lives", conflict_warnings(Counter(ambiguous_policies=ambiguous["policy"].n_unique()), work.settings))
    write_policy_tables(work, [partition], [map_policies_to_lives(partition, rows, lives, ambiguous, ["as_at"])])


def _parse(fields: Fields, extract: Extract) -> pl.DataFrame:
    amount = parse_numbers(fields, "amount", thousands=True) if "amount" in fields else pl.lit(None, pl.Float64)
    rows = fields.table.rows.to_frame("row").with_columns(
        *(fields.value(name) for name in ("policy_id", *IDENTITY_FIELDS)),
        as_at=pl.lit(extract.as_at, pl.Date).cast(pl.Int64),
        birth=parse_dates(fields, ["birth_date"], extract.date_format)["birth_date"].cast(pl.Int64),
        sex=decode(fields.text("sex"), extract.sex_codes),
        amount=amount,
        dated=pl.lit(True),
        malformed=fields.table.malformed,
        row_hash=fields.table.row_hashes(),
        has_policy_id=pl.lit("policy_id" in fields),
        has_birth=pl.lit("birth_date" in fields),
        has_sex=pl.lit("sex" in fields),
        has_amount=pl.lit("amount" in fields),
    )
    return rows.with_columns(pl.when(col("amount").is_between(0, LARGEST_AMOUNT)).then("amount"))


def _accept(work: Work, rows: pl.DataFrame) -> pl.DataFrame:
    (chunk,) = record_partitions(work, "chunks", [rows.height])
    chunk.write(LINK_ROWS, rows)
    partition = as_one_partition(work, rows.height)
    rows = with_repeats(rows)
    breaches = find_breaches(rows, _RULES)
    rejects = rows.select("source", "row")[breaches["position"]]
    rejects = rejects.with_columns(breaches["rule"], died=pl.lit(None, pl.Boolean))
    work.write(POLICY_REJECTS, rejects)
    stop_if_too_many(work, rejects, rows.height, _RULES, by_death=False)
    return rows.filter(write_verdicts(partition, rows, ["repeat"], breaches))


def _gaps(rows: pl.DataFrame) -> list[str]:
    warnings = []
    for (source,), records in rows.group_by("source", maintain_order=True):
        if not records["has_birth"][0]:
            warnings.append(
                f"{source}: no column gives birth_date, which the name rules need. Name it under `columns`."
            )
        for name, words in _KEPT_WITHOUT.items():
            if (lacking := records["row"].filter(records[f"has_{name}"] & records[name].is_null())).len():
                warnings.append(
                    f"{source}: kept {count(lacking.len(), 'record')} (first row {lacking[0]}) with no usable {words}"
                )
    return warnings
