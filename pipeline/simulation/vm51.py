"""An insurer's history as a file for each observation year, modelled on the NAIC's VM-51."""

from pathlib import Path

import polars as pl
from polars import col

from pipeline.core.timeline import exact_age
from pipeline.simulation.calendar_years import in_force_at, left_between, new_year, year_end
from pipeline.simulation.folders import Files, write_folder
from pipeline.simulation.insurer import SELECT_YEARS, Insurer, select_table, simulate_insurer

_INDEXATION = 1.03
_SMOKER_STATUS = pl.when("is_smoker").then(3).otherwise(2)

_SETTINGS = """\
# A simulated US insurer. select.csv holds its true mortality.
name = "insurer"

[study]
start = {first}-01-01
end = {last}-12-31
unit = "policy"
age_basis = "insuring"
select_years = {select_years}
factors = ["smoker"]
late_reporting = true

[[extracts]]
path = "vm51_*.csv"
kind = "period"
system = "admin"
as_at_in_name = "%Y"
rating_unit = "percent"
flat_extra_unit = "per_thousand"
sexes = {{ M = [1], F = [2] }}
statuses = {{ in_force = [""], death = ["04"], lapse = ["12"] }}

[extracts.columns]
policy_id = ["Policy Number", "Segment Number"]
client_id = "Policy Number"
sex = "Gender"
birth_date = "Date of Birth"
entry_date = "Issue Date"
exit_date = "Actual Termination Date"
status = "Cause of Termination"
amount = "Face Amount at the End of the Observation Year"
smoker = "Smoker Status"
rating = "Table Rating"
flat_extra = "Flat Extra"
claim_amount = "Death Claim Amount"
reported_date = "Termination Reported Date"

[[expected]]
name = "true table"
by = ["sex", "smoker"]

[expected.tables]
"F/2" = {{ path = "select.csv", where = {{ sex = "F", smoker = 2 }} }}
"F/3" = {{ path = "select.csv", where = {{ sex = "F", smoker = 3 }} }}
"M/2" = {{ path = "select.csv", where = {{ sex = "M", smoker = 2 }} }}
"M/3" = {{ path = "select.csv", where = {{ sex = "M", smoker = 3 }} }}
"""


def write_insurer(insurer: Insurer, folder: Path) -> Path:
    """Simulate an insurer into a new folder, with its true select table, and return its settings file."""
    settings = _SETTINGS.format(first=insurer.first_year, last=insurer.last_year, select_years=SELECT_YEARS)
    return write_folder(folder, _files(insurer), settings)


def _files(insurer: Insurer) -> Files:
    segments = simulate_insurer(insurer)
    for year in insurer.years:
        yield f"vm51_{year}.csv", observation_year(segments, year)
    yield "select.csv", select_table().select("sex", _SMOKER_STATUS.alias("smoker"), "age", "duration", "qx")


def observation_year(segments: pl.DataFrame, year: int) -> pl.DataFrame:
    """The segments in force at a year's end, and those whose end was reported in it, with their last face amounts."""
    segments = segments.with_columns(ended="exit", exit="reported")
    has_left = left_between(year_end(year - 1), year_end(year))
    last_face = _face_on(pl.when(has_left).then("ended").otherwise(year_end(year)))
    fields = {
        "Observation Year": pl.lit(year),
        "Policy Number": pl.format("L{}", col("policy").cast(pl.String).str.zfill(8)),
        "Segment Number": col("segment"),
        "Gender": pl.when(col("sex") == "M").then(1).otherwise(2),
        "Date of Birth": _written(col("birth")),
        "Age Basis": pl.lit(0),
        "Issue Age": col("issue_age"),
        "Issue Date": _written(col("known")),
        "Smoker Status": _SMOKER_STATUS,
        "Table Rating": (100 * col("rating")).round().cast(pl.Int64),
        "Flat Extra": (1000 * col("flat_extra")).round(2),
        "Premium Mode": pl.when(col("premium_months") == 1).then(pl.lit("monthly")).otherwise(pl.lit("annual")),
        "In-force Indicator": (~has_left).cast(pl.Int8),
        "Face Amount at Issue": col("face"),
        "Face Amount at the Beginning of the Observation Year": _face_on(
            col("known").clip(pl.min_horizontal("ended", new_year(year)))
        ),
        "Face Amount at the End of the Observation Year": last_face,
        "Death Claim Amount": pl.when(has_left & (col("status") == "death")).then(
            (last_face * col("paid")).round().cast(pl.Int64)
        ),
        "Actual Termination Date": pl.when(has_left).then(_written(col("ended"))),
        "Termination Reported Date": pl.when(has_left).then(_written(col("reported"))),
        "Cause of Termination": pl.when(has_left).then(col("status").replace({"death": "04", "lapse": "12"})),
    }
    return segments.filter(in_force_at(year_end(year)) | has_left).select(**fields)


def _face_on(day: pl.Expr) -> pl.Expr:
    rises = exact_age(col("known"), day).floor() * col("is_indexed")
    return (col("face") * pl.lit(_INDEXATION).pow(rises)).round().cast(pl.Int64)


def _written(day: pl.Expr) -> pl.Expr:
    return day.cast(pl.Date).dt.to_string("%Y%m%d")
