import io
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from flows.steps import run_study
from flows.study.stored_model import restore_model
from pipeline.settings.loading import load_configuration
from pipeline.simulation import risk
from pipeline.simulation.layouts import write_scheme
from pipeline.simulation.scheme import Scheme
from pipeline.simulation.valuation import describe_valuation
from pipeline.store.versions import open_version
from tests.support.studies import HEADER, LENIENT, PERIOD, lifestudy

# On 1 January 2020 the four survivors are 70, 40, 95 and 70.
ROWS = """
    dead,1950-01-01,F,2015-01-01,2016-12-31,death,5,a
    lapsed,1950-01-01,F,2015-01-01,2017-01-01,lapse,7,a
    studied,1950-01-01,F,2015-01-01,,in_force,1,a
    young,1980-01-01,F,2015-01-01,,in_force,20,a
    old,1925-01-01,F,2015-01-01,,in_force,300,a
    other,1950-01-01,F,2015-01-01,,in_force,4000,b
"""
AGES = {1: 70, 20: 40, 300: 95, 4000: 70}
CASE = Path(__file__).parents[2] / "fixtures" / "young_pensioners"


def run(study, settings="", *, rows=ROWS, extract="", formula="", more=""):
    model = '[[models]]\nname = "m"\nlaws = ["exponential"]\n' + f'formula = "{formula}"\n' * bool(formula)
    study.run(
        rows,
        header=HEADER + ",amount,plan",
        study=f'{PERIOD}\nfactors = ["plan"]\n{settings}',
        extract='statuses = { lapse = ["lapse"] }\n' + extract,
        more=model + more,
    )
    results = restore_model(study.file, None, None)
    table = risk.run_off(results, None, interest=0, simulations=2, seed=1, last_age=120)
    return table["best_estimate"][0], describe_valuation(results, None, interest=0, last_age=120)


def annuities(years_per_death, amounts=AGES, earlier=0):
    """Under a constant hazard, to age 120."""
    return sum(n * years_per_death * -np.expm1((AGES[n] - earlier - 120) / years_per_death) for n in amounts)


@pytest.mark.parametrize(
    ("settings", "years"),
    [
        ("min_age = 60\nmax_age = 80\namount_cap = 2", 14),
        ("exclude = [[2019-01-01, 2019-12-31]]", 20),
        ('min_age = 60\nunit = "policy"', 19),
    ],
)
def test_what_limits_the_fit_leaves_no_one_out(study, settings, years):
    liability, coverage = run(study, settings)
    assert liability == pytest.approx(annuities(years))
    assert coverage.statement.startswith("Valued 4 lives with amounts of 4,321 at the end of 2019-12-31.")
    assert not any("Left out" in warning for warning in coverage.warnings)


def test_the_share_that_is_extrapolated(study):
    # Ages 65 to 70 are observed, so only the life aged 66 has any payments within them.
    rows = ROWS.replace("1925", "1954")
    liability, coverage = run(study, "min_age = 65", rows=rows)
    within = 300 * 15 * -np.expm1(-4 / 15)
    assert coverage.warnings == [
        f"{1 - within / liability:.1%} of the liability rests on rates extrapolated outside the ages observed, 65 to "
        "70. That includes 1 life with amounts of 20 now outside them."
    ]


@pytest.mark.parametrize(
    ("settings", "formula", "words"),
    [
        ("where = \"plan = 'a'\"", "", "for amounts of 4,000 in force that study.where excludes"),
        ("", "plan", "with amounts of 4,000: the model has no rates"),
    ],
)
def test_what_cannot_be_valued_is_counted(study, settings, formula, words):
    liability, coverage = run(study, settings, formula=formula)
    assert liability == pytest.approx(annuities(19, [1, 20, 300]))
    assert coverage.warnings[0].startswith(f"Left out 1 life {words}")


def test_a_level_that_was_never_observed_is_not_valued_as_the_baseline(study):
    rows = ROWS.replace("4000,b", "4000,a").replace("20,a", "20,c")
    liability, coverage = run(study, "min_age = 60", rows=rows, formula="plan")
    assert liability == pytest.approx(annuities(19, [1, 300, 4000]))
    assert coverage.warnings[0].startswith("Left out 1 life with amounts of 20: the model has no rates")


def test_an_earlier_as_at_is_the_valuation_date(study):
    liability, coverage = run(study, extract="as_at = 2018-12-31")
    assert liability == pytest.approx(annuities(20, earlier=1))
    assert "at the end of 2018-12-31" in coverage.statement
    assert "only to 2018-12-31" in coverage.warnings[0]


