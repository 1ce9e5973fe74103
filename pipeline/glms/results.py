"""One GLM fitted to a frame of cells, and the tables that a study stores of it."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from pipeline.core.arrays import Booleans
from pipeline.exposure.sums import HELD_OUT
from pipeline.glms import warnings
from pipeline.glms.comparison import compare
from pipeline.glms.design import Design
from pipeline.glms.fit import Fit
from pipeline.glms.fitted import FittedGlm
from pipeline.glms.identification import NEGLIGIBLE, FitError
from pipeline.glms.observations import observations_of
from pipeline.settings.glms import Glm
from pipeline.tables import glms as tables
from pipeline.tables.base import Table, conform, stack

TABLES: dict[str, type[Table]] = {
    "fit": tables.GlmFits,
    "parameters": tables.GlmParameters,
    "covariance": tables.GlmCovariance,
    "relativities": tables.GlmRelativities,
    "deviance": tables.GlmDeviance,
    "seasons": tables.GlmSeasons,
    "actual_expected": tables.GlmActualExpected,
}
"""The table that each property of `GlmResults` gives."""


class GlmResults:
    """A GLM's tables, as Polars frames. Each is worked out when it is first asked for."""

    def __init__(self, glm: Glm, cells: pl.DataFrame, factors: Sequence[str], *, is_binomial: bool = False) -> None:
        """`cells` have the figures of `actual_expected`, the formula's variables, and perhaps `HELD_OUT`."""
        self._settings, self._factors, self._is_binomial = glm, factors, is_binomial
        observations = observations_of(cells, by_amounts=glm.weighting == "amounts", is_binomial=is_binomial)
        is_usable = observations.base > 0
        self._remarks = warnings.unexpected_deaths(observations[~is_usable])
        is_held = cells[HELD_OUT].to_numpy().astype(bool) if HELD_OUT in cells.columns else np.zeros_like(is_usable)
        if glm.held_out_years:
            is_held = is_held | cells["year"].is_in(glm.held_out_years).to_numpy()
        self._fitted, self._held = (
            (cells if kept.all() else cells.filter(kept), observations[kept])
            for kept in (is_usable & ~is_held, is_usable & is_held)
        )
        self._fit, self._reason = None, None
        try:
            self._fit = Fit(glm, *self._fitted)
        except FitError as error:
            self._reason = str(error)

    @property
    def fitted(self) -> FittedGlm | None:
        """None if the fit failed."""
        return self._fit.glm if self._fit else None

    def _table(self, name: str, rows: pl.DataFrame | list[dict[str, Any]] | None) -> pl.DataFrame:
        frames = [pl.DataFrame([row]) for row in rows] if isinstance(rows, list) else [] if rows is None else [rows]
        return conform(TABLES[name], stack(TABLES[name], frames).with_columns(model=pl.lit(self._settings.name)))

    @cached_property
    def fit(self) -> pl.DataFrame:
        """The `glm_fits` table."""
        glm, observations = self._settings, self._fitted[1]
        row: dict[str, Any] = {
            **{"basis": glm.expected, "formula": glm.formula, "weighting": glm.weighting, "reason": self._reason},
            "family": "binomial" if self._is_binomial else "poisson",
            "status": "converged" if self._fit else "failed",
            "cells": observations.deaths.size,
            "deaths": round(float(observations.deaths.sum()), 6),
        }
        if fit := self._fit:
            parameters, deviance = int(fit.solution.in_all_cells.kept.sum()), fit.solution.deviance
            row |= {"parameters": parameters, "deviance": deviance}
            row |= dict(zip(("dispersion", "dispersion_p_value"), fit.dispersion or (), strict=False))
            row["null_deviance"] = fit.solve(fit.layout.columns_of([()])).deviance
            if glm.weighting == "lives" and np.allclose(observations.ratio, 1):
                row["aic"] = deviance - observations.deviance(np.zeros(row["cells"])) + 2 * parameters
        return self._table("fit", [row])

    @cached_property
    def parameters(self) -> pl.DataFrame:
        """The `glm_parameters` table."""
        return self._table("parameters", self._fit.estimates.parameters if self._fit else None)

    @cached_property
    def covariance(self) -> pl.DataFrame:
        """The `glm_covariance` table."""
        return self._table("covariance", self._fit.estimates.covariance if self._fit else None)

    @cached_property
    def relativities(self) -> pl.DataFrame:
        """The `glm_relativities` table."""
        return self._table("relativities", self._fit.estimates.relativities if self._fit else None)

    @cached_property
    def seasons(self) -> pl.DataFrame:
        """The `glm_seasons` table."""
        return self._table("seasons", self._fit.estimates.seasons if self._fit else None)

    @cached_property
    def deviance(self) -> pl.DataFrame:
        """The `glm_deviance` table."""
        return self._table("deviance", self._fit.deviance_rows() if self._fit else None)

    @cached_property
    def _held_design(self) -> tuple[Design, Booleans] | None:
        """The design of the cells held out, and whether the fit gives each a rate."""
        if not self._fit or self._held[0].is_empty():
            return None
        design = self._fit.layout.design(self._held[0])
        moves = np.abs(design.times(self._fit.solution.in_fitted_cells.null)) > NEGLIGIBLE
        return design, design.known & ~moves.any(axis=1)

    @cached_property
    def actual_expected(self) -> pl.DataFrame:
        """The `glm_actual_expected` table."""
        if not (fit := self._fit):
            return self._table("actual_expected", None)
        samples = {False: (*self._fitted, fit.design, ~fit.solution.separated)}
        samples |= {True: (*self._held, *self._held_design)} if self._held_design else {}
        frames = [
            compare(
                fit.glm, cells.filter(kept), design[kept], observed[kept], self._factors, fit.scale, is_held_out=held
            )
            for held, (cells, observed, design, kept) in samples.items()
            if kept.any()
        ]
        return self._table("actual_expected", pl.concat(frames))

    @cached_property
    def warnings(self) -> list[str]:
        """A failed fit, levels with no deaths, aliased terms, overdispersion and deaths left out, in words."""
        glm, found = self._settings, list(self._remarks)
        if not (fit := self._fit):
            found.append(f"it could not be fitted, as {self._reason}.")
        else:
            found += [
                *fit.warnings,
                *warnings.of_estimates(fit.estimates),
                *warnings.of_variance(glm, fit.observations, fit.dispersion),
            ]
            unrated = self._held[1][~self._held_design[1]] if self._held_design else None
            found += warnings.of_held_out(glm, self._held[0], unrated)
        return [f"GLM {glm.name}: {text}" for text in found]
