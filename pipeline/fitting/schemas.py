"""What the step that fits models hands on to life tables."""

import re

import polars as pl

from pipeline.estimates.support import SPARSE, USUAL
from pipeline.store.frames import FrameSchema
from pipeline.store.records import Record

SUM_OF_CAUSES = "sum_of_causes"
"""The `law` of the all-cause rates of a model that is fitted by cause."""
ULTIMATE = "ultimate"
"""The `select_period` that follows the last select year."""

Q_BY_LAW, PAID_BY_LAW = "^q_by_law", "^paid_by_law"
"""For the table's law, and then each that fits about as well: q, and the share of exits that the assurance pays on."""
BY_REFIT = "^by_refit"
"""For each refit of each cause: the logarithm of the year's force, and then how far that moves with one standard
error along each of some independent directions."""

LIFE_RATES = FrameSchema(
    "life_rates",
    {"law": pl.String, "axis": pl.String, "age": pl.Int64}
    | dict.fromkeys(("hazard", "qx", "qx_lower", "qx_upper"), pl.Float64)
    | dict.fromkeys(("extrapolated", SPARSE, USUAL), pl.Boolean)
    | {Q_BY_LAW: pl.Array},
    {re.escape(PAID_BY_LAW): pl.Array, re.escape(BY_REFIT): pl.Array, ".*": pl.String},
)
"""One row per risk cell and whole age of one life table. The text columns that vary are the model's variables."""


SELECT_RATES = FrameSchema(
    "select_rates",
    dict.fromkeys(("age", "issue_age", "duration"), pl.Int64)
    | dict.fromkeys(("qx", "qx_lower", "qx_upper", "opening_age"), pl.Float64)
    | {"extrapolated": pl.Boolean},
    {".*": pl.String},
)
"""One row per risk cell and select rate of one life table, and per ultimate rate, which has only an `age`."""

YEARLY_RATES = FrameSchema(
    "yearly_rates", {"year": pl.Int64, "age": pl.Int64, "qx": pl.Float64, "extrapolated": pl.Boolean}, {".*": pl.String}
)
"""For a life table with a trend that a valuation uses: one row per risk cell, calendar year and age."""


class ModelBreaks(Record):
    """By model, where the bands of its `amount_band` and `birth_cohort` start."""

    by_model: dict[str, dict[str, list[float]]]


class CauseRefits(Record):
    """The profile of one cause's refits in `BY_REFIT`, and whether the assurance pays on that cause."""

    deviance: list[float]
    previous: list[int]
    base: list[float]
    is_paid: bool


class RateFacts(Record):
    """The columns that tell a life table's cells apart, and the calendar year of its rates if they have a trend."""

    cells: list[str]
    year: int | None
    pays_on: list[str]
    """Empty where the assurance pays on the decrement studied, whatever its cause."""
    compares_laws: bool
    refits: list[CauseRefits]
    """Empty if there were too many cells to give intervals."""
    opening_age: float = 0.0
    """The exact age at which each year starts, less its whole age."""
    has_select_rates: bool = False


class LifeTableRates(Record):
    """By the life table's place in the settings."""

    by_table: dict[int, RateFacts]
