"""Published tables as a study's basis, and the advice that a run gives about them."""

import math

import pytest

from pipeline.core.errors import InputError
from tests.support.advice import offered
from tests.support.studies import warned

AT_70 = "1,1948-01-01,M,2018-01-01,,in_force\n2,1948-01-01,M,2018-01-01,2018-12-31,death"
IN_2018 = "start = 2018-01-01\nend = 2018-12-31"


def run(study, lives=AT_70, period=IN_2018, more="", **bases):
    sections = "".join(f'[[expected]]\nname = "{name}"\n{settings}\n' for name, settings in bases.items())
    return study.run(lives, study=period, more=sections + more)


def expected(version, key="basis"):
    cells = version.table("actual_expected")
    return {level: rows["expected_deaths"].sum() for (level,), rows in cells.group_by(key)}


def warning(version, words):
    (found,) = (text for text in version.manifest.warnings if words in text)
    return found


def life_table(basis, more=""):
    return f'[[life_tables]]\nname = "{basis}"\nexpected = "{basis}"\n{more}\n'


def q(version, name, age):
    return version.table("life_tables").filter(life_table=name, age=age)["qx"].item()


def test_a_cohort_table_gives_each_life_the_rates_of_its_year_of_birth(study, shared):
    study.write("t.csv", (shared / "cases/cohort-table/cohort.csv").read_bytes())
    lives = AT_70 + "\n3,1947-01-01,M,2018-01-01,,in_force"
    version = run(study, lives, b='tables = "t.csv"', more=life_table("b", "birth_year = 1948"))
    assert expected(version)["b"] == pytest.approx(0.045659, abs=5e-7)
    assert q(version, "b", 71) == pytest.approx(0.024064)
    assert warned(version, "no rates for some of those lives' years of birth")


def test_one_year_of_a_table_serves_in_every_year(study):
    study.write("t.txt", "Land, Life tables (period 1x1), Males\n\n Year Age qx\n 2014 70 0.03\n 2015 70 0.02\n")
    advice, _ = offered(warning(run(study, b='tables = "t.txt"'), "has no rates for 2018"))
    headed = 'tables = { path = "t.txt", where = { Year = 2015 } }'
    version = run(study, a=headed, b=f'tables = {{ path = "t.txt", {advice} }}', more=life_table("a", "year = 2015"))
    assert expected(version) == pytest.approx({"a": 0.040405, "b": 0.040405}, abs=5e-7)
    assert q(version, "a", 70) == pytest.approx(0.02)


def test_an_improvement_grid_is_read_whole_and_one_column_of_it_is_remarked(study):
    study.write("t.csv", "age,qx\n70,0.04\n71,0.04\n")
    study.write("s.csv", "Age,2020,2021,2022\n70,0.05,0.01,0.01\n71,0.05,0.01,0.01\n")
    basis = 'tables = "t.csv"\nbase_year = 2019\nimprovement = {{ path = "s.csv"{} }}'.format
    tables = life_table("a", "year = 2022") + life_table("b", "year = 2022")
    version = run(study, a=basis(""), b=basis(', columns = { rate = "2020" }'), more=tables)
    assert (q(version, "a", 70), q(version, "b", 70)) == pytest.approx((0.037244, 0.034295), abs=5e-7)
    (advice,) = offered(warning(version, "also has 2021, 2022"))
    version = run(study, a=basis(""), b=basis(f", {advice}"), more=tables)
    assert q(version, "b", 70) == pytest.approx(0.034295, abs=5e-7)
    assert not warned(version, "s.csv")


def test_central_rates_times_exposure_are_the_expected_deaths(study):
    study.write("t.csv", "age,mx\n95,0.386902\n")
    lives = "1,1925-01-01,M,2020-01-01,,in_force\n2,1925-01-01,M,2020-01-01,2020-07-01,death"
    period, mapped = "start = 2020-01-01\nend = 2020-12-31", 'tables = { path = "t.csv", columns = { qx = "mx" }'
    version = run(study, lives, period, a='tables = "t.csv"', b=mapped + " }")
    assert expected(version) == pytest.approx({"a": 0.5804, "b": 0.7338}, abs=5e-5)
    central, confirmed = offered(warning(version, "'mx' is read as probabilities"))
    version = run(study, lives, period, a=f"{mapped}, {central} }}", b=f"{mapped}, {confirmed} }}")
    assert expected(version) == pytest.approx({"a": 0.5804, "b": 0.7338}, abs=5e-5)
    assert not warned(version, "t.csv")


