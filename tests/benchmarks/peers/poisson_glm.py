"""One Poisson GLM with its standard errors, from a frame of text. The arguments are a library and a Parquet file."""

import sys

import numpy as np
import pandas as pd
from timing import timed

library, cells = sys.argv[1], pd.read_parquet(sys.argv[2])
factors = [name for name in cells.columns if "deaths" not in name]
deaths, offset = cells["deaths"].to_numpy(float), np.log(cells["expected_deaths"].to_numpy())

if library == "glum":
    from glum import GeneralizedLinearRegressor

    def fit():
        levels = cells[factors].astype("category")
        model = GeneralizedLinearRegressor(family="poisson", alpha=0, drop_first=True, robust=False)
        model.fit(levels, deaths, offset=offset)
        errors = model.std_errors(levels, deaths, offset=offset, dispersion=1, expected_information=True)
        return [model.intercept_, *model.coef_], errors
else:
    from statsmodels.genmod.families import Poisson
    from statsmodels.genmod.generalized_linear_model import GLM

    def fit():
        matrix = np.column_stack([np.ones(len(cells)), pd.get_dummies(cells[factors], drop_first=True)])
        model = GLM(deaths, matrix, Poisson(), offset=offset).fit()
        return model.params, model.bse


timed(fit, lambda found: [list(map(float, figures)) for figures in found])
