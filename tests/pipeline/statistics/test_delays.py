"""Delays in reporting against a loop over the deaths, and the deaths still to come by hand."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

from pipeline.exposure.reporting import Reporting
from pipeline.exposure.unreported import unreported_deaths
from pipeline.statistics.delays import Delays

DELAYS, LIMITS = np.array([1, 1, 1, 2, 2, 4, 4, 5]), np.array([1, 2, 7, 3, 5, 4, 6, 5])


def test_the_table_is_the_product_limit_estimate_in_reversed_time():
    table = (Delays.of(DELAYS[:2], LIMITS[:2]) + Delays.of(DELAYS[2:], LIMITS[2:])).table()
    days = np.array([1, 2, 4, 5, 7])
    deaths, at_risk = (
        (days[:, None] == DELAYS).sum(axis=1),
        ((days[:, None] >= DELAYS) & (days[:, None] <= LIMITS)).sum(axis=1),
    )
    assert table["delay", "deaths", "at_risk"].to_numpy().T.tolist() == [list(days), list(deaths), list(at_risk)]
    for place, row in enumerate(table.rows(named=True)):
        later, among = deaths[place + 1 :], at_risk[place + 1 :]
        share, error = np.prod(1 - later / among), np.sqrt(np.sum(later / among / (among - later)))
        ends = [None] * 2 if share == 1 else share ** np.exp(stats.norm.ppf([0.025, 0.975]) * error / np.log(share))
        assert tuple(row.values())[3:] == pytest.approx((share, share * error, *ends))


def test_a_delay_that_would_cut_off_all_the_shorter_ones_takes_one_more_at_risk():
    table = Delays.of(np.array([0, 3, 6]), np.array([1, 4, 8])).table()
    assert table["delay", "reported_share"].rows() == [(0, 0.25), (3, 0.5), (6, 1), (8, 1)]


def test_each_day_counts_for_the_share_reported_since():
    reporting = Reporting(np.array([0.2, 0.5, 1]), np.array([0.03, 0.02, 0]))
    spells = pl.DataFrame({"start": [0, 8, 9, 10, 11], "stop": [8, 10, 11, 14, 14], "reported_to": 10})
    ends = pl.col("start"), pl.col("stop")
    found = spells.select(days=reporting.days(*ends), error=reporting.error(*ends))
    assert pytest.approx(np.array([[8, 1.5, 0.7, 0.2, 0], [0, 0.02, 0.05, 0.03, 0]]), abs=1e-9) == found.to_numpy().T
    assert found["days"][-1] > 0


def test_the_deaths_still_to_come_by_hand():
    # The crude rates are 1 at 70 and 2 at 80, so 2021 has 3,000 / 2,000 and 2022 has 3,000 / 1,000.
    cube = pl.DataFrame(
        {
            "age": [70, 70, 70, 80, 80],
            "year": [2020, 2021, 2022, 2021, 2022],
            "deaths": [1000, 1200, 800, 2800, 1200],
            "central_exposure": 1000.0,
            "reported_exposure": [1000.0, 800, 400, 600, 300],
            "central_exposure_reporting_error": [0.0, 20, 20, 10, 15],
        }
    ).with_columns(
        deaths_amount=pl.col("deaths") * 3.0,
        central_exposure_amount=3000.0,
        reported_exposure_amount=pl.Series([3000.0, *[2400] * 4]),
    )
    table = unreported_deaths(cube)
    assert table["year", "deaths"].rows() == [(2020, 1000), (2021, 4000), (2022, 2000), (None, 7000)]
    assert table["unreported"].to_list() == pytest.approx([0, 2000, 4000, 6000])
    assert table["unreported_amount"].to_list() == pytest.approx([0, 3000, 1500, 4500])
    assert table["reported_share"].to_list() == pytest.approx([1, 2 / 3, 1 / 3, 7 / 13])
    # The totals of 6,000 each have errors of 2% and 5% from the delays.
    means, variances = np.array([2000, 4000, 6000]), np.array([3000 + 120**2, 12_000 + 300**2, 15_000 + 420**2])
    ends = stats.gamma.interval(0.95, means**2 / variances, scale=variances / means)
    assert table["lower", "upper"][1:].to_numpy().T.tolist() == np.round(ends).tolist()
