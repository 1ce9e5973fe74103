"""The intervals of age ratings, and of annuities and assurances with a term, a deferment or escalation."""

from functools import partial

import numpy as np
import polars as pl

from pipeline.estimates.graduated import graduate_group
from pipeline.expected.age_ratings import matching_ratings
from pipeline.expected.basis import Basis
from pipeline.expected.standard import StandardTable, rate_rows
from pipeline.exposure.cube import build_cube
from pipeline.exposure.sums import summed
from pipeline.fitting.outputs.life_rates import life_rates
from pipeline.life_tables.age_rating import rates_at_ratings
from pipeline.life_tables.benefits.stage import one_life_figures
from pipeline.life_tables.benefits.values import Terms
from pipeline.life_tables.projection import closed_cells
from pipeline.life_tables.sources import Source, model_source, with_errors, with_support
from pipeline.settings.estimates import Graduation, LifeTable
from pipeline.settings.expected import EVERYONE, ActualExpected, Expected
from pipeline.settings.study import Study
from tests.calibration.extrapolation import book, fitted
from tests.calibration.harness import CAUTIOUS, COVERS, Experiment
from tests.calibration.rates import covered, policies, true_q
from tests.support import direct_sums as direct

RATING, AGES = -2.5, np.arange(30, 121)
BASIS = Basis(
    Expected(name="b", tables="-"), {EVERYONE: StandardTable("-", rate_rows(true_q(AGES - RATING), age=AGES))}, {}
)
"""The true rates, at ages so much older that the rating brings them back."""
_ALIVE = direct.survival_of(30, true_q(AGES))


def _from(age):
    return lambda years: _ALIVE(age + years) / _ALIVE(age)


BENEFITS = {
    "A 10-year annuity at 70": ("annuity", 70, Terms(0.04, "monthly", 10)),
    "An escalating annuity at 65, deferred 10 years": ("annuity", 65, Terms(0.04, "annual", None, 10, 0.03)),
    "A 10-year term assurance at 70": ("term_assurance", 70, Terms(0.04, "continuous", 10)),
    "A 15-year endowment assurance at 65": ("endowment_assurance", 65, Terms(0.04, "annual", 15)),
    "A 15-year pure endowment at 65": ("pure_endowment", 65, Terms(0.04, "annual", 15)),
}


def _true_value(kind, age, terms):
    if kind == "annuity":
        return direct.annuity(_from(age), **vars(terms))
    on_death = direct.assurance(_from(age), terms.interest, terms.timing, terms.term)
    maturity = _from(age)(terms.term) * (1 + terms.interest) ** -terms.term
    return on_death * (kind != "pure_endowment") + maturity * (kind != "term_assurance")


TRUTHS = {name: _true_value(*benefit) for name, benefit in BENEFITS.items()}
SIZES = {"F": 800, "M": 20_000}


def _benefits(source, settings):
    (cell,), found = closed_cells(source, settings).values(), {}
    for name, (kind, age, terms) in BENEFITS.items():
        figures, place = next(one_life_figures(cell, source, kind, [terms])), age - cell.table.first_age
        found[name] = figures["lower"][place] <= TRUTHS[name] <= figures["upper"][place]
    return found


def _cube(rows):
    return build_cube(rows, Study(), has_amounts=True, by_policy_year=False)


def ratings(random):
    """A small level and a large one, whose lives are independent."""
    rows = pl.concat(policies(random, lives, (1,)).with_columns(cell=cell) for cell, lives in enumerate(SIZES.values()))
    cube = _cube(rows)
    unknown = {key: pl.lit(None, pl.Int64) for key in ("year", "duration", "issue_age")}
    cells = cube.with_columns(**unknown, sex=pl.Series(list(SIZES)).gather(cube["cell"]))
    table, ages, found = matching_ratings(cells, BASIS, ActualExpected())[0], pl.DataFrame({"age": AGES[30:]}), {}
    for sex, lives in SIZES.items():
        row = table.filter(level=sex)
        years = list(row["age_rating", "lower", "upper"].row(0))
        rated = ages.with_columns(**rates_at_ratings(BASIS, sex, ages, years, ultimate=True))
        outcomes = {
            "Age rating": covered(row, RATING),
            "Age rating by amounts": covered(row, RATING, "lower_amount", "upper_amount"),
            **_benefits(Source(rated, [], "-", None, move_together=True), LifeTable(name="-", expected="-")),
        }
        found |= {f"{name}, of {lives:,} lives": outcome for name, outcome in outcomes.items()}
    return found


def graduation(random, lives):
    graduated = graduate_group(
        summed(_cube(policies(random, lives, (1,))), ["age"]), Graduation(name="-", ages=[60, 110])
    )
    rates = with_support(graduated.frames[1].drop("hazard"))
    source = Source(with_errors(rates, graduated.errors, rates.height), [], "-", None)
    return _benefits(source, LifeTable(name="-", graduation="-"))


def model(random, lives):
    results, settings = fitted(book(random, lives, 60, 90), ["perks"]), LifeTable(name="-", model="m")
    return _benefits(model_source(*life_rates(results, settings), results.model, settings, "death", None), settings)


EXPERIMENTS = [
    Experiment(
        "Perks, on a table rated -2.5 years",
        ratings,
        {
            f"{name}, of {lives:,} lives": band
            for lives, band in zip(SIZES.values(), (CAUTIOUS, COVERS), strict=True)
            for name in ("Age rating", "Age rating by amounts", *BENEFITS)
        },
    ),
    *(
        Experiment(f"Perks, {lives:,} lives, {how}", partial(simulate, lives=lives), dict.fromkeys(BENEFITS, COVERS))
        for how, simulate in (("graduated", graduation), ("fitted", model))
        for lives in SIZES.values()
    ),
]
