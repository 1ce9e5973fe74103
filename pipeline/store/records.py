"""The base of the typed records that steps hand on, and those from which the manifest is made."""

from datetime import date
from typing import Literal

from pydantic import BaseModel, ConfigDict

from pipeline.store.manifest import InputRecord

Topic = Literal[
    "plausibility",
    "standard_tables",
    "extracts",
    "rejects",
    "decisions",
    "validation",
    "unexplained_exits",
    "histories",
    "screens",
    "reserve_rows",
    "gauntlet",
    "matching",
    "life_ids",
    "lives",
    "exposure",
    "late_reporting",
    "estimates",
    "crude_rates",
    "decrements",
    "policy_months",
    "graduations",
    "expected",
    "glms",
    "age_ratings",
    "vm20",
    "fitting",
    "functions",
    "comparison",
    "life_tables",
    "benefits",
    "valuations",
]
"""What a group of warnings is about, in the order in which they are shown."""


class Record(BaseModel):
    """Facts that a step leaves for later ones. A run has at most one record of each type."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True, ser_json_inf_nan="constants")


class RunRecord(Record):
    """Which flow is running, and the hash of the code that orders its steps."""

    flow: str
    flow_code: str


class InputFiles(Record):
    """Files that have been read."""

    files: list[InputRecord]


class ExtractFiles(InputFiles):
    """One for each extract, in the order of the settings."""


class ReserveFiles(InputFiles):
    """The file of reserves."""


class StandardTableFiles(InputFiles):
    """The standard tables and improvement scales."""


class LookupFiles(InputFiles):
    """The look-up files, and the indexes by which amounts are revalued."""


class DecisionFiles(InputFiles):
    """The user's decisions on which policies are one life."""


class LatestAsAt(Record):
    """The latest of the dates that extracts take from their names or columns."""

    day: date


class NewVersion(Record):
    """The number under which the results are being stored."""

    number: int
