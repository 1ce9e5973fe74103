"""Pension schemes with skewed amounts, on which to try the screen for stale amounts."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from flows.steps import checking_steps, run_steps
from pipeline.settings.loading import load_configuration
from pipeline.store.work import work_folder
from pipeline.tables.records import DataQuality

PERIOD = "start = 2013-01-01\nend = 2022-12-31"
AS_AT = "as_at = 2023-12-31"


@dataclass(frozen=True)
class Scheme:
    """Lives retire at 55 to 70, from 1985. Those alive in 2013 are in the file, and amounts are lognormal."""

    lives: int = 30_000
    increase: float = 0.0
    """Each 1 January while a pension is paid. The file has the last amount."""
    effect: float = 0.0
    """On the log of the force at age 60, of a standard deviation more in log amount."""
    fading: float = 0.0
    """The share of that which goes with each year of age."""
    entrants_growth: float = 0.0
    """How much more each year's entrants get than the last's, beyond the increase."""
    last_entry: int = 2023


CLEAN = {
    "level pensions": Scheme(),
    "the rich live longer": Scheme(effect=-0.4),
    "the rich live longer, less so with age": Scheme(effect=-0.6, fading=0.025),
    "the same, closed in 2005": Scheme(effect=-0.6, fading=0.025, last_entry=2005),
    "new entrants get more": Scheme(effect=-0.3, entrants_growth=0.05),
}
STALE = replace(CLEAN["the rich live longer, less so with age"], increase=0.03)


def simulate_scheme(scheme, seed):
    """One row a life. `revalued` is the amount that it would have had at the end of 2023."""
    random, size = np.random.default_rng(seed), scheme.lives
    entry = random.uniform(1985, scheme.last_entry, size)
    birth = entry - random.uniform(55, 70, size)
    wealth, male = random.normal(size=size), random.random(size) < 0.5
    death, left = np.full(size, np.inf), random.exponential(size=size)
    for time in np.arange(1985, 2024, 0.25):
        age = time + 0.125 - birth
        effect = scheme.effect * np.clip(1 - scheme.fading * (age - 60), 0, None)
        force = np.exp(-11.3 + 0.105 * age + 0.35 * male + effect * wealth)
        start = np.clip(entry, time, time + 0.25)
        hazard = force * (time + 0.25 - start)
        death = np.where(np.isinf(death) & (left < hazard), start + left / force, death)
        left -= hazard
    revalued = np.exp(8.3 + wealth + 0.5 * male + scheme.entrants_growth * (entry - 2000))
    increases_missed = 2023 - np.floor(np.minimum(death, 2023.5))

    def as_dates(years):
        years = np.minimum(years, 2100)
        first = (np.floor(years) - 1970).astype("datetime64[Y]").astype("datetime64[D]")
        return first + (years % 1 * 365).astype("timedelta64[D]")

    rows = pl.DataFrame(
        {
            "policy_id": np.arange(size),
            "sex": np.where(male, "M", "F"),
            "birth_date": as_dates(birth),
            "entry_date": as_dates(entry),
            "death_date": pl.Series(as_dates(death)).set(pl.Series(np.isinf(death)), None),
            "amount": np.round(revalued / (1 + scheme.increase) ** increases_missed, 2),
            "revalued": revalued,
        }
    )
    return rows.filter(death >= 2013)


def stale_findings(study, *extracts, top=""):
    """What the screen says of extracts, each given as its rows and its settings."""
    settings = f"{top}\n[study]\n{PERIOD}\n"
    for number, (rows, lines) in enumerate(extracts):
        rows.write_parquet(study.folder / f"{number}.parquet")
        settings += f'[[extracts]]\npath = "{number}.parquet"\n{lines}\n'
    with work_folder(load_configuration(study.configure(settings))) as work:
        run_steps(checking_steps(work.settings), work)
        return work.read_result(DataQuality).filter(screen="stale_amounts")["finding"].to_list()
