"""A fit's hazards for a group of lives, comparable with that group's crude rates and Kaplan-Meier curve.

A fit has a hazard for each risk cell. A group's is their mean, weighted at each age by the group's own exposure,
over the same year of age as the crude rate.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import ArrayLike
from polars import col

from pipeline.core.arrays import Floats, Integers, split
from pipeline.core.formula import parse_formula, variables_of
from pipeline.estimates.kaplan_meier import THIN_RISK_SET
from pipeline.exposure.bases import opening_age
from pipeline.report.results import Levels, Results, totals
from pipeline.settings.study import Study

_KEY, _PLACE = "^key", "^place"


class FittedHazards:
    """Hazards by the study's whole ages, for every fit that the report offers."""

    def __init__(self, results: Results) -> None:
        self._results = results
        self._exposure = results.by_single_age.select(
            "age", "year", "sex", *results.study["factors"], "deaths", "central_exposure"
        )
        self._years = self._exposure["central_exposure"].to_numpy()
        first, last = self._exposure.select(first=pl.min("age"), last=pl.max("age")).row(0)
        self.ages = np.arange(first, last + 1)
        study = Study.model_construct(**results.study)
        opening = _opening(study, results.rows("model_fits"))
        self.opening, self._is_aligned = opening or 0.0, opening is not None
        """The exact age at which the study's year of age x starts, less x; and whether there is any one such age."""
        self._known: dict[tuple[tuple[str, Any], ...], dict[int, Floats]] = {}

    def of(self, levels: Levels) -> dict[int, Floats]:
        """For each fit that can be compared, by its place: the hazard at each of `ages`, NaN where it has none."""
        if (name := tuple(levels.items())) not in self._known:
            found: dict[int, Floats] = {}
            rows = self._rows(levels) if self._models else slice(0)
            years = self._years[rows]
            for keys, key_ages, hazards in self._models:
                weights = np.bincount(keys[rows], years, key_ages.size)
                used = weights > 0
                at, weights = key_ages[used], weights[used]
                found |= {place: self._mean(at, weights * rates[used], weights) for place, rates in hazards.items()}
            found |= {} if levels else self._from_residuals()
            self._known[name] = {place: rates for place, rates in sorted(found.items()) if np.isfinite(rates).any()}
        return self._known[name]

    def survival(self, levels: Levels, curve: pl.DataFrame) -> dict[int, tuple[Floats, Floats]]:
        """Exact ages and fitted survival, setting out from the curve at its first death with an ample risk set."""
        ample = curve.filter(col("at_risk") >= THIN_RISK_SET)
        if ample.height < 2:
            return {}
        start, height, stop = ample["age"][0], ample["survival"][0], curve["age"][-1]
        edges = np.append(self.ages, self.ages[-1] + 1) + self.opening
        ages = np.concatenate([[start], edges[(edges > start) & (edges < stop)], [stop]])
        year = np.clip(np.searchsorted(edges, ages[:-1], "right") - 1, 0, self.ages.size - 1)
        observed = np.isin(self.ages[year], self._results.experience(levels, "age")["age"].to_numpy())
        return {
            place: (ages, height * np.exp(-np.append(0, np.cumsum(np.where(observed, rates[year], 0) * np.diff(ages)))))
            for place, rates in self.of(levels).items()
        }

    def _rows(self, levels: Levels) -> Integers | slice:
        if not levels:
            return slice(None)
        is_in_group = pl.all_horizontal(col(name).eq_missing(level) for name, level in levels.items())
        return self._exposure.select(is_in_group.arg_true()).to_series().to_numpy().astype(np.int64)

    def _mean(self, ages: Integers, expected: Floats, exposure: ArrayLike) -> Floats:
        sums = [np.bincount(ages - self.ages[0], values, self.ages.size) for values in (expected, exposure)]
        with np.errstate(all="ignore"):
            return np.asarray(sums[0] / sums[1])

    @cached_property
    def _whole_models(self) -> list[tuple[dict[str, Any], dict[str, int]]]:
        """The settings of each model of the study's own decrement by age, and the places of its laws."""
        fits = self._results.fits
        models = [model for model in self._results.settings["models"] if model["axis"] == "age"]
        placed = [(m, {fit.law: n for n, fit in enumerate(fits) if fit.model == m["name"]}) for m in models]
        return [(model, places) for model, places in placed if places]

    def _from_residuals(self) -> dict[int, Floats]:
        """All lives' expected deaths are stored by age last birthday, exactly and whatever the formula."""
        is_last_birthday = self._results.study["age_basis"] == "last" and self._is_aligned and not self.opening
        if not is_last_birthday or not self._whole_models or self._results.has_bands:
            return {}
        by_age = split(self._results.table("model_residuals").filter(dimension="age"), ["model", "law"])
        exposure, found = np.bincount(self._exposure["age"].to_numpy() - self.ages[0], self._years), {}
        for model, places in self._whole_models:
            for law, place in places.items():
                if (rows := by_age.get((model["name"], law))) is None:
                    continue
                expected = dict(zip(rows["level"], rows["expected_deaths"], strict=True))
                found[place] = self._mean(self.ages, np.array([expected.get(str(x), 0) for x in self.ages]), exposure)
        return found

    @cached_property
    def _models(self) -> list[tuple[Integers, Integers, dict[int, Floats]]]:
        """For each model whose variables the exposure has: each cell's key, and each key's age and hazards."""
        models, known = [], {"sex", "year", *self._results.study["factors"]}
        for model, places in self._whole_models if self._is_aligned else ():
            variables = variables_of(parse_formula(model["formula"]))
            if known.issuperset(variables):
                models.append(self._keyed(model, variables, places))
        return models

    def _keyed(
        self, model: Mapping[str, Any], variables: list[str], places: Mapping[str, int]
    ) -> tuple[Integers, Integers, dict[int, Floats]]:
        on = [*variables, "age"]
        keys = self._exposure.group_by(on).agg(pl.sum("deaths")).sort(on).with_row_index(_KEY)
        cells = self._exposure.select(on).join(keys.drop("deaths"), on, nulls_equal=True, maintain_order="left")
        # A year that starts on a birthday has its own q. One that straddles a birthday has the force on that day.
        force = col("hazard") if self.opening % 1 else -(-col("qx")).log1p()
        numbers = [col(name).cast(pl.Float64) for name in model["numeric"]]
        rates = self._results.table("fitted_rates").filter(col("law").is_in(list(places)), model=model["name"])
        rates = rates.select(
            *variables,
            col("law").replace_strict(places, return_dtype=pl.Int64).alias(_PLACE),
            age=col("age") - int(np.ceil(self.opening)),
            hazard=force,
        ).with_columns(numbers)
        matched = rates.join(keys.with_columns(numbers), on, nulls_equal=True)
        # A level with no deaths has no stored rates, as its fitted hazard is zero.
        categories = [name for name in variables if name != "year" and name not in model["numeric"]]
        deathless = keys.select(
            pl.any_horizontal(col("deaths") < 0, *(pl.sum("deaths").over(n) == 0 for n in categories))
        )
        hazards = {place: np.where(deathless.to_series().to_numpy(), 0.0, np.nan) for place in places.values()}
        for (place,), rows in split(matched, [_PLACE]).items():
            hazards[place][rows[_KEY].to_numpy()] = rows["hazard"].to_numpy()
        return cells[_KEY].to_numpy(), keys["age"].to_numpy(), hazards


