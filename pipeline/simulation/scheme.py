"""The true history of a synthetic pension scheme. Mortality follows the law alone: no amount or factor affects it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import polars as pl
from polars import col

from pipeline.laws.lifetime import Lifetime
from pipeline.simulation.book import RICHARDS_PERKS, death_days
from pipeline.simulation.calendar_years import History, new_year, year_end

_YEAR = 365.25
_YOUNGEST = 55
_WIDOWED_AT_FIRST = 0.15


@dataclass(frozen=True)
class Scheme(History):
    """A pension scheme to simulate."""

    lifetimes: Mapping[str, Lifetime] = field(default_factory=lambda: RICHARDS_PERKS)
    entrants: float = 0.05
    """The new members in each year, as a share of `lives`."""
    lapses: float = 0.01
    """The force of leaving alive."""
    increase: float = 0.03
    """The rise in every pension on each 1 January."""
    acquired: float = 0.0
    """A block with old entry dates that is taken over as `acquired_in` starts, as a share of `lives`."""
    widowing: float = 0.08
    """The force with which the married are widowed."""

    @property
    def acquired_in(self) -> int:
        return (self.first_year + self.last_year + 1) // 2

    def pension_on(self, day: pl.Expr) -> pl.Expr:
        """Each member's pension on a day."""
        rises = day.cast(pl.Date).dt.year() - self.first_year
        return (col("pension") * pl.lit(1 + self.increase).pow(rises)).round(2)


def marital_on(day: pl.Expr) -> pl.Expr:
    """Each member's marital status on a day."""
    return pl.when(col("widowed") <= day).then(pl.lit("widowed")).otherwise(pl.lit("married"))


def simulate_scheme(scheme: Scheme) -> pl.DataFrame:
    """One row per member, in random order, with days as day numbers.

    `known` is the first day on the scheme's books: the entry, or the day on which the member was taken over.
    `exit` is null, and `status` is in_force, for those who see out the last year. `widowed` is the first day of
    widowhood, and `pension` is in the money of the first year.
    """
    random = np.random.default_rng(scheme.seed)
    first_day, last_day = new_year(scheme.first_year), year_end(scheme.last_year)
    years = scheme.last_year - scheme.first_year + 1
    block_day = new_year(scheme.acquired_in)
    members = pl.concat(
        [
            _pensioners(scheme.lives, first_day, random).with_columns(known="entry"),
            _entrants(round(scheme.entrants * scheme.lives * years), first_day, last_day, random),
            _pensioners(round(scheme.acquired * scheme.lives), block_day, random),
        ]
    )
    size = members.height
    members = members[random.permutation(size)].with_columns(
        sex=pl.Series(sorted(scheme.lifetimes))[random.integers(len(scheme.lifetimes), size=size)],
        watched=col("known").clip(lower_bound=first_day),
    )

    def day_of(force: float) -> pl.Expr:
        """The first day after an event that has a constant force."""
        wait = np.minimum(random.exponential(_YEAR / max(force, 1e-12), size), 1e7)
        return col("watched") + pl.Series(np.floor(wait).astype(np.int64) + 1)

    members = members.with_columns(
        death=death_days(members, "watched", scheme.lifetimes, random),
        lapse=day_of(scheme.lapses),
        widowed=pl.when(pl.Series(random.random(size) < _WIDOWED_AT_FIRST))
        .then("entry")
        .otherwise(day_of(scheme.widowing)),
    )
    return members.select(
        pl.format("M{}", (pl.int_range(pl.len()) + 1).cast(pl.String).str.zfill(8)).alias("policy_id"),
        *("sex", "birth", "entry", "known", "widowed"),
        **scheme.exits(),
        pension=pl.Series(random.lognormal(8.5, 0.7, size)),
    )


def _pensioners(size: int, day: int, random: np.random.Generator) -> pl.DataFrame:
    """Members who are alive as a day starts, and who retired before it."""
    past_youngest = 40 * _YEAR * random.beta(2.2, 2.8, size)
    birth = day - 2 - (_YOUNGEST * _YEAR + past_youngest).astype(np.int64)
    retired = past_youngest - np.minimum(past_youngest, 12 * _YEAR) * random.random(size)
    return pl.DataFrame({"birth": birth, "entry": day - 1 - retired.astype(np.int64), "known": np.full(size, day)})


def _entrants(size: int, first_day: int, last_day: int, random: np.random.Generator) -> pl.DataFrame:
    entry = random.integers(first_day, last_day + 1, size)
    birth = entry - 1 - (random.uniform(_YOUNGEST, _YOUNGEST + 12, size) * _YEAR).astype(np.int64)
    return pl.DataFrame({"birth": birth, "entry": entry, "known": entry})
