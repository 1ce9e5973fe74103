import re

import numpy as np
import polars as pl
import pytest
from scipy import optimize, stats

from pipeline import api
from pipeline.core.errors import InputError
from pipeline.simulation.book import Book, simulate_book
from tests.support.studies import PERIOD, REPOSITORY, warned

AGES = np.arange(40, 111)
CELLS = '[[experience]]\npath = "cells.csv"\nexposure = "central"\n'
BASIS = '[[expected]]\nname = "b"\ntables = "q.csv"\n'
FIND = "[actual_expected]\nage_ratings = true\n"


def gompertz(ages):
    return np.exp(-11 + 0.1 * np.asarray(ages))


def write_table(study, ages=AGES, force=gompertz):
    study.write("q.csv", pl.DataFrame({"age": ages, "qx": -np.expm1(-force(ages))}).write_csv())


def write_cells(study, ratings, ages=range(60, 91), force=gompertz, **more):
    """Exactly the deaths that each sex's rating expects."""
    rows = [(sex, age, 1000 * force(age + years), 1000) for sex, years in ratings.items() for age in ages]
    cells = pl.DataFrame(rows, ["sex", "age", "deaths", "exposure"], orient="row")
    study.write("cells.csv", cells.with_columns(**more).write_csv())
    return cells


def ratings_of(version):
    return version.table("age_ratings").rows_by_key("level", named=True, unique=True)


def test_on_gompertz_rates_the_rating_and_its_interval_have_closed_forms(study):
    write_table(study)
    cells = write_cells(study, {"F": -3.25, "M": 1.5})
    tables = '[[life_tables]]\nname = "t"\nexpected = "b"\nadjustment = "age_rating"\n'
    version = study.run_settings(CELLS + BASIS + "age_rating = 7\n" + FIND + "confidence = 0.9\n" + tables)
    found = ratings_of(version)
    for level, rows in {"*": cells, "F": cells.filter(sex="F"), "M": cells.filter(sex="M")}.items():
        deaths, expected = rows["deaths"].sum(), 1000 * gompertz(rows["age"]).sum()
        means = [deaths, stats.gamma.ppf(0.05, deaths), stats.gamma.ppf(0.95, deaths + 1)]
        assert [found[level][name] for name in ("age_rating", "lower", "upper")] == pytest.approx(
            np.log(np.array(means) / expected) / 0.1, abs=1e-8
        )
    assert (found["F"]["age_rating"], found["M"]["age_rating"]) == pytest.approx((-3.25, 1.5))
    # One table serves everyone, so the life table has one rating. Its interval is at 95%, whatever `confidence` is.
    row = version.table("life_tables").filter(age=70).row(0, named=True)
    assert row["qx"] == pytest.approx(-np.expm1(-gompertz(70 + found["*"]["age_rating"])))
    heaviest = np.log(stats.gamma.ppf(0.975, cells["deaths"].sum() + 1) / (1000 * gompertz(cells["age"]).sum())) / 0.1
    force = gompertz(np.minimum(np.arange(70, 200) + heaviest, 110))
    assert row["curtate_expectancy_lower"] == pytest.approx(np.exp(-np.cumsum(force)).sum())
    assert warned(version, "gives '*' the first rate of b at ages 40 to 40")


def test_each_rating_fed_back_gives_100_percent(study):
    write_table(study, force=lambda ages: 0.002 + gompertz(ages))
    study.write("scale.csv", "age,rate\n60,0.02\n61,0.01\n")
    basis = BASIS + 'improvement = "scale.csv"\nbase_year = 2010\nmultiplier = 0.9\n'
    book, lapses = simulate_book(Book(lives=1500)).write_csv().encode(), 'statuses = { lapse = ["lapse"] }'
    found = ratings_of(study.run(book, extract=lapses, more=basis + FIND))
    bases = [
        basis.replace('"b"', f'"{name}"') + f"age_rating = {{ F = {found['F'][name]}, M = {found['M'][name]} }}\n"
        for name in ("age_rating", "age_rating_amount", "lower", "upper_amount")
    ]
    version = study.run(book, extract=lapses, more="".join(bases) + basis + f"age_rating = {found['*']['age_rating']}")
    summary = version.table("actual_expected_summary")
    for name in ("age_rating", "age_rating_amount", "lower", "upper_amount"):
        ratios = summary.filter(basis=name, grouping="sex")[name.replace("age_rating", "ratio")]
        assert ratios.to_list() == pytest.approx([1, 1], abs=1e-9)
    assert summary.filter(basis="b", grouping="all")["ratio"].item() == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize(("years", "held"), [(-2.5, "60, 61, 62"), (2.5, "88, 89, 90")])