def _opening(study: Study, fits: list[dict[str, Any]]) -> float | None:
    if fits and "opening_age" in fits[0]:
        stored: float | None = fits[0]["opening_age"]
        return stored
    # Older versions do not say whether they had issue ages, which they fitted as exact on every insuring basis.
    return None if study.age_basis == "insuring" and study.resolved_issue_age_basis != "nearest" else opening_age(study)


def fitted_by_duration(results: Results) -> dict[int, Floats]:
    """For each fit by duration, by its place: all lives' expected deaths over their exposure in each policy year.

    A fit counts years from first entry, which need not be policy years. They are taken to be so only if both put
    the same number of deaths in every year.
    """
    crude, found = results.experience({}, "duration"), {}
    for place, fit in enumerate(results.fits):
        model = results.model_of(fit.model)
        if model["axis"] != "duration" or model["name"] != fit.model:
            continue
        rows = results.table("model_residuals").filter(model=fit.model, law=fit.law, dimension="duration")
        year = col("level").cast(pl.Int64) + 1
        if years := results.study["select_years"]:
            year = year.clip(upper_bound=years + 1)
        sums = totals(rows.with_columns(duration=year), ["duration"])
        if sums["duration", "deaths"].rows() == crude["duration", "deaths"].rows():
            found[place] = (sums["expected_deaths"] / crude["central_exposure"]).to_numpy()
    return found
