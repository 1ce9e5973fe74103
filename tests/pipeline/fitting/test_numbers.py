"""The scale and the origin of a numeric variable decide nothing."""

import shutil

import numpy as np
import polars as pl
import pytest

from pipeline import api
from tests.support.portfolios import TRUTHS, estimates, simulate_spells


@pytest.fixture(scope="module")
def spells():
    rows = simulate_spells(*TRUTHS["makeham"], 3000, seed=5)
    random = np.random.default_rng(5)
    return rows.with_columns(x=random.integers(0, 4, rows.height) * 1.0, z=random.integers(0, 3, rows.height) * 1.0)


def fit(spells, formula, laws=("gompertz",), **options):
    return api.fit_laws(spells, formula, list(laws), numeric=[name for name in "xz" if name in formula], **options)


def test_time_stamps_as_a_factor(study, shared):
    shutil.copytree(shared / "cases" / "offset-covariate", study.folder, dirs_exist_ok=True)
    row = study.run_again().table("model_parameters").filter(term="stamp")
    assert row["estimate", "std_error"].row(0) == pytest.approx((0.06180, 0.01226), abs=5e-6)


@pytest.mark.parametrize("formula", ["Age + x", "Age * x + sex * x", "Age + x * z"])
@pytest.mark.parametrize(("origin", "unit"), [(1.6e12, 1), (0, 2.0**-70), (-(2.0**90), 2.0**50)])
def test_a_change_of_origin_or_unit_changes_no_fit(spells, formula, origin, unit):
    laws = ["makeham", "gamma"] if formula == "Age + x" else ["gompertz"]
    plain, moved = fit(spells, formula, laws), fit(spells.with_columns(pl.col("x", "z") * unit + origin), formula, laws)
    assert moved.comparison["status", "parameters"].equals(plain.comparison["status", "parameters"])
    assert moved.comparison["log_likelihood"].to_numpy() == pytest.approx(plain.comparison["log_likelihood"], abs=1e-6)
    for column in ("qx", "qx_lower"):
        assert np.sort(moved.rates[column]) == pytest.approx(np.sort(plain.rates[column]), rel=1e-4)
    assert moved.parameters["p_value"][-1] == pytest.approx(plain.parameters["p_value"][-1], rel=1e-4)


def test_the_parameters_are_those_of_the_numbers_as_given(spells):
    rows = spells.with_columns(pl.col("x") + 40, pl.col("z") - 7, twin=pl.col("sex") == "M")
    fitted = fit(rows, "Age * x + twin + sex * x + x * z")
    b = estimates(fitted, "gompertz")
    assert b["sex.M"] is None
    man = b["Intercept"] + b["twin.true"] + 41 * (b["x"] + b["x:sex.M"]) - 6 * b["z"] - 41 * 6 * b["x:z"]
    hazard = fitted.rates.filter(sex="M", x="41", z="-6", age=80)["hazard"].item()
    assert np.log(hazard) == pytest.approx(man + 80 * (b["Age"] + 41 * b["x:Age"]))


@pytest.mark.parametrize("twin", [pl.col("x") / 10 + 1.6e9, pl.lit(1.6e9), pl.lit(1e-12)])
def test_a_number_that_others_account_for_is_still_found(spells, twin):
    fitted = fit(spells.with_columns(z=twin), "Age + x + z")
    assert estimates(fitted, "gompertz") == pytest.approx(estimates(fit(spells, "Age + x"), "gompertz") | {"z": None})
    assert fitted.rates["x"].n_unique() == fitted.rates["x", "z"].n_unique() == 4
