"""Yearly files that hold their dead and their living. Lives are born on 1 January, so a year is a year of age."""

import pytest

from tests.support.results import noted, totals, values_by_year, warning
from tests.support.studies import LENIENT, steps, warned

A, B = "A,1960-01-01,M,2010-01-01", "B,1961-01-01,M,2010-01-01"
SURVIVOR = f"{B},,in_force,1000,NS"
SMOKER, LAPSES = 'factors = ["smoker"]', 'decrement = "lapse"'
PERIOD = 'kind = "period"'


def test_a_later_file_speaks_only_for_later_days(office):
    for year, values in ((2020, "1000,Married"), (2021, "1000,Married"), (2022, "2000,Widowed")):
        office.add(f"{year}-12-31", f"{A},,in_force,{values}")
    version = office.run(SMOKER, 2020, 2022)
    assert values_by_year(version, "smoker") == [(year, "Married", 1, 1000) for year in (2020, 2021, 2022)]
    assert "33.4% of exposure is classed by the first extract" in warning(version, "factors change")
    assert not warned(office.run(SMOKER, 2021, 2022), "factors change")


def falling_face(office, settings):
    office.add("2018-12-31", f"{A},,in_force,1000000,SM {B},2018-07-01,death,1000000,SM")
    return office.add("2019-12-31", f"{A},,in_force,100000,NS", settings).run(SMOKER)


@pytest.mark.parametrize("settings", ["", PERIOD, "usable_from = 2019-01-01\nrestates = false"])
def test_a_falling_face_is_not_carried_backwards(office, settings):
    version = falling_face(office, settings)
    assert values_by_year(version, "smoker") == [(2018, "SM", 1.499, 1e6), (2019, "SM", 1, 1e6)]
    assert not warned(version, "usable_from changes")


def test_usable_from_describes_its_own_days_with_a_warning(office):
    version = falling_face(office, "usable_from = 2019-01-01")
    assert values_by_year(version, "smoker") == [(2018, "SM", 1.499, 1e6), (2019, "NS", 1, 1e5)]
    assert "40.0% of exposure" in warning(version, "restates = false")


def test_usable_from_leaves_the_days_that_an_earlier_file_covers(office):
    version = falling_face(office, "usable_from = 2018-01-01")
    assert values_by_year(version, "smoker") == [(2018, "SM", 1.499, 1e6), (2019, "NS", 1, 1e5)]


def test_a_corrected_history_describes_every_day(office):
    version = falling_face(office, "restates = true")
    assert values_by_year(version, "smoker") == [(2018, "NS", 1, 1e5), (2018, "SM", 0.499, 1e6), (2019, "NS", 1, 1e5)]
    assert version.table("restatements")["policy_id", "as_at", "restated"].rows() == [("A", "2019-12-31", "values")]


@pytest.mark.parametrize("at_death", ["0", "", "900"])
def test_a_death_has_the_amount_that_its_exposure_had(office, at_death):
    version = (
        office.add("2018-12-31", f"{A},,in_force,500,NS").add("2019-12-31", f"{A},2019-06-30,death,{at_death},NS").run()
    )
    assert version.table("exposure")["deaths_amount"].sum() == 500


@pytest.mark.parametrize("earlier_stretch", [f"{A},2019-07-02,in_force,100,SM", ""])
def test_a_later_entry_is_a_dated_change(office, earlier_stretch):
    office.add("2018-12-31", f"{A},,in_force,100,SM", PERIOD)
    version = office.add("2019-12-31", f"{earlier_stretch} A,1960-01-01,M,2019-07-02,,in_force,200,NS", PERIOD).run(
        SMOKER
    )
    assert values_by_year(version, "smoker") == [
        (2018, "SM", 1, 100),
        (2019, "NS", 0.501, 200),
        (2019, "SM", 0.499, 100),
    ]
    assert not warned(version, "vanished")


def test_a_denied_claim_is_withdrawn_and_counted(office):
    office.add("2018-12-31", f"{A},2018-12-01,death,1,NS {SURVIVOR}")
    version = office.add("2019-12-31", f"{A},2018-12-01,denied,1,NS {SURVIVOR}").run()
    assert totals(version) == (0, 2.915)
    assert "1 withdrawn" in warning(version, "restated 1 death")
    assert (steps(version)["policies"], steps(version)["restated_exits"]) == ((2, 1), (2, 0))
    assert noted(version)["restated_exits"] == 1
    assert version.table("restatements")["source", "row", "restated"].rows() == [("0.csv", 1, "death")]


def test_a_death_can_be_given_a_later_date(office):
    office.add("2018-12-31", f"{A},2018-12-01,death,1,NS {SURVIVOR}", PERIOD)
    version = office.add("2019-12-31", f"{A},2019-01-31,death,1,NS {SURVIVOR}", PERIOD).run()
    assert totals(version) == (1, 3.085)
    assert warned(version, "1 given another date")
    assert version.table("conflicts").is_empty()


