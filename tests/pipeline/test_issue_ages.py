"""Issue ages: the exact ages that they stand for, and rated ones beside a birth date."""

import numpy as np
import polars as pl
import pytest
from polars import col
from polars.testing import assert_frame_equal

from pipeline.report.fitted import FittedHazards
from pipeline.report.results import Results
from tests.support import holders
from tests.support.studies import PERIOD, warned

MODEL = '[[models]]\nname = "m"\nlaws = ["gompertz"]\nformula = "Age"\n'
ISSUE_AGES = {"last": col("age").floor(), "nearest": col("age").round(), "next": col("age").ceil()}
RATED = "policy_id,birth_date,issue_age,sex,entry_date,exit_date,status"
MAPPED = 'columns = { issue_age = "issue_age" }'


def by_issue_age(people, basis):
    return people.with_columns(issue_age=ISSUE_AGES[basis].cast(pl.Int64)).drop("age", "birth_date", "client_id")


@pytest.mark.parametrize(
    ("basis", "settings"),
    [
        ("last", ""),
        ("nearest", 'age_basis = "insuring"'),
        ("next", 'issue_age_basis = "next"'),
        ("next", 'issue_age_basis = "next"\nage_basis = "insuring"'),
    ],
)
def test_a_known_law_is_recovered_on_each_basis(study, basis, settings):
    # There are 20,000 deaths, so a level is known to 0.7%. Half a year of age is worth 5%.
    rows = by_issue_age(holders.lives(40_000, ages=(75, 95)), basis).write_csv().encode()
    version = study.run(rows, study=f"{PERIOD}\n{settings}", more="[kaplan_meier]\nby = []\nfrom_age = 80\n" + MODEL)
    assert version.table("fitted_rates").filter(age=88)["hazard"].item() == pytest.approx(holders.hazard(88), rel=0.02)
    curve = version.table("kaplan_meier").filter(col("age") <= 95)
    assert curve["cumulative_hazard"][-1] == pytest.approx(holders.integrated(80, 95), rel=0.02)

    # The report's line is over the exposure's own years of age, so it expects the deaths observed in them.
    results = Results(version)
    fitted, crude = FittedHazards(results), results.experience({}, "age").filter(col("age").is_between(78, 95))
    line = fitted.of({})[0][np.searchsorted(fitted.ages, crude["age"])]
    assert line @ crude["central_exposure"].to_numpy() == pytest.approx(crude["deaths"].sum(), rel=0.01)


def test_half_a_year_is_added_only_to_lives_without_a_birth_date(study):
    study.write("a.csv", "issue_age,entry_date,exit_date,status\n60,2015-01-01,2016-12-31,death\n")
    study.write("b.csv", "birth_date,entry_date,exit_date,status\n1955-01-01,2015-01-01,2016-12-31,death\n")
    version = study.run_settings(
        f'[study]\n{PERIOD}\n[[extracts]]\npath = "a.csv"\n[[extracts]]\npath = "b.csv"\n'
        '[decrements]\nstatuses = ["death"]\naxis = "age"\n'
        '[[models]]\nname = "m"\nlaws = ["exponential"]\nformula = "Age"'
    )
    assert version.table("kaplan_meier")["age", "at_risk"].rows() == [(62, 2), (62.5, 1)]
    assert version.table("incidence")["time"].to_list() == [62, 62.5]
    # The force is 2 deaths in 4 years, and the lives are watched from 60 to 62 and from 60.5 to 62.5.
    expected = dict(version.table("model_residuals")["level", "expected_deaths"].rows())
    assert expected == pytest.approx({"60": 0.75, "61": 1, "62": 0.25, "2015": 1, "2016": 1})
    assert version.table("spells")["entry_age", "exit_age"].rows() == [(60, 62)] * 2
    assert version.table("exposure")["age", "central_exposure"].rows() == [(60, 2), (61, 2)]
    assert FittedHazards(Results(version)).of({}) == {}


def test_a_fit_to_issue_ages_is_the_fit_to_ages_half_a_year_on(study):
    rows = by_issue_age(holders.lives(1500), "last").write_csv().encode()
    models = MODEL.replace('"Age"', '"Age + year + select_period"')
    last, nearest = (
        dict(
            study.run(rows, study=f'{PERIOD}\nissue_age_basis = "{basis}"', more=models)
            .table("model_parameters")["term", "estimate"]
            .rows()
        )
        for basis in ("last", "nearest")
    )
    assert last == pytest.approx(nearest | {"Intercept": nearest["Intercept"] - nearest["Age"] / 2}, abs=1e-5)


