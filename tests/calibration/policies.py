"""Models whose rows are not independent lives: deaths by policy, several decrements, and bands of ages."""

from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from pipeline import api
from pipeline.estimates.graduated import graduate_group
from pipeline.fitting.data.frames import experience_of
from pipeline.fitting.outputs.life_rates import life_rates
from pipeline.fitting.outputs.tables import ModelResults
from pipeline.life_tables.building import build_life_table
from pipeline.life_tables.sources import model_source
from pipeline.settings.estimates import Graduation, LifeTable
from pipeline.settings.models import Model
from tests.calibration.harness import COVERS, FALSE_ALARMS, Band, Experiment
from tests.calibration.rates import covered
from tests.support import holders
from tests.support.watched import PERKS, watched

LAPSE, YEARS = 0.05, np.arange(80)
CENTRAL = Band(0.86, 0.94)
"""From the 5% to the 95% point."""
COLUMNS = {"entry": "entry_age", "exit": "exit_age", "died": "died", "life": "life_id", "amount": None}


def life_values(results, **keys):
    """The yearly values at 70, at 4%."""
    settings = LifeTable(name="t", model=results.model.name, interest=0.04, ages=[70, 120], reserve_years=[], **keys)
    source = model_source(*life_rates(results, settings), results.model, settings, "death", None)
    return build_life_table(source, settings).values[0].filter(age=70, timing="annual")


def is_within_errors(row, truth):
    return abs(row["estimate"].item() - truth) <= 1.96 * row["std_error"].item()


def fires(tests, **where):
    return tests.filter(**where)["p_value"].item() < 0.05


def three_policies(random, lives):
    """Each lapses on its own, and a death ends those left. Spells are cut where their number changes, as a study's."""
    entry = random.uniform(65, 90, lives)
    years = holders.lifetimes(random, entry)
    end, lapses = np.minimum(years, 5), np.sort(random.exponential(1 / LAPSE, (3, lives)), axis=0)
    spells = []
    for gone, (start, lapse) in enumerate(zip([np.zeros(lives), *lapses], lapses, strict=False)):
        stretch = {"life_id": np.arange(lives), "entry_age": entry + start, "exit_age": entry + np.minimum(lapse, end)}
        for policy in range(3 - gone):
            cause = np.where(lapse < end, "" if policy else "lapse", np.where(years < 5, "death", ""))
            rows = pl.DataFrame(stretch | {"cause": cause, "died": cause != "", "life_policies": 3 - gone})
            spells.append(rows.filter(start < end))
    return pl.concat(spells)


def decrements(lives, random):
    experience = experience_of(three_policies(random, lives), [], **COLUMNS, cause="cause")
    model = Model(name="m", laws="gompertz", formula="Age", decrements=["death", "lapse"], rate_ages=[80, 81])
    results = ModelResults(replace(experience, shared_causes=[0]), model)
    found, rates, values = {}, results.rates.filter(age=80), life_values(results)
    dying = holders.integrated(80, 81)
    for name, slope, force in (("death", holders.SLOPE, dying), ("lapse", 0, LAPSE)):
        age = results.parameters.filter(model=f"m: {name}", term="Age")
        found[f"`Age` of {name}"] = covered(age, slope)
        found[f"`Age` of {name} ± 1.96 standard errors"] = is_within_errors(age, slope)
        found[f"q of {name} at 80"] = covered(rates.filter(model=f"m: {name}"), -np.expm1(-force), *_ends("qx"))
        found[f"χ² of {name}"] = fires(results.tests, model=f"m: {name}", test="chi_square")
    return found | {
        "q of both at 80": covered(rates.filter(model="m"), -np.expm1(-dying - LAPSE), *_ends("qx")),
        "Annuity at 70": covered(values, in_force(YEARS) @ 1.04**-YEARS, *_ends("annuity")),
        "Assurance on death at 70": covered(values, assurance_on_death("annual"), *_ends("assurance")),
    }


def in_force(years):
    return np.exp(-holders.integrated(70, 70 + years) - LAPSE * years)


def assurance_on_death(timing):
    """At 70 and 4%, on a policy that may lapse."""
    years = np.arange(0.005, 60, 0.01)
    return (
        in_force(years) * holders.hazard(70 + years) @ 1.04 ** -(np.ceil(years) if timing == "annual" else years) / 100
    )


def _ends(figure):
    return f"{figure}_lower", f"{figure}_upper"


