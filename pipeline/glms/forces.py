"""The force of a study's fitted GLM in any cells, for the steps that follow the fit."""

from dataclasses import replace

import numpy as np
import polars as pl

from pipeline.core.errors import InputError
from pipeline.expected.basis import bases_of
from pipeline.expected.schemas import KEYS
from pipeline.expected.stage import with_rates
from pipeline.glms.fitted import FittedGlm, Logarithms
from pipeline.store.records import Record
from pipeline.store.work import Work


class FittedGlms(Record):
    """What the step leaves. A GLM whose fit failed is not here."""

    by_name: dict[str, FittedGlm]


def fitted_glm(work: Work, name: str) -> FittedGlm | None:
    """One of the settings' GLMs, unless its fit failed."""
    return work.get(FittedGlms).by_name.get(name)


def log_forces(work: Work, glm: FittedGlm, cells: pl.DataFrame) -> Logarithms:
    """The constant force through each cell's year of age, so that q = 1 - exp(-force). It is infinite where q is 1.

    `cells` have `age`, the basis's `by`, and `glm.needs`. A select basis gives its ultimate rate where `duration` and
    `issue_age` are absent or null, and one that varies by year needs `year`.
    """
    name = next(settings.expected for settings in work.settings.glms if settings.name == glm.name)
    basis = next((basis for basis in bases_of(work) if basis.settings.name == name), None)
    if basis is None:
        raise InputError(
            f"GLM {glm.name} adjusts the expected deaths in a file of cells, which give no rates outside those cells. "
            "Fit it on a table under [[expected]]."
        )
    keyed = cells.with_columns(pl.lit(None, pl.Int64).alias(key) for key in KEYS if key not in cells.columns)
    with np.errstate(divide="ignore"):
        of_basis = np.log(-np.log1p(-with_rates(keyed, basis)["expected_qx"].to_numpy()))
    relativities = glm.log_relativities(cells)
    return replace(relativities, estimate=of_basis + relativities.estimate)
