"""Life tables from GLMs, surfaces and select laws; their select rates; and reading those back from each format."""

import tomllib
import zipfile

import numpy as np
import polars as pl
import pytest
from polars import col

from pipeline import api
from pipeline.changes.comparison import compare_versions
from pipeline.core.errors import InputError
from tests.support.select_book import PERIOD, SELECT, force, select_book, standard_table
from tests.support.studies import Study, lifestudy, warned

FITS = """
[[expected]]
name = "standard"
tables = "q.csv"
[[glms]]
name = "glm"
expected = "standard"
formula = "sex + plan + duration + age"
bands = { duration = [2, 3] }
[[graduations]]
name = "rates"
axes = ["age", "duration"]
select_years = 2
[[graduations]]
name = "ratios"
axes = "duration"
expected = "standard"
select_years = 3
[[models]]
name = "law"
laws = ["gompertz"]
formula = "Age + sex + select_period"
select_years = [1, 2]
"""
SOURCES = {"glm": "glm", "rates": "graduation", "ratios": "graduation", "law": "model"}
TOLERANCES = {"glm": 1e-4, "rates": 0.01, "ratios": 0.01, "law": 0.01}
FORMATS = ("csv", "xlsx", "xml")
TABLES = "".join(
    f'[[life_tables]]\nname = "{name}{ending}"\n{key} = "{name}"\ninterest = 0.03\n{more}\n'
    for name, key in SOURCES.items()
    for ending, more in (("", ""), (" at 65", "issue_age = 65"))
)
TABLES += """
[[life_tables]]
name = "blended"
glm = "glm"
closing = "standard_table"
closing_table = "standard"
closing_age = 85
"""
BASES = {
    "last": "",
    "insuring": 'age_basis = "insuring"\nissue_age_basis = "last"',
    "nearest": 'age_basis = "nearest"\nissue_age_basis = "last"',
}


def export(study, name, file, *options):
    """The settings that the command prints."""
    done = lifestudy("export", study.file, name, "--out", study.folder / file, *options)
    assert done.returncode == 0, done.stderr
    return done.stdout.partition("\n")[2].replace(", version 1", f" from {file}")


def fitted_and_read_back(folder, basis):
    study, lines = Study(folder), f'{PERIOD}factors = ["plan"]\n{BASES[basis]}'
    study.write("q.csv", standard_table())
    fitted = study.run(select_book(), study=lines, more=FITS + TABLES)
    printed = {(name, kind): export(study, name, f"{name}.{kind}", "--select") for name in SOURCES for kind in FORMATS}
    return study, fitted, printed, study.run(select_book(), study=lines, more="".join(printed.values()))


@pytest.fixture(scope="module")
def book(tmp_path_factory):
    return fitted_and_read_back(tmp_path_factory.mktemp("select"), "last")


def check_ratios(fitted, compared):
    totals = compared.table("actual_expected_summary").filter(grouping="all")
    assert totals.height == len(SOURCES) * len(FORMATS)
    for basis, deaths, ratio in totals["basis", "deaths", "ratio"].rows():
        assert deaths == fitted.table("exposure")["deaths"].sum()
        assert ratio == pytest.approx(1, abs=TOLERANCES[basis.split()[0]]), basis
    assert not [warning for warning in compared.manifest.warnings if warning.startswith("Basis")]


def test_the_book_has_the_deaths_that_its_own_tables_expect(book):
    check_ratios(book[1], book[3])


@pytest.mark.trial
@pytest.mark.parametrize("basis", ["insuring", "nearest"])
def test_and_so_it_has_on_another_age_basis(tmp_path, basis):
    _, fitted, _, compared = fitted_and_read_back(tmp_path, basis)
    check_ratios(fitted, compared)


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("name", SOURCES)
def test_each_format_reads_back_as_the_rates_exported(book, name, kind):
    study, fitted, printed, _ = book
    [basis], stored = tomllib.loads(printed[name, kind])["expected"], fitted.table("select_rates")
    assert len(basis["tables"]) == (4 if name == "glm" else 2)
    for key, file in basis["tables"].items():
        rows = stored.filter(life_table=name, **dict(zip(basis["by"], key.split("/"), strict=True)))
        table = api.standard_table(**file | {"path": study.folder / file["path"]})
        assert table.rates.height == rows.height
        assert table.look_up(rows.with_columns(col("duration").fill_null(99))) == pytest.approx(rows["qx"], rel=1e-14)


