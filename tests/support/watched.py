"""Books of lives watched for five years, whose laws are hard to tell apart."""

import numpy as np
import polars as pl

from pipeline import api

PERKS = api.lifetime("perks", {"Intercept": -11.9689, "Age": 0.11464})
BEARD = api.lifetime("beard", {"Intercept": -11.5, "Age": 0.112, "Beard": 0.3})


def watched(law, lives, entry_ages, seed):
    """One spell a life. `seed` may be a generator."""
    random = np.random.default_rng(seed)
    entry = random.uniform(*entry_ages, lives)
    years = law.simulate(entry, seed=random)
    return pl.DataFrame({"entry_age": entry, "exit_age": entry + np.minimum(years, 5), "died": years <= 5})
