from datetime import date

import numpy as np
import polars as pl
import pytest
from polars import col

from pipeline.core.timeline import day_number
from pipeline.simulation.book import lifetimes_by_sex
from pipeline.simulation.insurer import Insurer, select_table, simulate_insurer
from pipeline.simulation.layouts import write_scheme
from pipeline.simulation.scheme import Scheme, simulate_scheme
from tests.support.studies import lifestudy

SCHEME = Scheme(lives=2000, acquired=0.2, lapses=0.05)
VALUES = ["policy_id", "sex", "birth_date", "marital", "amount"]


def read(path):
    return pl.read_csv(path, try_parse_dates=True, infer_schema_length=None)


def test_the_layouts_tell_one_history(tmp_path):
    for layout in ("lists", "period", "stretches"):
        write_scheme(SCHEME, layout, tmp_path / layout)
    stretches, exits = read(tmp_path / "stretches/stretches.csv"), read(tmp_path / "lists/exits.csv")
    assert (
        stretches.filter(col("status") != "in_force")[exits.columns].sort("policy_id").equals(exits.sort("policy_id"))
    )
    for year in range(2015, 2020):
        day = date(year, 12, 31)
        listed, period = read(tmp_path / f"lists/inforce_{year}.csv"), read(tmp_path / f"period/members_{year}.csv")
        current = stretches.filter(col("entry_date") <= day, (col("exit_date") > day).fill_null(True))
        assert listed[VALUES].equals(current[VALUES])
        assert listed[VALUES].equals(period.filter(status="in_force")[VALUES])
        left = period.filter(col("status") != "in_force")[exits.columns].sort("policy_id")
        assert left.equals(exits.filter(col("exit_date").dt.year() == year).sort("policy_id"))
    both = read(tmp_path / "lists/inforce_2016.csv").join(read(tmp_path / "lists/inforce_2017.csv"), on="policy_id")
    assert both["amount_right"].to_numpy() == pytest.approx(1.03 * both["amount"].to_numpy(), abs=0.011)
    assert set(both.filter(col("marital") != col("marital_right"))["marital_right"]) == {"widowed"}


def test_a_scheme_has_the_forces_asked_for():
    constant = lifetimes_by_sex("exponential", {"Intercept": str(np.log(0.06))})
    members = simulate_scheme(Scheme(lives=50_000, lifetimes=constant, lapses=0.02, acquired=0.3))
    first, last = day_number(date(2015, 1, 1)), day_number(date(2020, 1, 1))
    years = (members["exit"].fill_null(last) - members["known"].clip(first)).sum() / 365.25
    for status, force in (("death", 0.06), ("lapse", 0.02)):
        assert abs(members.filter(status=status).height - force * years) < 3 * np.sqrt(force * years)


def test_an_insurer_has_the_mortality_of_its_table_in_the_first_policy_year():
    policies = simulate_insurer(Insurer(lives=150_000, first_year=2010)).filter(
        col("segment") == 1, col("known").is_between(day_number(date(2009, 1, 1)), day_number(date(2018, 12, 31)))
    )
    rated = policies.join(
        select_table().filter(duration=1),
        left_on=["sex", "is_smoker", "issue_age"],
        right_on=["sex", "is_smoker", "age"],
    ).with_columns(days=(col("exit") - col("known")).fill_null(365).clip(upper_bound=365))
    expected = (-(1 - rated["qx"] * rated["rating"] - rated["flat_extra"]).log() * rated["days"] / 365).sum()
    assert rated.height == policies.height
    assert abs(rated.filter(col("days") < 365, status="death").height - expected) < 3 * np.sqrt(expected)


@pytest.mark.parametrize("command", [["scheme", "--every", "3"], ["insurer"]])
def test_the_commands_are_seeded_and_never_overwrite(tmp_path, command):
    def written(folder, seed):
        done = lifestudy("simulate", *command, folder, "--lives", 200, "--seed", seed, cwd=tmp_path)
        return done.returncode, {file.name: file.read_bytes() for file in (tmp_path / folder).iterdir()}

    status, first = written("a", 1)
    assert status == 0
    assert written("b", 1) == (0, first)
    assert written("c", 2)[1] != first
    assert written("a", 2) == (2, first)
