"""Confidence intervals of life values, against answers worked from the stored parameters."""

import numpy as np
import polars as pl
import pytest
from scipy import optimize

from pipeline.simulation.book import Book, simulate_book
from tests.support.portfolios import TRUTHS, simulate_spells
from tests.support.studies import Study, warned

AGES = np.arange(60, 121)
SETTINGS = """
[[models]]
name = "m"
laws = ["gompertz"]
formula = "Age * sex + year"
[[models]]
name = "several"
laws = ["gompertz", "perks", "beard"]
formula = "Age + sex"
"""
TABLES = {
    "period": 'model = "m"\nyear = 2019',
    "cohort": 'model = "m"\nbirth_year = 1950',
    "certain": 'model = "m"\nyear = 2019\nclosing = "certain_death"',
    "logistic": 'model = "m"\nyear = 2019\nclosing = "logistic"\nclosing_age = 85',
    "chosen": 'model = "several"',
    **{law: f'model = "several"\nlaw = "{law}"' for law in ("gompertz", "perks", "beard")},
}


@pytest.fixture(scope="module")
def version(tmp_path_factory):
    ages = {name: [60, 90 if name == "certain" else 120] for name in TABLES}
    tables = "".join(
        f'[[life_tables]]\nname = "{name}"\ninterest = [0.04]\nages = {ages[name]}\n{lines}\n'
        for name, lines in TABLES.items()
    )
    rows = simulate_book(Book(lives=20_000, seed=3)).write_csv().encode()
    return Study(tmp_path_factory.mktemp("intervals")).run(rows, more=SETTINGS + tables)


def q_of_men(terms, table):
    years = 1950 + AGES if table == "cohort" else 2019
    slope = terms["Age"] + terms["sex.M:Age"]
    force = np.exp(terms["Intercept"] + terms["sex.M"] + terms["year"] * (years - 2019) + slope * AGES)
    force = force * np.expm1(slope) / slope
    if table == "logistic":
        logits = np.log(force[5:25] / (1 - force[5:25]))
        force[25:] = 1 / (1 + np.exp(-logits[-1] - np.polyfit(AGES[5:25], logits, 1)[0] * (AGES[25:] - 84)))
    return np.where((table == "certain") & (AGES >= 90), 1, -np.expm1(-force))


def extremes(version, value):
    """The least and the most that a value is, over the parameters within 1.96 standard errors of the estimates."""
    terms = dict(version.table("model_parameters").filter(model="m")["term", "estimate"].rows())
    table = version.table("model_covariance").filter(model="m").pivot("other_term", index="term", values="covariance")
    names = table["term"].to_list()
    covariance, estimates = table.select(names).to_numpy(), np.array([terms[name] for name in names])

    def at(point):
        return value(dict(zip(names, point, strict=True)))

    def furthest(z):
        point = estimates
        for _ in range(10):
            slopes = optimize.approx_fprime(point, at)
            point = estimates + z * covariance @ slopes / (slopes @ covariance @ slopes) ** 0.5
        return at(point)

    return np.array([furthest(-1.96), furthest(1.96)])


def ends(version, table, figure, **where):
    name = "life_tables" if "expectancy" in figure else "life_values"
    rows = version.table(name).filter(life_table=table, **where)
    return np.array(rows[f"{figure}_lower", f"{figure}_upper"].row(0))


@pytest.mark.parametrize("table", ["period", "cohort", "certain", "logistic"])
def test_an_interval_spans_the_values_that_the_parameters_allow(version, table):
    def alive(terms):
        return np.cumprod(1 - q_of_men(terms, table)[10:])

    def annuity(terms):
        return 1 + alive(terms) @ 1.04 ** -np.arange(1.0, 52)

    cell = {"sex": "M", "age": 70}
    for found, value in (
        (ends(version, table, "curtate_expectancy", **cell), lambda terms: alive(terms).sum()),
        (ends(version, table, "annuity", timing="annual", **cell), annuity),
    ):
        expected = extremes(version, value)
        assert found == pytest.approx(expected, abs=0.02 * np.ptp(expected))
    low, high = found
    assurances = ends(version, table, "assurance", timing="annual", **cell)
    assert assurances == pytest.approx(1 - 0.04 / 1.04 * np.array([high, low]))


