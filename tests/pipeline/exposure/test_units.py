"""What a study counts, and what it filters. Lives are born on 1 January, so a year is a year of age."""

import pytest

from tests.support.results import totals, warning
from tests.support.studies import PERIOD, steps, warned

HEADER = "policy_id,client_id,birth_date,entry_date,exit_date,status,amount,plan"
LAPSES = 'statuses = { lapse = ["lapse"] }'
THREE_POLICIES = """
    A,1,1950-01-01,2010-01-01,2016-12-31,death,100,term
    B,1,1950-01-01,2016-01-01,,in_force,300,whole
    C,1,1950-01-01,2010-01-01,2016-01-01,lapse,100,whole
    D,2,1950-01-01,2019-01-01,,in_force,100,term
"""


def run(study, settings, rows=THREE_POLICIES):
    return study.run(rows, header=HEADER, study=f"{PERIOD}\n{settings}", extract=LAPSES)


def test_by_policy_a_death_counts_on_each_policy_that_covers_its_day(study):
    version = run(study, 'unit = "policy"')
    assert totals(version) == (2, 5)
    assert [steps(version)[step] for step in ("lives", "other_policies")] == [(4, 1), (4, 2)]


def test_a_death_ends_the_other_policies_in_a_study_of_lapses(study):
    rows = THREE_POLICIES.replace(",,in_force,300", ",2018-01-01,lapse,300")
    version = run(study, 'decrement = "lapse"', rows)
    assert totals(version) == (1, round(5 - 1 / 366, 3))
    assert warned(version, "Not counted: 1 lapse")


@pytest.mark.parametrize(
    ("where", "expected", "left"),
    [
        ("plan = 'whole'", (1, 2), (1, 1)),
        ("policy_id > 'B'", (0, 2), (2, 0)),
        ("plan = 'term'", (1, 3), (2, 1)),
    ],
)
def test_a_death_on_a_filtered_policy_still_ends_the_life(study, where, expected, left):
    version = run(study, f'where = "{where}"')
    assert totals(version) == expected
    assert (steps(version)["in_age_range"], steps(version)["where"]) == ((2, 1), left)


@pytest.mark.parametrize("settings", ['factors = ["plan"]', "policy_years = true"])
def test_later_policies_that_are_classed_as_the_first_are_warned_of(study, settings):
    rows = "A,1,1960-01-01,1995-01-01,,in_force,25000,smoker\nB,1,1960-01-01,2015-01-01,,in_force,2000000,other"
    assert warning(run(study, settings, rows), 'unit = "policy"').startswith("98.8% of the amount exposed")
    assert not warned(run(study, "", rows), "later policies")
    assert not warned(run(study, f'{settings}\nunit = "policy"', rows), "later policies")


@pytest.mark.parametrize(
    ("given", "settings", "age", "words"),
    [
        ("64", 'columns = { issue_age = "rated" }', 64, None),
        ("0", 'columns = { issue_age = "rated" }', 0, "below the true age at issue"),
        ("0", 'columns = { issue_age = "rated" }\nnone_markers = { issue_age = [0] }', 59, None),
        ("64.4", 'columns = { issue_age = "rated" }', 59, "not a whole age"),
        ("64", "constants = { issue_age = 0 }", 59, None),
    ],
)
def test_only_a_whole_mapped_age_is_a_rated_age(study, given, settings, age, words):
    header, basis = "birth_date,entry_date,death_date,rated", f'{PERIOD}\nage_basis = "insuring"'
    version = study.run(f"1960-01-01,2019-01-01,2019-06-01,{given}", header=header, study=basis, extract=settings)
    assert version.table("exposure")["age", "deaths"].rows() == [(age, 1)]
    assert warned(version, words) if words else not warned(version, "rated age")