def test_ages_moved_off_the_table_are_kept_and_reported(study, years, held):
    write_table(study, np.arange(60, 92), lambda ages: np.where(ages < 91, gompertz(ages), np.inf))
    cells = write_cells(study, {"M": years}, force=lambda age: gompertz(np.clip(age, 60, 90)))
    version = study.run_settings(CELLS + BASIS + f"age_rating = {years}\n" + FIND)
    assert ratings_of(version)["M"]["age_rating"] == pytest.approx(years)
    total = version.table("actual_expected_summary").filter(grouping="all")
    assert total["deaths", "ratio"].row(0) == pytest.approx((cells["deaths"].sum(), 1))
    moved = [text for text in version.manifest.warnings if f"at ages {held}, are moved off the table" in text]
    assert len(moved) == 2
    assert "3,000.0 years (9.68% of exposure)" in moved[0]


def test_a_whole_rating_moves_a_life_table_with_its_end(study):
    write_table(study, np.arange(60, 92), lambda ages: np.where(ages < 91, gompertz(ages), np.inf))
    write_cells(study, {"M": 0})
    bases = BASIS + BASIS.replace('"b"', '"c"') + "age_rating = { F = -3, M = 2 }\n"
    tables = "".join(f'[[life_tables]]\nname = "{name}"\nexpected = "{name}"\n' for name in "bc")
    rows = study.run_settings(CELLS + bases + tables).table("life_tables")
    plain = rows.filter(life_table="b")["complete_expectancy"].to_list()
    for sex, first in (("F", 63), ("M", 58)):
        rated = rows.filter(pl.col("age") >= first, life_table="c", sex=sex)
        assert rated["complete_expectancy"].to_list() == pytest.approx(plain)


def test_a_select_table_is_rated_at_issue(study):
    rates = "".join(f"{age},{age / 1000},{age / 500},{age / 250}\n" for age in range(55, 70))
    study.write("q.csv", "age,1,2,ultimate\n" + rates)
    study.write("cells.csv", "sex,age,issue_age,duration,deaths,exposure\nM,60,60,1,70,1000\nM,61,60,2,130,1000\n")
    basis = BASIS.replace('"q.csv"', '{ path = "q.csv", select_index = "issue_age" }')
    found = ratings_of(study.run_settings(CELLS + basis + FIND))["M"]["age_rating"]
    ages = np.arange(55, 70)

    def excess(years):
        return sum(np.exp(np.interp(60 + years, ages, np.log(-np.log1p(-ages / n)))) for n in (1000, 500)) - 0.2

    assert found == pytest.approx(optimize.brentq(excess, -5, 9))


def test_bands_of_ages(study):
    write_table(study)
    study.write("cells.csv", "sex,age,deaths,exposure\nM,60-64,10,1000\nM,65-69,20,1000\nM,70+,90,1000\n")
    found = ratings_of(study.run_settings(CELLS + BASIS + FIND))["M"]
    version = study.run_settings(CELLS + BASIS + f"age_rating = {found['age_rating']}")
    assert found["deaths"] == 30
    assert version.table("actual_expected_summary").filter(grouping="all")["ratio"].item() == pytest.approx(1)


