"""Estimates for single ages, from cells in bands of five years."""

from functools import partial

import numpy as np
import polars as pl
from scipy import integrate

from pipeline.estimates.graduated import graduate_group
from pipeline.settings.estimates import Graduation
from tests.calibration.harness import COVERS, FALSE_ALARMS, Experiment
from tests.calibration.rates import TESTS, covered, cumulative, true_q

FIRST_AGES = np.arange(55, 105, 5)
AGES = (55, 72, 104)


def survival(age):
    return np.exp(cumulative(FIRST_AGES[0]) - cumulative(age))


DYING = survival(FIRST_AGES) - survival(FIRST_AGES + 5)
LIVED = np.array([integrate.quad(survival, age, age + 5)[0] for age in FIRST_AGES])


def bands(random, years):
    """A stationary population from 55 to 104, whose deaths and exposure are integrated from the law."""
    lives = years / LIVED.sum()
    cells = {"age": FIRST_AGES, "deaths": random.poisson(lives * DYING), "central_exposure": lives * LIVED}
    _, rates, *tests = graduate_group(pl.DataFrame(cells).with_columns(age_width=5), Graduation(name="-")).frames
    found = {}
    for name, chosen in {"Graduated q": rates, **{f"Graduated q at {x}": rates.filter(age=x) for x in AGES}}.items():
        found[name] = covered(chosen, true_q(chosen["age"].to_numpy()), "qx_lower", "qx_upper")
    p_values = dict(tests[0]["test", "p_value"].rows()) if tests else {}
    return found | {f"Test `{name}`": name in p_values and p_values[name] < 0.05 for name in TESTS}


_ROWS = dict.fromkeys(["Graduated q", *(f"Graduated q at {age}" for age in AGES)], COVERS)
_ROWS |= {f"Test `{name}`": FALSE_ALARMS for name in TESTS}

EXPERIMENTS = [
    Experiment(f"Perks in bands of five, {years:,} years", partial(bands, years=years), _ROWS)
    for years in (10_000, 1_000_000)
]
