"""What a valuation of the lives in force covers, in words: its date, what it leaves out, and what it extrapolates."""

from functools import partial
from typing import NamedTuple

import numpy as np
from polars import col
from scipy.special import exprel

from pipeline.exposure.left_out import NOTABLE_SHARE, describe_lives, omissions
from pipeline.fitting.outputs.tables import ModelResults
from pipeline.fitting.schemas import ULTIMATE
from pipeline.simulation.projection import Projection


class Coverage(NamedTuple):
    """Sentences for whoever reads a valuation."""

    statement: str
    warnings: list[str]


def describe_valuation(results: ModelResults, law: str | None, *, interest: float, last_age: float) -> Coverage:
    """For `run_off` or `misestimation` with the same arguments."""
    projection, in_force = Projection(results, law, last_age, band=0.25, step=0.25), results.data.experience.in_force
    lives = projection.lives
    has_amounts = not lives["amount"].has_nulls()
    size = partial(describe_lives, has_amounts=has_amounts)
    dates = [f"at the end of {in_force.day}"] if in_force and lives["dated"].any() else []
    dates += ["at the ages last observed"] * (not lives["dated"].all())
    statement = f"Valued {size(lives)} {', or without dates '.join(dates)}."
    if not has_amounts:
        statement += f" Without an amount on every row, each of {lives.height:,} annuities pays 1 a year."
    warnings = []
    if in_force:
        unvalued = (in_force.left_out, in_force.rejected_rows)
        warnings += omissions(in_force.day, in_force.study_end, *unvalued, has_amounts=has_amounts)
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
    elif share >= NOTABLE_SHARE:
        warnings.append(words)
    else:
        statement += f" {words}"
    return Coverage(statement, warnings)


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
