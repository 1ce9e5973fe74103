"""Whether the warning of extrapolation comes when an annuity is far out, and stays away from ample books."""

import numpy as np
import polars as pl

from pipeline.estimates.graduated import graduate_group
from pipeline.estimates.plausibility import implausible_rates
from pipeline.expected.basis import Basis
from pipeline.expected.standard import StandardTable, rate_rows
from pipeline.fitting.data.frames import experience_of
from pipeline.fitting.outputs.life_rates import life_rates
from pipeline.fitting.outputs.tables import ModelResults
from pipeline.life_tables.building import build_life_table
from pipeline.life_tables.sources import Source, model_source, with_support
from pipeline.settings.estimates import Graduation, LifeTable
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


def graduated(spells):
    ages = np.arange(int(spells["entry_age"].min()), int(np.ceil(spells["exit_age"].max())))
    entry, exit = (spells[name].to_numpy() for name in ("entry_age", "exit_age"))
    exposure = np.maximum(np.minimum(exit, ages[:, None] + 1) - np.maximum(entry, ages[:, None]), 0).sum(axis=1)
    deaths = np.bincount(np.ceil(exit).astype(int) - 1 - ages[0], spells["died"].to_numpy()).astype(int)
    cube = pl.DataFrame({"age": ages, "deaths": deaths, "central_exposure": exposure})
    rates = graduate_group(cube, Graduation(name="g")).frames[1].drop("hazard")
    settings = LifeTable(name="t", graduation="g", interest=INTEREST, reserve_years=[])
    return build_life_table(Source(with_support(rates), [], "graduation", None), settings)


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
    UNWARNED + "a graduation": NEVER,
    BLENDED: HARDLY_EVER,
}


def young(rng):
    spells = book(rng, 6_000, 55, 72)
    results = fitted(spells, "all")
    tables = [built(results), built(results, closing="logistic"), built(fitted(spells, "gompertz"))]
    tables.append(built(fitted(pl.concat([spells, book(rng, 10, 85, 100)]), "gompertz")))
    tables.append(graduated(spells))
    unwarned = [is_far_out(table, range(55, 101)) and not is_warned(table) for table in tables]
    blended = built(results, closing="standard_table", closing_table="standard")
    return dict(zip(YOUNG, [*unwarned, is_far_out(blended, [65])], strict=True))


AMPLE = {
    "The warning of extrapolation: 16 laws": RARELY,
    "The warning of extrapolation: Gompertz's law alone": RARELY,
    "The warning of extrapolation: a graduation": RARELY,
    "An annuity at 60 to 85 is 8% out with no warning": HARDLY_EVER,
    "Rates are held as implausible": NEVER,
}


def ample(rng):
    spells = book(rng, 6_000, 60, 96)
    table, single = built(fitted(spells, "all")), built(fitted(spells, "gompertz"))
    unwarned = is_far_out(table, range(60, 86)) and not is_warned(table)
    warned = map(is_warned, (table, single, graduated(spells)))
    return dict(zip(AMPLE, [*warned, unwarned, is_held(table)], strict=True))


BORDERLINE = "An annuity at 55 to 80 is 8% out with no warning: 16 laws"


def borderline(rng):
    """A book whose data end where the warning comes in some books and not in others."""
    table = built(fitted(book(rng, 3_000, 55, 88), "all"))
    return {BORDERLINE: is_far_out(table, range(55, 81)) and not is_warned(table)}


EXPERIMENTS = [
    Experiment("Perks; 6,000 lives entering at 55 to 72", young, YOUNG),
    Experiment("Perks; 3,000 lives entering at 55 to 88", borderline, {BORDERLINE: HARDLY_EVER}),
    Experiment("Perks; 6,000 lives entering at 60 to 96", ample, AMPLE),
]
