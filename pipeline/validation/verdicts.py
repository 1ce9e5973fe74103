"""A partition's rows beside what validation found of them. The rows are wide, so they are not written again."""

from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np
import polars as pl
from numpy.typing import NDArray
from polars import col

from pipeline.core.arrays import sharing
from pipeline.extracts.schemas import FOR_VALIDATION, RULE_MARKS
from pipeline.partitions.partition import Partition
from pipeline.settings.study import Settings
from pipeline.validation.corrections import resolve_birth_and_sex
from pipeline.validation.partitioning import rows_of
from pipeline.validation.schemas import VERDICTS

VALIDATION_ONLY = pl.selectors.matches(f"^({'|'.join([*FOR_VALIDATION, *RULE_MARKS, 'shares_id'])})$")
"""The columns that no step needs once rows are checked and screened."""


def beside(rows: pl.DataFrame, columns: pl.DataFrame) -> pl.DataFrame:
    """The rows with these columns, cut to the same chunks. Otherwise Polars copies every column in every query."""
    bounds = pairwise(accumulate(rows["row"].chunk_lengths(), initial=0))
    columns = pl.concat(columns[start:stop] for start, stop in bounds)
    return pl.concat([rows.drop(columns.columns, strict=False), columns], how="horizontal")


def marked(rows: pl.DataFrame, **positions: pl.Series) -> pl.DataFrame:
    """The rows with columns that are true only at these positions."""
    marks = {name: pl.repeat(False, rows.height, eager=True).scatter(at, True) for name, at in positions.items()}
    return beside(rows, pl.DataFrame(marks))


def with_repeats(rows: pl.DataFrame, settings: Settings | None = None) -> pl.DataFrame:
    """Add what the other rows with a row's policy id show of it.

    A `repeat` equals an earlier row of its extract in every column, used or not. `mixed_people` marks the rows of
    a policy id that differ in birth date or sex. With the `settings` of a study, corrections between its extracts'
    dates are first taken out, and the rows that they overrule are marked `corrected`.
    """
    # Blank ids all have one hash, so they too are compared.
    keys = rows["policy_id"].hash().rechunk().to_frame("key").with_row_index("place")
    ordered = np.sort(keys["key"].to_numpy())
    shared = keys.filter(col("key").is_in(pl.Series(ordered[1:][ordered[1:] == ordered[:-1]]).implode()))
    repeats = mixed = corrected = shared["place"]
    if shared.height:
        compared = rows.select("row_hash", "extract", "as_at", "system", "policy_id", "birth", "sex", "malformed")
        shared = shared.hstack(compared[shared["place"]])
        alike = sharing(shared, ["row_hash", "extract", "as_at"])["place"]
        repeats = alike.filter(~rows[alike].select(pl.struct(pl.exclude("row")).is_first_distinct()).to_series())
        mixed, corrected = _of_several_people(shared.drop_nulls("policy_id")), corrected.clear()
    if settings and mixed.len():
        resolved = resolve_birth_and_sex(rows[mixed].with_columns(mixed).filter(~col("malformed")), settings)
        values = [rows[name].clone().scatter(resolved["place"], resolved[name]) for name in ("birth", "sex")]
        rows, corrected = beside(rows, pl.DataFrame(values)), resolved.filter("corrected")["place"]
        mixed = mixed.filter(~mixed.is_in(resolved["place"].implode()))
    return marked(rows, shares_id=shared["place"], repeat=repeats, mixed_people=mixed, corrected=corrected)


def _of_several_people(named: pl.DataFrame) -> pl.Series:
    """The places of the rows whose policy id has several birth dates or sexes. Hashes find the candidates."""
    key, person = named["key"].to_numpy(), named.select(pl.struct("birth", "sex").hash()).to_series().to_numpy()
    if _distinct(key) == _distinct(key ^ person):
        return named["place"].clear()
    people = pl.DataFrame({"key": key, "person": person}).unique()["key"]
    values = (pl.when(~col("malformed")).then(name) for name in ("birth", "sex"))
    varies = pl.any_horizontal((value.min() != value.max()).over("system", "policy_id") for value in values)
    return named.filter(col("key").is_in(people.filter(people.is_duplicated()).implode())).filter(varies)["place"]


def _distinct(hashes: NDArray[np.uint64]) -> int:
    return int(np.count_nonzero(np.diff(np.sort(hashes))))


def write_verdicts(partition: Partition, rows: pl.DataFrame, added: Sequence[str], breaches: pl.DataFrame) -> pl.Series:
    """Write the columns that validation `added`, with `accepted`, which is returned."""
    verdicts = marked(rows, rejected=breaches["position"].unique()).select(*added, accepted=~col("rejected"))
    partition.write(VERDICTS, verdicts)
    return verdicts["accepted"]


def checked_rows(partition: Partition, columns: Sequence[str] | None = None) -> pl.DataFrame:
    """Every row of a partition of `policies`, in file order, with the columns of `VERDICTS`. Nothing is copied."""
    if columns is None:
        return beside(rows_of(partition).drop("row_hash"), partition.read(VERDICTS))
    added = [name for name in partition.columns(VERDICTS) if name in (*columns, "accepted")]
    rows = rows_of(partition, ["row", *(name for name in columns if name not in (*added, "row"))])
    return beside(rows, partition.read(VERDICTS, added)).select(columns)


def accepted_rows(partition: Partition, columns: Sequence[str] | None = None) -> pl.DataFrame:
    """Those that broke no rule, in one chunk. There may be none."""
    rows = checked_rows(partition, None if columns is None else [*columns, "accepted"])
    return rows.filter("accepted").drop("accepted").rechunk()
