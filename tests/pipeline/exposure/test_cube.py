"""The cube, from spells given directly."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from polars import col

from pipeline.core.timeline import day_number, exact_age
from pipeline.exposure.cube import build_cube
from pipeline.settings.study import Study


def cube_of(birth, start, stop, amount=1.0, died=False, **study):
    spells = pl.select(birth=pl.lit(birth), start=pl.lit(start), stop=pl.lit(stop), amount=pl.lit(amount))
    spells = spells.cast(dict.fromkeys(("birth", "start", "stop"), pl.Int64)).with_columns(
        died=died,
        dated=True,
        cell=0,
        entry_age=exact_age(col("birth"), col("start")),
        exit_age=exact_age(col("birth"), col("stop")),
    )
    return build_cube(spells, Study(**study), has_amounts=True, by_policy_year=False)


def test_the_example_in_the_manual():
    cube = cube_of(date(1950, 7, 1), date(2015, 1, 1), date(2016, 1, 1))
    assert cube["year", "age", "central_exposure"].rows() == [(2015, 64, 181 / 365), (2015, 65, 184 / 366)]


def test_a_fiscal_date_of_29_february_follows_a_birthday_on_the_28th_only_in_leap_years():
    # The life dies on its 66th birthday, in a year of age of 366 days, and its fiscal age would rise the next morning.
    cube = cube_of(
        date(1950, 2, 28), date(2015, 2, 28), date(2016, 2, 29), died=True, age_basis="fiscal", fiscal_date="02-29"
    )
    assert cube["year", "age", "deaths"].rows() == [(2015, 65, 0), (2016, 65, 1)]
    assert cube["initial_exposure"].to_list() == pytest.approx([307 / 365, 58 / 365 + 1 / 366], rel=1e-14)


def test_a_vast_amount_leaves_no_trace_in_the_cells_after_it():
    birth, start = date(1950, 1, 1), date(2015, 1, 1)
    cube = cube_of(birth, start, pl.Series([date(2016, 1, 1), date(2017, 1, 1)]), pl.Series([1e12, 0.5]))
    assert cube.filter(year=2016)["central_exposure_amount", "central_exposure_amount_squared"].rows() == [(0.5, 0.25)]


def test_enough_spells_for_many_threads_give_the_same_bits_every_time():
    random, size = np.random.default_rng(1), 150_000
    start = day_number(date(2015, 1, 1)) + random.integers(700, size=size)
    columns = random.integers(700, size=size), start, start + random.integers(1, 900, size), random.random(size)
    first, *others = (cube_of(*columns) for _ in range(3))
    assert all(first.equals(other) for other in others)
