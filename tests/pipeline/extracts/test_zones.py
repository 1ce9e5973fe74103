import io

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipeline.extracts.sources.reader import read_file
from pipeline.settings.sources import Source
from tests.pipeline.extracts.reading import assert_read_as_clean, read
from tests.support.samples import TYPED, redated

DATES = pl.col("^.*_date$")


def parquet(*columns):
    TYPED.with_columns(*columns).write_parquet(content := io.BytesIO())
    return content.getvalue()


def test_a_parquet_time_has_the_date_of_its_own_zone(study):
    content = parquet(DATES.cast(pl.Datetime).dt.replace_time_zone("Australia/Sydney"))
    assert_read_as_clean(study, content)
    assert read(study, content)[1] == []


@pytest.mark.parametrize("zone", ["UTC", None])
def test_local_midnights_stored_in_utc_are_warned_of(study, zone):
    in_utc = DATES.cast(pl.Datetime).dt.replace_time_zone("Europe/Berlin").dt.convert_time_zone("UTC")
    times = in_utc.dt.replace_time_zone(zone)
    for content in (parquet(times), TYPED.with_columns(times).write_csv().encode()):
        assert "birth_date has a time such as 23:00 on 2 rows" in read(study, content)[1][0]


@pytest.mark.parametrize("time", ["T00:00:00+02:00", "T05:00:00Z", "T12:00:00Z", " 23:59:59", " 17:00"])
def test_other_times_are_not(study, time):
    assert read(study, redated(f"%Y-%m-%d{time}"))[1] == []


def test_whole_numbers_stored_as_parquet_decimals_lose_their_zeros(study):
    digits = pl.col("birth_date").dt.to_string("%Y%m%d")
    rows, _ = read(study, parquet(pl.col("policy_id").cast(pl.Decimal(38, 10)), digits.cast(pl.Decimal(38, 10))))
    assert rows["policy_id", "birth"].rows() == [("7", day) for day in TYPED["birth_date"].cast(pl.Int64)]


@pytest.mark.parametrize("zone", ["Europe/London", "+05:30"])
@pytest.mark.parametrize(("unit", "per_second"), [("ms", 10**3), ("us", 10**6)])
def test_a_parquet_time_of_infinity_is_no_date(tmp_path, zone, unit, per_second):
    times = pa.array([1_498_863_600 * per_second, 2**63 - 1, 1 - 2**63], pa.timestamp(unit, zone))
    pq.write_table(pa.table({"death_date": times}), tmp_path / "p")
    table = read_file(Source(path="p"), tmp_path.joinpath, ()).table
    assert table.columns[0].to_list() == ["2017-07-01", "no date", "no date"]
