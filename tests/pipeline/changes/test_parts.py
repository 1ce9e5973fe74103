"""The parts beside the bridge, and the command."""

import io
from math import exp, log

import polars as pl
import pytest
from pytest import approx
from typer.testing import CliRunner

from flows.cli import app
from flows.commands.diff import PARTS as PARTS_OFFERED
from flows.study.link import run_link
from pipeline.changes.comparison import PARTS, compare_versions
from pipeline.core.errors import InputError
from pipeline.settings.loading import load_configuration
from pipeline.store.versions import open_version
from tests.support.studies import Study

HEADER = "policy_id,sex,region,entry_age,exit_age,status"
RESULTS = """
[validation]
max_rejected = 0.5
[[models]]
name = "flat"
laws = ["exponential"]
formula = "{formula}"
rate_ages = [60, 61]
[[expected]]
name = "table"
tables = {{ F = "table.csv" }}
[[life_tables]]
name = "fitted"
model = "flat"
interest = 0.04
"""


def lives(region, deaths):
    """Ten lives and 100 years."""
    return "".join(f"{region}{n},F,{region},60,70,{'death' if n < deaths else 'in_force'}\n" for n in range(10))


def diff(study, *arguments):
    return CliRunner().invoke(app, ["diff", str(study.file), *map(str, arguments)], catch_exceptions=False)


@pytest.fixture(scope="module")
def refitted(tmp_path_factory):
    """The hazard is 4 / 200 in A; in B it is 2 / 100 in the north and 6 / 100 in the south."""
    study = Study(tmp_path_factory.mktemp("refitted"))
    study.write("table.csv", "age,qx\n" + "".join(f"{age},0.02\n" for age in range(55, 75)))
    a = study.run(lives("north", 2) + lives("south", 2), header=HEADER, study="", more=RESULTS.format(formula="1"))
    b = study.run(
        lives("north", 2) + lives("south", 6) + "bad,F,north,70,60,death",
        header=HEADER,
        study='factors = ["region"]',
        more=RESULTS.format(formula="region"),
    )
    return study, compare_versions(a, b).parts


def test_settings_inputs_and_counts(refitted):
    parts = refitted[1]
    assert parts["settings"].rows() == [("study.factors", "[]", '["region"]'), ("models[flat].formula", "1", "region")]
    assert [row[:4] for row in parts["inputs"].rows()] == [
        ("policies.csv", "changed", 20, 21),
        ("table.csv", "same", 20, 20),
    ]
    assert parts["code"].is_empty()
    assert parts["rejects"].row(0)[1:] == (0, 1, 1, 0, 1, 1)
    assert parts["experience"].filter(dimension="sex").row(0)[1:] == ("F", 4, 8, 4, 200, 200, 0)


def test_parameters_ratios_and_rates_with_a_new_factor(refitted):
    parts = refitted[1]
    terms = parts["parameters"]["estimate_a", "estimate_b"].rows()
    assert terms == [approx((log(0.02), log(0.02))), (None, approx(log(3)))]
    total = parts["actual_expected"].filter(grouping="all")
    assert total["ratio_change"].item() == approx(4 / (200 * -log(0.98)))
    # A's one rate stands beside each of B's regions.
    rates = parts["fitted_rates"].filter(age=60)
    assert rates["region"].to_list() == ["north", "south"]
    assert rates["qx_change"].to_list() == approx([0, exp(-0.02) - exp(-0.06)], abs=1e-8)
    table = parts["life_tables"].filter(age=60, region="south")
    assert table["qx_relative"].item() == approx((1 - exp(-0.06)) / (1 - exp(-0.02)) - 1)


def test_the_command_prints_a_summary_or_one_part(refitted):
    study, parts = refitted
    assert set(PARTS_OFFERED) == set(PARTS)
    summary = diff(study, 1, 2).stdout
    assert ["late_reported_deaths", "4", "0.00", "4"] in [line.split() for line in summary.splitlines()]
    assert "No change in: code, lives." in summary
    assert "south1" not in summary
    assert pl.read_csv(io.StringIO(diff(study, 1, 2, "--format", "csv").stdout)).equals(parts["bridge"])
    assert diff(study, 2, 1, "--part", "settings", "--format", "csv").stdout.endswith("formula,region,1\n")
    with pytest.raises(InputError, match="no version 3"):
        diff(study, 1, 3)
    with pytest.raises(InputError, match="Neither version has the tables for the part 'gauntlet'"):
        diff(study, 1, 2, "--part", "gauntlet")


def test_reserve_refreshes_and_links(study):
    for expectancy in (10, 8):
        study.write("reserves.csv", f"age,expectancy\n0,{expectancy}\n5,{expectancy}\n")
        study.run_settings('[reserves]\npath = "reserves.csv"')
    for second in ("y", "x"):
        study.write("clients.csv", f"policy_id,client_id,birth_date\n1,x,1950-01-01\n2,{second},1950-01-01\n")
        run_link(load_configuration(study.configure('[[extracts]]\npath = "clients.csv"')))
    first, second, linked, merged = (open_version(study.store, number) for number in (1, 2, 3, 4))
    # A constant expectancy is the reciprocal of a constant hazard.
    assert compare_versions(first, second).parts["gauntlet"]["hazard_change"].to_list() == approx([0.025, 0.025])
    assert compare_versions(merged, linked).parts["lives"].row(1) == ("split_lives", 1, 0)
    assert "25.00%" in diff(study, 1, 2).stdout
    assert "merged_lives" in diff(study, 3, 4).stdout
    assert "v0002 has no table policy_lives" in diff(study, 2, 3).stderr


def test_a_new_system_adds_lives_but_a_renamed_one_cannot_be_followed(study):
    study.write("clients.csv", "policy_id,client_id\n1,x\n2,y\n")

    def link(*systems):
        settings = "".join(f'[[extracts]]\npath = "clients.csv"\nsystem = "{name}"\n' for name in systems)
        return open_version(study.store, run_link(load_configuration(study.configure(settings))))

    first = link("old")
    assert compare_versions(first, link("old", "new"), ["lives"]).parts["lives"].row(1) == ("lives_added", 2, 2)
    assert compare_versions(first, link("new"), ["lives"]).parts["lives"].row(1) == ("untraced_lives", 0, 0)
