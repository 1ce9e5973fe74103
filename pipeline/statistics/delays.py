"""The distribution F of delays in reporting, which are right-truncated: only those that have ended are seen.

In reversed time the truncation is a late entry, so the product-limit method applies. Delays are whole days.
"""

from dataclasses import dataclass
from datetime import date
from functools import cached_property

import numpy as np
import polars as pl
from numpy.typing import ArrayLike
from scipy.special import ndtri

from pipeline.core.arrays import Floats, Integers
from pipeline.core.errors import InputError


@dataclass(frozen=True)
class Delays:
    """Deaths by their delay, and by the longest delay with which they could have been seen. Both start at 0 days."""

    deaths: Integers
    limits: Integers

    @classmethod
    def of(cls, delays: Integers, limits: Integers) -> "Delays":
        """Count deaths, each with a delay from 0 to its limit."""
        size = int(limits.max(initial=0)) + 1
        return cls(np.bincount(delays, minlength=size), np.bincount(limits, minlength=size))

    def __add__(self, other: "Delays") -> "Delays":
        def added(one: Integers, another: Integers) -> Integers:
            size = max(one.size, another.size)
            return np.asarray(np.pad(one, (0, size - one.size)) + np.pad(another, (0, size - another.size)))

        return Delays(added(self.deaths, other.deaths), added(self.limits, other.limits))

    @cached_property
    def at_risk(self) -> Integers:
        """For each delay, the deaths that took no longer and would have been seen had they taken so long."""
        return np.asarray(np.cumsum(self.deaths) - np.cumsum(self.limits) + self.limits)

    @cached_property
    def gaps(self) -> Integers:
        """The delays at which every death at risk took just so long, though more recent ones were reported sooner."""
        return np.flatnonzero((self.deaths > 0) & (self.deaths == self.at_risk))[1:]

    @cached_property
    def _steps(self) -> tuple[Floats, Floats]:
        """For each delay x, F(x - 1) / F(x), and Greenwood's variance of its logarithm."""
        deaths, at_risk = self.deaths, np.maximum(self.at_risk, 1)
        # Otherwise F would be 0 at delays that have been seen.
        at_risk[self.gaps] += 1
        others = at_risk - deaths
        return others / at_risk, np.where(others > 0, deaths / at_risk / np.maximum(others, 1), 0)

    @cached_property
    def reported(self) -> Floats:
        """F: the share reported within each delay, of those that are reported within the longest."""
        return np.append(np.cumprod(self._steps[0][:0:-1])[::-1], 1)

    def table(self) -> pl.DataFrame:
        """The rows of `reporting_delays`. The interval is the 95% log-log one."""
        share, variance = self.reported, _beyond(self._steps[1])
        with np.errstate(divide="ignore", invalid="ignore"):
            power = np.exp(ndtri(0.975) * np.sqrt(variance) / -np.log(share))
        frame = pl.DataFrame(
            {
                "delay": np.arange(share.size),
                "deaths": self.deaths,
                "at_risk": self.at_risk,
                "reported_share": share,
                "std_error": share * np.sqrt(variance),
                "lower": np.where(share < 1, share**power, np.nan),
                "upper": np.where(share < 1, share ** (1 / power), np.nan),
            }
        )
        return frame.filter((pl.col("deaths") > 0) | (pl.col("delay") == share.size - 1)).fill_nan(None)

    def errors(self, shortest: int) -> Floats:
        """How far F moves at each delay when its sum, from the `shortest` delay on, errs by one standard error.

        Summed over any exposure that is spread evenly through the study's days, that is the exact standard error of
        the weighted exposure. So one further sum carries the error in F to every group of cells.
        """
        variance = self._steps[1]
        counted = self.reported * (np.arange(variance.size) >= shortest)
        sooner = np.cumsum(counted) - counted
        error = np.sqrt(np.sum(variance * sooner**2))
        return np.asarray(self.reported * _beyond(variance * sooner) / (error or 1))


def _beyond(values: Floats) -> Floats:
    """The sum of those after each."""
    return np.append(np.cumsum(values[:0:-1])[::-1], 0)


def reporting_delays(death_dates: ArrayLike, reported_dates: ArrayLike, as_at: date | str) -> pl.DataFrame:
    """The table `reporting_delays`, from the dates of each death that had been reported by `as_at`."""
    try:
        died, reported, last = (np.asarray(dates, "datetime64[D]") for dates in (death_dates, reported_dates, as_at))
    except (TypeError, ValueError):
        raise InputError("The dates must be dates, or text such as 2019-12-31. Convert them.") from None
    if died.ndim != 1 or died.shape != reported.shape or not died.size:
        raise InputError("death_dates and reported_dates must be lists with one date for each death.")
    if (faulty := np.flatnonzero(~((died <= reported) & (reported <= last)))).size:
        raise InputError(
            f"The report at position {faulty[0]} is not between its death and as_at, or a date is blank. Correct it, "
            "or leave that death out."
        )
    return Delays.of((reported - died).astype(np.int64), (last - died).astype(np.int64)).table()
