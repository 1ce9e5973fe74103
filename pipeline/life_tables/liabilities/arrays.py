"""The change in a liability, for lives given as arrays."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from pipeline.core.errors import DataCheckError, InputError
from pipeline.core.wording import count
from pipeline.life_tables.liabilities.annuities import ValuationBasis, values_by_step
from pipeline.settings.pensions import CAUSES


def compare_liabilities(
    ages: ArrayLike,
    amounts: ArrayLike,
    before: ValuationBasis,
    after: ValuationBasis,
    *,
    timing: str = "monthly",
    order: Sequence[str] = CAUSES,
) -> pl.DataFrame:
    """The `liability` of yearly pensions at exact ages, and its `change` with each `cause` in turn.

    The lives share their tables, so take each sex, and each year of birth of a cohort table, apart. The results add.
    """
    if sorted(order) != sorted(CAUSES):
        raise InputError(f"order: list each of {', '.join(CAUSES)} once.")
    ages, amounts = (np.atleast_1d(np.asarray(values, dtype=np.float64)) for values in (ages, amounts))
    if ages.ndim > 1 or ages.shape != amounts.shape or not (np.isfinite(ages + amounts) & (amounts >= 0)).all():
        raise InputError("Give one age and one amount for each life. Neither may be missing, nor an amount negative.")
    values = values_by_step(ages, before, after, order, timing)
    if lacking := int(np.isnan(values).any(axis=0).sum()):
        raise DataCheckError(f"The tables have no rates at the ages of {count(lacking, 'life', 'lives')}. Extend them.")
    totals = (values @ amounts).tolist()
    changes = [None, *np.diff(totals).tolist(), None]
    return pl.DataFrame({"cause": ["before", *order, "after"], "liability": [*totals, totals[-1]], "change": changes})
