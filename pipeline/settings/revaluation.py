"""The settings that bring amounts to one date."""

from pydantic import Field

from pipeline.settings.base import Date, Section


class Revalue(Section):
    """The increases that bring each row's amount to one date."""

    rate: float = Field(gt=-1)
    """The yearly increase, such as 0.03."""
    increase_day: str = Field("01-01", pattern=r"^\d\d-\d\d$")
    """The month and day of each increase."""
    to: Date
    """The date to which amounts are brought."""
