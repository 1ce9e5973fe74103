"""Screens for deaths that are missing from some months."""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl
from scipy.special import bdtr

from pipeline.core.arrays import Floats
from pipeline.core.wording import listing
from pipeline.screens.months import MONTHLY, by_month, observed_in
from pipeline.screens.screen import Finding, Summary, screen

_LEAST_EXPECTED = 15
_DEATHS_FOR_A_RATE = 50
_LEAST_DEATHS_FOR_A_RATE = 20
_LIGHTEST_RATE = 0.0005
_LONGEST_TAIL = 12
_MONTHS_BEFORE_TAIL = 24
_LIGHTEST_SEASON = 0.8
_LARGEST_YEARLY_RISE = 3


def _nearby_rate(deaths: Floats, years: Floats) -> float | None:
    """The rate in as few of the first months as give a fair estimate."""
    months = int(np.searchsorted(deaths.cumsum(), _DEATHS_FOR_A_RATE)) + 1
    total = deaths[:months].sum()
    return float(total / years[:months].sum()) if total >= _LEAST_DEATHS_FOR_A_RATE else None


def _finding(summary: Summary, months: pl.DataFrame, runs: Sequence[tuple[int, int]], words: str) -> Finding:
    """A finding about runs of months, each [first, stop) by position. The words have a place for their names."""
    names, periods = [], []
    for first, stop in runs:
        run = months["month"][first:stop]
        names.append(" to ".join(dict.fromkeys(f"{month:%Y-%m}" for month in (run[0], run[-1]))))
        periods.append((run.cast(pl.Int64)[0], run.dt.month_end().cast(pl.Int64)[-1]))
    return Finding("death_date", *observed_in(summary, periods), words.format(months=listing(names)))


def _has_file_of_deaths(summary: Summary) -> bool:
    extracts = (total for (_, aggregate), total in summary.totals.items() if aggregate == "read")
    return any(2 * total["accepted_dead"][0] > total["accepted"][0] for total in extracts)


@screen(
    "Exposure without its deaths makes rates too low. Supply the deaths, or leave the months out with "
    "usable_from, usable_to or the study's exclude.",
    **MONTHLY,
)
def months_without_deaths(summary: Summary) -> Iterator[Finding]:
    if (months := by_month(summary)) is None:
        return
    deaths, years = months.select("deaths", "years").to_numpy().T
    if not deaths.any():
        if years.sum() * _LIGHTEST_RATE >= _LEAST_EXPECTED and not _has_file_of_deaths(summary):
            words = f"No death falls in {{months}}, in {years.sum():,.0f} years of exposure."
            yield _finding(summary, months, [(0, len(deaths))], words)
        return
    runs, missing = [], 0.0
    for first, stop in np.flatnonzero(np.diff(deaths == 0, prepend=False, append=False)).reshape(-1, 2).tolist():
        sides = _nearby_rate(deaths[:first][::-1], years[:first][::-1]), _nearby_rate(deaths[stop:], years[stop:])
        expected = min((rate for rate in sides if rate), default=0) * years[first:stop].sum()
        if expected >= _LEAST_EXPECTED:
            runs.append((first, stop))
            missing += expected
    if runs:
        yield _finding(
            summary, months, runs, f"No death falls in {{months}}, where nearby months suggest {missing:,.0f}."
        )


def _shortfall(deaths: Floats, years: Floats, months: slice, others: slice, allowed: float) -> tuple[float, float]:
    """The chance of so few deaths in the months, were their rate `allowed` times the others'; and the rates' ratio."""
    found, elsewhere = int(deaths[months].sum()), int(deaths[others].sum())
    if not elsewhere:
        return 1, 1
    weight = years[months].sum() / years[others].sum()
    share = allowed * weight / (1 + allowed * weight)
    return float(bdtr(found, found + elsewhere, share)), found / (weight * elsewhere)


@screen(
    "Earlier deaths may have been purged or never recorded, which makes rates too low. Supply them, or set "
    "usable_from.",
    **MONTHLY,
)
def deaths_starting_late(summary: Summary) -> Iterator[Finding]:
    if (months := by_month(summary)) is None:
        return
    deaths, years = months.select("deaths", "years").to_numpy().T
    rises = [
        (*_shortfall(deaths, years, slice(max(at - 12, 0), at), slice(at, at + 12), 1 / _LARGEST_YEARLY_RISE), at)
        for at in range(1, len(deaths) - 11)
    ]
    chance, ratio, at = min(rises, default=(1, 1, 0))
    # Months with no deaths at all have a screen of their own.
    if chance < 1e-6 and ratio > 0:
        words = f"The death rate in {{months}} is {ratio:.0%} of that in the next twelve months."
        yield _finding(summary, months, [(max(at - 12, 0), at)], words)


@screen(
    "Deaths not yet reported make rates too low. Set late_reporting = true under [study] if the extract has the dates "
    "of report. Otherwise end the study earlier, set usable_to, or use a later extract.",
    **MONTHLY,
)
def deaths_tailing_off(summary: Summary) -> Iterator[Finding]:
    if summary.study.late_reporting or (months := by_month(summary)) is None:
        return
    deaths, years = months.select("deaths", "years").to_numpy().T
    tails = []
    for first in range(max(len(deaths) - _LONGEST_TAIL, (len(deaths) + 1) // 2), len(deaths)):
        before = slice(max(first - _MONTHS_BEFORE_TAIL, 0), first)
        tails.append((*_shortfall(deaths, years, slice(first, None), before, _LIGHTEST_SEASON), first))
    chance, ratio, first = min(tails, default=(1, 1, 0))
    if chance < 1e-5:
        words = f"The death rate in {{months}} is {ratio:.0%} of that in the months before."
        yield _finding(summary, months, [(first, len(deaths))], words)