def deaths_by_policy(lives, random):
    people = watched(PERKS, lives, (65, 95), random).with_columns(
        life_id=np.arange(lives), life_policies=random.choice([1, 1, 1, 2, 6], lives)
    )
    spells = people[np.repeat(np.arange(lives), people["life_policies"])]
    fitted = api.fit_laws(spells, laws=["perks", "beard"], selected="perks", rate_ages=[80, 81])
    age, rate = fitted.parameters.filter(law="perks", term="Age"), fitted.rates.filter(law="perks", age=80)
    values = life_values(fitted._results, closing="logistic", closing_age=90)
    entry, exit = spells["entry_age"].to_numpy(), spells["exit_age"].to_numpy()
    true_deaths, fitted_deaths = (
        law.integrated_hazard(entry, exit - entry).sum() for law in (PERKS, fitted.lifetime())
    )
    ages, times = np.arange(70.0, 101), np.arange(0.05, 50, 0.1)
    annuities = (PERKS.survival(ages[:, None], times) * (ages[:, None] + times < 120)) @ 1.04**-times / 10
    liability = np.interp(exit[~spells["died"].to_numpy()], ages, annuities).sum()
    points, seed = ("percentile_5", "percentile_95"), int(random.integers(2**31))
    return {
        "`Age`": covered(age, PERKS.parameters["Age"]),
        "`Age` ± 1.96 standard errors": is_within_errors(age, PERKS.parameters["Age"]),
        "q at 80": covered(rate, PERKS.q(80), *_ends("qx")),
        "Annuity at 70, with a logistic tail from 90": covered(
            values, PERKS.survival(70, YEARS) @ 1.04**-YEARS, *_ends("annuity")
        ),
        "χ²": fires(fitted.tests, law="perks", test="chi_square"),
        "Likelihood ratio, Perks in Beard": fires(fitted.tests, law="beard", against="perks"),
        "Mis-estimation, 5% to 95%": covered(fitted.misestimation(interest=0.04)[0], liability, *points),
        "Bootstrap of actual over fitted, 5% to 95%": covered(
            fitted.bootstrap(simulations=200, seed=seed), true_deaths / fitted_deaths, *points
        ),
    }


def bands(years, random):
    """A stationary population from 60 to 99."""
    ages, within = np.arange(60, 100), np.arange(0.05, 1, 0.1)
    lived = PERKS.survival(60, ages[:, None] - 60 + within).mean(axis=1)
    by_band = np.array([lived, PERKS.survival(60, ages - 60) * PERKS.q(ages)]).reshape(2, -1, 5).sum(axis=2)
    exposure, expected = by_band * years / lived.sum()
    cells = pl.DataFrame({"age": ages[::5], "deaths": random.poisson(expected), "central_exposure": exposure})
    graduated = graduate_group(cells.with_columns(age_width=5), Graduation(name="-")).frames[1]
    fitted = api.fit_rates(cells, laws="perks", deaths="deaths", exposure="central_exposure", age_width=5)
    age = fitted.parameters.filter(term="Age")
    return {
        "Graduated q": covered(graduated, PERKS.q(ages), *_ends("qx")),
        "Graduated q at 99": covered(graduated.tail(1), PERKS.q(99), *_ends("qx")),
        "`fit-rates`: `Age`": covered(age, PERKS.parameters["Age"]),
        "`fit-rates`: q": covered(fitted.rates, PERKS.q(fitted.rates["age"].to_numpy()), *_ends("qx")),
    }


_DECREMENT_ROWS = {
    row.format(name): FALSE_ALARMS if row.startswith("χ²") else COVERS
    for name in ("death", "lapse")
    for row in ("`Age` of {}", "`Age` of {} ± 1.96 standard errors", "q of {} at 80", "χ² of {}")
} | dict.fromkeys(["q of both at 80", "Annuity at 70", "Assurance on death at 70"], COVERS)
_POLICY_ROWS = {
    **dict.fromkeys(
        ["`Age`", "`Age` ± 1.96 standard errors", "q at 80", "Annuity at 70, with a logistic tail from 90"], COVERS
    ),
    **dict.fromkeys(["χ²", "Likelihood ratio, Perks in Beard"], FALSE_ALARMS),
    **dict.fromkeys(["Mis-estimation, 5% to 95%", "Bootstrap of actual over fitted, 5% to 95%"], CENTRAL),
}
_BAND_ROWS = dict.fromkeys(["Graduated q", "Graduated q at 99", "`fit-rates`: `Age`", "`fit-rates`: q"], COVERS)

EXPERIMENTS = [
    *(
        Experiment(f"Deaths and lapses; {lives:,} lives with 3 policies", partial(decrements, lives), _DECREMENT_ROWS)
        for lives in (400, 10_000)
    ),
    *(
        Experiment(f"Perks; {lives:,} lives with 1 to 6 policies", partial(deaths_by_policy, lives), _POLICY_ROWS)
        for lives in (600, 10_000)
    ),
    *(
        Experiment(f"Perks; {years:,} years in five-year bands", partial(bands, years), _BAND_ROWS)
        for years in (5_000, 1_000_000)
    ),
]
