"""What the step that fits models hands on to life tables."""

import polars as pl

from pipeline.store.frames import FrameSchema
from pipeline.store.records import Record

SUM_OF_CAUSES = "sum_of_causes"
"""The `law` of the all-cause rates of a model that is fitted by cause."""
ULTIMATE = "ultimate"
"""The `select_period` that follows the last select year."""

LIFE_RATES = FrameSchema(
    "life_rates",
    {"law": pl.String, "axis": pl.String, "age": pl.Int64, "hazard": pl.Float64, "qx": pl.Float64},
    {".*": pl.String},
)
"""One row per risk cell and whole age of one life table. The text columns that vary are the model's variables."""


class RateFacts(Record):
    """The columns that tell a life table's cells apart, and the calendar year of its rates if they have a trend."""

    cells: list[str]
    year: int | None


class LifeTableRates(Record):
    """By the life table's place in the settings."""

    by_table: dict[int, RateFacts]
