"""The force of a study's fitted GLM in any cells, for the steps that follow the fit."""

from dataclasses import replace

import numpy as np
import polars as pl

from pipeline.core.arrays import Floats
from pipeline.core.errors import InputError
from pipeline.expected.basis import Basis, bases_of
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


def basis_named(work: Work, name: str, user: str) -> Basis:
    """The standard tables of a basis, from which `user` needs rates outside the cells observed."""
    if (basis := next((basis for basis in bases_of(work) if basis.settings.name == name), None)) is None:
        raise InputError(
            f"{user} adjusts the expected deaths in a file of cells, which give no rates outside those cells. "
            "Fit it on a table under [[expected]]."
        )
    return basis


def log_forces_of_basis(basis: Basis, cells: pl.DataFrame) -> Floats:
    """Infinite where q is 1, and NaN where there is no rate."""
    keyed = cells.with_columns(pl.lit(None, pl.Int64).alias(key) for key in KEYS if key not in cells.columns)
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(-np.log1p(-with_rates(keyed, basis)["expected_qx"].to_numpy())))


def log_forces(work: Work, glm: FittedGlm, cells: pl.DataFrame) -> Logarithms:
    """The constant force through each cell's year of age, so that q = 1 - exp(-force). It is infinite where q is 1.

    `cells` have `age`, the basis's `by`, and `glm.needs`. A select basis gives its ultimate rate where `duration` and
    `issue_age` are absent or null, and one that varies by year needs `year`. Beyond the policy years and issue ages
    that were fitted, the relativities of the nearest hold.
    """
    name = next(settings.expected for settings in work.settings.glms if settings.name == glm.name)
    of_basis = log_forces_of_basis(basis_named(work, name, f"GLM {glm.name}"), cells)
    ranges = {each.name: each.observed for each in glm.variables if each.name in ("duration", "issue_age")}
    held = cells.with_columns(
        pl.col(key).clip(int(ends[0]), int(ends[1])) for key, ends in ranges.items() if ends and key in cells.columns
    )
    found = glm.log_relativities(held)
    is_held = held["issue_age"].ne_missing(cells["issue_age"]).to_numpy() if "issue_age" in ranges else False
    return replace(found, estimate=of_basis + found.estimate, extrapolated=found.extrapolated | is_held)
