"""The frames that the exposure step hands to later steps."""

import polars as pl

from pipeline.store.frames import FrameSchema

SPELLS = FrameSchema(
    "spells",
    {
        "unit": pl.Int64,  # The life or policy studied, numbered within the partition.
        "life_id": pl.Int64,
        "dated": pl.Boolean,  # Times are days if so, and otherwise ticks of age: see `core.timeline`.
        "by_issue_age": pl.Boolean,  # The birth is notional, so that birthdays fall on policy anniversaries.
        **dict.fromkeys(("birth", "start", "stop", "origin"), pl.Int64),  # Policy years count from the origin.
        **dict.fromkeys(("entry_age", "exit_age", "amount"), pl.Float64),
        "cell": pl.UInt32,  # The row of `cells` that has its sex and factors.
        "died": pl.Boolean,
        "cause": pl.String,
        "rated_age": pl.Int64,
        "in_force": pl.Boolean,  # It is still observed when the study ends.
    },
    {
        # The number and total amount of the life's policies in force, where deaths are counted by policy.
        "life_policies": pl.Int64,
        "life_amount": pl.Float64,
        "rating|flat_extra|claim_amount": pl.Float64,  # Where the study reads them. Only a death has a claim.
        "birth_year": pl.Float64,  # Where a basis has a cohort table.
        "reported_to": pl.Int64,  # With late reporting, the last day on which its death could have been reported.
    },
)
"""One row per stretch [start, stop) of a unit's unchanged cover, in order of life id, unit and time."""

CUBE = FrameSchema(
    "cube",
    {
        **dict.fromkeys(("cell", "year", "age"), pl.Int64),  # The year is null without dates.
        **dict.fromkeys(("deaths", "central_exposure", "initial_exposure"), pl.Float64),  # Exposure is in years.
    },
    {
        "duration|issue_age": pl.Int64,
        r"\^(rating|flat_extra)": pl.Int64,  # See `sums.RATING_KEYS`.
        "central_exposure_reporting_error": pl.Float64,  # See `Delays.errors`.
        "age_width": pl.Int64,  # Only where cells are in bands of ages. It is null for an open group.
        "expected_deaths_[0-9]+(_amount|_amount_squared)?": pl.Float64,  # On the bases in files of cells.
        "(deaths|central_exposure|initial_exposure)_(amount|amount_squared|life_policies|birth_year)": pl.Float64,
    },
)
"""One row per risk cell, calendar year, age and, if needed, policy year and issue age, that has any exposure.

Cells are split by rating and flat extra too, where the study has them. With late reporting, exposure is weighted.
"""

OBSERVED_CUBE = CUBE.numbered("observed")
"""With late reporting, the same cells with the time observed."""

REPORTED_SHARES = FrameSchema("reported_shares", {"share": pl.Float64, "error": pl.Float64})
"""One row per delay in days from 0, as `Reporting` has them."""

WHOLE_YEAR_CUBE = FrameSchema("whole_year_cube", CUBE.columns, CUBE.optional)
"""The same for whole policy years, in a study by policy year of a decrement other than death."""

WHOLE_YEAR_SPELLS = FrameSchema(
    "whole_year_spells", {"cell": pl.UInt32, "died": pl.Boolean, "entry_age": pl.Float64, "exit_age": pl.Float64}
)
"""The spells of those years, at ages that are whole on each anniversary."""
