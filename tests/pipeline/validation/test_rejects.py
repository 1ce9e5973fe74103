import polars as pl
import pytest

from pipeline.core.errors import DataCheckError
from pipeline.tables.policy_input import POLICY_RULES
from tests.support.studies import HEADER, LENIENT, PERIOD, lifestudy, steps, warned

WITH_DATES = {
    "a,1950-01-01,F,2015-01-01,5009-05-06,in_force,0,": set(),
    "b,1950-01-01,F,2015-01-01,,in_force,1,9999-12-31": set(),
    "c,,F,2015-01-01,,in_force,1,": {"missing_birth_date"},
    "d,1950-02-29,F,2015-01-01,,in_force,1,": {"impossible_birth_date"},
    "e,1950-01-01,F,,,in_force,1,": {"missing_entry_date"},
    "f,1950-01-01,F,0015-01-01,,in_force,1,": {"impossible_entry_date"},
    "g,1950-01-01,F,2015-01-01,,lapse,1,": {"missing_exit_date"},
    "h,1950-01-01,F,2015-01-01,soon,in_force,1,": {"impossible_exit_date"},
    "i,1950-01-01,F,2015-01-01,,death,1,": {"death_without_date"},
    "j,1950-01-01,F,2015-01-01,,death,1,2016-13-01": {"impossible_death_date"},
    "k,1950-01-01,F,2015-01-01,,in_force,1,2016-01-01": {"death_contradicts_status"},
    "l,1850-01-01,F,2015-01-01,,in_force,1,": {"impossible_entry_age"},
    "m,1950-01-01,F,2015-01-01,2014-12-31,lapse,1,": {"exit_before_entry"},
    "n,2050-01-01,F,2015-01-01,,in_force,1,": {"entry_before_birth"},
    "o,1950-01-01,F,2015-01-01,,D,1,": {"unknown_status"},
    "p,1950-01-01,,2015-01-01,,in_force,1,": {"unknown_sex"},
    **{f"q{n},1950-01-01,F,2015-01-01,,in_force,{v},": {"bad_amount"} for n, v in enumerate(["", -1, "inf", "lots"])},
    "r,1950-01-01,F,2015-01-01,,in_force,1,": {"policy_id_on_different_people"},
    "r,1950-01-02,F,2015-01-01,,in_force,-1,": {"policy_id_on_different_people", "bad_amount"},
    "s,1950-01-01,F,2015-01-01,,in_force,1,": {"policy_id_on_different_people"},
    "s,1950-01-01,M,2015-01-01,,in_force,1,": {"policy_id_on_different_people"},
    "t,,X,2015-01-01,2014-01-01,death,1,": {"missing_birth_date", "unknown_sex", "exit_before_entry"},
    "u,1950-01-01,F,2015-01-01,,in_force,1": {"wrong_field_count"},
}
WITH_ISSUE_AGES = {
    "2015-01-01,,in_force,60,2010-01-01": set(),
    "2015-01-01,,in_force,60.5,": {"bad_issue_age"},
    "2015-01-01,,in_force,60,never": {"impossible_issue_date"},
    "2015-01-01,,in_force,60,2016-01-01": {"issue_out_of_order"},
}
IN_LISTS = {
    "a,1950-01-01,2015-12-31,": set(),
    "b,1950-01-01,,": {"bad_as_at"},
    "c,1950-01-01,2015-12-31,2015-06-01": {"exit_in_list"},
    ",1950-01-01,2015-12-31,": {"missing_policy_id"},
}
WITH_AGES = {
    "0,130,death": set(),
    ",70,death": {"missing_entry_age"},
    "-1,70,death": {"impossible_entry_age"},
    "780,790,death": {"impossible_entry_age", "impossible_exit_age"},
    "60,,in_force": {"missing_exit_age"},
    "60,1e300,in_force": {"impossible_exit_age"},
    "60,,death": {"death_without_date"},
    "60,59.999999,death": {"exit_before_entry"},
}