def test_a_level_without_deaths_has_only_an_upper_end(study):
    write_table(study)
    study.write("cells.csv", "sex,age,deaths,exposure\nF,70,0,100\nM,70,3,100\n")
    basis = BASIS.replace('"q.csv"', '{ F = "q.csv", M = "q.csv" }')
    table = '[[life_tables]]\nname = "t"\nexpected = "b"\nadjustment = "age_rating"\n'
    version = study.run_settings(CELLS + basis + table)
    women = ratings_of(version)["F"]
    assert (women["age_rating"], women["lower"]) == (None, None)
    assert women["upper"] == pytest.approx(np.log(-np.log(0.025) / (100 * gompertz(70))) / 0.1)
    assert warned(version, "no age rating within 20 years matches the experience by lives for 'F'")
    assert warned(version, "leaves out 'F'")
    assert set(version.table("life_tables")["sex"]) == {"M"}


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (FIND, "age_ratings needs a standard table"),
        (BASIS + "age_rating = { M = 1 }", "has a table for 'F', but no age rating"),
        (BASIS + "age_rating = 25", "age_rating"),
    ],
)
def test_faulty_settings(study, settings, words):
    write_table(study)
    write_cells(study, {"F": 0, "M": 0})
    with pytest.raises(InputError, match=words):
        study.run_settings(CELLS + settings)


def test_a_cohort_table_is_rated_within_each_life_s_own_cohort(study):
    rates = [(age, born, gompertz(age) * 0.9 ** (born - 1940)) for age in range(65, 76) for born in range(1935, 1956)]
    table = pl.DataFrame(
        [(age, born, -np.expm1(-force)) for age, born, force in rates], ["age", "year", "qx"], orient="row"
    )
    study.write("q.csv", table.write_csv())
    basis = BASIS.replace('"q.csv"', '{ path = "q.csv", year_basis = "birth" }') + "age_rating = 2\n"
    version = study.run("1,1945-01-01,M,2015-01-01,2015-12-31,death", more=basis + FIND)
    assert version.table("actual_expected")["expected_deaths"].item() == pytest.approx(gompertz(72) * 0.9**5)


def test_from_python(study):
    write_table(study)
    table, cells = api.standard_table(study.folder / "q.csv"), write_cells(study, {"M": 1.25}, range(35, 91))
    cells = cells.rename({"exposure": "central_exposure"})
    with pytest.warns(UserWarning, match="3.87 deaths outside .* played no part"):
        assert api.match_age_rating(cells, table)["age_rating"].item() == pytest.approx(1.25)
    rated = api.with_age_rating(table, 1.25)
    assert rated.rates["rate"].to_numpy() == pytest.approx(-np.expm1(-gompertz(np.minimum(AGES + 1.25, 110))))
    assert rated.warnings[-1].startswith("2 rates of ")
    with pytest.raises(InputError, match="numeric columns named central_exposure"):
        api.match_age_rating(cells.drop("central_exposure"), table)


def test_the_page_runs(study):
    page, names = (REPOSITORY / "docs/pensions.md").read_text(encoding="utf-8"), {}
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], names)
    assert names["change"]["cause"].len() == 6
    sections = "".join(re.findall(r"```toml\n(.*?)```", page, re.S))
    book = simulate_book(Book(lives=500)).write_csv().encode()
    version = study.run(book, extract='statuses = { lapse = ["lapse"] }', more=sections)
    assert all(version.table(name).height for name in ("age_ratings", "benefit_values", "liabilities"))


@pytest.mark.trial
def test_a_rating_allows_for_policy_ratings_and_late_reports(study):
    write_table(study, np.arange(30, 121))
    row = pl.int_range(pl.len())
    reported = pl.when(status="death").then(pl.col("exit_date").cast(pl.Date) + pl.duration(days=row % 400))
    book = simulate_book(Book(lives=1000, duplicates=0)).with_columns(rating=1 + row % 3 / 2, reported_date=reported)
    book = book.filter((pl.col("reported_date") <= pl.date(2019, 12, 31)).fill_null(True)).write_csv().encode()
    keys = {
        "study": PERIOD + "\nlate_reporting = true",
        "extract": 'as_at = 2019-12-31\nstatuses = { lapse = ["lapse"] }\ncolumns = { rating = "rating" }',
    }
    years = ratings_of(study.run(book, more=BASIS + FIND, **keys))["*"]["age_rating"]
    summary = study.run(book, more=f"{BASIS}age_rating = {years}", **keys).table("actual_expected_summary")
    assert summary.filter(grouping="all")["ratio"].item() == pytest.approx(1, abs=1e-9)