@pytest.mark.parametrize("kind", FORMATS)
def test_an_ultimate_table_of_several_cells_reads_back_too(book, kind):
    study, fitted, *_ = book
    printed = export(study, "glm", f"ultimate.{kind}", "--version", "1")
    assert "add --select" in printed
    for key, file in tomllib.loads(printed)["expected"][0]["tables"].items():
        rows = fitted.table("life_tables").filter(life_table="glm", sex=key[0], plan=key[2:])
        table = api.standard_table(**file | {"path": study.folder / file["path"]})
        assert table.look_up(rows.select("age", year=1999)) == pytest.approx(rows["qx"], rel=1e-14)


def test_durations_run_across_and_levels_stay_text(book):
    lines = (book[0].folder / "glm.csv").read_text().splitlines()
    assert lines[0] == "sex,plan,Issue age,1,2,Ultimate,Attained age"
    assert lines[1].startswith("F,'=term,")
    sheet = zipfile.ZipFile(book[0].folder / "glm.xlsx").read("xl/worksheets/sheet1.xml").decode()
    assert "=term" in sheet
    assert "<f>" not in sheet


def test_a_law_is_integrated_over_each_policy_year_from_the_mean_age_at_issue(book):
    terms = dict(book[1].table("model_parameters")["term", "estimate"].rows())
    slope, ages = terms["Age"], np.array([65.5, 66.5, 67.5])
    level = terms["Intercept"] + np.array([terms["select_period.0 to 1"], terms["select_period.1 to 2"], 0])
    by_hand = -np.expm1(-np.exp(level + slope * ages) * np.expm1(slope) / slope)
    assert book[1].table("life_tables").filter(life_table="law at 65", sex="F")["qx"][:3].to_list() == pytest.approx(
        by_hand
    )
    select = book[1].table("select_rates").filter(life_table="law", sex="F", issue_age=65)
    assert select["qx"].to_list() == pytest.approx(by_hand[:2])


@pytest.mark.parametrize("name", SOURCES)
def test_a_table_from_issue_follows_the_select_rates_and_has_intervals(book, name):
    chosen = {"sex": "F"} | ({"plan": "=term"} if name == "glm" else {})
    select = book[1].table("select_rates").filter(life_table=name, issue_age=65, **chosen)
    table = book[1].table("life_tables").filter(life_table=f"{name} at 65", **chosen)
    assert table["qx"][:2].to_list() == pytest.approx(select["qx"][:2].to_list())
    truth = -np.expm1(-SELECT[0] * force(66) * (1 if name == "glm" else 1.15))
    assert select["qx"][0] == pytest.approx(truth, rel=0.35)
    values = book[1].table("life_values").filter(life_table=f"{name} at 65", age=65, timing="annual", **chosen)
    lower, value, upper = values["annuity_lower", "annuity_value", "annuity_upper"].row(0)
    assert 0.85 * value < lower < 0.998 * value < 1.002 * value < upper < 1.15 * value
    assert not table["extrapolated"][0]
    assert 0 < table["complete_expectancy_extrapolated_share"][0] < 0.3


def test_a_closing_replaces_the_select_and_ultimate_rates_of_the_tail(book):
    rates = book[1].table("select_rates").filter(sex="M", plan="=term")
    blended, own = (rates.filter(life_table=name) for name in ("blended", "glm"))
    assert blended.filter(col("age") < 85)["qx"].equals(own.filter(col("age") < 85)["qx"])
    late = blended.filter(col("age") == 100)
    assert late["qx"].to_list() == pytest.approx(
        [1 - np.exp(-0.002 - force(age)) for age in (101, 101, 100.5)], rel=1e-3
    )
    assert late["extrapolated"].all()


def test_the_interval_of_a_value_from_a_glm_of_one_ratio_is_that_of_the_ratio(cells):
    version = cells.run_settings(
        f'{CELLS}[[glms]]\nname = "flat"\nexpected = "standard"\n[[life_tables]]\nname = "t"\nglm = "flat"'
    )
    table, error = version.table("life_tables"), 1.959964 / version.table("exposure")["deaths"].sum() ** 0.5
    ends = [api.life_table(table["age"], 1 - (1 - table["qx"]) ** np.exp(move)).table for move in (error, -error)]
    for name, end in zip(("lower", "upper"), ends, strict=True):
        assert table[f"complete_expectancy_{name}"].to_list() == pytest.approx(end["complete_expectancy"], rel=1e-5)
    assert table["extrapolated"].to_list() == (table["age"] > 84).to_list()


def test_select_rates_are_reported_and_compared_between_versions(book):
    assert "Select rates of life table glm" in (book[1].folder / "report.html").read_text()
    moved = compare_versions(book[1], book[1], ["select_rates"]).parts["select_rates"]
    assert moved.height == book[1].table("select_rates").height
    assert (moved["qx_change"] == 0).all()


