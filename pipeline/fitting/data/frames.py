"""A user's frame of spells as an experience, for fitting outside a study."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
from polars import col

from pipeline.core.arrays import frame_of
from pipeline.core.errors import DataCheckError, InputError
from pipeline.core.wording import count, suggestion
from pipeline.extracts.text import MISSING_LEVEL
from pipeline.fitting.data.experience import Experience, number_rows
from pipeline.tables.rules import Rule, broken_rules

_RULES = (
    Rule("bad_entry", ~col("start").is_between(0, 1e5).fill_null(False), "entry must be a number from 0 to 100,000"),
    Rule("bad_exit", ~col("stop").is_between(0, 1e5).fill_null(False), "exit must be a number from 0 to 100,000"),
    Rule("exit_before_entry", col("stop") < col("start"), "exit comes before entry"),
    Rule("bad_died", ~col("died").is_in([0.0, 1.0]).fill_null(False), "died must be true, false, 1 or 0"),
    Rule(
        "bad_amount",
        col("has_amount") & ~col("amount").is_between(0, 1e15).fill_null(False),
        "amount must be a number of at least 0",
    ),
    Rule("no_life", col("unit").is_null(), "the life is blank"),
    Rule(
        "bad_life_policies",
        ~((col("life_policies") >= 1) & (col("life_policies") % 1 == 0)).fill_null(False),
        "life_policies must be a whole number of at least 1",
    ),
)


def column_of(frame: Any, name: str) -> pl.Series:
    """A column of a Polars or pandas frame."""
    if name not in frame.columns:
        raise InputError(f"The frame has no column '{name}'. {suggestion(name, map(str, frame.columns))}")
    if isinstance(frame, pl.DataFrame):
        return frame[name]
    values = frame[name]
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        return pl.Series(name, values.to_numpy(), nan_to_null=True)
    return pl.Series(name, values.astype(object).where(values.notna(), None).tolist(), strict=False)


def numbers_of(frame: Any, name: str) -> pl.Series:
    """A column as numbers; null where it is not one."""
    return column_of(frame, name).cast(pl.Float64, strict=False).fill_nan(None)


def labels_of(frame: Any, names: Sequence[str]) -> pl.DataFrame:
    """Factor columns as text. A wholly blank `sex`, as in a study without one, stays blank."""
    columns = [column_of(frame, name).cast(pl.String) for name in names]
    return frame_of(
        [
            column if column.name == "sex" and column.null_count() == column.len() else column.fill_null(MISSING_LEVEL)
            for column in columns
        ],
        len(frame),
    )


def experience_of(
    frame: Any,
    factors: Sequence[str],
    *,
    entry: str,
    exit: str,
    died: str,
    life: str | None,
    amount: str | None,
    cause: str | None,
) -> Experience:
    """One row a spell (entry, exit]. A death at its entry age gets a day; a survivor with no time adds nothing."""
    cell, cells = number_rows(labels_of(frame, factors))
    # The `spells` of a study of deaths by policy say so with this column. One of text is a factor.
    by_policy = bool(life) and "life_policies" in frame.columns and "life_policies" not in factors
    by_policy = by_policy and column_of(frame, "life_policies").dtype.is_numeric()
    spells = pl.DataFrame({"start": numbers_of(frame, entry), "stop": numbers_of(frame, exit)}).with_columns(
        died=numbers_of(frame, died),
        cell=cell,
        unit=column_of(frame, life).rank("dense") if life else pl.int_range(pl.len()),
        amount=numbers_of(frame, amount) if amount else pl.lit(None, pl.Float64),
        has_amount=amount is not None,
        life_policies=numbers_of(frame, "life_policies") if by_policy else 1.0,
        rated_age=pl.lit(None, pl.Int64),
    )
    faults = [
        f"{rule.advice} ({count(found.len(), 'row')}, the first at position {found[0]})"
        for rule, found in broken_rules(spells, _RULES)
    ]
    if faults:
        raise DataCheckError(f"Correct or remove these rows of the frame: {'; '.join(faults)}.")
    dead, causes = col("died") == 1, ["death"]
    which = pl.lit(0, pl.Int64)
    if cause:
        names = labels_of(frame, [cause]).to_series()
        causes = sorted(names.filter(spells["died"] == 1).unique())
        which = pl.lit(names.replace_strict(causes, list(range(len(causes))), default=None, return_dtype=pl.Int64))
    spells = spells.with_columns(
        stop=pl.when(dead & (col("stop") == col("start"))).then(col("stop") + 1 / 365.25).otherwise("stop"),
        cause=pl.when(dead).then(which),
        origin=col("start").min().over("unit") if life else "start",
        dated=False,
        birth=pl.lit(None, pl.Int64),
    ).filter(col("stop") > col("start"))
    if spells.is_empty():
        raise DataCheckError("The frame has no time observed: every exit equals its entry.")
    in_force = ~dead
    if life:
        spells = spells.sort("unit", "start")
        is_last = col("stop") == col("stop").max().over("unit") if by_policy else col("unit").is_last_distinct()
        in_force = ~dead.any().over("unit") & is_last
    observed = np.flatnonzero(np.bincount(spells["cell"].to_numpy()))
    if observed.size < cells.height:
        spells, cells = spells.with_columns(cell=np.searchsorted(observed, spells["cell"].to_numpy())), cells[observed]
    spells = spells.with_columns(entry_age="start", exit_age="stop", in_force=in_force, life_id="unit")
    lives = spells["unit"].n_unique() if life else spells.height
    return Experience(
        *(lambda function, _: iter([function(spells)]), cells, causes, lives, False, bool(amount), spells),
        shared_causes=range(max(len(causes), 1)) if (spells["life_policies"] > 1).any() else (),
        people=lives,
    )