def test_a_scale_in_percent_and_the_absurd_ratio_that_it_would_give(study):
    study.write("t.csv", "age,qx\n70,0.031260\n")
    study.write("s.csv", "age,rate\n70,0.8\n")
    basis = 'tables = "t.csv"\nbase_year = 2015\nimprovement = {{ path = "s.csv"{} }}'.format
    with pytest.raises(InputError, match="80% a year") as caught:
        run(study, b=basis(""))
    percent, fraction = offered(caught.value)
    version = run(study, a=basis(f", {percent}"), b=basis(f", {fraction}"))
    assert version.table("actual_expected").filter(basis="a")["expected_qx"][0] == pytest.approx(0.030516, abs=5e-7)
    assert warning(version, "too far from 100%").startswith("Basis b")
    with pytest.raises(InputError, match="write it beside the path"):
        run(study, b=f"{basis('')}\n{percent}")


def test_one_levels_absurd_ratio_is_not_lost_in_the_total(study):
    study.write("t.csv", "age,Male,Female\n70,0.00001,0.6\n")
    lives = AT_70 + "\n3,1948-01-01,F,2018-01-01,,in_force"
    assert " for 'M' (1 against" in warning(run(study, lives, b='tables = "t.csv"'), "too far from 100%")
    survivors = "\n".join(f"{n},1948-01-01,F,2018-01-01,,in_force" for n in range(20))
    assert "is 0.0% (0 against" in warning(run(study, survivors, b='tables = "t.csv"'), "too far from 100%")


def test_a_file_with_both_sexes_gives_each_its_own_rates(study):
    study.write("wide.csv", "Age,Females,Males\n70,0.01,0.02\n71+,1,1\n")
    study.write("long.csv", "sex,age,mx\nM,70,0.02\nF,70,0.01\nM,71+,0.1\nF,71+,0.08\n")
    lives = AT_70 + "\n3,1948-01-01,F,2018-01-01,,in_force\n4,1947-01-01,F,2018-01-01,,in_force"
    version = run(
        study,
        lives,
        a='tables = "wide.csv"',
        b='tables = { M = "wide.csv", F = "wide.csv" }',
        c='tables = { path = "wide.csv", where = { sex = "M" } }',
        d='tables = "long.csv"',
        more=life_table("a") + life_table("d"),
    )
    own = -math.log(0.99 * 0.98**2)
    assert expected(version) == pytest.approx({"a": own, "b": own, "c": -3 * math.log(0.98), "d": 0.05})
    tables = version.table("life_tables")
    assert dict(tables.filter(life_table="a", age=70)["sex", "qx"].rows()) == pytest.approx({"F": 0.01, "M": 0.02})
    assert tables.filter(life_table="d", age=71, sex="M")["complete_expectancy"].item() == pytest.approx(10, rel=0.01)
    assert warned(version, "Life table a ends in the open group '71+'")
    assert warned(version, "long.csv ends in the open group '71+'")
    study.write("men.csv", "Age,Males\n70,0.02\n")
    with pytest.raises(InputError, match="no rates for females") as caught:
        run(study, lives, b='tables = { F = "men.csv" }')
    version = run(study, lives, b=f'tables = {{ F = {{ path = "men.csv", {offered(caught.value)[0]} }} }}')
    assert expected(version, "sex") == pytest.approx({"F": -math.log(0.98)})


@pytest.mark.parametrize(
    "age_basis", ["last", *(pytest.param(name, marks=pytest.mark.trial) for name in ("exact", "nearest", "next"))]
)
def test_the_advice_on_age_bases_ends_its_warning(study, age_basis):
    study.write("t.csv", "age,qx\n70,0.02\n71,0.02\n")
    basis = f'tables = {{ path = "t.csv", age_basis = "{age_basis}" }}'
    advice = offered(warning(run(study, period=IN_2018 + '\nage_basis = "next"', b=basis), "t.csv is by"))
    assert not warned(run(study, period="\n".join([IN_2018, *advice]), b=basis), "t.csv is by")


def test_the_advice_on_a_cohort_table_that_does_not_say_so(study):
    study.write("t.csv", "Year,age,qx\n1948,70,0.02\n1949,70,0.01\n")
    _, advice = offered(warning(run(study, b='tables = "t.csv"'), "has no rates for 2018"))
    assert expected(run(study, b=f'tables = {{ path = "t.csv", {advice} }}'))["b"] == pytest.approx(-2 * math.log(0.98))


def test_cells_with_an_absurd_expected_column_and_a_table_on_another_basis(study):
    study.write("cells.csv", "age,deaths,exposure,own\n70,20,1000,0.02\n71,22,1000,0.022\n")
    study.write("t.csv", "age,qx\n70,0.02\n71,0.022\n")
    rest = """
        [[experience]]
        path = "cells.csv"
        exposure = "central"
        expected = { own = "own" }
        [[expected]]
        name = "b"
        tables = { path = "t.csv", age_basis = "last" }
    """
    version = study.run_settings(rest)
    assert warning(version, "too far from 100%").startswith("Basis own: actual over expected is 100,000.0%")
    advice = "\n".join(offered(warning(version, "If the cells count their ages as the table does")))
    assert not warned(study.run_settings(f"[study]\n{advice}\n{rest}"), "t.csv is by")


