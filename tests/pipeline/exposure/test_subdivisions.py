"""Spells cut into months, the lives that are held out, and cubes added up as they come."""

from datetime import date

import numpy as np
import polars as pl
import pytest

from pipeline.core.timeline import day_number
from pipeline.exposure import sums
from pipeline.exposure.subdivisions import MONTH, by_month, is_held_out


def test_a_death_on_the_last_day_of_a_month_belongs_to_that_month():
    birth, start, february, march = (
        day_number(date(*day)) for day in [(1950, 1, 1), (2018, 12, 30), (2019, 2, 1), (2019, 3, 1)]
    )
    spells = pl.DataFrame({"birth": birth, "start": [start, march], "stop": [february, march + 1], "died": True})
    cut = pl.concat(by_month(spells))
    assert cut.select(MONTH, pl.col("stop") - pl.col("start"), "died").rows() == [
        (12, 2, False),
        (1, 31, True),
        (3, 1, True),
    ]
    assert cut["entry_age", "exit_age"].row(1) == pytest.approx((69, 69 + 31 / 365))


def test_lives_are_held_out_by_splitmix64():
    # Its first two outputs from a seed of 0.
    for life, output in ((1, 0xE220A8397B1DCDAF), (2, 0x6E789E6AA1B965F4)):
        share = output / 2**64
        assert [is_held_out(pl.Series([life]), s).item() for s in (share, np.nextafter(share, 1))] == [False, True]


def test_cubes_are_added_up_before_they_pile_up(monkeypatch):
    monkeypatch.setattr(sums, "_LEAST_CELLS_ADDED", 3)
    cubes, sizes = [pl.DataFrame({"age": [age, age + 1], "deaths": 1.0}) for age in range(6)], []
    whole = sums.added_up(cubes, sizes.append)
    assert whole.rows() == [(0, 1), *((age, 2) for age in range(1, 6)), (6, 1)]
    assert sizes == [4, 6, 7]


def test_a_fiscal_age_counts_from_the_fiscal_date_nearest_the_birth(study):
    rows = "A,1950-03-01,M,2010-01-01,2016-09-15,death\nB,1950-11-01,M,2010-01-01,2016-09-15,death"
    lines = 'start = 2015-01-01\nend = 2019-12-31\nage_basis = "fiscal"\nfiscal_date = "07-01"'
    rates = study.run(rows, study=lines, more="[crude_rates]").table("crude_rates")
    # They are taken as born on 1 July 1950, and both die at 66 with nobody else at risk.
    assert dict(rates.filter(estimator="product_limit")["age", "qx"].rows()) == {64: 0, 65: 0, 66: 1}
