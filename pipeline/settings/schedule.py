"""When the study runs, and how often it tries again."""

from collections.abc import Iterator
from datetime import UTC, date, datetime, time, timedelta
from itertools import takewhile
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

from cronsim import CronSim, CronSimError
from cronsim.cronsim import DAYS_IN_MONTH
from pydantic import Field, field_validator

from pipeline.core.wording import suggestion
from pipeline.settings.base import Section

_FORM = 'write minute, hour, day of the month, month and weekday, as in "30 6 5 * *" for 06:30 on each 5th'
_LONG_AGO = datetime(2000, 1, 1)


class Schedule(Section):
    """When the study runs."""

    cron: str
    """Minute, hour, day of the month, month and weekday, such as `"30 6 5 * *"`."""
    timezone: str = "UTC"
    """The IANA time zone of `cron` and of a run's date, such as `"Europe/London"`."""

    @field_validator("cron")
    @classmethod
    def _has_one_meaning(cls, cron: str) -> str:
        fields = cron.split()
        if len(fields) != 5:
            raise ValueError(f"it needs five fields, not {len(fields)}; {_FORM}")
        try:
            parsed = CronSim(cron, _LONG_AGO)
        except CronSimError as error:
            raise ValueError(f"'{cron}' has a {str(error).lower()}; {_FORM}") from None
        if "*" not in (fields[2], fields[4]):
            raise ValueError(
                "with both a day of the month and a weekday, some crons run on either and some on both; make one "
                'of them *. The first Monday is "0 6 * * MON#1"'
            )
        nth = [day for day in parsed.weekdays if isinstance(day, tuple)]
        if CronSim.LAST_WEEKDAY in parsed.days or any(week == CronSim.LAST for _, week in nth):
            raise ValueError("L can only stand for the last day of the month; for a weekday, number it, as FRI#4")
        if nth and len(nth) < len(parsed.weekdays):
            raise ValueError("number every weekday with #, or none")
        return " ".join(fields)

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        zones = available_timezones() - {"localtime", "Factory"}
        if name not in zones:
            near = [zone for zone in zones if zone.lower().endswith(name.lower().replace(" ", "_"))]
            hint = f"Did you mean '{min(near, key=len)}'?" if name and near else suggestion(name, sorted(zones))
            raise ValueError(f"'{name}' is not an IANA time zone, such as \"Europe/London\". {hint}")
        return name

    @property
    def plain_crons(self) -> list[str]:
        """The same times as bare lists, since Prefect reads some ranges and steps in its own way.

        A day that February lacks gets a cron of its own: given "1,31", Prefect passes over 1 March.
        """
        parsed = CronSim(self.cron, _LONG_AGO)
        weekdays = {f"{day[0] % 7}#{day[1]}" if isinstance(day, tuple) else str(day % 7) for day in parsed.weekdays}
        days = {day for day in parsed.days if 0 < day <= 28}
        meant: list[set[Any]] = [parsed.minutes, parsed.hours, days, parsed.months, weekdays]
        minute, hour, usual, month, weekday = (
            "*" if field == "*" else ",".join(map(str, sorted(values)))
            for field, values in zip(self.cron.split(), meant, strict=True)
        )
        longest = max(DAYS_IN_MONTH[number] for number in parsed.months)
        rare = [str(day) for day in sorted(parsed.days) if 28 < day <= longest] + ["L"] * (CronSim.LAST in parsed.days)
        return [
            f"{minute} {hour} {day} {month} {weekday}" for day in ([usual] if usual == "*" else [usual, *rare]) if day
        ]

    def day_of(self, moment: datetime) -> date:
        """The date in the schedule's time zone."""
        return moment.astimezone(ZoneInfo(self.timezone)).date()

    def times_after(self, moment: datetime) -> Iterator[datetime]:
        """The scheduled times, in order."""
        return CronSim(self.cron, moment.astimezone(ZoneInfo(self.timezone)))

    def last_due(self, moment: datetime) -> date:
        """The date of the latest run scheduled before a moment."""
        return next(CronSim(self.cron, moment.astimezone(ZoneInfo(self.timezone)), reverse=True)).date()

    def due_between(self, after: datetime, until: datetime) -> dict[date, datetime]:
        """Each date with a run in (after, until], in order, and the time of its last."""
        return {due.date(): due for due in takewhile(lambda due: due <= until, self.times_after(after))}

    def due_dates(self, first: date, last: date) -> list[date]:
        """The dates from `first` to `last` on which a run has come due."""
        zone = ZoneInfo(self.timezone)
        before = datetime.combine(first, time.min, zone).astimezone(UTC) - timedelta(seconds=1)
        return list(self.due_between(before, min(datetime.combine(last, time.max, zone), datetime.now(UTC))))


class Retries(Section):
    """How a run meets a fault that may pass, such as a locked file or a database that is down."""

    times: int = Field(3, ge=0, le=20)
    """How many more times to try. Bad data or settings are never tried again."""
    wait_seconds: float = Field(10.0, ge=0, le=3600)
    """The wait before the first of them. It doubles each time, up to an hour."""

    @property
    def waits(self) -> list[float]:
        """The seconds before each further try."""
        return [min(self.wait_seconds * 2**number, 3600) for number in range(self.times)]
