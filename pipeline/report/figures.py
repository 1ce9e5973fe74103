"""Numbers and names as the report writes them."""

import math
from collections.abc import Callable, Mapping
from typing import Any

Form = Callable[[Any], str]
MISSING = "–"
SEXES = {"F": "Female", "M": "Male"}
_PROPER_NAMES = {"gaussian": "Gaussian", "rf1": "RF1", "rf2": "RF2", "id": "id"}


def _numeric(write: Callable[[float], str]) -> Form:
    def form(value: float | None) -> str:
        if value is None or math.isnan(value):
            return MISSING
        text = write(value) if math.isfinite(value) else "-" * (value < 0) + "∞"
        # What rounds to zero has no sign.
        return (text.lstrip("+-") if not text.strip("+-0.%") else text).replace("-", "−")

    return form


def fixed(places: int, sign: str = "") -> Form:
    """With this many decimals, and commas between thousands."""
    return _numeric(lambda value: f"{value:{sign},.{places}f}" if abs(value) < 1e15 else f"{value:{sign}.2e}")


def significant(digits: int) -> Form:
    """With this many significant digits, or all those before the point."""

    def write(value: float) -> str:
        if not value:
            return "0"
        power = math.floor(math.log10(abs(value)))
        return f"{value:,.{max(digits - 1 - power, 0)}f}" if -6 <= power < 7 else f"{value:.{digits - 1}e}"

    return _numeric(write)


whole = fixed(0)
percent = _numeric(lambda value: f"{value:,.1%}" if abs(value) < 1e4 else f"{value:.1e}")
p_value = _numeric(lambda value: "<0.001" if value < 0.001 else f"{value:.3f}")


def coefficient(value: float | None) -> str:
    """To five decimals, so that a column lines up; or to three digits, if that shows more."""
    return significant(3)(value) if value and abs(value) < 0.001 else fixed(5)(value)


def unless_zero(value: int | None) -> str:
    """A count, left blank where there is nothing to note."""
    return whole(value) if value else ""


def text(value: object) -> str:
    """The user's own words, untouched."""
    return "" if value is None else str(value)


def words(name: str) -> str:
    """One of Lifestudy's names as a phrase: `rows_read` is "Rows read"."""
    phrase = " ".join(_PROPER_NAMES.get(word, word) for word in name.split("_"))
    return phrase[:1].upper() + phrase[1:]


def law_name(name: str | None) -> str:
    """A law as the literature spells it."""
    if name and name.startswith("makeham_"):
        return name.title().replace("_", "-")
    return words((name or "").replace("log_", "log-"))


def interval(lower: float | None, upper: float | None) -> tuple[float, float] | None:
    """A confidence interval, if there is one."""
    return None if lower is None or upper is None else (lower, upper)


def between(form: Form) -> Form:
    """The form of an interval."""
    return lambda pair: MISSING if pair is None else " to ".join(map(form, pair))


def cell_name(levels: Mapping[str, object], everyone: str = "All") -> str:
    """A risk cell or group, such as "Female, region north"."""
    known = {name: str(level) for name, level in levels.items() if level is not None}
    parts = [SEXES[level] if name == "sex" and level in SEXES else f"{name} {level}" for name, level in known.items()]
    return ", ".join(parts) or everyone
