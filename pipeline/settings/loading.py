"""Reading a settings file, with every fault in it put into words."""

import os
from copy import deepcopy
from dataclasses import dataclass
from datetime import UTC, date, datetime
from pathlib import Path
from typing import TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from pipeline.core.errors import InputError
from pipeline.core.wording import suggestion
from pipeline.settings.file import locate, read_toml
from pipeline.settings.rolling import Rolling, resolve_dates
from pipeline.settings.schedule import Schedule
from pipeline.settings.study import Settings

AnySection = TypeVar("AnySection", bound=BaseModel)


@dataclass(frozen=True)
class Configuration:
    """Settings, and the file whose folder their paths start from."""

    settings: Settings
    file: Path
    day: date | None = None
    """The run's date, if the settings follow it. They hold the result, and so make the same study on any day."""

    def locate(self, path: str) -> Path:
        """The place that a path in the settings means."""
        return locate(self.file, path)

    @property
    def study_folder(self) -> Path:
        """The folder that holds this study's versions."""
        return self.locate(self.settings.store) / self.settings.name


class _RollingPart(BaseModel):
    rolling: Rolling | None = None


class _Timing(BaseModel):
    """The settings that must be read before the others can be given their dates."""

    schedule: Schedule | None = None
    study: _RollingPart = _RollingPart()


def load_configuration(file: Path, when: date | datetime | None = None) -> Configuration:
    """Read and check a TOML settings file, for a run on a date or at a moment. The default is now."""
    written = read_toml(file)
    content = deepcopy(written)
    try:
        timing = _Timing.model_validate(content if isinstance(content.get("study"), dict) else content | {"study": {}})
        day = _run_date(timing.schedule, when)
        resolve_dates(content, timing.study.rolling, day, lambda path: os.path.lexists(locate(file, path)))
        return Configuration(Settings.model_validate(content), file.absolute(), None if content == written else day)
    except ValidationError as error:
        raise InputError("\n".join(f"{file}: {_describe(fault, Settings)}" for fault in error.errors())) from None
    except ValueError as error:
        raise InputError(f"{file}: {error}") from None


def _run_date(schedule: Schedule | None, when: date | datetime | None) -> date:
    def day_of(moment: datetime) -> date:
        return schedule.day_of(moment) if schedule else moment.astimezone().date()

    today = day_of(datetime.now(UTC))
    day = day_of(when) if isinstance(when, datetime) else when or today
    if day > today:
        # A period that has not happened would have exposure and no deaths.
        raise ValueError(f"the run's date, {day}, is still to come. Give {today} or an earlier date.")
    return day


def find_study_folder(file: Path) -> Path:
    """The folder that holds the versions of the study that a settings file describes."""
    return load_configuration(file).study_folder


def make_section(section: type[AnySection], **values: object) -> AnySection:
    """Settings given as arguments, checked as they would be in a file."""
    listed = {key: list(value) if isinstance(value, tuple | range) else value for key, value in values.items()}
    try:
        return section.model_validate(listed)
    except ValidationError as error:
        raise InputError("\n".join(_describe(fault, section) for fault in error.errors())) from None


def _describe(fault: ErrorDetails, section: type[BaseModel]) -> str:
    """One line for a fault that Pydantic found."""
    place = fault["loc"]
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in place).lstrip(".")
    if fault["type"] == "extra_forbidden":
        return f"unknown key {key}. {suggestion(str(place[-1]), _keys_at(section, place[:-1]))}"
    if fault["type"] == "missing":
        return f"{key} is missing. Add it."
    if fault["type"] == "list_type" and isinstance(fault["input"], dict):
        return f"{key} is a list of tables. Write [[{key}]], with double brackets."
    message = fault["msg"].removeprefix("Value error, ")
    return f"{key}: {message}" if key else message


def _keys_at(section: type[BaseModel], place: tuple[int | str, ...]) -> list[str]:
    for part in place:
        if part in section.model_fields:
            annotation = section.model_fields[str(part)].annotation
            inner = (annotation, *get_args(annotation), *(k for outer in get_args(annotation) for k in get_args(outer)))
            section = next(kind for kind in inner if isinstance(kind, type) and issubclass(kind, BaseModel))
    return list(section.model_fields)