@pytest.mark.parametrize("exit_date", ["", "2019-12-31"])
def test_a_death_takes_precedence_over_a_later_row_in_force(office, exit_date):
    office.add("2018-12-31", f"{A},2018-12-31,death,1,NS")
    version = office.add("2019-12-31", f"{A},{exit_date},in_force,1,NS").run()
    assert totals(version) == (1, 1)
    assert version.table("conflicts")["source", "conflict"].rows() == [("1.csv", "in_force_after_death")]


def test_a_lapse_that_was_a_death(office):
    office.add("2018-12-31", f"{A},2018-11-01,lapse,1,NS {SURVIVOR}")
    office.add("2019-12-31", f"{A},2018-09-15,death,1,NS {SURVIVOR}")
    version = office.run(LAPSES, more='[decrements]\nstatuses = ["death", "lapse"]')
    assert totals(version) == (0, 2.704)
    assert dict(version.table("decrement_rates")["decrement", "exits"].group_by("decrement").sum().rows()) == {
        "death": 1,
        "lapse": 0,
    }
    assert totals(office.run()) == (1, 2.707)


def test_a_lapse_reported_late_cuts_the_earlier_file_short(office):
    office.add("2018-12-31", f"{A},,in_force,1,NS {SURVIVOR}", PERIOD)
    office.add("2019-12-31", f"{A},2018-07-02,lapse,1,NS {SURVIVOR}", PERIOD)
    assert totals(office.run()) == (0, 2.499)
    assert totals(office.run(LAPSES)) == (1, 2.501)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [("", (1, 1.003)), ('reinstatements = "gross"', (2, 4.003)), ('reinstatements = "net"', (1, 4.164))],
)
def test_a_reinstatement_in_rows(office, settings, expected):
    rows = "A,1960-01-01,M,2015-01-01,2016-01-01,lapse,1,NS A,1960-01-01,M,2016-03-01,2019-03-01,lapse,1,NS"
    assert totals(office.add("2020-12-31", rows).run(f"{LAPSES}\n{settings}", 2015)) == expected


@pytest.mark.parametrize("kind", ["", PERIOD])
@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ("", (0, 4.915)),
        (LAPSES, (1, 3.918)),
        (f'{LAPSES}\nreinstatements = "gross"', (1, 4.918)),
        (f'{LAPSES}\nreinstatements = "net"', (0, 6)),
    ],
)
def test_a_reinstatement_that_only_a_later_file_shows(office, kind, settings, expected):
    office.add("2018-12-31", f"{A},2018-12-01,lapse,1,NS {SURVIVOR}", kind)
    for year in (2019, 2020):
        office.add(f"{year}-12-31", f"{A},,in_force,1,NS {SURVIVOR}", kind)
    assert totals(office.run(settings, last=2020)) == expected


def test_a_death_before_cover_resumes_is_reported_and_not_counted(office):
    office.add("2018-12-31", f"{A},2018-12-01,lapse,1,NS {SURVIVOR}")
    version = office.add("2019-12-31", f"{A},2019-06-01,death,1,NS {SURVIVOR}").run()
    assert totals(version) == (0, 2.915)
    assert warned(version, "Not counted: 1 death on a day that is not observed")


@pytest.mark.parametrize(("settings", "age", "is_warned"), [("", 59, True), ("restates = true", 69, False)])
def test_a_birth_date_corrected_at_claim_loses_no_death(office, settings, age, is_warned):
    office.add("2018-12-31", f"{A},,in_force,1,NS")
    version = office.add("2019-12-31", "A,1950-01-01,F,2010-01-01,2019-06-01,death,1,NS", settings).run()
    assert version.table("exposure").filter(deaths=1)["age", "sex"].rows() == [(age, "M" if is_warned else "F")]
    assert warned(version, "with another birth date or sex") == is_warned


def test_an_id_given_to_another_person_is_still_rejected(office):
    office.add("2018-12-31", f"{A},2018-06-01,death,1,NS {SURVIVOR}")
    version = office.add("2019-12-31", f"A,1980-01-01,F,2019-01-01,,in_force,1,NS {SURVIVOR}").run(more=LENIENT)
    assert version.table("rejects")["rule"].to_list() == ["policy_id_on_different_people"] * 2


@pytest.mark.parametrize(("kind", "years"), [("", 4), (PERIOD, 3)])
def test_an_acquired_block(office, kind, years):
    office.add("2018-12-31", SURVIVOR, kind)
    version = office.add("2019-12-31", f"{A},,in_force,1,NS {SURVIVOR}", kind).run()
    assert totals(version) == (0, years)
    assert warned(version, "25.0% of exposure is of policies that appear late") == (not kind)