def test_lives_last_seen_earlier_and_rejected_rows_are_counted(study):
    rows = ROWS.replace(",,in_force,4000", ",2018-01-01,in_force,4000").replace("\n    ", "\n").strip()
    liability, coverage = run(study, rows=rows + "\nbad,never,F,2015-01-01,,in_force,9,a", more=LENIENT)
    assert liability == pytest.approx(annuities(22, [1, 20, 300]))
    assert coverage.warnings[0].startswith("Left out 1 life for amounts of 4,000 last seen in force on 2017-12-31")
    assert coverage.warnings[1].startswith("Left out 1 rejected row")


def test_with_ages_a_life_beyond_max_age_is_valued_at_its_last_age(study):
    study.run(
        "60,61,death\n60,69,in_force\n30,40,in_force",
        header="entry_age,exit_age,status",
        study="min_age = 60\nmax_age = 64",
        more='[[models]]\nname = "m"\nlaws = ["exponential"]',
    )
    done = lifestudy("simulate", "run-off", study.file, "--interest", 0, "--last-age", 70, "--format", "csv")
    assert pl.read_csv(io.StringIO(done.stdout))["best_estimate"][0] == pytest.approx(
        5 * (2 - np.exp(-0.2) - np.exp(-6))
    )
    assert "Valued 2 lives at the ages last observed. Without an amount" in done.stderr


def test_young_pensioners(study):
    for name in ("members.csv", "study.toml"):
        study.write(name, (CASE / name).read_bytes())
    version = study.run_again()
    level, slope = version.table("model_parameters")["estimate"]
    members = pl.read_csv(CASE / "members.csv", try_parse_dates=True)
    alive = members.filter((pl.col("death_date") > date(2022, 12, 31)).fill_null(True))
    ages, years = (
        (date(2023, 1, 1) - alive["birth_date"]).dt.total_days().to_numpy() / 365.25,
        np.arange(0.005, 100, 0.01),
    )
    survival = np.exp(-np.exp(level + slope * ages[:, None]) * np.expm1(slope * years) / slope)
    paid = survival * (ages[:, None] + years < 120) @ (0.01 * 1.04**-years)
    done = lifestudy("simulate", "run-off", study.file, "--interest", 0.04, "--simulations", 2, "--format", "csv")
    liability = pl.read_csv(io.StringIO(done.stdout))["best_estimate"][0]
    assert liability == pytest.approx(alive["amount"].to_numpy() @ paid, rel=1e-4)
    assert (
        f"Valued {alive.height} lives with amounts of {alive['amount'].sum():,} at the end of 2022-12-31" in done.stderr
    )
    assert "extrapolated" in done.stderr
    assert "That includes 50 lives" in done.stderr


def test_ultimate_rates_that_were_never_observed_are_called_extrapolated(study):
    _, coverage = run(study, formula="select_period", more="select_years = [10]")
    assert "beyond its select period" in coverage.warnings[0]


@pytest.mark.parametrize(
    "layout", ["lists", *(pytest.param(name, marks=pytest.mark.trial) for name in ("period", "stretches"))]
)
def test_a_scheme_is_valued_on_its_closing_members_and_pensions(tmp_path, layout):
    settings = write_scheme(Scheme(lives=300, first_year=2018, last_year=2019), layout, tmp_path / "scheme")
    settings.write_text(settings.read_text() + '\n[[models]]\nname = "m"\nlaws = ["exponential"]\n')
    configuration = load_configuration(settings)
    closing = (
        open_version(configuration.study_folder, run_study(configuration)).table("roll_forward").row(-1, named=True)
    )
    in_force = restore_model(settings, None, None).data.experience.in_force
    assert (in_force.spells.height, in_force.spells["amount"].sum()) == pytest.approx(
        (closing["policies"], closing["amount"])
    )
    assert in_force.left_out.is_empty()


def test_a_member_that_only_a_later_list_shows_is_counted(study):
    header = "policy_id,birth_date,sex,entry_date,amount\n"
    study.write("first.csv", header + "a,1950-01-01,F,2000-01-01,1\nb,1951-01-01,F,2000-01-01,20")
    study.write("last.csv", header + "a,1950-01-01,F,2000-01-01,1\nc,1952-01-01,F,2019-02-01,300")
    study.write("exits.csv", header.replace("amount", "amount,death_date") + "b,1951-01-01,F,2000-01-01,20,2019-03-01")
    files = (("first", "in_force", 2018), ("last", "in_force", 2019), ("exits", "exits", 2019))
    study.run_settings(
        '[study]\nstart = 2019-01-01\nend = 2019-06-30\n[[models]]\nname = "m"\nlaws = ["exponential"]\n'
        + "".join(
            f'[[extracts]]\npath = "{name}.csv"\nkind = "{kind}"\nsystem = "s"\nas_at = {year}-12-31\n'
            for name, kind, year in files
        )
    )
    coverage = describe_valuation(restore_model(study.file, None, None), None, interest=0, last_age=120)
    assert coverage.statement.startswith("Valued 1 life with amounts of 1 at the end of 2019-06-30")
    assert coverage.warnings[0].startswith("Left out 1 life for amounts of 300 that had begun and have no exit")
