"""Lapse rates by whole policy month, where every lapse falls on the last day of its month."""

from datetime import date
from functools import partial

import numpy as np
import polars as pl
from polars import col

from pipeline.core.timeline import day_number
from pipeline.estimates.policy_months import in_whole_months, monthly_rates, monthly_sums
from tests.calibration.harness import CAUTIOUS, COVERS, Experiment

OPENS, CLOSES = day_number(date(2018, 1, 1)), day_number(date(2019, 1, 1))
RATES = np.where(np.arange(1, 25) == 12, 0.3, 0.02)
ROWS = ("The twelfth month, at 30%", "The other months of the first year, at 2%")


def simulate(policies, random):
    month = np.searchsorted(1 - np.cumprod(1 - RATES), random.random(policies)) + 1
    spells = pl.DataFrame({"origin": random.integers(OPENS - 365, CLOSES, policies), "month": month})
    lapse = col("origin").cast(pl.Date).dt.offset_by(pl.format("{}mo", "month")).cast(pl.Int64)
    spells = spells.with_columns(
        start=col("origin").clip(OPENS),
        stop=lapse.clip(None, CLOSES),
        died=lapse <= CLOSES,
        opens=col("origin").clip(OPENS),
        closes=pl.lit(CLOSES, pl.Int64),
        cell=0,
        dated=True,
    )
    rates = monthly_rates(monthly_sums(in_whole_months(spells, exits_end_months=False), None)).head(12)
    covered = (rates["qx_lower"].to_numpy() <= RATES[:12]) & (RATES[:12] <= rates["qx_upper"].to_numpy())
    return dict(zip(ROWS, (covered[11], covered[:11].mean()), strict=True))


EXPERIMENTS = [
    Experiment(f"{policies:,} policies, watched for a year", partial(simulate, policies), dict.fromkeys(ROWS, band))
    for policies, band in ((500, CAUTIOUS), (20_000, COVERS))
]
