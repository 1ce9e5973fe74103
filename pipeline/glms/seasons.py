"""The height and peak of a cos(2πt) + b sin(2πt), with their confidence intervals."""

from datetime import date, timedelta
from math import expm1
from typing import Any

import numpy as np
from scipy.special import chdtri

from pipeline.core.arrays import Floats
from pipeline.statistics.profile_intervals import Z_95


def day_of_year(fraction: float) -> str:
    """Such as `15 January`."""
    day = date(2001, 1, 1) + timedelta(int(fraction % 1 * 365))
    return f"{day.day} {day:%B}"


def season_words(row: dict[str, Any]) -> str:
    """A row of `glm_seasons` as a sentence."""
    start = "The force" if row["level"] == "all" else f"For {row['level']} the force"
    if row["height"] is None:
        return f"{start} has no estimate of its season."
    above = [
        None if row[name] is None else f"{expm1(row[name]):.1%}" for name in ("height", "height_lower", "height_upper")
    ]
    height = f"{above[0]}" + f" ({above[1]} to {above[2]})" * (above[1] is not None)
    when = ""
    if row["peak_lower"] is not None:
        when = f" ({day_of_year(row['peak_lower'])} to {day_of_year(row['peak_upper'])})"
    elif above[1] is not None:
        when = ", but the data do not show a season"
    return f"{start} peaks {height} above its usual level, on {row['peak_day']}{when}."


def season_row(wave: Floats, covariance: Floats | None) -> dict[str, Any]:
    """The figures of `glm_seasons` for the estimates (a, b)."""
    height, angle = float(np.hypot(*wave)), float(np.arctan2(wave[1], wave[0]))
    peak = angle / (2 * np.pi) % 1
    row = {"height": height, "peak": peak, "peak_day": day_of_year(peak)}
    if covariance is None:
        return row
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    (along, both), (_, across) = turn @ covariance @ turn.T
    # An estimated height is above 0 even where there is no season, so that is ruled out only by a test of a and b.
    is_seen = wave @ np.linalg.solve(covariance, wave) > chdtri(2, 0.05)
    margin = Z_95 * np.sqrt(along)
    row |= {"height_lower": max(height - margin, 0.0) * is_seen, "height_upper": height + margin}
    if is_seen and height > margin:
        # Fieller's interval for the tangent of the error in the angle.
        tangents = np.sort(np.roots([height**2 - margin**2, 2 * Z_95**2 * both, -(Z_95**2) * across]).real)
        row |= dict(zip(("peak_lower", "peak_upper"), peak + np.arctan(tangents) / (2 * np.pi), strict=True))
    return row
