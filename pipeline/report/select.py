"""A glance at each life table's select and ultimate rates."""

from collections.abc import Iterator

import polars as pl
from polars import col

from pipeline.core.arrays import split
from pipeline.report.blocks import Column, Grid
from pipeline.report.figures import cell_name, fixed, text
from pipeline.report.results import Results

_MOST_TABLES, _MOST_ROWS, _AGE_STEP = 4, 24, 10
_YEARS_SHOWN = (1, 2, 3, 4, 5, 10, 15, 20, 25)


def select_grids(results: Results) -> Iterator[Grid]:
    """Every tenth issue age at which the first policy year was observed, with durations across."""
    if not results.has("select_rates"):
        return
    by = results.group_columns("select_rates")
    for (name,), rates in list(split(results.table("select_rates"), ["life_table"]).items())[:_MOST_TABLES]:
        period = int(rates["duration"].fill_null(0).to_numpy().max())
        years = [year for year in _YEARS_SHOWN if year <= period]
        rates = rates.with_columns(issue_age=pl.coalesce("issue_age", col("age") - period))
        is_observed = (
            (col("duration").eq_missing(1) & col("extrapolated").ne_missing(True)).any().over(*by, "issue_age")
        )
        shown = rates.filter(col("issue_age") % _AGE_STEP == 0, is_observed)
        rows = [
            {"cell": cell_name(dict(zip(by, levels, strict=True))), "issue_age": age}
            | {str(duration): 1000 * q for duration, q in row["duration", "qx"].iter_rows()}
            for (*levels, age), row in split(shown, [*by, "issue_age"]).items()
        ]
        yield Grid(
            title=f"Select rates of life table {name}",
            note=f"1,000 q. The ultimate rate is that of policy year {period + 1}. All are in the table select_rates.",
            wide=len(years) > 3,
            most=_MOST_ROWS,
            rows=rows,
            columns=[
                Column("Cell", "cell"),
                Column("Issue age", "issue_age", text),
                *(Column(str(year), str(year), fixed(2), "Policy year") for year in years),
                Column("Ultimate", "None", fixed(2)),
            ],
        )
