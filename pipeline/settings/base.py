"""What all sections of the settings share."""

from collections.abc import Iterable
from datetime import date
from itertools import pairwise
from typing import Annotated

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field


class Section(BaseModel):
    """A table of the settings file. Unknown keys are errors, and no value is converted to fit.

    The docstring under each field is its entry in docs/settings.md.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False, hide_input_in_errors=True)


def _as_text(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    return str(value) if isinstance(value, int | float | date) else value


def _as_date(value: object) -> object:
    if not isinstance(value, str):
        return value
    try:
        return date.fromisoformat(value)
    except ValueError:
        raise ValueError("write dates as year-month-day, such as 2019-12-31") from None


Code = Annotated[str, BeforeValidator(_as_text)]
"""Text from a file, which the settings may also write as a bare number, date or boolean."""

as_list = BeforeValidator(lambda value: value if isinstance(value, list) else [value])
"""A single value may be written without brackets."""

Date = Annotated[date, BeforeValidator(_as_date)]


def _increasing(values: list[float]) -> list[float]:
    if any(later <= earlier for earlier, later in pairwise(values)):
        raise ValueError("the values must increase")
    return values


Breaks = Annotated[list[float], AfterValidator(_increasing), Field(min_length=1)]
WholeBreaks = Annotated[list[Annotated[int, Field(ge=1)]], AfterValidator(_increasing), Field(min_length=1)]


def fold_header(name: str) -> str:
    """A column name without its case, padding, or choice between spaces and underscores."""
    return "_".join(name.replace("_", " ").casefold().split())


def fold_code(code: str) -> str:
    """A status or sex code without its case or padding."""
    return code.strip().lower()


def refuse_repeats(names: Iterable[str], what: str) -> None:
    """Names must differ by more than case, because databases ignore it."""
    seen: set[str] = set()
    for name in names:
        if name.casefold() in seen:
            raise ValueError(f"{what} '{name}' appears twice; remove or rename one")
        seen.add(name.casefold())
