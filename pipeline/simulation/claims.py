"""A synthetic loss run of disability claims, whose reserves are right on average."""

from datetime import date

import numpy as np
import polars as pl
from polars import col

from pipeline.laws.lifetime import Lifetime
from pipeline.laws.powers import WEIBULL

# Claims close less readily the longer they have run.
LINES = {
    "illness": Lifetime(WEIBULL, {"Intercept": -1.3, "Scale": 0.65}),
    "injury": Lifetime(WEIBULL, {"Intercept": -0.8, "Scale": 0.75}),
}
_YEARS_OF_CLAIMS = 15
_VALUATION = date(2019, 12, 31)


def simulate_loss_run(claims: int, seed: int) -> pl.DataFrame:
    """One row per claim of each line. An open claim's reserve is its true expectancy, with random error."""
    random = np.random.default_rng(seed)
    frames = []
    for line, lifetime in LINES.items():
        days = random.integers(1, int(_YEARS_OF_CLAIMS * 365.25), claims)
        length, elapsed = lifetime.simulate(np.zeros(claims), seed=random), days / 365.25
        grid = _YEARS_OF_CLAIMS * np.linspace(0, 1, 41) ** 2
        expectancy = np.interp(elapsed, grid, lifetime.mean(grid)) * random.gamma(9, 1 / 9, claims)
        payment, is_open = np.round(random.lognormal(9.5, 0.5, claims)), length > elapsed
        years_paid = np.minimum(length, elapsed)
        frames.append(
            pl.DataFrame(
                {
                    "line": line,
                    "incident_date": np.datetime64(_VALUATION) - days,
                    "status": np.where(is_open, "open", "closed"),
                    "annual_payment": payment,
                    "reserve": payment * expectancy * is_open,
                    "indemnity_paid": payment * years_paid,
                    "medical_paid": random.lognormal(8, 0.8, claims) * years_paid**0.5,
                }
            )
        )
    return pl.concat(frames).with_columns(col(pl.Float64).round(2), valuation_date=_VALUATION)
