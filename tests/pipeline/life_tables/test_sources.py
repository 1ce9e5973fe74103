import numpy as np
import polars as pl
import pymort
import pytest
from scipy.integrate import quad

from pipeline import api
from pipeline.core.errors import InputError
from pipeline.expected.xtbml import XtbmlTable, write_xtbml
from pipeline.simulation.book import Book, simulate_book
from tests.support.studies import Study, lifestudy, warned

SETTINGS = """
[[models]]
name = "plain"
laws = ["gompertz"]
formula = "Age + sex"
[[models]]
name = "trend"
laws = ["gompertz"]
formula = "Age + year"
[[models]]
name = "trend by sex"
laws = ["gompertz"]
formula = "Age + sex + year"
[[graduations]]
name = "smooth"
ages = [60, 105]
[[expected]]
name = "improved"
tables = { M = "soa:3534", F = "soa:3533" }
improvement = { M = "soa:3610", F = "soa:3609" }
base_year = 2012
[[expected]]
name = "select"
tables = "soa:3265"
"""
TABLES = {
    "law": 'model = "plain"\ninterest = 0.04',
    "short law": 'model = "plain"\nages = [60, 90]\ninterest = 0\nreserve_years = []',
    "period": 'model = "trend"\nyear = 2025',
    "cohort": 'model = "trend"\nbirth_year = 1955',
    "graduated": 'graduation = "smooth"',
    "young": 'graduation = "smooth"\nages = [60, 62]',
    "standard period": 'expected = "improved"\nyear = 2014',
    "standard cohort": 'expected = "improved"\nbirth_year = 1950\nages = [65, 120]',
    "=actual": 'expected = "improved"\nyear = 2014\nadjustment = "actual"',
    "blended": 'expected = "improved"\nyear = 2014\nadjustment = "credibility"\nweighting = "amounts"',
    "blended cohort": 'model = "trend by sex"\nbirth_year = 1950\nclosing = "standard_table"\n'
    'closing_table = "improved"\nclosing_age = 85',
    "selected": 'expected = "select"\nissue_age = 60',
}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return Study(tmp_path_factory.mktemp("life_tables"))


@pytest.fixture(scope="module")
def version(study):
    tables = "".join(f'[[life_tables]]\nname = "{name}"\n{lines}\n' for name, lines in TABLES.items())
    return study.run(simulate_book(Book(lives=6000)).write_csv().encode(), more=SETTINGS + tables)


def rates(version, name, **cell):
    return dict(version.table("life_tables").filter(life_table=name, **cell)["age", "qx"].rows())


def published(identity, table=0):
    return pymort.MortXML.from_id(identity).Tables[table].Values["vals"]


def test_a_fitted_gompertz_is_valued_in_closed_form(version):
    terms = dict(version.table("model_parameters").filter(model="plain")["term", "estimate"].rows())
    level, slope = terms["Intercept"] + terms["sex.M"], terms["Age"]

    def survival(age, years):
        return np.exp(-np.exp(level + slope * age) * np.expm1(slope * years) / slope)

    table = rates(version, "law", sex="M")
    assert max(table) == 120
    assert list(table.values()) == pytest.approx([1 - survival(age, 1) for age in table])
    annuities = [quad(lambda t, x=age: survival(x, t) / 1.04**t, 0, 80, epsrel=1e-12)[0] for age in (65, 75)]
    cell = {"life_table": "law", "sex": "M", "age": 65, "timing": "continuous"}
    assert version.table("life_values").filter(**cell)["annuity_value"].item() == pytest.approx(annuities[0], rel=1e-9)
    reserve = version.table("life_reserves").filter(after_years=10, **cell)["net_reserve"].item()
    assert reserve == pytest.approx(1 - annuities[1] / annuities[0], rel=1e-9)


def test_closed_form_values_respect_the_tables_closing(version):
    cell = {"life_table": "short law", "sex": "M"}
    annuities = version.table("life_values").filter(timing="continuous", **cell)["annuity_value"].to_numpy()
    # Within a year, the law and uniform deaths differ by days.
    assert annuities == pytest.approx(version.table("life_tables").filter(**cell)["complete_expectancy"], abs=0.005)


def test_levels_and_ages_that_a_table_lacks_are_named(tmp_path):
    table = '[[life_tables]]\nname = "t"\nexpected = "improved"\nyear = 2020\nadjustment = "actual"\nages = [0, 120]'
    version = Study(tmp_path).run("1,1950-01-01,F,2015-01-01,2016-01-01,death", more=SETTINGS + table)
    assert set(version.table("life_tables")["sex"]) == {"F"}
    assert warned(version, "leaves out 'M'")
    assert warned(version, "runs only from age 50 to 120")


def test_exported_classes_are_not_taken_for_select_and_ultimate(tmp_path):
    (tmp_path / "t.xml").write_bytes(
        write_xtbml("t", "", [XtbmlTable(name, {"age": [60]}, [0.1]) for name in ("Select", "Standard")])
    )
    with pytest.raises(InputError, match="Choose one with `table`"):
        api.standard_table(tmp_path / "t.xml")


