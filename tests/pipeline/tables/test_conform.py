import polars as pl
import pytest

from pipeline.core.errors import InternalCheckError
from pipeline.tables.base import conform
from pipeline.tables.experience import Exposure

GOOD = pl.DataFrame(
    {"band": ["a", "b"], "age": 60, "year": None, "sex": "F", "deaths": 0, "central_exposure": 1, "initial_exposure": 1}
)


def test_columns_take_their_declared_order_and_types():
    table = conform(Exposure, GOOD.with_columns(working=1), ["band"])
    assert table.columns == ["age", "year", "sex", "band", "deaths", "central_exposure", "initial_exposure"]
    assert (table.schema["year"], table.schema["central_exposure"]) == (pl.Int64, pl.Float64)


@pytest.mark.parametrize(
    "change",
    [
        {"deaths": -1},
        {"age": None},
        {"sex": "Quill"},
        {"central_exposure": float("nan")},
        {"initial_exposure": -0.5},
        {"band": "Quill"},
    ],
)
def test_a_bad_result_is_refused_without_quoting_it(change):
    with pytest.raises(InternalCheckError, match="exposure failed validation") as raised:
        conform(Exposure, GOOD.with_columns(**{name: pl.lit(value) for name, value in change.items()}), ["band"])
    assert "Quill" not in str(raised.value)


@pytest.mark.parametrize("name", ["age", "deaths", "central_exposure", "initial_exposure"])
def test_one_bad_value_is_found_in_any_column_that_shares_a_check(name):
    with pytest.raises(InternalCheckError, match=rf"failed validation: {name} \(greater_than\w*\)\."):
        conform(Exposure, GOOD.with_columns(pl.Series(name, [1, -1])), ["band"])
