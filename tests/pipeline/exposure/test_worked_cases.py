import polars as pl
import pytest

from pipeline.core.errors import DataCheckError, InternalCheckError
from pipeline.exposure.reconciliation import check_conservation, check_reconciliation
from pipeline.settings.study import Study
from tests.support.studies import HEADER, PERIOD, steps, warned

AGES = "client_id,entry_age,exit_age,status"
LAPSE = 'statuses = { lapse = ["lapse"] }'


def test_the_society_of_actuaries_example(study):
    """Atkinson and McGarry, Experience Study Calculations, 4.3 and 4.4."""
    version = study.run(
        """
        A,1945-05-10,M,2000-01-01,,in_force,1000,A
        B,1945-09-27,M,2000-01-01,2012-02-16,death,1500,B
        C,1945-07-03,M,2000-01-01,2012-10-21,lapse,800,C
        D,1944-02-12,M,2000-01-01,,in_force,1200,D
        E,1944-10-30,M,2000-01-01,2013-12-27,death,2000,E
        F,1944-07-05,M,2000-01-01,2010-03-17,death,1700,F
        """,
        header=HEADER + ",amount,who",
        study='start = 2010-01-01\nend = 2013-12-31\nmin_age = 65\nfactors = ["who"]',
        extract=LAPSE,
    )
    cube = version.table("exposure")
    assert cube["initial_exposure_amount"].sum() == pytest.approx(23_804.11, abs=0.005)
    assert cube["deaths_amount"].sum() == 5200
    by_age = cube.group_by("who", "age").agg(pl.sum("initial_exposure")).sort("who", "age")
    assert by_age["initial_exposure"].to_list() == pytest.approx(
        [1, 1, 1, 236 / 365, 1, 1, 1, 1, 110 / 365, 42 / 365, 1, 1, 1, 323 / 365, 302 / 365, 1, 1, 1, 1, 185 / 365]
    )


def test_thorotrast_patients_match_the_reference(study, shared):
    version = study.run_settings(f"""
        [study]
        start = 1935-01-01
        end = 1992-02-20
        [[extracts]]
        path = '{shared}/data/lives/thoro.csv'
        statuses = {{ death = [1], censored = [2, 3] }}
        sexes = {{ M = [1], F = [2] }}
        [extracts.columns]
        policy_id = "id"
        birth_date = "birthdat"
        entry_date = "injecdat"
        exit_date = "exitdat"
        status = "exitstat"
    """)
    reference = pl.read_csv(shared / "reference/thoro_exposure.csv").sort("sex", "age")
    ours = version.table("exposure").drop("year").group_by("sex", "age").sum().sort("sex", "age")
    assert ours["sex", "age", "deaths"].rows() == reference["sex", "age", "deaths"].rows()
    for name in ("central_exposure", "initial_exposure"):
        assert ours[name].to_list() == pytest.approx(reference[name].to_list(), abs=1e-8, rel=0)
    assert ours["deaths"].sum() == 1966


def test_a_million_french_policies_are_all_accounted_for(study, shared):
    path = shared / "data/portfolios/freptfpermdis.csv.gz"
    version = study.run_settings(f"""
        [study]
        start = 2000-01-01
        end = 2008-12-31
        [[extracts]]
        path = '{path}'
        statuses = {{ death = ["deceased"], in_force = ["other"] }}
        [extracts.columns]
        policy_id = "PolicyID"
        birth_date = "BirthDate"
        sex = "Gender"
        entry_date = "EntryDate"
        exit_date = "ExitDate"
        status = "ExitStatus"
    """)
    account = version.table("reconciliation")
    assert steps(version)["rows_read"] == (1_048_575, 9_999)
    assert account["records_removed"].sum() + account["records"][-1] == 1_048_575
    assert account["deaths_removed"].sum() + version.table("exposure")["deaths"].sum() == 9_999
    assert account.filter(step="distinct_rows")["records_removed"].item() == 5_703
    deaths = pl.read_csv(path).filter(pl.col("ExitDate") >= pl.col("EntryDate"), ExitStatus="deceased")
    first = deaths.group_by("PolicyID").agg(pl.min("ExitDate"))["ExitDate"]
    assert account["deaths"][-1] == ((first >= "2000") & (first < "2009")).sum()


def test_every_way_of_leaving_the_study_has_its_step(study):
    version = study.run(
        """
        1,1950-01-01,F,2010-01-01,2016-05-05,death
        1,1950-01-01,F,2010-01-01,2016-05-05,death
        1,1950-01-01,F,2012-01-01,2016-05-05,death
        2,1950-01-01,F,2016-01-01,2016-01-01,lapse
        3,1950-01-01,F,2010-01-01,2014-12-31,death
        4,1990-01-01,F,2010-01-01,2016-01-01,death
        5,1950-01-01,F,2010-01-01,2020-01-01,death
        6,1947-01-01,F,2010-01-01,2017-01-01,death
        7,1947-01-01,F,2010-01-01,2016-12-31,death
        """,
        study=PERIOD + "\nmin_age = 60\nmax_age = 70",
        extract=LAPSE,
    )
    assert steps(version) == {
        "rows_read": (9, 8),
        "rows_accepted": (9, 8),
        "distinct_rows": (8, 7),
        "policies": (7, 6),
        "lives": (7, 6),
        "with_time_observed": (6, 6),
        "in_study_period": (5, 5),
        "in_age_range": (4, 4),
        "deaths_by_study_end": (4, 3),
        "deaths_in_age_range": (4, 2),
        "deaths_under_cover": (4, 2),
        "deaths_studied": (4, 2),
    }


