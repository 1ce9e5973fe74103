"""Credibility by amounts, as in section 9.C.5 of VM-20 in the NAIC's Valuation Manual.

With amount b, exposure f and the table's q for each policy and year, A = Σ b f q, B = Σ b² f q and C = Σ b² f² q².
"""

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from pipeline.core.arrays import Floats
from pipeline.core.errors import InputError

# These belong to the 2015 VBT.
_OF_B, _OF_C, _BETWEEN_COMPANIES = 1.09, 1.204, 0.019604


def credibility_of_sums(claims: Floats, a: Floats, b: Floats, c: Floats, tolerance: float, z: float) -> pl.DataFrame:
    """The figures of the table `vm20_credibility`. With nothing expected there is no ratio, and Z is 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = claims / np.where(a > 0, a, np.nan)
        buhlmann = a / (a + np.maximum(_OF_B * b - _OF_C * c, 0) / (_BETWEEN_COMPANIES * a))
        deviation = np.sqrt(np.maximum(ratio * b - ratio**2 * c, 0)) / a
        limited = np.minimum(tolerance * ratio / (z * deviation), 1)
    figures = {
        "deaths_amount": claims,
        "expected_deaths_amount": a,
        "component_b": b,
        "component_c": c,
        "ratio_amount": ratio,
        "buhlmann_credibility": np.nan_to_num(buhlmann),
        "limited_fluctuation_credibility": np.nan_to_num(limited),
    }
    return pl.DataFrame(figures).fill_nan(None)


def vm20_credibility(
    amounts: ArrayLike,
    exposures: ArrayLike,
    rates: ArrayLike,
    claims: ArrayLike,
    *,
    tolerance: float = 0.05,
    z: float = 1.96,
) -> dict[str, float]:
    """Z by both methods, with its components, from one value for each policy and year.

    `exposures` are initial, in years; `rates` are the table's q; and `claims` are 0 for a survivor.
    """
    given = {"amounts": (amounts, np.inf), "exposures": (exposures, 1), "rates": (rates, 1), "claims": (claims, np.inf)}
    b, f, q, paid = (_checked(name, values, most, np.shape(amounts)) for name, (values, most) in given.items())
    if not (0 < tolerance < 1 and z > 0):
        raise InputError("tolerance must be a fraction, such as 0.05, and z a normal deviate, such as 1.96.")
    total, a, squares, c = (np.array([terms.sum()]) for terms in (paid, b * f * q, b * b * f * q, (b * f * q) ** 2))
    return credibility_of_sums(total, a, squares, c, tolerance, z).row(0, named=True)


def _checked(name: str, values: ArrayLike, most: float, shape: tuple[int, ...]) -> Floats:
    numbers = np.asarray(values, np.float64)
    if numbers.ndim != 1 or numbers.shape != shape:
        raise InputError(
            f"{name} must be a list with one value for each policy and year, as many as there are amounts."
        )
    if (faulty := np.flatnonzero(~(np.isfinite(numbers) & (numbers >= 0) & (numbers <= most + 1e-9)))).size:
        limits = "of at least 0" if np.isinf(most) else f"from 0 to {most}"
        raise InputError(f"{name} must be numbers {limits}, and that at position {faulty[0]} is not. Correct it.")
    return numbers
