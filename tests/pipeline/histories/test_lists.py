"""Lists of those in force, with files of exits. Lives are born on 1 January, so a year is a year of age."""

import pytest

from pipeline.core.errors import InputError
from tests.support.results import noted, totals, values_by_year, warning
from tests.support.studies import steps, warned

LIST, EXITS = 'kind = "in_force"', 'kind = "exits"'
DEATHS, LEAVERS = "policy_id,death_date", "policy_id,exit_date,status"


def lists(office, *members, settings=""):
    """Yearly lists from 2020, each of the members with these letters."""
    for year, letters in enumerate(members, 2020):
        rows = " ".join(f"{letter},M,{1900 + ord(letter) - 30}-01-01,2010-01-01" for letter in letters)
        office.add(f"{year}-12-31", rows, f"{LIST}\n{settings}", "policy_id,sex,birth_date,entry_date")
    return office


def test_lists_are_observed_for_as_long_as_their_exits_are_known(office):
    version = lists(office, "ABC").add("2023-06-30", "B,2021-07-01", EXITS, DEATHS).run("", 2020, 2021)
    assert totals(version) == (1, 2.499)
    assert not warned(version, "no survivor")


def test_an_exits_file_needs_no_entry_and_its_own_is_not_used(office):
    lists(office, "AB", "A")
    office.add(
        "2023-06-30",
        "B,2021-12-01",
        f'{EXITS}\ncolumns = {{ death_date = "death_date", entry_date = "death_date" }}',
        DEATHS,
    )
    assert totals(office.run("", 2021, 2021)) == (1, 1.918)


def test_a_list_never_describes_its_own_past(office):
    for year, values in ((2020, "100,M"), (2021, "200,W")):
        office.add(
            f"{year}-12-31", f"A,1950-01-01,{values}", f"{LIST}\nrestates = true", "policy_id,birth_date,amount,state"
        )
    office.add("2023-06-30", "A,2022-12-31,0,X", EXITS, f"{DEATHS},amount,state")
    version = office.run('factors = ["state"]', 2020, 2022)
    assert values_by_year(version, "state") == [(2021, "M", 1, 100), (2022, "W", 1, 200)]
    assert version.table("exposure")["deaths_amount"].sum() == 200


def test_a_missing_member_is_observed_to_midway_and_again_after_a_list(office):
    version = lists(office, "ABC", "A", "AB").add("2024-06-30", "A,2023-12-31", EXITS, DEATHS).run("", 2021, 2023)
    assert totals(version) == (1, round(3 + (182 / 365 + 1) + 182 / 365, 3))
    assert "there would be 3 deaths and not 1" in warning(version, "2 policies vanished")


def test_a_death_counts_once_though_a_later_list_holds_the_member(office):
    version = lists(office, "AB", "AB", "A").add("2023-06-30", "B,2021-12-01", EXITS, DEATHS).run("", 2021, 2022)
    assert totals(version) == (1, 2.918)
    assert not warned(version, "vanished")
    assert version.table("conflicts").is_empty()


def test_exits_that_the_lists_cannot_place_are_counted_apart(office):
    deaths = "A,2022-12-31 B,2022-03-01 Z,2021-05-01 Z,2021-05-01 C,2021-11-01"
    version = lists(office, "AB", "AC").add("2023-06-30", deaths, EXITS, DEATHS).run("", 2021, 2022)
    assert totals(version) == (1, 2.499)
    assert noted(version) == {
        "unlisted_exits": 2,
        "restated_exits": 0,
        "unexplained_exits": 0,
        "deaths_after_leaving": 1,
    }
    assert [steps(version)[step] for step in ("rows_accepted", "distinct_rows", "unlisted_exits")] == [
        (9, 5),
        (8, 4),
        (7, 3),
    ]
    assert warned(version, "the exits of 2 policies (2 deaths) that no earlier list holds")
    assert warned(version, "1 death after a list had dropped the member")


