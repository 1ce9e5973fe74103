"""A validation rule, and the use of Pandera to find every row that breaks one."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandera.polars as pa
import polars as pl
from pandera.errors import SchemaErrorReason

from pipeline.core.errors import InternalCheckError
from pipeline.tables.base import failed_checks


@dataclass(frozen=True, eq=False)
class Rule:
    """A named reason to reject a row."""

    name: str
    broken: pl.Expr
    """True on rows that break the rule. Null passes, as another rule reports the missing value."""
    advice: str
    """The cause and the remedy."""

    def check(self) -> pa.Check:
        passes = ~self.broken.fill_null(False)
        return pa.Check(lambda data: data.lazyframe.select(passes), name=self.name, n_failure_cases=1)


WRONG_FIELD_COUNT = Rule(
    "wrong_field_count",
    pl.col("malformed"),
    "The row has more or fewer fields than the header. Quote any value that holds the delimiter; remove a footnote.",
)


def find_breaches(rows: pl.DataFrame, rules: Sequence[Rule]) -> pl.DataFrame:
    """One row per breach: the `position` of the row in the frame, and the `rule`."""
    needed = sorted({name for rule in rules for name in rule.broken.meta.root_names()})
    schema = pa.DataFrameSchema(checks=[rule.check() for rule in rules])
    breaches = [pl.DataFrame(schema={"position": pl.get_index_type(), "rule": pl.String})]
    for error in failed_checks(schema, rows.select(needed)):
        if error.reason_code != SchemaErrorReason.DATAFRAME_CHECK:
            raise InternalCheckError(f"The rule {error.check.name} could not be applied.")
        positions = (~error.check_output.lazy().collect().to_series()).arg_true()
        breaches.append(positions.to_frame("position").with_columns(rule=pl.lit(error.check.name)))
    return pl.concat(breaches).sort("position", maintain_order=True)


def without_breaches(rows: pl.DataFrame, breaches: pl.DataFrame) -> pl.DataFrame:
    """The rows that broke no rule."""
    return rows.filter(~pl.int_range(pl.len(), dtype=pl.get_index_type()).is_in(breaches["position"].implode()))