@pytest.mark.trial
def test_an_adjusted_select_standard_table_and_a_law_by_duration_read_back(book, study):
    for file in ("glm.csv", "q.csv"):
        study.write(file, (book[0].folder / file).read_bytes())
    more = book[2]["glm", "csv"] + '[[models]]\nname = "m"\nlaws = ["weibull"]\naxis = "duration"\n'
    more += '[[life_tables]]\nname = "adjusted"\nexpected = "glm from glm.csv"\nadjustment = "actual"\n'
    more += '[[life_tables]]\nname = "duration"\nmodel = "m"\nages = [0, 12]\n'
    rows, lines = select_book(5000), f'{PERIOD}factors = ["plan"]'
    study.run(rows, study=lines, more=more)
    assert "[[expected]]" not in export(study, "duration", "plain.csv")
    printed = [
        export(study, name, f"{name}.{kind}", "--select") for name in ("adjusted", "duration") for kind in FORMATS
    ]
    compared = study.run(rows, study=lines, more="".join(printed))
    ratios = compared.table("actual_expected_summary").filter(grouping="all")["ratio"].to_list()
    assert ratios[:3] == pytest.approx([1] * 3)
    assert ratios[3:] == pytest.approx([1] * 3, abs=0.02)
    assert not warned(compared, "Basis")


CELLS = '[[experience]]\npath = "cells.csv"\nexposure = "central"\n[[expected]]\nname = "standard"\ntables = "q.csv"\n'
TREND = '[[graduations]]\nname = "g"\naxes = ["age", "year"]\nby = []\nyears = [2015, 2025]\n'


@pytest.fixture
def cells(study):
    """Without noise, so that the rates are known: they fall by 2% a year."""
    age, year = np.indices((25, 5)).reshape(2, -1) + np.array([[60], [2015]])
    rates = {"age": age, "year": year, "exposure": 1e4, "deaths": 1e4 * force(age) * 0.98 ** (year - 2015)}
    study.write("cells.csv", pl.DataFrame(rates).write_csv())
    study.write("q.csv", standard_table())
    return study


def test_a_surface_by_year_gives_period_and_cohort_tables(cells):
    tables = '[[life_tables]]\nname = "period"\ngraduation = "g"\n[[life_tables]]\nname = "cohort"\ngraduation = "g"\n'
    rows = cells.run_settings(f"{CELLS}{TREND}{tables}birth_year = 1950").table("life_tables")
    period, cohort = (rows.filter(life_table=name) for name in ("period", "cohort"))
    assert (period["year"][0], cohort["age"].to_list()) == (2019, list(range(65, 76)))
    assert (-np.log1p(-period["qx"])).to_list() == pytest.approx(force(period["age"]) * 0.98**4, rel=1e-6)
    assert (-np.log1p(-cohort["qx"])).to_list() == pytest.approx(force(cohort["age"]) * 0.98 ** np.arange(11), rel=1e-6)
    assert cohort["extrapolated"].to_list() == [False] * 5 + [True] * 6


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ('graduation = "g"\nyear = 2040', "no rates for year = 2040"),
        ('graduation = "g"\nissue_age = 60', "does not vary by policy year"),
        ('glm = "flat"\nyear = 2019', "has no trend"),
        ('glm = "other"', "none named 'other'"),
    ],
)
def test_rates_that_a_source_lacks_are_refused(cells, table, words):
    with pytest.raises(InputError, match=words):
        cells.run_settings(
            f'{CELLS}{TREND}[[glms]]\nname = "flat"\nexpected = "standard"\n[[life_tables]]\nname = "t"\n{table}'
        )


def test_a_valuation_on_a_glm_gives_each_life_its_own_cohort(study):
    study.write("q.csv", standard_table())
    study.write("scale.csv", "age,rate\n" + "".join(f"{age},0.02\n" for age in range(40, 111)))
    more = '[[expected]]\nname = "e"\ntables = "q.csv"\nimprovement = "scale.csv"\nbase_year = 2015\n'
    more += '[[glms]]\nname = "flat"\nexpected = "e"\n'
    for name, source in (("glm", 'glm = "flat"'), ("scaled", 'expected = "e"\nadjustment = "actual"')):
        more += f'[[life_tables]]\nname = "{name}"\n{source}\nbirth_year = 1950\n'
    more += '[[valuations]]\nname = "v"\nby = []\nbefore = { life_table = "scaled", interest = 0.03 }\n'
    more += 'after = { life_table = "glm", interest = 0.03 }\n'
    rows = pl.read_csv(select_book(600)).with_columns(amount=1000).write_csv().encode()
    liabilities = study.run(rows, study=PERIOD, more=more).table("liabilities")
    assert liabilities["liability"].to_list() == pytest.approx([liabilities["liability"][0]] * 6, rel=1e-9)