LIST = "policy_id,sex,birth_date,entry_date"
IN_FORCE = 'constants = { status = "in_force", exit_date = "" }'
MEMBERS = "A1,M,1950-01-01,2015-01-01 A2,M,1945-01-01,2010-01-01 A3,F,1940-01-01,2005-01-01"
DEATH = ("2023-06-30", "A2,M,1945-01-01,2010-01-01,2021-07-01", "", f"{LIST},death_date")


def test_a_member_who_vanishes_is_reported(office):
    office.add("2020-12-31", MEMBERS, IN_FORCE, LIST).add("2021-12-31", MEMBERS.split()[0], IN_FORCE, LIST)
    version = office.add(*DEATH).run("", 2020, 2021)
    assert "there would be 2 deaths and not 1" in warning(version, "1 policy vanished")
    assert noted(version)["unexplained_exits"] == 1
    assert not warned(version, "no survivor")


def test_deaths_after_the_last_snapshot_are_warned_of(office):
    version = office.add("2020-12-31", MEMBERS, IN_FORCE, LIST).add(*DEATH).run("", 2020, 2021)
    assert "1 of the 1 death studied fall after 2020-12-31" in warning(version, "rates are too high")
    assert not warned(version, "vanished")


def test_an_exits_file_restates_yearly_files_and_adds_no_days(office):
    office.add("2018-12-31", f"{A},,in_force,1,NS {SURVIVOR}", PERIOD)
    version = office.add("2020-12-31", "A,2018-07-01 B,2019-07-01", 'kind = "exits"', "policy_id,death_date").run()
    assert totals(version) == (1, 1.499)


@pytest.mark.parametrize("kind", ["", PERIOD])
@pytest.mark.parametrize("as_at", ["2019-12-31", "2020-12-31"])
def test_an_exits_file_explains_those_who_drop_out_of_yearly_files(office, kind, as_at):
    office.add("2018-12-31", f"{A},,in_force,1,NS {SURVIVOR}", kind).add("2019-12-31", SURVIVOR, kind)
    exits = "A,2019-07-01,death B,2019-10-01,lapse"
    version = office.add(as_at, exits, 'kind = "exits"', "policy_id,exit_date,status").run(SMOKER)
    assert totals(version) == (1, round(2 + (182 + 273) / 365, 3))
    assert not any(warned(version, words) for words in ("vanished", "Not counted", "factors change"))
    assert "unexplained" not in version.table("roll_forward")["movement"]


def test_a_death_reported_a_file_late_counts(office):
    office.add("2018-12-31", f"{A},,in_force,1,NS {SURVIVOR}", PERIOD).add("2019-12-31", SURVIVOR, PERIOD)
    assert totals(office.add("2020-12-31", f"{A},2019-07-01,death,1,NS {SURVIVOR}", PERIOD).run()) == (1, 3.499)


def test_a_later_period_file_does_not_reach_back_over_unusable_days(office):
    office.add("2018-12-31", SURVIVOR, f"{PERIOD}\nusable_from = 2018-01-01").add("2019-12-31", SURVIVOR, PERIOD)
    assert totals(office.run(first=2015)) == (0, 2)


def test_period_files_that_are_extracted_late_keep_their_deaths(office):
    for year, rows in ((2018, f"{A},2019-05-01,death,1,NS {SURVIVOR}"), (2019, SURVIVOR)):
        office.add(f"{year + 1}-06-30", rows, f"{PERIOD}\nusable_from = {year}-01-01\nusable_to = {year}-12-31")
    assert totals(office.run()) == (1, round(3 + 121 / 365, 3))


def test_a_change_dated_before_its_files_usable_days_leaves_no_gap(office):
    office.add("2018-12-31", f"{A},,in_force,1,NS")
    rows = f"{A},2018-10-01,in_force,1,NS A,1960-01-01,M,2018-10-01,,in_force,2,NS"
    assert totals(office.add("2019-12-31", rows, "usable_from = 2019-01-01").run()) == (0, 2)


def test_a_lapse_below_the_ages_studied_is_not_counted_gross(office):
    office.add("2020-12-31", f"{A},2018-06-01,lapse,1,NS A,1960-01-01,M,2018-09-01,,in_force,1,NS")
    assert totals(office.run(f'{LAPSES}\nreinstatements = "gross"\nmin_age = 59')) == (0, 1)


def test_a_reinstatement_is_no_cause_to_reject_a_lapse(office):
    office.add("2018-12-31", f"{A},2018-12-31,lapse,1,NS")
    for year in (2019, 2020):
        office.add(f"{year}-12-31", f"{A},,in_force,1,NS")
    version = office.run(LAPSES, more='[deduplication]\nconflicts = "reject"')
    assert totals(version) == (1, 1)
    assert warned(version, 'set reinstatements = "gross"')
