import pytest

from pipeline.core.errors import DataCheckError, InputError
from tests.support.studies import HEADER, LENIENT, PERIOD, steps, warned

DISAGREEING = """
    1,1950-01-01,F,2015-01-01,2016-12-31,death,A
    2,1950-01-01,F,2015-01-01,,in_force,A
    3,1950-01-01,F,2015-01-01,2018-01-01,death,A
    4,1950-01-01,F,2019-01-01,,in_force,A
    5,1950-01-01,F,2015-01-01,2016-12-31,death,B
    6,1950-01-01,F,2015-01-01,2016-12-31,death,B
    7,1950-01-01,F,2015-01-01,2016-12-31,in_force,B
"""
CLIENTS = HEADER + ",client_id"


def test_a_life_dies_once_on_its_earliest_date_and_disagreements_are_listed(study):
    version = study.run(DISAGREEING, header=CLIENTS)
    assert version.table("spells")["life_id", "exit_age", "died"].rows() == [(1, 67, True), (2, 67, True)]
    assert version.table("conflicts")["policy_id", "conflict"].rows() == [
        ("2", "in_force_after_death"),
        ("3", "different_death_dates"),
        ("4", "entry_after_death"),
    ]


def test_a_setting_rejects_the_life_instead(study):
    rejecting = '[deduplication]\nconflicts = "reject"\n'
    version = study.run(DISAGREEING, header=CLIENTS, more=rejecting + LENIENT)
    assert version.table("rejects")["row", "rule"].rows() == [(row, "conflicting_life") for row in (1, 2, 3, 4)]
    assert version.table("policy_lives")["policy_id"].to_list() == ["5", "6", "7"]
    assert steps(version)["rows_accepted"] == (3, 2)
    with pytest.raises(DataCheckError, match="conflicting_life: 4 rows"):
        study.run(DISAGREEING, header=CLIENTS, more=rejecting)


def snapshots(study, system):
    study.write("2016.csv", f"{HEADER},amount\n1,1950-01-01,F,2015-01-01,,in_force,100\n")
    study.write("2017.csv", f"{HEADER},amount\n1,1950-01-01,F,2015-01-01,2015-12-31,death,120\n")
    extracts = "".join(f'[[extracts]]\npath = "{year}.csv"\nas_at = {year}-12-31\n{system}\n' for year in (2016, 2017))
    return study.run_settings(f"[study]\n{PERIOD}\n{extracts}")


def test_a_late_reported_death_supersedes_the_earlier_snapshot(study):
    version = snapshots(study, 'system = "core"')
    assert version.table("spells").drop("entry_day").rows() == [(1, "F", 65, 66, True, 100)]
    assert version.table("conflicts").is_empty()
    assert version.table("policy_lives").height == 1


def test_snapshots_without_a_system_are_apart_and_warned_of(study):
    version = snapshots(study, "")
    assert steps(version)["lives"] == (2, 1)
    assert warned(version, "give them the same `system`")


def test_identical_rows_without_ids_are_kept_unless_the_settings_drop_them(study):
    rows, header = "60,61,death,x\n70,71,death,x\n60,61,death,y\n60,61,death,x", "entry_age,exit_age,status,unused"
    kept = study.run(rows, header=header, study="")
    assert steps(kept)["deaths_studied"] == (4, 4)
    assert warned(kept, "Kept 1 row identical")
    dropped = study.run(rows, header=header, study="", more='[deduplication]\nidentical_rows = "drop"')
    assert steps(dropped)["distinct_rows"] == steps(dropped)["deaths_studied"] == (3, 3)
    assert sorted(dropped.table("policy_lives")["policy_id"]) == ["1", "2", "3"]


def test_blank_policy_ids_are_policies_of_their_own(study):
    version = study.run(
        ",1950-01-01,F,2015-01-01,,in_force\n,1940-01-01,M,2015-01-01,,in_force\n2,1950-01-01,F,2015-01-01,,in_force"
    )
    assert sorted(version.table("policy_lives")["policy_id"]) == ["2", "row 1", "row 2"]


def test_one_person_cannot_be_on_both_timelines(study):
    study.write("aged.csv", "sex,entry_age,exit_age,status,national_id\nF,65,66,death,N1\n")
    with pytest.raises(DataCheckError, match="one timeline"):
        study.run(
            "1,1950-01-01,F,2015-01-01,,in_force,N1",
            header=HEADER + ",national_id",
            more='[[extracts]]\npath = "aged.csv"',
        )


def test_snapshots_whose_ids_do_not_join_are_refused_or_warned_of(study):
    row, system = "1950-01-01,F,2015-01-01,,in_force", 'system = "core"\n'
    later = f'[[extracts]]\npath = "later.csv"\n{system}'
    study.write("later.csv", f"{HEADER}\n001,{row}\n")
    assert warned(study.run(f"1,{row}", extract=system, more=later), "check that their policy ids agree")
    with pytest.raises(InputError, match="no column gives policy_id"):
        study.run(f"1,{row}", header=HEADER.replace("policy_id", "number"), extract=system, more=later)


def test_a_death_joined_to_every_stretch_does_not_fill_the_gap(study):
    version = study.run(
        "1,1950-01-01,F,2015-01-01,2016-01-01,death,2019-12-31\n1,1950-01-01,F,2019-01-01,2019-12-01,death,2019-12-31",
        header=HEADER + ",death_date",
    )
    assert version.table("spells")["entry_age", "exit_age", "died"].rows() == [(65, 66, False), (69, 70, True)]
    assert warned(version, "with the status death but an earlier exit date")


def test_a_stale_in_force_row_is_warned_of(study):
    rows = "1,1950-01-01,F,2015-01-01,,in_force\n1,1950-01-01,F,2015-01-01,2016-01-01,lapse"
    assert warned(study.run(rows, extract='statuses = { lapse = ["lapse"] }'), "yet in force on another")