def test_those_who_leave_after_the_exits_file_ends_were_at_risk_until_then(office):
    version = lists(office, "ABC", "A").add("2021-09-30", "C,2021-01-01", EXITS, DEATHS).run("", 2021, 2021)
    assert totals(version) == (1, round((2 * 273 + 1) / 365, 3))
    assert not warned(version, "vanished")


def test_only_the_days_of_the_exits_files_are_observed(office):
    lists(office, "ABCD", "ABC", "AB", "A")
    office.add("2021-12-31", "D,2021-12-31", EXITS, DEATHS)
    office.add("2023-12-31", "B,2023-12-31", f"{EXITS}\nusable_from = 2023-01-01", DEATHS)
    version = office.run("", 2021, 2023)
    assert version.table("exposure").drop("sex").group_by("year").sum().sort("year")[
        "year", "deaths", "central_exposure"
    ].rows() == [
        (2021, 1, 4),
        (2023, 1, 2),
    ]


def test_days_without_exits_after_the_last_list_are_warned_of(office):
    lists(office, "AB").add("2023-12-31", "B,2022-12-31", f"{EXITS}\nusable_from = 2022-01-01", DEATHS)
    assert warned(office.run("", 2021, 2022), "no exits file covers 365 days")


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ("", (0, 4.997)),
        ('decrement = "lapse"', (1, 3.501)),
        ('decrement = "lapse"\nreinstatements = "gross"', (2, 5.003)),
        ('decrement = "lapse"\nreinstatements = "net"', (1, 5.501)),
    ],
)
def test_a_list_shows_a_reinstatement(office, settings, expected):
    lists(office, "AB", "AB", "AB").add("2024-06-30", "B,2021-07-02,lapse B,2023-07-02,lapse", EXITS, LEAVERS)
    assert totals(office.run(settings, 2021, 2023)) == expected


def test_a_list_that_is_late_to_drop_a_leaver_shows_no_reinstatement(office):
    lists(office, "AB", "AB", "A").add("2023-06-30", "B,2021-12-02,lapse", EXITS, LEAVERS)
    version = office.run('decrement = "lapse"\nreinstatements = "net"', 2021, 2022)
    assert totals(version) == (1, 2.921)
    assert not warned(version, "vanished")


def test_a_later_exits_file_restates_an_earlier(office):
    lists(office, "ABCD", "A").add(
        "2021-12-31", "B,2021-07-02,death C,2021-07-02,lapse D,2021-12-31,death", EXITS, LEAVERS
    )
    office.add("2022-12-31", "B,2021-07-02,denied C,2021-01-01,death D,2021-12-31,death", EXITS, LEAVERS)
    version = office.run("", 2021, 2021)
    assert totals(version) == (2, 2.501)
    assert sorted(version.table("restatements")["policy_id", "restated"].rows()) == [("B", "death"), ("C", "exit")]


def test_a_birth_date_in_the_exits_file_loses_no_death(office):
    lists(office, "AB").add("2023-06-30", "A,2021-12-31,1999-01-01 B,2021-12-31,unknown", EXITS, f"{DEATHS},birth_date")
    version = office.run("", 2021, 2021)
    assert version.table("exposure")["age", "deaths"].rows() == [(85, 1), (86, 1)]
    assert warned(version, "1 row (1 dead; first 1.csv row 1) with another birth date")


def test_all_who_leave_can_be_said_to_have_died(office):
    version = lists(office, "ABC", "AB", "A", settings='leavers = "death"').run("", 2021, 2023)
    assert totals(version) == (2, round(3 + 2 * 183 / 365, 3))
    assert warned(version, "2 policies left the lists and are taken to have died")


def test_lists_need_exits(office):
    with pytest.raises(InputError, match='Add an extract with kind = "exits"'):
        lists(office, "AB", "A").run()


def test_exits_need_lists(office):
    with pytest.raises(InputError, match="the same `system`"):
        office.add("2023-06-30", "A,2021-12-31", EXITS, DEATHS).run()


