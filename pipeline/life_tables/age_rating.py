"""A standard table at the age rating that matches the experience."""

import numpy as np
import polars as pl

from pipeline.core.arrays import Floats
from pipeline.core.errors import InputError
from pipeline.expected.age_rated import AGE_RATING
from pipeline.expected.basis import Basis
from pipeline.settings.estimates import LifeTable
from pipeline.store.work import Work


def matched_rates(
    work: Work, settings: LifeTable, basis: Basis, key: str, cells: pl.DataFrame
) -> tuple[dict[str, Floats], list[str]]:
    """One level's `qx`, `qx_lower` and `qx_upper`, from its rating and the ends of that interval; and the warnings."""
    from pipeline.expected.age_ratings import MatchingRatings  # SciPy's root finders are slow to import.

    found = work.get(MatchingRatings).by_basis[basis.settings.name].get(key, {})
    suffix = "_amount" if settings.weighting == "amounts" else ""
    if found and f"age_rating{suffix}" not in found:
        raise InputError(f"Life table {settings.name} is weighted by amounts, and the extracts have none. Map them.")
    years = [found.get(name + suffix) for name in ("age_rating", "lower", "upper")]
    rates = rates_at_ratings(basis, key, cells, years, ultimate=settings.issue_age is None)
    if years[0] is None:
        return rates, [f"leaves out '{key}', which no age rating matches. Use adjustment = \"credibility\"."]
    return rates, held_ages(basis, key, cells.with_columns(pl.lit(years[0]).alias(AGE_RATING)), settings)


def rates_at_ratings(
    basis: Basis, key: str, cells: pl.DataFrame, years: list[float | None], *, ultimate: bool
) -> dict[str, Floats]:
    """`qx`, `qx_lower` and `qx_upper` at three ratings; NaN at one that is missing."""
    rates: dict[str, Floats] = {}
    for name, rating in zip(("qx", "qx_lower", "qx_upper"), years, strict=True):
        if rating is None:
            rates[name] = np.full(cells.height, np.nan)
        else:
            q = basis.rates(key, cells.with_columns(pl.lit(rating).alias(AGE_RATING)), ultimate=ultimate, closing=True)
            # Each rating moves the table's first and last ages by its own amount.
            rates[name] = np.where(np.isnan(q), rates.get("qx", q), q)
    return rates


def held_ages(basis: Basis, key: str, cells: pl.DataFrame, settings: LifeTable) -> list[str]:
    """A warning if a rating takes a level's first ages below its standard table. At the other end, it is closed."""
    q, is_held = basis.table_rates(key, cells, ultimate=settings.issue_age is None, closing=True)
    ages, is_held = cells["age"].to_numpy()[~np.isnan(q)], is_held[~np.isnan(q)]
    young = ages[np.cumprod(is_held).astype(bool)]
    young = young[young >= settings.ages[0]] if settings.ages else young
    if not young.size:
        return []
    return [
        f"gives '{key}' the first rate of {basis.settings.name} at ages {young[0]} to {young[-1]}, which its age "
        f"rating takes below that table. To leave those ages out, start `ages` at {young[-1] + 1}."
    ]