def test_every_value_lies_in_its_interval(version):
    for name, figure, value in (
        ("life_tables", "complete_expectancy", "complete_expectancy"),
        ("life_tables", "curtate_expectancy", "curtate_expectancy"),
        ("life_values", "annuity", "annuity_value"),
        ("life_values", "assurance", "assurance_value"),
    ):
        rows = version.table(name).filter(pl.col("age") < 90)
        assert ((rows[f"{figure}_lower"] < rows[value]) & (rows[value] < rows[f"{figure}_upper"])).sum() == rows.height


def test_a_table_on_the_selected_law_allows_for_the_others_and_one_on_a_named_law_does_not(version):
    selected = version.table("model_fits").filter(model="several", selected=True)["law"].item()
    chosen, named = (ends(version, table, "complete_expectancy", sex="F", age=100) for table in ("chosen", selected))
    assert chosen[0] < 1.005 * named[0] and chosen[1] > 0.995 * named[1]
    assert np.ptp(chosen) > 1.2 * np.ptp(named)


def by_cause(study, more, study_lines=""):
    spells = simulate_spells(*TRUTHS["exponential"], 4000, seed=2)
    status = np.where(spells["died"], np.where(np.arange(4000) % 3, "death", "lapse"), "in_force")
    rows = spells.drop("died").with_columns(status=status, annuity_lower=pl.col("sex"))
    version = study.run(
        rows.write_csv().encode(), study=study_lines, extract='statuses = { lapse = ["lapse"] }', more=more
    )
    return version, rows


def test_the_intervals_of_two_constant_decrements_in_closed_form(study):
    version, rows = by_cause(
        study,
        '[[models]]\nname = "m"\nlaws = ["exponential"]\nformula = "Age"\ndecrements = ["death", "lapse"]\n'
        '[[life_tables]]\nname = "t"\nmodel = "m"\ninterest = [0.04]\nfractional = "constant_force"',
    )
    deaths, lapses = ((rows["status"] == status).sum() for status in ("death", "lapse"))
    years = (rows["exit_age"] - rows["entry_age"]).sum()
    expectancy = years / (deaths + lapses) * np.exp(np.array([-1.96, 1.96]) / (deaths + lapses) ** 0.5)
    assert ends(version, "t", "complete_expectancy", age=70) == pytest.approx(expectancy, rel=1e-3)
    # The assurance is deaths / (deaths + lapses + δ years).
    total = deaths + lapses + np.log(1.04) * years
    error = ((1 / deaths - 1 / total) ** 2 * deaths + lapses / total**2) ** 0.5
    assurance = deaths / total * np.exp(np.array([-1.96, 1.96]) * error)
    assert ends(version, "t", "assurance", age=70, timing="continuous") == pytest.approx(assurance, rel=2e-3)


def test_a_factor_with_the_name_of_an_interval_takes_precedence(study):
    version, _ = by_cause(
        study,
        '[[models]]\nname = "m"\nlaws = ["gompertz"]\nformula = "Age + annuity_lower"\n'
        '[[life_tables]]\nname = "t"\nmodel = "m"\ninterest = [0.04]',
        'factors = ["annuity_lower"]',
    )
    values = version.table("life_values")
    assert set(values["annuity_lower"]) == {"F", "M"}
    assert (values["annuity_upper"] >= values["annuity_value"]).all()


def test_a_table_too_large_for_intervals_says_so(study, monkeypatch):
    monkeypatch.setattr("pipeline.fitting.outputs.life_refits._MOST_FIGURES", 100)
    version, _ = by_cause(
        study, '[[models]]\nname = "m"\nlaws = ["gompertz"]\n[[life_tables]]\nname = "t"\nmodel = "m"'
    )
    assert warned(version, "too many cells for its values to be given confidence intervals")
    assert "complete_expectancy_lower" not in version.table("life_tables").columns
