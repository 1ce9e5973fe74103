"""What a valuation of the lives in force covers, in words: its date, what it leaves out, and what it extrapolates."""

from typing import NamedTuple

import numpy as np
import polars as pl
from polars import col
from scipy.special import exprel

from pipeline.core.timeline import as_date
from pipeline.core.wording import count
from pipeline.fitting.data.experience import InForce
from pipeline.fitting.outputs.tables import ModelResults
from pipeline.fitting.schemas import ULTIMATE
from pipeline.simulation.projection import Projection

# A smaller share of the liability, paid at ages beyond those observed, is stated but is no cause for a warning.
_NOTABLE_SHARE = 0.05


class Coverage(NamedTuple):
    """Sentences for whoever reads a valuation."""

    statement: str
    warnings: list[str]


def describe_valuation(results: ModelResults, law: str | None, *, interest: float, last_age: float) -> Coverage:
    """For `run_off` or `misestimation` with the same arguments."""
    projection, in_force = Projection(results, law, last_age, band=0.25, step=0.25), results.data.experience.in_force
    lives = projection.lives
    has_amounts = not lives["amount"].has_nulls()

    def size(rows: pl.DataFrame, whose: str = "with") -> str:
        amount = f" {whose} amounts of {rows['amount'].sum():,.0f}" if has_amounts else ""
        return count(rows["life_id"].n_unique(), "life", "lives") + amount

    dates = [f"at the end of {in_force.day}"] if in_force and lives["dated"].any() else []
    dates += ["at the ages last observed"] * (not lives["dated"].all())
    statement = f"Valued {size(lives)} {', or without dates '.join(dates)}."
    if not has_amounts:
        statement += f" Without an amount on every row, each of {lives.height:,} annuities pays 1 a year."
    warnings = []
    if in_force:
        left_out = in_force.left_out.with_columns(unseen=col("stop").is_null()).sort(
            "included", "unseen", "life_id", "amount"
        )
        for (included, _), rows in left_out.group_by("included", "unseen", maintain_order=True):
            warnings.append(_left_out(size(rows, "for"), rows, is_by_where=not included))
        warnings += _of_extracts(in_force)
    if (unrated := projection.without_rates).height:
        warnings.append(
            f"Left out {size(unrated)}: the model has no rates for their levels, which had no exposure or no deaths. "
            "Group those levels with others."
        )

    if (select := results.data.variables.get("select_period")) and ULTIMATE not in (select.levels or ()):
        warnings.append(
            "No life was observed beyond its select period, so later years are extrapolated at the baseline select "
            "rates. Shorten select_years."
        )

    episodes = results.data.for_fitting.episodes(0)
    first, last, axis = np.floor(episodes.entry.min()), np.ceil(episodes.exit.max()), results.model.axis
    span = f"the {axis}s observed, {first:g} to {last:g}"
    share = _share_extrapolated(projection, first, last, float(np.log1p(interest)))
    words = f"{share:.1%} of the liability rests on rates extrapolated outside {span}."
    if (outside := lives.filter(~col("exit_age" if axis == "age" else "duration").is_between(first, last))).height:
        warnings.append(f"{words} That includes {size(outside)} now outside them.")
    elif share >= _NOTABLE_SHARE:
        warnings.append(words)
    else:
        statement += f" {words}"
    return Coverage(statement, warnings)


def _left_out(size: str, policies: pl.DataFrame, *, is_by_where: bool) -> str:
    if is_by_where:
        return f"Left out {size} in force that study.where excludes. Value those from a study that includes them."
    if policies["stop"].has_nulls():
        return (
            f"Left out {size} that had begun and have no exit, but that the study never observes. Check that an "
            "extract shows them on the valuation date."
        )
    first, last = (as_date(int(stop) - 1) for stop in np.quantile(policies["stop"].to_numpy(), [0, 1]))
    when = f"on {last}" if first == last else f"from {first} to {last}"
    return (
        f"Left out {size} last seen in force {when}, with no exit. Bring their extracts up to the valuation date, "
        "or end the study earlier."
    )


def _of_extracts(in_force: InForce) -> list[str]:
    warnings = []
    if in_force.day != in_force.study_end:
        warnings.append(
            f"The extracts show who is in force only to {in_force.day}, so that is the valuation date, and not the "
            f"study's end, {in_force.study_end}."
        )
    if in_force.rejected_rows:
        warnings.append(
            f"Left out {count(in_force.rejected_rows, 'rejected row')}, which may be of lives in force. See the "
            "rejects table."
        )
    return warnings


def _share_extrapolated(projection: Projection, first: float, last: float, force: float) -> float:
    """A payment is extrapolated if its life must pass through any time outside [first, last] to reach it."""
    widths = np.diff(projection.times)
    decay = projection.step_hazards() + force * widths
    values = np.exp(decay - np.cumsum(decay, axis=1)) * widths * exprel(-decay)
    now = projection.now[:, None]
    is_outside = (now < first) | (now + projection.times[:, :-1] + widths / 2 > last)
    amounts = np.bincount(projection.group, projection.amounts)
    total = amounts @ values.sum(axis=1)
    return float(amounts @ (values * is_outside).sum(axis=1) / total) if total else 0.0