def pattern(study, settings, names=("list_20201231", "list_20211231", "list_20221231")):
    for year, name in enumerate(names, 2020):
        members = ["A,1950-01-01"] + ["B,1951-01-01"] * (year < 2022)
        day = f"{year}-12-31" if "as_at_in_name" not in settings else ""
        study.write(f"{name}.csv", "policy_id,birth_date,as_at\n" + "".join(f"{row},{day}\n" for row in members))
    study.write("deaths.csv", "policy_id,death_date\nB,2022-07-01\n")
    extracts = f'[[extracts]]\npath = "list*.csv"\nsystem = "one"\n{LIST}\n{settings}\n'
    extracts += f'[[extracts]]\npath = "deaths.csv"\nsystem = "one"\n{EXITS}\nas_at = 2023-06-30\n'
    return study.run_settings(f"[study]\nstart = 2020-01-01\nend = 2022-12-31\n{extracts}")


@pytest.mark.parametrize(
    "settings", ["", 'columns = { as_at = "as_at" }', 'as_at_in_name = "%Y%m%d"', 'as_at_in_name = "list_%Y1231"']
)
def test_a_pattern_takes_each_date_from_a_column_or_a_name(study, settings):
    assert totals(pattern(study, settings)) == (1, 3.499)


@pytest.mark.parametrize(
    ("settings", "names"),
    [
        ('as_at_in_name = "%Y"\nyear_end = "09-30"', ("list 2020", "list 2021 v2", "list 2022")),
        ('as_at_in_name = "%b%Y"', ("list_Sep2020", "list_sept2021", "list_September2022")),
    ],
)
def test_a_year_or_month_in_a_name_stands_for_its_end(study, settings, names):
    exposure = pattern(study, settings, names).table("exposure")
    assert exposure.filter(year=2020)["central_exposure"].sum() == pytest.approx(2 * 92 / 366)


def test_a_name_with_two_dates_is_refused(study):
    with pytest.raises(InputError, match=r'list_2020_2021\.csv: as_at_in_name = "%Y" finds several dates'):
        pattern(study, 'as_at_in_name = "%Y"', ("list_2020_2021", "list_2021", "list_2022"))


def test_an_old_lapse_in_a_later_file_does_not_withdraw_a_death(office):
    lists(office, "AB", "AB").add("2023-06-30", "B,2022-12-31", EXITS, DEATHS)
    version = office.add("2023-07-31", "B,2021-07-02,lapse", EXITS, LEAVERS).run("", 2021, 2022)
    assert totals(version) == (1, 3.499)


def test_days_that_only_a_file_of_lapses_covers_are_warned_of(office):
    lists(office, "AB").add("2021-12-31", "B,2021-12-31", EXITS, DEATHS)
    version = office.add("2023-07-31", "A,2022-07-02,lapse", EXITS, LEAVERS).run("", 2021, 2022)
    assert warned(version, "2.csv: the lists are observed on 365 days that only this covers")


def test_a_year_with_no_exits_is_observed(study):
    study.write("list.csv", "policy_id,birth_date\n1,1950-01-01\n2,1950-01-01\n")
    study.write("exits2021.csv", f"{DEATHS}\n1.0,2021-12-31\n")
    study.write("exits2022.csv", f"{DEATHS}\n")
    extracts = f'[[extracts]]\npath = "list.csv"\nsystem = "one"\n{LIST}\nas_at = 2020-12-31\n'
    extracts += f'[[extracts]]\npath = "exits*.csv"\nsystem = "one"\n{EXITS}\nas_at_in_name = "%Y"\n'
    assert totals(study.run_settings(f"[study]\nstart = 2021-01-01\nend = 2022-12-31\n{extracts}")) == (1, 3)


def test_a_death_in_the_month_of_as_at_is_not_put_after_it(office):
    lists(office, "AB").add("2021-04-05", "A,04/2021 B,03/2021", f'{EXITS}\ndate_format = "%m/%Y"', DEATHS)
    assert totals(office.run("", 2021, 2021)) == (2, round((95 + 74) / 365, 3))
