"""A fitted GLM's coefficients, relativities and seasons, each with the reason where it has no estimate."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from polars import col
from scipy.special import ndtr

from pipeline.core.arrays import Booleans, Floats
from pipeline.core.formula import INTERCEPT
from pipeline.core.wording import listing
from pipeline.glms.design import Term
from pipeline.glms.fitted import FittedGlm, moved_by
from pipeline.glms.seasons import season_row
from pipeline.glms.variables import Variable
from pipeline.statistics.profile_intervals import Z_95

ALIASED = "aliased: earlier terms account for it, so it is taken as 0"
UNOBSERVED = "no exposure, so it is taken as 0"
BASELINE, _DEATHS = "baseline", "^deaths"
_PER_UNIT = "per unit of"
_MOST_VALUES, _GRID = 150, 21


@dataclass(frozen=True)
class Estimates:
    """`cells` are those fitted, and `deaths` their counts."""

    glm: FittedGlm
    is_aliased: Booleans
    cells: pl.DataFrame
    deaths: Floats
    why_unbounded: str

    def _contrasts(self, rows: Floats) -> pl.DataFrame:
        """The `estimate`, `std_error` and `note` of each row's combination of the coefficients."""
        glm = self.glm
        notes = [self._alias_note(row) for row in rows] if glm.aliased else [None] * len(rows)
        errors = np.full(len(rows), np.nan)
        if glm.covariance is not None:
            errors = np.sqrt(np.maximum(np.einsum("ij,ij->i", rows @ np.array(glm.covariance), rows), 0))
        frame = pl.DataFrame({"estimate": rows @ glm.coefficients, "std_error": errors}, nan_to_null=True)
        is_unbounded = pl.lit(pl.Series(moved_by(rows, glm.unbounded)))
        is_set_to_zero = pl.lit(pl.Series(np.asarray(rows.any(axis=1) & ~rows[:, ~self.is_aliased].any(axis=1))))
        return frame.select(
            pl.when(~is_unbounded & ~is_set_to_zero).then(col("estimate", "std_error")),
            note=pl.when(is_unbounded).then(pl.lit(self.why_unbounded)).otherwise(pl.Series(notes, dtype=pl.String)),
        )

    @cached_property
    def _aliases(self) -> tuple[Booleans, list[str]]:
        """For each aliased column, the columns that it is a combination of, itself among them; and its name."""
        names = [name for name, is_aliased in zip(self.glm.layout.names, self.is_aliased, strict=True) if is_aliased]
        return np.array(self.glm.aliased) != 0, names

    def _alias_note(self, row: Floats) -> str | None:
        involves, names = self._aliases
        touched = np.asarray(involves[:, row != 0].any(axis=1))
        if not touched.any():
            return None
        if not row[~self.is_aliased].any():
            return ALIASED if (involves[touched].sum(axis=1) > 1).any() else UNOBSERVED
        return f"includes the effect of {listing((name for name, hit in zip(names, touched, strict=True) if hit), 3)}"

    @cached_property
    def parameters(self) -> pl.DataFrame:
        layout = self.glm.layout
        frame = self._contrasts(np.eye(layout.width))
        origins = [_origins([layout.variables[name] for name in term]) for term in layout.terms]
        origins = [words for term, words in zip(layout.terms, origins, strict=True) for _ in layout.spans[term]]
        z = (frame["estimate"] / frame["std_error"]).to_numpy()
        return frame.with_columns(
            term=pl.Series(layout.names),
            z_value=pl.Series(z, nan_to_null=True),
            p_value=pl.Series(2 * ndtr(-np.abs(z)), nan_to_null=True),
            note=col("note").fill_null(pl.Series(origins, dtype=pl.String)),
        )

    @cached_property
    def covariance(self) -> pl.DataFrame:
        has_error = self.parameters["std_error"].is_not_null()
        terms, kept = self.parameters.filter(has_error).select("term"), has_error.to_numpy()
        values = np.array(self.glm.covariance)[np.ix_(kept, kept)] if kept.any() else np.empty(0)
        pairs = terms.join(terms.rename({"term": "other_term"}), how="cross", maintain_order="left_right")
        return pairs.with_columns(covariance=values.ravel())

    @cached_property
    def relativities(self) -> pl.DataFrame:
        return pl.concat(map(self._relativities, self.glm.layout.terms), how="diagonal_relaxed")

    def _relativities(self, term: Term) -> pl.DataFrame:
        layout, levels = self.glm.layout, self._levels(term)
        rows = layout.term_rows(term, levels)
        is_baseline = pl.lit(pl.Series(np.asarray(~rows.any(axis=1))))
        texts = [[level_text(value) for value in levels[name]] for name in term]
        numbers = [name for name in term if layout.variables[name].kind != "category"]
        margin = pl.when(~is_baseline).then(Z_95 * col("std_error"))
        return self._contrasts(rows).select(
            term=pl.lit(":".join(term) or INTERCEPT),
            level=pl.Series([":".join(parts) for parts in zip(*texts, strict=True)] or ["all"]),
            value=levels[numbers[-1]].cast(pl.Float64) if numbers else pl.lit(None, pl.Float64),
            deaths=levels[_DEATHS],
            relativity=col("estimate").exp(),
            lower=(col("estimate") - margin).exp(),
            upper=(col("estimate") + margin).exp(),
            note=pl.when(is_baseline).then(pl.lit(BASELINE)).otherwise("note"),
        )

    def _levels(self, term: Term) -> pl.DataFrame:
        """The combinations of the term's variables that were fitted, in order, with their deaths."""
        if not term:
            return pl.DataFrame({_DEATHS: [self.deaths.sum()]})
        shown = [shown_values(self.glm.layout.variables[name], self.cells) for name in term]
        frame = pl.DataFrame([*shown, pl.Series(_DEATHS, self.deaths)])
        # Rounding keeps fractions of deaths the same whatever the order of their sum.
        return frame.group_by(term).agg(col(_DEATHS).sum().round(6)).sort(term)

    @cached_property
    def seasons(self) -> list[dict[str, Any]]:
        return [row for variable in self.glm.variables if variable.kind == "season" for row in self._seasons()]

    def _seasons(self) -> Iterator[dict[str, Any]]:
        """For each combination of the categories that the season interacts with, at the baselines of any numbers."""
        layout, covariance = self.glm.layout, self.glm.covariance
        categories = {variable.name for variable in self.glm.variables if variable.kind == "category"}
        terms = [term for term in layout.terms if set(term) - categories == {"season"}]
        by = tuple(name for name in layout.variables if name != "season" and any(name in term for term in terms))
        months = pl.DataFrame({"season": [1, 4]})
        waves = layout.variables["season"].coded(months["season"])
        for level in self._levels(by).drop(_DEATHS).rows(named=True) if by else [{}]:
            values = months.with_columns(pl.lit(value).alias(name) for name, value in level.items())
            # The term's value in any two months gives its a and b.
            in_months = np.sum([layout.term_rows(term, values) for term in terms], axis=0)
            rows = np.linalg.solve(waves.table[waves.codes], in_months)
            row = {"level": ":".join(f"{name}.{value}" for name, value in level.items()) or "all"}
            if not moved_by(rows, [*self.glm.aliased, *self.glm.unbounded]).any():
                row |= season_row(
                    rows @ self.glm.coefficients, None if covariance is None else rows @ covariance @ rows.T
                )
            yield row