def test_ages_are_taken_as_given(study):
    version = study.run("A,60.5,62.25,death\nB,70,70,death\nC,70,70,in_force\nD,64.1,65,death", header=AGES, study="")
    assert version.table("spells")["entry_age", "exit_age"].rows() == [(60.5, 62.25), (64.1, 65), (70, 70 + 1 / 365.25)]
    cube = version.table("exposure")
    assert cube["age", "year", "sex", "deaths"].rows() == [
        (age, None, None, deaths) for age, deaths in ((60, 0), (61, 0), (62, 1), (64, 1), (70, 1))
    ]
    assert cube["central_exposure"].to_list() == pytest.approx([0.5, 1, 0.25, 0.9, 1 / 365.25])
    assert cube["initial_exposure"].to_list() == pytest.approx([0.5, 1, 1, 0.9, 1])
    assert steps(version)["with_time_observed"] == (3, 3)


def test_durations_tie_exactly_with_ages(study):
    # In floating point 60.1 + 0.2 is above 60.3, which would leave the first life out of the second's risk set.
    version = study.run("60.1,0.2,death\n60,0.3,death\n60.3,1,in_force", header="entry_age,duration,status", study="")
    assert version.table("kaplan_meier")["age", "at_risk", "deaths"].rows() == [(60.3, 2, 2)]


def test_deaths_may_have_a_duration_column_of_their_own(study):
    header = "entry_age,duration,death_duration,status"
    version = study.run("60,5,0,in_force\n70,5,1.5,death", header=header, study="")
    assert version.table("spells")["exit_age", "died"].rows() == [(65, False), (71.5, True)]


def test_a_death_on_entry_just_below_the_oldest_age_is_not_lost(study):
    version = study.run("A,69.999,69.999,death\nB,70,70,death\nC,60,70,death", header=AGES, study="max_age = 70")
    assert version.table("exposure").filter(age=69)["deaths"].item() == 2
    assert version.table("exposure")["age"].max() == 69


def test_a_death_date_stands_in_for_a_status(study):
    version = study.run(
        """
        1,1950-01-01,2015-01-01,,
        2,1950-01-01,2015-01-01,,2015-12-31
        3,1950-01-01,2015-01-01,2015-12-31,2015-12-31
        4,1950-01-01,2015-01-01,2017-01-01,2018-06-01
        """,
        header="policy_id,birth_date,entry_date,exit_date,death_date",
    )
    assert version.table("spells")["exit_age", "died"].rows() == [(70, False), (66, True), (66, True), (67, False)]
    assert steps(version)["deaths_in_age_range"] == (4, 3)
    assert warned(version, "1 death dated after the life's last exit date")


def test_cover_is_not_observed_past_the_extract_date(study):
    version = study.run(
        """
        1,1950-01-01,F,2015-01-01,,in_force
        2,1950-01-01,F,2015-01-01,2040-01-01,in_force
        3,1950-01-01,F,2015-01-01,2018-12-31,death
        """,
        extract="as_at = 2017-12-31",
    )
    assert version.table("spells")["exit_age", "died"].rows() == [(68, False), (68, False), (69, True)]
    assert warned(version, "ended after the extract's as_at date")


def test_lapses_are_studied_by_policy(study):
    version = study.run(
        """
        1,1950-01-01,F,2015-01-01,2015-12-31,lapse,K
        2,1950-01-01,F,2015-01-01,2017-01-01,death,K
        """,
        header=HEADER + ",client_id",
        study=PERIOD + '\ndecrement = "lapse"',
        extract=LAPSE,
    )
    assert version.table("spells")["life_id", "exit_age", "died"].rows() == [(1, 66, True), (1, 67, False)]
    assert version.table("exposure")["age", "deaths", "central_exposure"].rows() == [(65, 1, 2), (66, 0, 1)]


def test_extracts_with_dates_and_with_ages_share_a_study(study):
    study.write("aged.csv", "sex,entry_age,exit_age,status\nF,65,65.5,death\n")
    version = study.run("1,1950-01-01,F,2015-01-01,2016-01-01,in_force", more='[[extracts]]\npath = "aged.csv"')
    assert set(version.table("exposure")["age", "year", "deaths", "central_exposure"].rows()) == {
        (65, None, 1, 0.5),
        (65, 2015, 0, 1),
    }
    assert warned(version, "do not apply to extracts with ages")


def test_a_study_that_observes_nobody_stops(study):
    with pytest.raises(DataCheckError, match="in_age_range"):
        study.run("1,1990-01-01,F,2015-01-01,,in_force", study=PERIOD + "\nmin_age = 60")


@pytest.mark.parametrize("fault", [None, "deaths", "central_exposure", "initial_exposure", "lives", "rejects"])
def test_the_conservation_check_can_fail(fault):
    spells = pl.DataFrame({"unit": 1, "cell": 0, "entry_age": 60.0, "exit_age": 60.5, "died": True, "amount": 1.0})
    cube = {"cell": 0, "deaths": 1.0, "central_exposure": 0.5, "initial_exposure": 1.0}
    if fault in cube:
        cube[fault] -= 1e-6
    account = pl.DataFrame(
        {"records": [1, 1 + (fault == "lives")], "deaths": 1, "records_removed": 0, "deaths_removed": 0}
    )

    def check():
        check_conservation(spells, pl.DataFrame(cube), Study())
        check_reconciliation(account, int(fault == "rejects"), 0, lives=1, deaths=1)

    if fault is None:
        assert check() is None
    else:
        with pytest.raises(InternalCheckError):
            check()
