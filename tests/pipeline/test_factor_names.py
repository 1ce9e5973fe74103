"""A factor may have the name of any column that only some studies have."""

import polars as pl
import pytest

from pipeline.settings.column_names import check_factor_names
from pipeline.simulation.book import Book, simulate_book
from pipeline.tables.catalogue import RESERVE_TABLES, TABLES
from tests.support.pricing import FileDatabase
from tests.support.studies import PERIOD, lifestudy


def is_allowed(name):
    try:
        check_factor_names([name], "factors")
    except ValueError:
        return False
    return True


TABLES_BY_FACTOR = [table for table in TABLES if table._groups_before and table not in RESERVE_TABLES]
NAMES = sorted({name for table in TABLES_BY_FACTOR for name in table.to_schema().columns if is_allowed(name)})


@pytest.mark.parametrize("kind", ["extracts", pytest.param("experience", marks=pytest.mark.trial)])
def test_such_factors_are_run_reported_compared_and_published(study, kind):
    """All the factors divide the lives alike, so each table has the same two groups under every name."""
    database, levels = FileDatabase("sqlite", study.folder / "pricing.db"), {"north", "south"}
    rows, file = simulate_book(Book(lives=1500)), "as_at = 2020-06-30"
    if kind == "experience":
        cells = [(2019, age, "M", 1.1 ** (age - 60), 500) for age in range(70, 80) for _ in levels]
        rows, file = (
            pl.DataFrame(cells, ["year", "age", "sex", "deaths", "exposure"], orient="row"),
            'exposure = "central"',
        )
    level = pl.when(pl.int_range(pl.len()) % 2 == 0).then(pl.lit("north")).otherwise(pl.lit("south"))
    rows.with_columns(level.alias(name) for name in NAMES).write_csv(study.folder / "rows.csv")
    study.write(
        "t.csv", "Birth year,age,qx\n" + "".join(f"{b},{x},0.03\n" for b in range(1934, 1951) for x in range(70, 81))
    )
    for oldest in (79, 80):
        version = study.run_settings(f"""
study = {{ {PERIOD.replace(chr(10), ", ")}, min_age = 70, max_age = {oldest}, factors = {NAMES} }}
{kind} = [{{ path = "rows.csv", {file} }}]
deduplication = {{ {'method = "none"' * (kind == "extracts")} }}
crude_rates = {{ by = {NAMES} }}
expected = [{{ name = "b", tables = "t.csv" }}]
actual_expected = {{ groupings = [{NAMES}] }}
graduations = [{{ name = "g", by = {NAMES} }}]
models = [{{ name = "m", laws = ["gompertz"], formula = "Age + age_width" }}]
life_tables = [{{ name = "g", graduation = "g", interest = 0.03 }}, {{ name = "m", model = "m", interest = 0.03 }}]
""")
    for table in (
        "exposure",
        "crude_rates",
        "actual_expected",
        "actual_expected_summary",
        "life_tables",
        "life_values",
    ):
        assert all(set(version.table(table)[name].drop_nulls()) == levels for name in NAMES), table
    assert "south" in (version.folder / "report.html").read_text(encoding="utf-8")
    for words in (("diff", study.file, 1, 2), ("publish", study.file, "--to", database.url)):
        result = lifestudy(*words)
        assert result.returncode == 0, result.stderr
    assert {*database.sql("SELECT age_width, annuity_lower FROM current_life_values WHERE life_table = 'g'")} == {
        (name, name) for name in levels
    }