@pytest.mark.parametrize(
    ("cases", "header"),
    [
        (WITH_DATES, HEADER + ",amount,death_date"),
        (WITH_AGES, "entry_age,exit_age,status"),
        (WITH_ISSUE_AGES, "entry_date,exit_date,status,issue_age,issue_date"),
    ],
)
def test_each_row_is_rejected_with_every_rule_it_broke(study, cases, header, monkeypatch):
    monkeypatch.setenv("PANDERA_VALIDATION_ENABLED", "False")
    version = study.run("\n".join(cases), header=header, extract='statuses = { lapse = ["lapse"] }', more=LENIENT)
    rejects = version.table("rejects")
    assert {text: set(rejects.filter(row=row)["rule"]) for row, text in enumerate(cases, 1)} == cases
    assert steps(version)["rows_accepted"][0] == sum(not rules for rules in cases.values())


def test_rows_of_lists_are_rejected_likewise(study):
    study.write("exits.csv", "policy_id,death_date\na,2016-01-01\n")
    exits = '[[extracts]]\npath = "exits.csv"\nkind = "exits"\nsystem = "one"\nas_at = 2020-12-31\n'
    header, extract = "policy_id,birth_date,as_at,death_date", 'kind = "in_force"\nsystem = "one"'
    rejects = study.run("\n".join(IN_LISTS), header=header, extract=extract, more=exits + LENIENT).table("rejects")
    assert {text: set(rejects.filter(row=row)["rule"]) for row, text in enumerate(IN_LISTS, 1)} == IN_LISTS


def test_every_rule_has_a_case():
    assert set().union(*WITH_DATES.values(), *WITH_AGES.values(), *WITH_ISSUE_AGES.values(), *IN_LISTS.values()) == {
        rule.name for rule in POLICY_RULES
    }


def book(undated_deaths):
    rows = [f"{n},1950-01-01,F,2015-01-01,2016-01-01,{'death' if n < 10 else 'in_force'}" for n in range(100)]
    return "\n".join(row.replace("2016-01-01", "") if n < undated_deaths else row for n, row in enumerate(rows))


def test_at_the_limit_the_run_goes_on_and_gives_the_bias(study):
    version = study.run(book(5))
    assert version.table("rejects")["died"].to_list() == [True] * 5
    # 5 deaths in 95 rows against 10 in 100.
    assert warned(version, "5 dead (50.00% of deaths), 0 alive (0.00% of the living)")
    assert warned(version, "47.4% too low")


def test_a_study_of_lapses_does_not_call_them_dead(study):
    lapses = {"study": f'{PERIOD}\ndecrement = "lapse"', "extract": 'statuses = { lapse = ["lapse"] }'}
    version = study.run(book(5).replace("death", "lapse"), **lapses)
    assert warned(version, "5 ended by lapse (50.00% of such rows), 0 not (0.00% of the rest)")
    assert "Ended by lapse" in lifestudy("check", study.file).stdout
    with pytest.raises(DataCheckError, match=r"6 rows \(6 ended by lapse, 0 not\)"):
        study.run(book(6).replace("death", "lapse"), **lapses)


def test_above_the_limit_the_run_stops_with_a_summary_and_a_file(study):
    with pytest.raises(
        DataCheckError, match=r"death_without_date: 6 rows \(6 dead, 0 alive\), first policies.csv row 1"
    ):
        study.run(book(6))
    assert [path.name for path in study.store.glob("[!.]*")] == ["rejects.csv"]
    assert pl.read_csv(study.store / "rejects.csv")["row"].to_list() == [1, 2, 3, 4, 5, 6]
    study.run(book(0))
    assert [path.name for path in study.store.glob("[!.]*")] == ["v0001"]


def test_a_small_extract_that_is_lost_whole_is_named(study):
    study.write("deaths.csv", f"{HEADER}\n1,1950-01-01,F,2015-01-01,2016-01-01,D\n")
    version = study.run(book(0), more='[[extracts]]\npath = "deaths.csv"')
    assert warned(version, "deaths.csv alone is above max_rejected")
    assert warned(version, "may be deaths")


def test_a_blank_factor_loses_no_death(study):
    version = study.run(
        "1,1950-01-01,F,2015-01-01,2016-01-01,death,", header=HEADER + ",band", study=PERIOD + '\nfactors = ["band"]'
    )
    assert version.table("spells")["band", "died"].rows() == [("(missing)", True)]
    assert warned(version, "with a blank band")
