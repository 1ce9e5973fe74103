"""The true history of a synthetic US life insurer, with select mortality by sex and smoker status."""

import numpy as np
import polars as pl
from polars import col

from pipeline.core.timeline import birthday, exact_age
from pipeline.simulation.calendar_years import History, new_year, year_end

SELECT_YEARS = 10
_YEAR = 365.25
_ISSUE_AGES = (35, 75)
_OLDEST_POLICY = 20
_NEW_BUSINESS = 0.07
_LAPSES = 0.05
_SMOKERS = 0.2
_RIDERS = 0.15
_INDEXED = 0.2
_RATINGS = {1.0: 0.94, 1.5: 0.03, 2.0: 0.02, 3.0: 0.01}
_FLAT_EXTRAS = {0.0: 0.97, 0.0025: 0.02, 0.0075: 0.01}
_MONTHLY = 0.6
_CONTESTED = 0.02
_MEAN_DELAY = 60


class Insurer(History):
    """What to simulate. The history starts a year before `first_year`, so that a file precedes the study."""

    @property
    def years(self) -> range:
        return range(self.first_year - 1, self.last_year + 1)


def _force(attained_age: pl.Expr, policy_year: pl.Expr) -> pl.Expr:
    """Constant through a policy year: a Gompertz law, halved in the first year and in full after the select period."""
    ultimate = (-10.5 + 0.095 * attained_age + 0.4 * (col("sex") == "M") + 0.7 * col("is_smoker")).exp()
    return ultimate * (0.5 + 0.5 * (policy_year - 1) / SELECT_YEARS).clip(upper_bound=1)


def select_table() -> pl.DataFrame:
    """The true q of standard lives. `age` is nearest birthday: at issue with a `duration`, and attained without."""
    classes = pl.DataFrame({"sex": ["F", "F", "M", "M"], "is_smoker": [False, True] * 2})
    cells = classes.join(pl.DataFrame({"age": range(18, 121)}), how="cross").join(
        pl.DataFrame({"duration": [*range(1, SELECT_YEARS + 1), None]}), how="cross"
    )
    force = _force(col("age") + col("duration").fill_null(1) - 1, col("duration").fill_null(SELECT_YEARS + 1))
    return (
        cells.filter(col("duration").is_null() | (col("age") <= 90))
        .with_columns(qx=(1 - (-force).exp()).round(8))
        .sort("sex", "is_smoker", "duration", "age", nulls_last=True)
    )


def simulate_insurer(insurer: Insurer) -> pl.DataFrame:
    """One row per segment of a policy, with days as day numbers. A rider is segment 2, and ends with its policy.

    `known` is the day of issue. `exit` is null, and `status` is in_force, for those that see out the last year.
    The `face` at issue rises on each anniversary where `is_indexed`. A death is `reported` some days after its `exit`,
    and only a share of the face is `paid` if it is contested. A lapse falls on a day when a premium is due.
    """
    random = np.random.default_rng(insurer.seed)
    first_day, last_day = new_year(insurer.years[0]), year_end(insurer.last_year)
    new = round(_NEW_BUSINESS * insurer.lives * len(insurer.years))
    issue = np.concatenate(
        [
            first_day - 1 - random.integers(0, int(_OLDEST_POLICY * _YEAR), insurer.lives),
            np.sort(random.integers(first_day, last_day + 1, new)),
        ]
    )
    size = issue.size
    policies = pl.DataFrame(
        {
            "policy": np.arange(1, size + 1),
            "known": issue,
            "birth": issue - (random.uniform(*_ISSUE_AGES, size) * _YEAR).astype(np.int64),
            "sex": random.choice(["F", "M"], size),
            "is_smoker": random.random(size) < _SMOKERS,
            "is_indexed": random.random(size) < _INDEXED,
            "face": 5000 * np.ceil(random.lognormal(3.5, 0.7, size)).astype(np.int64),
        }
    ).with_columns(
        issue_age=(exact_age(col("birth"), col("known")) + 0.5).floor().cast(pl.Int64),
        watched=col("known").clip(lower_bound=first_day),
    )
    policies = policies.hstack(_terms(size, np.random.default_rng([insurer.seed, 1])))
    policies = policies.with_columns(
        death=_death_days(policies, len(insurer.years), random),
        lapse=col("watched") + 1 + pl.Series(random.exponential(_YEAR / _LAPSES, size).astype(np.int64)),
    )
    policies = policies.with_columns(lapse=_next_premium(col("lapse"))).with_columns(**insurer.exits(), segment=1)
    reported = col("exit") + col("delay") * (col("status") == "death")
    policies = policies.with_columns(reported=reported).drop("watched", "death", "lapse", "delay")
    riders = policies.filter(random.random(size) < _RIDERS).with_columns(segment=2, face=col("face") // 2)
    return pl.concat([policies, riders]).sort("policy", "segment")


def _terms(size: int, random: np.random.Generator) -> pl.DataFrame:
    """Each policy's rating, flat extra and months between premiums, and how its claim would go."""
    return pl.DataFrame(
        {
            "rating": random.choice(list(_RATINGS), size, p=list(_RATINGS.values())),
            "flat_extra": random.choice(list(_FLAT_EXTRAS), size, p=list(_FLAT_EXTRAS.values())),
            "premium_months": np.where(random.random(size) < _MONTHLY, 1, 12),
            "paid": np.where(random.random(size) < _CONTESTED, 0.5, 1),
            "delay": random.exponential(_MEAN_DELAY, size).astype(np.int64),
        }
    )


def _next_premium(day: pl.Expr) -> pl.Expr:
    # A run of months can be three days shorter than the average.
    premiums = ((day - col("known") + 3) / (_YEAR / 12) / col("premium_months")).ceil().cast(pl.Int64)
    return col("known").cast(pl.Date).dt.offset_by(pl.format("{}mo", premiums * col("premium_months"))).cast(pl.Int64)


def _death_days(policies: pl.DataFrame, years: int, random: np.random.Generator) -> pl.Series:
    """Each life's first death in the policy years from `watched` on; null if it outlives the history."""
    lives = policies.with_columns(
        completed=exact_age(col("known"), col("watched")).floor().cast(pl.Int64), death=pl.lit(None, pl.Int64)
    )
    for _ in range(years + 1):
        opens, closes = birthday(col("known"), col("completed")), birthday(col("known"), col("completed") + 1)
        standard = 1 - (-_force(col("issue_age") + col("completed"), col("completed") + 1)).exp()
        force = -(1 - (standard * col("rating") + col("flat_extra")).clip(0, 1)).log()
        wait = pl.Series(random.exponential(size=lives.height)) / force * (closes - opens)
        day = pl.max_horizontal(opens, "watched") + wait.floor().cast(pl.Int64)
        lives = lives.with_columns(
            death=pl.coalesce("death", pl.when(day < closes).then(day)), completed=col("completed") + 1
        )
    return lives["death"]