def test_claims_with_a_constant_issue_age_of_0_are_by_duration(study):
    version = study.run(
        "2015-01-01,2016-12-31,death", header="entry_date,exit_date,status", extract="constants = { issue_age = 0 }"
    )
    assert version.table("kaplan_meier")["age"].to_list() == [2]


@pytest.mark.parametrize(
    ("settings", "theirs", "words"),
    [
        ("", "last", None),
        ("", "nearest", "half a year younger than those they are applied to. The extract's issue ages are taken as"),
        ('issue_age_basis = "nearest"', "nearest", None),
        ('issue_age_basis = "next"', "last", None),
        ('issue_age_basis = "next"', "next", "a year younger"),
        ('issue_age_basis = "next"\nage_basis = "insuring"', "next", None),
    ],
)
def test_the_basis_of_issue_ages_is_checked_against_a_tables(study, settings, theirs, words):
    study.write("q.csv", holders.table_of_rates())
    version = study.run(
        "60,2015-01-01,,in_force",
        header="issue_age,entry_date,exit_date,status",
        study=f"{PERIOD}\n{settings}",
        more=f'[[expected]]\nname = "b"\ntables = {{ path = "q.csv", age_basis = "{theirs}" }}',
    )
    assert warned(version, words) if words else not warned(version, "q.csv is by")


def test_a_rated_age_gives_the_select_rate(study):
    version = study.run(
        "A,1960-01-01,64,M,2019-01-01,,in_force",
        header=RATED,
        study='start = 2019-01-01\nend = 2019-12-31\nage_basis = "insuring"\npolicy_years = true',
        extract=MAPPED,
        more='[[expected]]\nname = "vbt"\ntables = "soa:3265"',
    )
    cell = version.table("actual_expected")["age", "issue_age", "duration", "expected_qx"].rows()
    assert cell == [(64, 64, 1, pytest.approx(0.00172))]


@pytest.mark.parametrize("basis", ["insuring", "last"])
def test_ratings_of_any_size_move_the_insuring_age_and_not_the_true_one(study, basis):
    version = study.run(
        "A,1960-01-01,30,M,2015-01-01,2016-06-30,death\nB,1960-01-01,80,M,2015-01-01,2017-01-01,in_force\n"
        "C,1960-01-01,,M,2015-01-01,2016-01-01,in_force",
        header=RATED,
        study=f'{PERIOD}\nage_basis = "{basis}"\npolicy_years = true',
        extract=MAPPED,
        more="[crude_rates]",
    )
    cells = version.table("exposure").sort("issue_age", "duration")
    assert cells["issue_age", "duration", "deaths"].rows() == [
        (30, 1, 0),
        (30, 2, 1),
        (55, 1, 0),
        (80, 1, 0),
        (80, 2, 0),
    ]
    assert cells["age"].to_list() == ([30, 31, 55, 80, 81] if basis == "insuring" else [55, 56, 55, 55, 56])
    assert cells["central_exposure"].to_list() == pytest.approx([1, 182 / 366, 1, 1, 1])
    rates = version.table("crude_rates").filter(col("qx") > 0, estimator="product_limit")
    assert rates["age", "qx"].rows() == [(31, 1) if basis == "insuring" else (56, 0.5)]
    assert version.table("kaplan_meier")["age"].to_list() == pytest.approx([56 + 182 / 366])


def test_the_reports_line_follows_a_rating_that_all_share(study):
    people = holders.lives(3000)
    settings = {"study": f'{PERIOD}\nage_basis = "insuring"\npolicy_years = true', "more": MODEL}
    # The few whose age is within days of a half year could round either way.
    people = people.filter((col("age") % 1 - 0.5).abs() > 0.01)
    plain = study.run(people.drop("age").write_csv().encode(), **settings)
    people = people.with_columns(issue_age=col("age").round().cast(pl.Int64) + 7).drop("age")
    rated = study.run(people.write_csv().encode(), extract=MAPPED, **settings)
    assert_frame_equal(rated.table("exposure").with_columns(col("age", "issue_age") - 7), plain.table("exposure"))
    lines = [FittedHazards(Results(version)).of({})[0] for version in (plain, rated)]
    np.testing.assert_allclose(*lines)
