"""A standard table scaled by actual over expected."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from pipeline.core.arrays import Floats
from pipeline.core.errors import InputError
from pipeline.expected.ratios import summarise
from pipeline.settings.estimates import LifeTable
from pipeline.settings.expected import ActualExpected


def adjusting_ratios(cells: pl.DataFrame, settings: LifeTable, standard: ActualExpected) -> dict[str, float]:
    """The ratios that give `qx`, `qx_lower` and `qx_upper`, from one level's cells; NaN where there is none.

    The ends are those of actual over expected at 95%, whatever the credibility, and stretched to hold the ratio used.
    """
    suffix = "_amount" if settings.weighting == "amounts" else ""
    found = summarise(cells, [], standard).row(0, named=True)
    if f"ratio{suffix}" not in found:
        raise InputError(f"Life table {settings.name} is weighted by amounts, and the extracts have none. Map them.")
    # With no experience there is no credibility, and no ratio: that level's table is then the standard, or absent.
    is_blended = settings.adjustment == "credibility"
    if is_blended and suffix and "deaths_amount_squared" not in cells.columns:
        raise InputError(
            f"Life table {settings.name}: credibility by amounts needs sums of squared amounts, which the cells do not "
            'have. Set adjustment = "actual", or weighting = "lives".'
        )
    ratio = found["blended_" * is_blended + f"ratio{suffix}"] or (1.0 if is_blended else np.nan)
    at_95 = summarise(cells, [], standard.model_copy(update={"confidence": 0.95}))
    lower, upper = (at_95[end + suffix].to_numpy()[0] for end in ("lower", "upper"))
    return {"qx": ratio, "qx_lower": np.minimum(lower, ratio), "qx_upper": np.maximum(upper, ratio)}


def adjusted_rates(q: Floats, ratios: Mapping[str, float], *, is_mortality: bool) -> dict[str, Floats]:
    """The rates under each ratio, which scales the force of mortality, and q for any other decrement."""

    def scaled(ratio: float) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            rates = -np.expm1(np.log1p(-q) * ratio) if is_mortality else np.minimum(q * ratio, 1)
        return np.where((q == 1) & ~np.isnan(ratio), 1, rates)

    return {name: scaled(ratio) for name, ratio in ratios.items()}
