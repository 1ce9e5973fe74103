"""Whether the warning of extrapolation comes when an annuity is far out, and stays away from ample books."""

from functools import partial

import numpy as np
import polars as pl

from pipeline.estimates.plausibility import implausible_rates
from pipeline.expected.basis import Basis
from pipeline.expected.standard import StandardTable, rate_rows
from pipeline.fitting.data.frames import experience_of
from pipeline.fitting.outputs.life_rates import life_rates
from pipeline.fitting.outputs.tables import ModelResults
from pipeline.life_tables.building import build_life_table
from pipeline.life_tables.sources import model_source
from pipeline.settings.estimates import LifeTable
from pipeline.settings.expected import EVERYONE, Expected
from pipeline.settings.models import Model
from pipeline.tables.life_tables import LifeTables
from tests.calibration.harness import Band, Experiment

INTERCEPT, SLOPE, INTEREST, YEARS = -11.9689, 0.11464, 0.04, 5
NEVER, HARDLY_EVER, RARELY = Band(0, 0), Band(0, 0.01), Band(0, 0.099)


def integral(age):
    """Of the Perks hazard, up to a constant."""
    return np.logaddexp(0, INTERCEPT + SLOPE * age) / SLOPE


def true_annuity(age):
    years = np.arange(120)
    return np.exp(integral(age) - integral(age + years)) @ (1 + INTEREST) ** -years.astype(float)


def book(rng, lives, youngest, oldest):
    """Lives that enter evenly between two ages, and are watched for five years. Ages have two decimals."""
    entry = rng.uniform(youngest, oldest, lives).round(2)
    death = (np.log(np.expm1(SLOPE * (integral(entry) + rng.exponential(size=lives)))) - INTERCEPT) / SLOPE
    exit = np.maximum(np.minimum(death, entry + YEARS), entry + 0.01).round(2)
    return pl.DataFrame({"entry_age": entry, "exit_age": exit, "died": death <= entry + YEARS})


def fitted(spells, laws):
    columns = {"entry": "entry_age", "exit": "exit_age", "died": "died", "life": None, "amount": None, "cause": None}
    return ModelResults(experience_of(spells, [], **columns), Model(name="m", laws=laws, formula="Age"))


def built(results, **keys):
    settings = LifeTable(name="t", model="m", interest=INTEREST, reserve_years=[], **keys)
    source = model_source(*life_rates(results, settings), results.model, settings, "death", None)
    return build_life_table(source, settings, STANDARD if settings.closing_table else None)


def is_warned(table):
    return any("extrapolated" in warning for warning in table.warnings)


def is_far_out(table, ages):
    values = table.values[0].filter(pl.col("age").is_in(ages), timing="annual")
    return any(abs(value / true_annuity(age) - 1) >= 0.08 for age, value in values["age", "annuity_value"].rows())


def is_held(table):
    return any(implausible_rates(LifeTables, table.tables[0].lazy(), {}))


_AGES = np.arange(50, 121)
_HEAVY = rate_rows(-np.expm1(1.1 * (integral(_AGES) - integral(_AGES + 1))), age=_AGES)
STANDARD = Basis(Expected(name="standard", tables="standard.csv"), {EVERYONE: StandardTable("heavy", _HEAVY)}, {})
UNWARNED = "An annuity at 55 to 100 is 8% out with no warning of extrapolation: "
BLENDED = "The annuity at 65 is 8% out, when blended into a table that is 10% heavy"
YOUNG = {
    UNWARNED + "16 laws": NEVER,
    UNWARNED + "16 laws and a logistic tail": NEVER,
    UNWARNED + "Gompertz's law alone": NEVER,
    UNWARNED + "Gompertz's law alone, with ten more lives at 85 to 100": NEVER,
    BLENDED: HARDLY_EVER,
}


def young(rng):
    spells = book(rng, 6_000, 55, 72)
    results = fitted(spells, "all")
    tables = [built(results), built(results, closing="logistic"), built(fitted(spells, "gompertz"))]
    tables.append(built(fitted(pl.concat([spells, book(rng, 10, 85, 100)]), "gompertz")))
    unwarned = [is_far_out(table, range(55, 101)) and not is_warned(table) for table in tables]
    blended = built(results, closing="standard_table", closing_table="standard")
    return dict(zip(YOUNG, [*unwarned, is_far_out(blended, [65])], strict=True))


AMPLE = {
    "The warning of extrapolation: 16 laws": RARELY,
    "The warning of extrapolation: Gompertz's law alone": RARELY,
    "An annuity at 60 to 85 is 8% out with no warning": HARDLY_EVER,
    "Rates are held as implausible": NEVER,
}


def ample(rng, lives):
    spells = book(rng, lives, 60, 96)
    table, single = built(fitted(spells, "all")), built(fitted(spells, "gompertz"))
    unwarned = is_far_out(table, range(60, 86)) and not is_warned(table)
    return dict(zip(AMPLE, [is_warned(table), is_warned(single), unwarned, is_held(table)], strict=True))


EXPERIMENTS = [
    Experiment("Perks; 6,000 lives entering at 55 to 72", young, YOUNG),
    Experiment("Perks; 6,000 lives entering at 60 to 96", partial(ample, lives=6_000), AMPLE),
]