def test_a_closing_table_by_sex_with_an_open_group(study):
    study.write("cells.csv", "sex,age,deaths,exposure\n" + "".join(f"M,{x},{x * 9},9000\n" for x in range(60, 70)))
    study.write("end.csv", "age,Male,Female\n69,0.06,0.01\n70,0.07,0.01\n71,0.08,0.01\n72+,1,1\n")
    version = study.run_settings("""
        experience = [{ path = "cells.csv", exposure = "central" }]
        expected = [{ name = "b", tables = "end.csv" }]
        graduations = [{ name = "g", by = ["sex"] }]
        [[life_tables]]
        name = "a"
        graduation = "g"
        closing = "standard_table"
        closing_table = "b"
        closing_years = 1
    """)
    assert q(version, "a", 71) == pytest.approx(0.08)
    assert warned(version, "has a closing_table that ends in the open group '72+'")


def cohort_force(born, age):
    return 0.02 * 0.9 ** (born - 1948) * 1.1 ** (age - 70)


def write_cohorts(study):
    rows = (f"{b},{x},{-math.expm1(-cohort_force(b, x))}\n" for b in range(1945, 1952) for x in range(67, 74))
    study.write("t.csv", "Birth year,age,qx\n" + "".join(rows))


def test_lives_born_within_a_year_take_their_own_cohorts_rates_and_so_do_their_exported_cells(study):
    """The first is 69 for 181 days of 2018, and then 70. The second is 70 for 273 days, in the same cell."""
    write_cohorts(study)
    lives = "1,1948-07-01,M,2018-01-01,,in_force\n2,1947-10-01,M,2018-01-01,,in_force"
    days = {(1948, 69): 181, (1948, 70): 184, (1947, 70): 273, (1947, 71): 92}
    exact = sum(cohort_force(*cell) * spent / 365 for cell, spent in days.items())
    study.write("period.csv", "age,qx\n69,0.02\n70,0.02\n71,0.02\n")
    assert "central_exposure_birth_year" not in run(study, lives, b='tables = "period.csv"').table("exposure").columns
    version = run(study, lives, b='tables = "t.csv"')
    assert expected(version)["b"] == pytest.approx(exact)
    version.table("exposure").write_csv(study.folder / "cells.csv")
    version = study.run_settings('experience = [{ path = "cells.csv" }]\nexpected = [{ name = "b", tables = "t.csv" }]')
    assert expected(version)["b"] == pytest.approx(exact)


@pytest.mark.parametrize(
    ("age_basis", "born"), [("last", (1947, 1948)), ("nearest", (1948, 1948)), ("next", (1948, 1949))]
)
def test_a_cell_takes_the_mean_force_of_the_cohorts_in_it(study, age_basis, born):
    write_cohorts(study)
    study.write("cells.csv", "year,age,deaths,exposure\n2018,70,2,100\n")
    version = study.run_settings(f"""
        study = {{ age_basis = "{age_basis}" }}
        experience = [{{ path = "cells.csv", exposure = "central" }}]
        expected = [{{ name = "b", tables = "t.csv" }}]
    """)
    assert expected(version)["b"] == pytest.approx(sum(50 * cohort_force(year, 70) for year in born))


def test_an_issue_age_gives_the_years_in_which_the_life_could_have_been_born(study):
    """Aged 70 last birthday on 1 January 2018, it was born in 1947."""
    write_cohorts(study)
    header, basis = "policy_id,issue_age,entry_date,exit_date,status", '[[expected]]\nname = "b"\ntables = "t.csv"'
    period = f'{IN_2018}\nissue_age_basis = "last"'
    version = study.run("1,70,2018-01-01,,in_force", header=header, study=period, more=basis)
    assert expected(version)["b"] == pytest.approx(cohort_force(1947, 70))


def test_the_advice_on_a_swapped_table_and_scale_and_on_a_missing_level(study):
    study.write("t.csv", "age,qx\n70,0.02\n")
    study.write("s.csv", "age,rate\n70,0.5%\n")
    basis = 'tables = "{}.csv"\nimprovement = "{}.csv"\nbase_year = 2017\nmultiplier = {{ F = 2{} }}'.format
    with pytest.raises(InputError, match=r"t\.csv: .* goes under `tables`"):
        run(study, b=basis("s", "t", ""))
    with pytest.raises(InputError, match=r'for .M., but no multiplier.*"\*" = 1'):
        run(study, b=basis("t", "s", ""))
    assert expected(run(study, b=basis("t", "s", ', "*" = 1')))["b"] == pytest.approx(-2 * math.log(1 - 0.02 * 0.995))
