from datetime import date

import polars as pl
import pytest

from flows.commands.dispatch import run_and_summarise
from pipeline.core.errors import PublishError
from pipeline.estimates.plausibility import implausible_rates
from pipeline.tables.graduation import GraduatedRates
from pipeline.tables.models import FittedRates
from tests.support.studies import Study, lifestudy

SETTINGS = """
[[extracts]]
path = "p.csv"
[[models]]
name = "m"
laws = ["makeham"]
formula = "Age"
rate_ages = [60, 75]
[[life_tables]]
name = "t"
model = "m"
[publish]
to = "sqlite:///p.db"
"""


def four_ages(folder, settings):
    rows = [
        f"{age},{age + 0.5},death" if life < deaths else f"{age},{age + 1},in_force"
        for age, deaths in ((60, 1), (61, 0), (62, 6), (63, 27))
        for life in range(100)
    ]
    study = Study(folder)
    study.write("p.csv", "\n".join(["entry_age,exit_age,status", *rows]))
    study.configure(settings)
    return study


def test_a_scheduled_run_is_held_and_so_is_the_next_that_reuses_its_version(tmp_path):
    study = four_ages(tmp_path, SETTINGS + '[schedule]\ncron = "0 0 1 1 *"')
    for _ in range(2):
        with pytest.raises(PublishError, match=r"(?s)Version 1 of test awaits approval.*implausible"):
            run_and_summarise([study.file], day=date(date.today().year, 1, 1))


def test_four_ages_carried_to_75_are_held_until_approved(tmp_path):
    study = four_ages(tmp_path, SETTINGS)
    ran = lifestudy("run", study.file, "--direct")
    assert ran.returncode == 4
    assert "Warning: Model m has" in ran.stderr
    held = lifestudy("publish", study.file)
    assert held.returncode == 4
    assert "Life table t has" in held.stderr
    assert "implausible" in held.stderr
    assert lifestudy("publish", study.file, "--version", 1, "--approve", "a trial").returncode == 0


@pytest.mark.parametrize(
    ("rate", "model", "is_held"),
    [
        ({"age": 100, "hazard": 10.5}, {}, True),
        ({"age": 100, "hazard": 9.5}, {}, False),
        ({"age": 120, "hazard": 500.0}, {}, False),
        ({"age": 120, "hazard": 600.0}, {}, True),
        ({"age": 75, "hazard": 4.8e8, "selected": False}, {}, False),
        ({"age": 75, "hazard": 50.0, "extrapolated": False}, {}, False),
        ({"age": 89, "hazard": 0.001}, {}, False),
        ({"age": 90, "hazard": 0.009}, {}, True),
        ({"age": 99, "hazard": 0.04}, {}, False),
        ({"age": 100, "hazard": 0.04}, {}, True),
        ({"age": 100, "hazard": 0.04, "model": "m: accident"}, {"by_cause": True}, False),
        ({"age": 100, "hazard": 0.04, "model": "m: death"}, {"decrements": ["death", "lapse"]}, True),
        ({"age": 100, "hazard": 0.04, "model": "m: lapse"}, {"decrements": ["death", "lapse"]}, False),
        ({"age": 100, "hazard": 0.04}, {"laws": ["exponential"]}, False),
        ({"age": 100, "hazard": 0.04}, {"laws": ["exponential", "weibull"]}, True),
        ({"age": 100, "hazard": 0.04}, {"laws": ["exponential", "weibull"], "selected": "exponential"}, False),
        ({"age": 75, "hazard": 2700.0}, {"axis": "duration"}, False),
        ({"age": 75, "hazard": 2800.0}, {"axis": "duration"}, True),
    ],
)
def test_the_limits(rate, model, is_held):
    observed = {"model": rate.get("model", "m"), "selected": True, "extrapolated": False, "age": 70, "hazard": 0.02}
    rows = pl.LazyFrame([observed, observed | {"extrapolated": True} | rate])
    assert bool(list(implausible_rates(FittedRates, rows, {"models": [{"name": "m", **model}]}))) == is_held


@pytest.mark.parametrize(
    ("seen", "decrement", "is_held"), [(60, "death", True), (60, "lapse", False), (9, "death", False)]
)
def test_only_human_mortality_has_the_narrow_limits(seen, decrement, is_held):
    rows = pl.LazyFrame({"graduation": "g", "age": [seen, 95], "central_exposure": [1.0, 0.0], "hazard": [0.1, 20.0]})
    assert bool(list(implausible_rates(GraduatedRates, rows, {"study": {"decrement": decrement}}))) == is_held


@pytest.mark.parametrize(
    ("observed", "intercept", "slope", "is_held"),
    [
        pytest.param((55, 76), -6.5, 0.03, True, id="all causes, rising too slowly"),
        pytest.param((55, 95), -6.5, 0.03, True, id="the same with one old life"),
        pytest.param((25, 49), -6.5, 0, True, id="a young book whose best law is flat"),
        pytest.param((0, -1), -6.5, 0.03, True, id="a future year"),
        pytest.param((30, 79), -9, 0.03, False, id="a rare cause"),
        pytest.param((0, -1), -9, 0.03, False, id="a rare cause in a future year"),
        pytest.param((0, 59), -4, 0, False, id="months in a trial"),
    ],
)
def test_only_mortality_from_all_causes_can_be_too_low(observed, intercept, slope, is_held):
    age = pl.col("age")
    rows = pl.LazyFrame({"model": "m", "selected": True, "age": range(121)}).with_columns(
        hazard=(intercept + slope * age).exp(), extrapolated=~age.is_between(*observed)
    )
    assert bool(list(implausible_rates(FittedRates, rows, {}))) == is_held