def in_brief(relativities: pl.DataFrame, parameters: pl.DataFrame) -> pl.DataFrame:
    """A GLM's relativities of categories, and then the multiple for each unit of a number that is a straight line."""
    margin = Z_95 * col("std_error")
    slopes = parameters.filter(col("note").str.starts_with(_PER_UNIT)).select(
        "term",
        level=pl.lit("each unit"),
        relativity=col("estimate").exp(),
        lower=(col("estimate") - margin).exp(),
        upper=(col("estimate") + margin).exp(),
    )
    return pl.concat([relativities.filter(col("value").is_null()), slopes], how="diagonal")


def shown_values(variable: Variable, cells: pl.DataFrame) -> pl.Series:
    """Each cell's value as a table shows it, sorting in its order. A number with very many is rounded to a grid."""
    values = (
        cells["year"] if variable.name == "year" and variable.kind != "category" else variable.values(cells)
    ).alias(variable.name)
    if variable.kind == "category":
        return values.cast(pl.Enum(variable.levels), strict=False)
    if variable.observed and values.n_unique() > _MOST_VALUES:
        step = float(f"{(variable.observed[1] - variable.observed[0]) / (_GRID - 1):.1g}")
        return ((values / step).round() * step + 0.0).round_sig_figs(12)
    return values


def level_text(value: object) -> str:
    """A number without a needless decimal point."""
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def _origins(variables: list[Variable]) -> str | None:
    """What the numbers of a term count from."""
    words = [f"{_PER_UNIT} {v.name}, from {v.origin:.12g}" for v in variables if v.kind == "number"]
    words += [
        f"the curve at this {v.name} less that at {v.baseline_knot:.12g}" for v in variables if v.kind == "spline"
    ]
    return "; ".join(words) or None
