"""The curves laid over the data, against Gompertz's integral taken life by life."""

from datetime import date

import numpy as np
import polars as pl
import pytest

from pipeline.report.fitted import FittedHazards
from pipeline.report.results import Results
from pipeline.simulation.book import Book, simulate_book
from tests.support.studies import PERIOD


def run(study, formula, basis="last", more=""):
    """Region `risky` holds half of the deaths and few of the lives, so the mix changes quickly with age."""
    book = simulate_book(Book(lives=4000, duplicates=0))
    risky = (pl.int_range(pl.len()) % 20 < pl.when(status="death").then(10).otherwise(1)) & (
        pl.col("birth_date").cast(pl.Date) < date(1945, 1, 1)
    )
    book = book.with_columns(region=pl.when(risky).then(pl.lit("risky")).otherwise(pl.lit("plain")))
    return study.run(
        book.write_csv().encode(),
        study=f'{PERIOD}\nfactors = ["region"]\nage_basis = "{basis}"',
        more=f'[[models]]\nname = "m"\nlaws = ["gompertz"]\nformula = "{formula}"\n{more}',
    )


def lives_of(version, levels):
    """Entry and exit ages, each life's intercept, and the slope."""
    terms = dict(version.table("model_parameters")["term", "estimate"].rows())
    spells = version.table("spells").filter(True, **levels)
    effects = (spells["sex"] == "M") * terms["sex.M"] + (spells["region"] == "risky") * terms["region.risky"]
    return (
        spells["entry_age"].to_numpy(),
        spells["exit_age"].to_numpy(),
        terms["Intercept"] + effects.to_numpy(),
        terms["Age"],
    )


@pytest.mark.parametrize(("basis", "opening"), [("last", 0), ("nearest", -0.5), ("next", -1)])
def test_hazards_and_survival_are_those_of_the_same_lives_at_the_same_ages(study, basis, opening):
    version = run(study, "Age + sex + region", basis, "[kaplan_meier]\nfrom_age = 70.5")
    fitted = FittedHazards(Results(version))
    for levels in ({}, {"sex": "M"}, {"region": "plain"}):
        entry, exit, intercept, slope = lives_of(version, levels)
        found = dict(zip(fitted.ages, fitted.of(levels)[0], strict=True))
        for age in range(62, 90):
            start, stop = (np.clip(ages, age + opening, age + opening + 1) for ages in (entry, exit))
            expected = (np.exp(intercept + slope * stop) - np.exp(intercept + slope * start)).sum() / slope
            # Half a year's slip would be 4%. What is left comes from how exposure lies within the year.
            assert found[age] == pytest.approx(expected / (stop - start).sum(), rel=0.01)

    curve = version.table("kaplan_meier").filter(sex="M")
    ages, survival = fitted.survival({"sex": "M"}, curve)[0]
    assert (ages[0], survival[0]) == curve["age", "survival"].row(0)
    entry, exit, intercept, slope = lives_of(version, {"sex": "M"})
    edges = np.linspace(ages[0], 92, 801)
    middles = (edges[1:] + edges[:-1]) / 2
    mean = [np.exp(intercept[(entry < age) & (age <= exit)] + slope * age).mean() for age in middles]
    exact = survival[0] * np.exp(-np.append(0, np.cumsum(mean * np.diff(edges))))
    assert survival[ages < 92] == pytest.approx(np.interp(ages[ages < 92], edges, exact), abs=0.003)


def test_with_a_trend_the_sexes_add_up_to_the_deaths_that_the_fit_expects(study):
    version = run(study, "Age + sex + year")
    fitted, exposure = FittedHazards(Results(version)), version.table("exposure")
    for sex, expected in version.table("model_residuals").filter(dimension="sex")["level", "expected_deaths"].rows():
        cells = exposure.filter(sex=sex)
        hazards = fitted.of({"sex": sex})[0][cells["age"].to_numpy() - fitted.ages[0]]
        assert hazards @ cells["central_exposure"].to_numpy() == pytest.approx(expected, rel=0.005)


def test_a_mix_that_is_not_stored_is_not_guessed(study):
    version = run(study, "Age + amount_band")
    fitted, exposure = FittedHazards(Results(version)), version.table("exposure")
    assert not fitted.of({"sex": "M"})
    hazards = fitted.of({})[0][exposure["age"].to_numpy() - fitted.ages[0]]
    assert hazards @ exposure["central_exposure"].to_numpy() == pytest.approx(exposure["deaths"].sum(), rel=1e-6)
