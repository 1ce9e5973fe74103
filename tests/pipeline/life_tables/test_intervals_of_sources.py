"""Confidence intervals of the values of graduations and of adjusted standard tables."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

from tests.support.studies import Study

SETTINGS = """
[[graduations]]
name = "other"
by = []
[[graduations]]
name = "smooth"
[[expected]]
name = "flat"
tables = { F = "q.csv", M = "q.csv", "*" = "q.csv" }
[actual_expected]
confidence = 0.8
[[life_tables]]
name = "graduated"
graduation = "smooth"
interest = 0.04
"""
ADJUSTED = '[[life_tables]]\nname = "{0}"\nexpected = "flat"\nadjustment = "{0}"\ninterest = 0.04\n'
FORCES = {"F": 0.1, "M": 0.3}


@pytest.fixture(scope="module")
def version(tmp_path_factory):
    study, random, frames = Study(tmp_path_factory.mktemp("values")), np.random.default_rng(1), []
    for (sex, force), oldest in zip(FORCES.items(), (80, 70), strict=True):
        entry, years = random.uniform(60, oldest, 1500), random.exponential(1 / force, 1500)
        status = np.where(years < 5, "death", "in_force")
        frames.append(
            pl.DataFrame({"entry_age": entry, "exit_age": entry + years.clip(0, 5), "sex": sex, "status": status})
        )
    study.write("q.csv", "age,qx\n" + "".join(f"{age},0.2\n" for age in range(60, 100)))
    more = SETTINGS + "".join(map(ADJUSTED.format, ("none", "actual", "credibility")))
    return study.run(pl.concat(frames).write_csv().encode(), study="", more=more)


def annuity(force):
    return 1 / (1 - np.exp(-force) / 1.04)


@pytest.mark.parametrize("sex", FORCES)
def test_an_adjusted_table_is_valued_at_the_ends_of_the_exact_interval_of_its_ratio(version, sex):
    deaths, years = version.table("exposure").filter(sex=sex)["deaths", "central_exposure"].sum().row(0)
    lightest, heaviest = stats.chi2.ppf([0.025, 0.975], [2 * deaths, 2 * deaths + 2]) / 2 / years
    values = version.table("life_values").filter(sex=sex, age=65, timing="annual")
    rows = {row[0]: row[1:] for row in values["life_table", "annuity_lower", "annuity_value", "annuity_upper"].rows()}
    assert rows["actual"] == pytest.approx([annuity(force) for force in (heaviest, deaths / years, lightest)])
    blended = rows["credibility"][1]
    assert rows["credibility"][::2] == pytest.approx((min(annuity(heaviest), blended), max(annuity(lightest), blended)))
    assert rows["none"][::2] == (None, None)


@pytest.mark.parametrize("sex", FORCES)
def test_each_group_of_a_graduation_has_its_own_interval(version, sex):
    values = version.table("life_values").filter(life_table="graduated", sex=sex, age=62, timing="annual")
    lower, upper = values["annuity_lower", "annuity_upper"].row(0)
    assert lower < annuity(FORCES[sex]) < upper < 1.3 * lower
