from datetime import date

import numpy as np
import polars as pl
import pytest
from polars import col
from polars.testing import assert_frame_equal

from pipeline.core.errors import InputError
from pipeline.estimates import groups
from pipeline.estimates.counts import Counts
from pipeline.estimates.kaplan_meier import RiskSet
from pipeline.simulation.book import Book, simulate_book
from tests.support.studies import PERIOD, Study, warned

SETTINGS = f"""
[study]
{PERIOD}
factors = ["region"]
[[extracts]]
path = "policies.csv"
statuses = {{ lapse = ["lapse"] }}
[kaplan_meier]
by = ["sex", "region"]
from_age = 65
[crude_rates]
[decrements]
statuses = ["death", "lapse"]
by = ["sex"]
axis = "duration"
start = 1
[[expected]]
name = "select"
tables = "soa:3265"
[reserves]
path = "reserves.csv"
by = ["sex"]
"""
TABLES = ("kaplan_meier", "crude_rates", "incidence", "decrement_rates", "reserve_experience")


def run_in(partitions, folder, rows):
    folder.mkdir()
    study = Study(folder)
    rows.write_csv(folder / "policies.csv")
    study.write("reserves.csv", "sex,age,expectancy\nfemale,60,25\nfemale,80,9\nmale,60,22\nmale,80,8\n")
    return study.run_settings(f"partitions = {partitions}\n{SETTINGS}")


def test_estimates_do_not_depend_on_the_partitions(tmp_path):
    rows = simulate_book(Book(lives=600))
    lapses = (col("status") == "in_force") & (pl.int_range(pl.len()) % 9 == 0) & (col("entry_date") < date(2018, 1, 1))
    rows = rows.with_columns(
        status=pl.when(lapses).then(pl.lit("lapse")).otherwise("status"),
        exit_date=pl.when(lapses).then(date(2018, 3, 4)).otherwise("exit_date"),
    )
    whole, divided = (run_in(partitions, tmp_path / str(partitions), rows) for partitions in (1, 3))
    for name in TABLES:
        assert whole.table(name).height > 3
        assert_frame_equal(whole.table(name), divided.table(name), rel_tol=1e-9, abs_tol=1e-12)
    assert whole.manifest.warnings == divided.manifest.warnings
    assert warned(divided, 'unit = "policy"')
    assert warned(divided, "and not lapse")


def test_partitions_without_spells_add_nothing(tmp_path):
    rows = simulate_book(Book(lives=8, duplicates=0)).with_columns(
        birth_date=date(1945, 2, 3), entry_date=date(2000, 1, 1), exit_date=date(2001, 1, 1), status=pl.lit("death")
    )
    one = rows.head(1).with_columns(exit_date=date(2016, 1, 1))
    version = run_in(3, tmp_path / "few", pl.concat([one, rows[1:]]))
    assert version.table("kaplan_meier")["at_risk", "deaths"].rows() == [(1, 1)]
    assert [version.table(name)["exits"].sum() for name in ("incidence", "decrement_rates")] == [1, 1]
    assert version.table("reserve_experience")["closures"].sum() == 1


@pytest.mark.parametrize("from_age", [None, 0, 7, 7.5, 99])
def test_added_counts_give_the_risk_set_of_all_the_spells(from_age):
    random = np.random.default_rng(1)
    entry = random.integers(1, 15, 200).astype(float)
    exit, died = entry + random.integers(1, 9, 200), random.random(200) < 0.4
    counts = (Counts.added([*map(Counts.of, np.split(ages, [0, 30]))]) for ages in (entry, exit, exit[died]))
    risk_set, ages, start = RiskSet(*counts).after(from_age), np.arange(0, 25, 0.5), np.maximum(entry, from_age or 0)
    assert risk_set.at(ages).tolist() == [np.sum((start < age) & (age <= exit)) for age in ages]
    assert risk_set.deaths.at(ages).tolist() == [np.sum(died & (start < age) & (age == exit)) for age in ages]
    lived = [(np.minimum(exit, age + 0.5) - np.maximum(start, age)).clip(0).sum() for age in ages[:-1]]
    assert risk_set.exposure_between(ages) == pytest.approx(lived)


def test_too_many_distinct_ages_are_refused(study, monkeypatch):
    monkeypatch.setattr(groups, "BYTES_PER_AGE", 10**8)
    study.write("ages.csv", "entry_age,exit_age,status\n" + "".join(f"60.{n},61.{n},death\n" for n in range(9)))
    with pytest.raises(InputError, match=r"distinct ages.*Round the extract's ages"):
        study.run_settings('memory_limit = "1GB"\n[[extracts]]\npath = "ages.csv"')
