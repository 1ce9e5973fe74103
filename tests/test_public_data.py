"""Each public file runs from settings alone. The settings not run here are run where their results are checked."""

import polars as pl
import pytest

from pipeline import api
from pipeline.core.errors import InputError
from tests.support.public import run_public
from tests.support.studies import steps

pytestmark = pytest.mark.usefixtures("shared")


@pytest.mark.parametrize(
    ("name", "rows", "deaths", "rejected"),
    [("thoro", 2470, 1966, 0), ("oldmort", 6495, 1971, 0), ("channing", 462, 176, 1)],
)
def test_every_death_is_studied_or_rejected(tmp_path, name, rows, deaths, rejected):
    version = run_public(name, tmp_path)
    assert steps(version)["rows_read"] == (rows, deaths)
    assert (version.table("rejects").height, version.table("exposure")["deaths"].sum()) == (rejected, deaths - rejected)


def test_decimal_years_give_the_published_deaths_and_time(tmp_path):
    cube = run_public("diabetes", tmp_path).table("exposure")
    # The published figures leave out four deaths on the entry date, and the day of every death.
    assert cube["deaths"].sum() == 2499 + 4
    assert cube["central_exposure"].sum() - 2503 / 365.25 == pytest.approx(54_273.27, rel=3e-5)


def test_couples_as_two_extracts(tmp_path, shared):
    couples, cube = (
        pl.read_csv(shared / "data/portfolios/canlifins.csv"),
        run_public("canadian", tmp_path).table("exposure"),
    )
    for sex in "MF":
        dead = couples[f"IsDead{sex}"] == 1
        years = couples[f"DeathTime{sex}"].filter(dead).sum() + couples["AnnuityExpiredM"].filter(~dead).sum()
        assert cube.filter(sex=sex).select("deaths", "central_exposure").sum().row(0) == pytest.approx(
            (dead.sum(), years)
        )


@pytest.mark.parametrize(
    ("name", "cell", "expectancy"),
    [
        ("social_security", {"Year": "1900", "start": 1}, 53.28),
        ("canadian_population", {"Year": "2021", "start": 110}, 1.39),
        ("national", {"start": 0}, 83.06),
    ],
)
def test_published_life_tables_invert(tmp_path, name, cell, expectancy):
    version = run_public(name, tmp_path)
    assert version.table("gauntlet").filter(**cell)["expectancy"].item() == expectancy
    assert version.table("rejects").is_empty()


def test_the_loss_run_gives_a_gauntlet(tmp_path):
    assert (run_public("losses", tmp_path).table("gauntlet")["hazard"] > 0).any()


def test_the_same_tables_serve_as_standards(shared):
    folder = shared / "data/life_tables"
    national = folder / "nationallifetables3yearuk.xlsx"
    with pytest.raises(InputError, match="Set `sheet`"):
        api.standard_table(national)
    with pytest.raises(InputError, match=r"2 columns are named 'qx'.*'qx \(1\)'"):
        api.standard_table(national, sheet="2017-2019")
    men = api.standard_table(national, sheet="2017-2019", range="A7:F").rates
    assert api.life_table(men["age"], men["rate"]).table["complete_expectancy"][65] == pytest.approx(18.76, abs=0.01)
    canadians = api.standard_table(folder / "hmd_mltper_1x1.txt").rates
    assert canadians.filter(year=2021)["age", "rate"].rows()[-2:] == [(109, 0.51356), (110, 1)]
    assert [api.standard_table(path).is_scale for path in sorted(shared.glob("data/xtbml/*.xml"))].count(True) == 4
