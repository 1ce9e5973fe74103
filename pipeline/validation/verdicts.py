"""A partition's rows beside what validation found of them. The rows are wide, so they are not written again."""

from collections.abc import Sequence

import polars as pl
from polars import col, selectors

from pipeline.core.arrays import sharing
from pipeline.partitions.partition import Partition
from pipeline.settings.study import Settings
from pipeline.validation.corrections import resolve_birth_and_sex
from pipeline.validation.partitioning import rows_of
from pipeline.validation.schemas import VERDICTS

VALIDATION_ONLY = selectors.matches(
    "^(malformed|mixed_people|corrected|is_list|has_.*|.*_given|user_rule_.*)$"
) - selectors.by_name("has_policy_id")
"""The columns that no step needs once rows are checked."""


def with_repeats(rows: pl.DataFrame, settings: Settings | None = None) -> pl.DataFrame:
    """Add what a row's fellows show.

    A `repeat` equals an earlier row of its extract in every column, used or not. `mixed_people` marks the rows of
    a policy id that differ in birth date or sex. With the `settings` of a study, corrections between its extracts'
    dates are first taken out, and the rows that they overrule are marked `corrected`.
    """
    numbered = rows.with_row_index("place")
    alike = sharing(numbered, ["row_hash", "extract", "as_at"])
    repeats = alike.filter(~pl.struct(pl.exclude("place", "row")).is_first_distinct())
    named = numbered.select("place", "system", "policy_id", "birth", "sex", "malformed").drop_nulls("policy_id")
    values = (pl.when(~col("malformed")).then(name) for name in ("birth", "sex"))
    varies = pl.any_horizontal((value.min() != value.max()).over("system", "policy_id") for value in values)
    shared = sharing(named, ["policy_id"]).with_columns(key=col("policy_id").hash())
    people = shared.select("key", person=pl.struct("birth", "sex").hash()).unique()["key"]
    mixed = shared.filter(col("key").is_in(people.filter(people.is_duplicated()).implode())).filter(varies)
    corrected = mixed.clear()
    if settings and mixed.height:
        resolved = resolve_birth_and_sex(numbered[mixed["place"]].filter(~col("malformed")), settings)
        rows = rows.with_columns(
            rows[name].clone().scatter(resolved["place"], resolved[name]) for name in ("birth", "sex")
        )
        mixed, corrected = mixed.join(resolved, on="place", how="anti"), resolved.filter("corrected")
    return rows.with_columns(
        pl.repeat(False, rows.height, eager=True).scatter(found["place"], True).alias(name)
        for name, found in (("repeat", repeats), ("mixed_people", mixed), ("corrected", corrected))
    )


def write_verdicts(partition: Partition, rows: pl.DataFrame, added: Sequence[str], breaches: pl.DataFrame) -> pl.Series:
    """Write the columns that validation `added`, with `accepted`, which is returned."""
    accepted = pl.repeat(True, rows.height, eager=True).scatter(breaches["position"].unique(), False).alias("accepted")
    partition.write(VERDICTS, rows.select(*added, accepted))
    return accepted


def checked_rows(partition: Partition, columns: Sequence[str] | None = None) -> pl.DataFrame:
    """Every row of a partition of `policies`, in file order, with the columns of `VERDICTS`."""
    if columns is None:
        return rows_of(partition).drop("row_hash").with_columns(partition.read(VERDICTS))
    added = partition.columns(VERDICTS)
    frames = [partition.read(VERDICTS, own)] if (own := [name for name in columns if name in added]) else []
    frames += [rows_of(partition, read)] if (read := [name for name in columns if name not in added]) else []
    return pl.concat(frames, how="horizontal").select(columns)


def accepted_rows(partition: Partition, columns: Sequence[str] | None = None) -> pl.DataFrame:
    """Those that broke no rule. There may be none."""
    rows = checked_rows(partition, None if columns is None else [*columns, "accepted"])
    return rows.filter(col("accepted")).drop("accepted")
