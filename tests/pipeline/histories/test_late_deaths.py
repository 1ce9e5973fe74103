"""The screen of deaths that tail off must see each day of a history once, however many files hold it."""

import polars as pl
import pytest

from flows.steps import run_study
from pipeline.settings.loading import load_configuration
from pipeline.simulation.layouts import write_scheme
from pipeline.simulation.scheme import Scheme
from pipeline.store.versions import open_version


@pytest.mark.parametrize(("layout", "last_file"), [("period", "members_2019.csv"), ("lists", "exits.csv")])
def test_few_deaths_before_as_at_are_warned_of(tmp_path, layout, last_file):
    configuration = load_configuration(write_scheme(Scheme(lives=10_000), layout, tmp_path))
    rows = pl.read_csv(tmp_path / last_file, infer_schema=False)
    is_unheard = (pl.col("exit_date") >= "2019-09-01") & (pl.int_range(pl.len()) % 4 > 0)
    rows.filter(~is_unheard.fill_null(False)).write_csv(tmp_path / last_file)
    findings = open_version(configuration.study_folder, run_study(configuration)).table("data_quality")
    assert findings["screen"].to_list() == ["deaths_tailing_off"]
    assert "2019-09 to 2019-12" in findings["finding"].item()
