"""Schemes in which everyone's force of mortality is 0.06, studied in each layout.

A book has about 5,000 deaths, so three standard errors are 4% of the rate. Carrying later files backwards moves the
rates by marital status by 40% and more, and lowers the rate by amounts against that by lives by 7%.
"""

from dataclasses import replace
from datetime import date
from math import log, sqrt

import polars as pl
import pytest
from polars import col
from polars.testing import assert_frame_equal

from flows.steps import run_study
from pipeline.settings.loading import load_configuration
from pipeline.simulation.book import lifetimes_by_sex
from pipeline.simulation.layouts import write_scheme
from pipeline.simulation.scheme import Scheme
from pipeline.store.versions import open_version

FORCE = 0.06
CLOSED = Scheme(
    lives=18_000, last_year=2020, lifetimes=lifetimes_by_sex("exponential", {"Intercept": str(log(FORCE))}), entrants=0
)
OPEN = replace(CLOSED, lives=10_000, entrants=0.15, acquired=0.6, lapses=0.04)
LAYOUTS = ("lists", "period", "stretches")


def run(settings, *changes):
    text = settings.read_text()
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    settings.write_text(text)
    configuration = load_configuration(settings)
    version = open_version(configuration.study_folder, run_study(configuration))
    assert version.table("rejects").is_empty()
    return version


def assert_right_rate(cells):
    expected = FORCE * cells["central_exposure"].sum()
    assert expected > 500
    assert abs(cells["deaths"].sum() - expected) < 3 * sqrt(expected)


def assert_no_effects(cells):
    for level in ("married", "widowed"):
        assert_right_rate(cells.filter(marital=level))
    # Given the deaths by lives, the amount that dies varies only as the amounts do.
    total = cells.select(pl.selectors.numeric()).sum().row(0, named=True)
    mean = total["central_exposure_amount"] / total["central_exposure"]
    variance = total["central_exposure_amount_squared"] / total["central_exposure"] - mean**2
    error = sqrt(variance / total["deaths"]) / mean
    assert 3 * error < 0.045
    assert abs(total["deaths_amount"] / total["deaths"] / mean - 1) < 3 * error


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_closed_scheme_has_the_true_rate_no_effects_and_no_warning(tmp_path, layout):
    # Ending six months before the last file leaves time for deaths to be reported.
    # Below age 60 there are too few lives for Kaplan-Meier.
    version = run(write_scheme(CLOSED, layout, tmp_path), ("end = 2020-12-31", "end = 2020-06-30\nmin_age = 60"))
    assert_right_rate(version.table("exposure"))
    assert_no_effects(version.table("exposure"))
    assert not version.manifest.warnings


@pytest.mark.parametrize(("layout", "every"), [*((layout, 1) for layout in LAYOUTS), ("lists", 3), ("period", 3)])
def test_new_entrants_and_an_acquired_block(tmp_path, layout, every):
    cells = run(write_scheme(OPEN, layout, tmp_path, every=every)).table("exposure")
    assert_right_rate(cells)
    # The block's old entry dates would add survivors to the years before it came.
    for is_before in (True, False):
        assert_right_rate(cells.filter((col("year") < OPEN.acquired_in) == is_before))
    if layout != "period":
        assert_no_effects(cells)


def test_an_exits_file_that_ends_before_the_last_list(tmp_path):
    settings = write_scheme(replace(OPEN, lives=16_000), "lists", tmp_path)
    exits = pl.read_csv(tmp_path / "exits.csv", try_parse_dates=True)
    exits.filter(col("exit_date") <= date(2018, 6, 30)).write_csv(tmp_path / "exits.csv")
    cells = run(settings, ("as_at = 2020-12-31", "as_at = 2018-06-30")).table("exposure")
    assert cells["year"].max() == 2018
    assert_right_rate(cells.filter(year=2018))
    assert_right_rate(cells)
    assert_no_effects(cells)


@pytest.mark.parametrize("layout", ["lists", "period"])
def test_a_later_years_file_changes_no_earlier_cell(tmp_path, layout):
    settings = write_scheme(replace(OPEN, lives=2000), layout, tmp_path)
    later = run(settings).table("exposure")
    (last_file,) = tmp_path.glob("*_2020.csv")
    last_file.unlink()
    if layout == "lists":
        exits = pl.read_csv(tmp_path / "exits.csv", try_parse_dates=True)
        exits.filter(col("exit_date").dt.year() < 2020).write_csv(tmp_path / "exits.csv")
    earlier = run(settings, *[("as_at = 2020-12-31", "as_at = 2019-12-31")] * (layout == "lists")).table("exposure")
    assert (earlier["year"].max(), later["year"].max()) == (2019, 2020)
    assert_frame_equal(earlier, later.filter(col("year") < 2020), check_row_order=False, rel_tol=1e-12)