def test_a_cohort_meets_each_years_trend(version):
    period, cohort = rates(version, "period"), rates(version, "cohort")
    trend = version.table("model_parameters").filter(model="trend", term="year")["estimate"].item()
    for age in (65, 70, 90):
        assert np.log1p(-cohort[age]) / np.log1p(-period[age]) == pytest.approx(np.exp(trend * (age - 70)))
    stated = version.table("life_tables").filter(age=70)["life_table", "projection", "year"].rows()
    assert {("period", "period", 2025), ("cohort", "cohort", 1955)} <= set(stated)


def test_a_graduation_gives_its_rates_and_an_early_close_is_warned_of(version):
    assert rates(version, "graduated", sex="F") == dict(
        version.table("graduated_rates").filter(sex="F")["age", "qx"].rows()
    )
    assert warned(version, "young is closed at age 62")
    assert not warned(version, "graduated is closed")


def test_a_standard_table_by_period_cohort_and_issue_age(version):
    base, scale = published(3534), published(3610)
    assert rates(version, "standard period", sex="M")[70] == pytest.approx(
        base[70] * (1 - scale[70, 2013]) * (1 - scale[70, 2014])
    )
    improved = base[80] * np.prod([1 - scale[80, year] for year in range(2013, 2031)])
    assert rates(version, "standard cohort", sex="M")[80] == pytest.approx(improved)
    selected, select = rates(version, "selected"), published(3265)
    assert (selected[60], selected[84], selected[85]) == (select[60, 1], select[60, 25], published(3265, 1)[85])


@pytest.mark.parametrize(("name", "ratio"), [("=actual", "ratio"), ("blended", "blended_ratio_amount")])
def test_an_adjustment_scales_the_force_by_each_levels_ratio(version, name, ratio):
    summary = version.table("actual_expected_summary").filter(basis="improved", grouping="sex")
    for sex, expected in summary["sex", ratio].rows():
        adjusted, standard = rates(version, name, sex=sex), rates(version, "standard period", sex=sex)
        assert np.log1p(-adjusted[75]) / np.log1p(-standard[75]) == pytest.approx(expected)
        assert adjusted[120] == 1


def test_a_cohort_blends_into_its_own_sexs_improved_rates(version):
    for sex in "FM":
        blended, standard = (rates(version, name, sex=sex) for name in ("blended cohort", "standard cohort"))
        assert [blended[age] for age in range(95, 121)] == pytest.approx([standard[age] for age in range(95, 121)])
        assert blended[94] != pytest.approx(standard[94])


def test_exports_read_back(study, version):
    def export(name, out, *options):
        return lifestudy("export", study.file, name, "--out", study.folder / out, *options)

    assert export("law", "law.xml").returncode == 0
    theirs = pymort.MortXML((study.folder / "law.xml").read_text())
    assert [table.Values["vals"].to_dict() for table in theirs.Tables] == [rates(version, "law", sex=s) for s in "FM"]
    assert export("=actual", "men.csv", "--where", "sex=M").returncode == 0
    assert pl.read_csv(study.folder / "men.csv")["life_table"][0] == "'=actual"
    for path, choice, name in (("men.csv", {}, "=actual"), ("law.xml", {"table": 2}, "law")):
        ours = api.standard_table(study.folder / path, **choice).rates
        assert dict(ours["age", "rate"].rows()) == rates(version, name, sex="M")
    again = export("law", "law.xml")
    assert again.returncode == 2
    assert "Choose another name" in again.stderr


def test_a_gauntlet_gives_back_its_expectancies(tmp_path):
    study = Study(tmp_path)
    study.write("e.csv", "age,expectancy\n0,9\n1,9.5\n3,9\n")
    version = study.run_settings(
        '[reserves]\npath = "e.csv"\n[[life_tables]]\nname = "t"\ngauntlet = true\nfractional = "constant_force"'
    )
    assert version.table("life_tables")["complete_expectancy"].gather([0, 1, 3]).to_list() == pytest.approx([9, 9.5, 9])


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ('model = "plain"\ngraduation = "smooth"', "exactly one of"),
        ('model = "plane"', "plain"),
        ('model = "plain"\nbirth_year = 1950', "trend"),
        ('graduation = "smooth"\nyear = 2020', "has no trend"),
        ('model = "plain"\ninterest = 4', "interest"),
        ('expected = "select"\nissue_age = 10', "no rate for issue age 10"),
        ('expected = "improved"', "Set `year` or `birth_year`"),
        ('expected = "select"\nyear = 2020', "has no improvement"),
    ],
)
def test_a_table_that_cannot_be_what_it_says_is_refused(tmp_path, lines, message):
    with pytest.raises(InputError, match=message):
        Study(tmp_path).run(
            "1,1950-01-01,F,2015-01-01,,in_force", more=f'{SETTINGS}[[life_tables]]\nname = "t"\n{lines}'
        )
