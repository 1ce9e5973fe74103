"""Ids of several columns, codes saved as decimals, and the units and death columns of extracts with ages."""

import polars as pl
import pytest

from pipeline.core.errors import DataCheckError
from pipeline.extracts.parsing.decoding import join_id
from tests.pipeline.extracts.reading import read
from tests.support.studies import LENIENT, lifestudy, warned

COUPLE = """
    1,M,1940-03-04,2005-01-01,2016-05-01
    1,F,1943-06-07,2016-05-02,
    2,M,1950-01-01,2015-01-01,
"""
COUPLE_HEADER = "policy_id,sex,birth_date,entry_date,death_date"


def lives_and_deaths(version):
    return version.table("policy_lives")["life_id"].n_unique(), version.table("exposure")["deaths"].sum()


def typed(study, rows, header, extract):
    """Each row is given a birth, an entry and a region."""
    lines = [f"{header},birth_date,entry_date,region", *(f"{row},1950-01-01,2015-01-01,north" for row in rows)]
    return read(study, "\n".join(lines), extract)


def test_the_advice_for_a_shared_member_number_works(study):
    setting = 'policy_id = ["policy_id", "sex"]'
    with pytest.raises(DataCheckError) as stop:
        study.run(COUPLE, header=COUPLE_HEADER)
    assert setting in str(stop.value)
    version = study.run(COUPLE, header=COUPLE_HEADER, extract=f"[extracts.columns]\n{setting}")
    assert lives_and_deaths(version) == (3, 1)
    assert sorted(version.table("policy_lives")["policy_id"]) == ["1|F", "1|M", "2|M"]
    assert sorted(version.table("spells")["sex"]) == ["F", "M", "M"]


def test_different_parts_never_give_the_same_id():
    parts = pl.Series([None, "1", "12", "23", "3", "|", "1|", "|3", "%7C", "%", "%25", "7C"]).to_frame("part")
    pairs = parts.join(parts, how="cross")
    assert join_id(pairs.get_columns()).n_unique() == 12 * 12


def test_a_policy_id_is_blank_only_if_nothing_but_the_sex_is_given(study):
    rows = ["7,S,m,", "7.0,S,Male,", "7,,F,", "7,NULL,F,", ",,F,", "NA,,F,"]
    found, _ = typed(study, rows, "Member,Role,sex,death_date", 'columns = { policy_id = ["member", "Role", "sex"] }')
    assert found["policy_id"].to_list() == ["7|S|M", "7|S|M", "7||F", "7||F", None, None]


@pytest.mark.parametrize("field", ["client_id", "national_id"])
def test_an_id_that_merges_lives_needs_all_its_columns(study, field):
    found, warnings = typed(study, ["1,23,", "12,,", ",,"], "A,B,death_date", f'columns = {{ {field} = ["A", "B"] }}')
    assert found[field].to_list() == ["1|23", None, None]
    assert [f"{field} is blank in some of its columns on 1 row" in warning for warning in warnings] == [True]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ('policy_id = ["policy_id", "birth_date"]', "holds birth_date, which must not appear"),
        ('policy_id = ["policy_id", "B"], national_id = ["A", "B"]', "holds national_id, which must not appear"),
        ('policy_id = ["policy_id", "A"], postcode = "A"', "holds postcode, which must not appear"),
        ('policy_id = ["policy_id", "Rol"]', "no column 'Rol' for policy_id. Did you mean 'Role'"),
        ('policy_id = ["A", "A"]', "listed twice"),
        ("policy_id = []", "a list of them"),
        ('amount = ["A", "B"]', "columns.amount: give one column"),
    ],
)
@pytest.mark.parametrize("command", ["check", "link"])
def test_faults_in_an_id_of_several_columns(study, columns, message, command):
    study.write("a.csv", f"{COUPLE_HEADER},A,B,Role,surname\n1,M,1940-03-04,2005-01-01,,1,2,S,Ash\n")
    study.configure(
        f'[study]\nstart = 2015-01-01\nend = 2015-12-31\n[[extracts]]\npath = "a.csv"\ncolumns = {{ {columns} }}'
    )
    done = lifestudy(command, study.file)
    assert (done.returncode, message in done.stderr) == (2, True), done.stderr


@pytest.mark.parametrize(
    ("written", "declared"), [("{}.0", '"{}"'), ("{}.00", "{}"), ('"{},0"', "{}"), ("{}", "{}.0"), ("{}.0", '"{}.0"')]
)
def test_a_code_saved_as_a_decimal_is_the_whole_number(study, written, declared):
    (one, two), (first, second) = ([form.format(code) for code in (1, 2)] for form in (written, declared))
    version = study.run(
        f"A,1950-01-01,{one},2015-01-01,,{two}\nB,1950-01-01,{two},2015-01-01,2015-07-01,{one}",
        extract=f"statuses = {{ death = [{first}], in_force = [{second}] }}\n"
        f"sexes = {{ M = [{first}], F = [{second}] }}",
    )
    assert lives_and_deaths(version) == (2, 1)
    assert version.table("spells").filter("died")["sex"].to_list() == ["F"]
    assert not warned(version, "unknown")


def test_other_decimals_and_codes_declared_apart_stay_apart(study):
    statuses = 'statuses = { death = ["1"], lapse = ["1.0"], in_force = ["2"] }'
    found, _ = typed(
        study, [f"{code},2016-01-01" for code in ("1", "1.0", "2.5", "2.000", "20")], "status,exit_date", statuses
    )
    assert found["status"].to_list() == ["death", "lapse", None, None, None]


def test_a_marker_saved_as_a_decimal_is_still_a_marker(study):
    found, _ = typed(study, ["0.0,-1.0", "20160101.0,5.0"], "death_date,amount", "none_markers = [0, -1]")
    assert found["status", "amount"].rows() == [("in_force", None), ("death", 5)]


@pytest.mark.parametrize(
    ("unit", "row", "ages"),
    [
        ("quarters", "241,3", (60.25, 61)),
        ("weeks", "2922,1461", (56, 84)),
        ("weeks", "3000,1", (21000 / 365.25, 21007 / 365.25)),
    ],
)
def test_ages_in_quarters_and_weeks_are_exact(study, unit, row, ages):
    version = study.run(f"{row},death", header="entry_age,duration,status", study="", extract=f'age_unit = "{unit}"')
    assert version.table("spells")["entry_age", "exit_age"].row(0) == ages


def test_a_death_duration_within_cover_contradicts_any_other_status(study):
    rows = """
        1,60,2,1,in_force
        2,60,2,,in_force
        3,60,,1,death
        4,60,2,2,lapse
        5,60,2,0,in_force
        6,60,2,999,in_force
        7,60,2,3,lapse
    """
    header, lapses = "policy_id,entry_age,duration,death_duration,status", "statuses = { lapse = [] }"
    version = study.run(rows, header=header, study="", extract=lapses, more=LENIENT)
    assert version.table("rejects")["row", "rule"].rows() == [(row, "death_contradicts_status") for row in (1, 4)]
    assert warned(version, "2 dead")
    # Rows 2, 5, 6 and 7 have two years each, and row 3 has one. Row 7 died after its cover had ended.
    assert version.table("exposure")["deaths", "central_exposure"].sum().row(0) == (1, 9)


def test_a_death_after_a_lapse_ends_the_lifes_other_policy(study):
    version = study.run(
        "60,2,3,lapse,C1\n60,5,,in_force,C1",
        header="entry_age,duration,death_duration,status,client_id",
        study="",
        extract="statuses = { lapse = [] }",
    )
    assert version.table("exposure")["deaths", "central_exposure"].sum().row(0) == (1, 3)
