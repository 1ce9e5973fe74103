"""A validation rule, and the use of Pandera to find every row that breaks one.

Pandera takes half a second to import, so this module imports it only when rules are applied.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import polars as pl

from pipeline.core.errors import InternalCheckError

if TYPE_CHECKING:
    from pandera.errors import SchemaError
    from pandera.polars import Check, Column, DataFrameSchema

_EVERY_ROW = pl.lit(True)


@dataclass(frozen=True, eq=False)
class Rule:
    """A named reason to reject a row."""

    name: str
    condition: pl.Expr
    """True on faulty rows. Null passes, as another rule reports the missing value."""
    advice: str
    """The cause and the remedy."""
    applies: pl.Expr = _EVERY_ROW
    """The rows that the rule is for. If there are none, the condition is not evaluated."""

    @property
    def broken(self) -> pl.Expr:
        return self.applies & self.condition

    def finds_any(self, rows: pl.LazyFrame) -> bool:
        """Whether any row breaks the rule. The streaming engine takes five times as long to start."""
        return all(rows.select(test.any()).collect(engine="in-memory").item() for test in (self.applies, self.broken))

    def check(self) -> "Check":
        """A Pandera check that says only whether every row passes, so that no report can quote a personal value."""
        from pandera.polars import Check

        return Check(lambda data: not self.finds_any(data.lazyframe), name=self.name, description=self.advice)


WRONG_FIELD_COUNT = Rule(
    "wrong_field_count",
    pl.col("malformed"),
    "The row has more or fewer fields than the header. Quote any value that holds the delimiter; remove a footnote.",
)


def failed_checks(schema: "DataFrameSchema", frame: pl.DataFrame) -> list["SchemaError"]:
    """Every check that the frame fails. Pandera's environment variables cannot switch this off."""
    from pandera.config import config_context
    from pandera.errors import SchemaErrors

    with config_context(validation_enabled=True, validation_depth="SCHEMA_AND_DATA"):
        try:
            schema.validate(frame, lazy=True)
        except SchemaErrors as errors:
            return list(errors.schema_errors)
    return []


def describe_failure(error: "SchemaError") -> str:
    """The column and the check. Pandera's own message may quote values."""
    if error.reason_code.name == "COLUMN_NOT_IN_DATAFRAME":
        return f"{error.failure_cases} (missing)"
    return f"{error.schema.name or 'rows'} ({getattr(error.check, 'name', error.check)})"


def find_breaches(
    rows: pl.DataFrame, rules: Sequence[Rule], columns: dict[str, "Column"] | None = None
) -> pl.DataFrame:
    """One row per breach: the `position` of the row in the frame, and the `rule`. The rows must have the `columns`."""
    from pandera.polars import DataFrameSchema

    failures = failed_checks(DataFrameSchema(columns), rows)
    failures = failures or failed_checks(DataFrameSchema(checks=[rule.check() for rule in rules]), rows)
    if faults := [describe_failure(error) for error in failures if error.reason_code.name != "DATAFRAME_CHECK"]:
        raise InternalCheckError(f"The rules could not be applied: {', '.join(faults)}.")
    breaches = [pl.DataFrame(schema={"position": pl.get_index_type(), "rule": pl.String})]
    for rule in (rules[error.check_index] for error in failures):
        breaches.append(rows.select(position=rule.broken.arg_true()).with_columns(rule=pl.lit(rule.name)))
    return pl.concat(breaches).sort("position", maintain_order=True)


def without_breaches(rows: pl.DataFrame, breaches: pl.DataFrame) -> pl.DataFrame:
    """The rows that broke no rule."""
    return rows.filter(~pl.int_range(pl.len(), dtype=pl.get_index_type()).is_in(breaches["position"].implode()))


def broken_rules(rows: pl.DataFrame, rules: Sequence[Rule]) -> list[tuple[Rule, pl.Series]]:
    """Each rule that any row breaks, with the positions of those rows."""
    breaches = find_breaches(rows, rules)
    return [(rule, found) for rule in rules if (found := breaches.filter(rule=rule.name)["position"]).len()]
