"""The settings that bring amounts to one date."""

from datetime import date
from typing import TYPE_CHECKING, Annotated, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from pipeline.settings.base import Date, Section

if TYPE_CHECKING:
    # An extract is a source and holds these settings, so `preparation` completes the class once both exist.
    from pipeline.settings.sources import Source

INDEX_FIELDS = ("date", "value")

_as_file = BeforeValidator(lambda value: {"path": value} if isinstance(value, str) else value)


class Revalue(Section):
    """The increases that bring each row's amount to one date."""

    rate: float | None = None
    """The yearly increase, such as 0.03."""
    increase_day: str | None = Field(None, pattern=r"^\d\d-\d\d$")
    """The month and day of each increase by `rate`. The default is `"01-01"`."""
    index: Annotated["Source | None", _as_file] = None
    """In place of `rate`, a file of each `date` and the `value` that holds from it: a path, or a table with `path`."""
    to: Date
    """The date to which amounts are brought."""

    @field_validator("rate")
    @classmethod
    def _is_a_fraction(cls, rate: float | None) -> float | None:
        if rate is not None and abs(rate) >= 1:
            raise ValueError("write the yearly increase as a fraction, such as 0.03 for 3%")
        return rate

    @model_validator(mode="after")
    def _one_method(self) -> Self:
        if (self.rate is None) == (self.index is None):
            raise ValueError("give either rate, such as 0.03, or index, a file of dates and values")
        if self.index:
            if self.increase_day:
                raise ValueError("an index has its own dates; remove increase_day")
            self.index.refuse_unknown_fields(INDEX_FIELDS, "index", "the columns of an index")
        try:
            _ = self.increase
        except ValueError:
            raise ValueError(
                f"increase_day '{self.increase_day}' is not a month and day that every year has, such as \"04-01\""
            ) from None
        return self

    @property
    def increase(self) -> date:
        """The day of increase, in a common year."""
        return date.fromisoformat(f"2001-{self.increase_day or '01-01'}")
