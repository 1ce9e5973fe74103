import math

import mpmath
import numpy as np
import polars as pl
import pytest
from scipy import optimize, special

from pipeline import api
from pipeline.core.errors import DataCheckError
from tests.support.studies import LENIENT, steps, warned

RESERVES = '[reserves]\npath = "e.csv"\n'


def refresh(study, rows, settings="", header="age,expectancy"):
    study.write("e.csv", f"{header}\n{rows}\n")
    return study.run_settings(RESERVES + settings)


def test_corros_example(study):
    table = refresh(study, "0,9\n1,9.5\n2,9\n3,8.5\n4,8\n5,7.5").table("gauntlet")
    hazards = [0.162280736422, 0.0540408996545, 0.0571273173672, 0.0605875221047, 0.0644937679689, 0.133333333333]
    assert table["hazard"].to_list() == pytest.approx(hazards, abs=1e-12, rel=0)
    assert table["end"].to_list() == [1, 2, 3, 4, 5, None]
    assert table["survival"].to_list() == pytest.approx([math.exp(-sum(hazards[:n])) for n in range(6)])


def exact_expectancies(hazards, widths, force=0):
    """In 50-digit arithmetic. The last width may be infinite."""
    with mpmath.workdps(50):
        exact = [mpmath.mpf(0)]
        for hazard, width in zip(hazards[::-1], widths[::-1], strict=True):
            total = mpmath.mpf(hazard) + force
            survival = mpmath.exp(-total * width)
            exact.append(((1 - survival) / total if total else width) + survival * exact[-1])
    return np.array(exact[:0:-1], dtype=float)


def random_steps(seed):
    """Knots, the widths of their steps, and the force and limit that the seed stands for."""
    random = np.random.default_rng(seed)
    widths = 2.0 ** random.integers(-6, 3, 120)
    knots = np.cumsum(widths) - widths
    limit = widths.sum() if seed % 3 == 0 else None
    return (
        random,
        knots,
        np.diff(knots, append=limit or np.inf),
        {"force_of_interest": [0.0, 0.04, 0.0, 1e-7][seed % 4], "limit": limit},
    )


@pytest.mark.parametrize("seed", range(24))
def test_any_step_hazard_is_recovered(seed):
    random, knots, widths, basis = random_steps(seed)
    hazards = np.append(10 ** random.uniform(-6, 3, 119) * (random.random(119) > 0.1), 0.3)
    expectancies = exact_expectancies(hazards, widths, basis["force_of_interest"])
    found = api.gauntlet(knots, expectancies, **basis)["hazard"].to_numpy()
    # Rounding an expectancy to a double moves the hazard by about this much, and no method can do better.
    inherent = np.finfo(float).eps * (hazards + basis["force_of_interest"] + 1 / np.minimum(widths, expectancies))
    assert (np.abs(found - hazards) <= 10 * inherent).all()
    assert list(found == 0) == list(hazards == 0)


@pytest.mark.parametrize("seed", range(24))
def test_any_consistent_expectancies_round_trip(seed):
    random, knots, widths, basis = random_steps(seed)
    force, expectancies = basis["force_of_interest"], [0.0]
    for width in widths[::-1]:
        most = (
            20
            if np.isinf(width)
            else -np.expm1(-force * width) / force + np.exp(-force * width) * expectancies[-1]
            if force
            else width + expectancies[-1]
        )
        expectancies.append(most * random.choice([1 - 10 ** random.uniform(-10, -1), 10 ** random.uniform(-3, 0)]))
    given = expectancies[:0:-1]
    hazards = api.gauntlet(knots, given, **basis)["hazard"].to_numpy()
    assert exact_expectancies(hazards, widths, force) == pytest.approx(given, rel=1e-10, abs=0)


@pytest.mark.parametrize("seed", range(24))
def test_any_inconsistent_expectancies_are_refused_or_given_the_smallest_repair(seed):
    random, knots, widths, basis = random_steps(seed)
    knots, weights = knots[:12] * (1 + seed % 5), random.integers(1, 50, 12)
    basis["limit"] = basis["limit"] and knots[-1] + 2
    widths, force = np.diff(knots, append=basis["limit"] or np.inf), basis["force_of_interest"]
    given = np.append(24.0, random.uniform(0.5, 20, 11))
    given[1] = 0.5
    with pytest.raises(DataCheckError, match="From knot 0 to"):
        api.gauntlet(knots, given, **basis)
    table = api.gauntlet(knots, given, repair=True, weights=weights, **basis)
    repaired = table["expectancy"].to_numpy()
    assert table["original_expectancy"].to_list() == list(given)
    assert exact_expectancies(table["hazard"].to_numpy(), widths, force) == pytest.approx(repaired, rel=1e-10)

    # A general solver, under the plain condition that no expectancy exceeds what a zero hazard gives.
    bounded = np.isfinite(widths)
    lived = widths[bounded] * special.exprel(-force * widths[bounded])
    rows = np.eye(12)[bounded] - np.exp(-force * widths[bounded])[:, None] * np.eye(12, k=1)[bounded]
    best = optimize.minimize(
        lambda values: weights @ (values - given) ** 2 / 1e4,
        np.full(12, 0.1),
        jac=lambda values: 2 * weights * (values - given) / 1e4,
        constraints=optimize.LinearConstraint(rows, ub=lived),
        method="SLSQP",
        options={"ftol": 1e-15, "maxiter": 1000},
    )
    assert repaired == pytest.approx(best.x, abs=1e-4)


def test_discounting_tightens_the_test():
    assert api.gauntlet([0, 1], [10, 9.2])["hazard"][0] > 0
    with pytest.raises(DataCheckError, match="From knot 0 to 1"):
        api.gauntlet([0, 1], [10, 9.2], force_of_interest=0.04)
    assert api.gauntlet([0], [10], force_of_interest=0.04)["hazard"].item() == pytest.approx(0.06)
    with pytest.raises(DataCheckError, match="perpetuity, 25"):
        api.gauntlet([0, 1], [10, 26], force_of_interest=0.04, repair=True)


def test_probabilities_by_period_and_the_mass_at_a_limit(study):
    first, second = exact_expectancies(np.array([0.5, 0.2]), np.array([1.5, 2.5]))
    version = refresh(study, f"0,{first}\n1.5,{second}", "limit = 4")
    rates = version.table("gauntlet_rates")
    assert rates["start"].to_list() == [0, 1, 2, 3]
    assert rates["qx"].to_list() == pytest.approx([*-np.expm1([-0.5, -0.35, -0.2]), 1])
    assert rates["survival"].to_list() == pytest.approx(np.exp([0, -0.5, -0.85, -1.05]))
    assert version.table("gauntlet")["mass_at_limit"].to_list() == [None, pytest.approx(np.exp(-1.25))]


def test_groups_are_solved_apart_whatever_the_row_order(study):
    version = refresh(study, "b,5,2\na,1,4\nb,0,2\na,0,4\na,0,4\nc,3,10", 'by = ["line"]', "line,age,expectancy")
    table = version.table("gauntlet")
    assert table["line", "start", "end"].rows() == [
        ("a", 0, 1),
        ("a", 1, None),
        ("b", 0, 5),
        ("b", 5, None),
        ("c", 3, None),
    ]
    assert table["hazard"].to_list() == pytest.approx([0.25, 0.25, 0.5, 0.5, 0.1])
    assert table["survival"].to_list() == pytest.approx([1, math.exp(-0.25), 1, math.exp(-2.5), 1])
    assert steps(version) == dict.fromkeys(
        ["rows_read", "rows_selected", "rows_accepted", "positive_expectancies"], (6, None)
    ) | {"knots": (5, None)}


def test_a_level_step_has_no_hazard_and_is_flagged(study):
    version = refresh(study, "0.1,70.3\n1.1,69.3")
    assert version.table("gauntlet")["hazard", "zero_hazard"].row(0) == (0, True)
    assert warned(version, "1 step of zero hazard")


def test_inconsistent_expectancies_stop_the_run_or_are_repaired(study):
    rows, header = "motor,0,9\nmotor,1,7\nmotor,2,8", "line,age,expectancy"
    with pytest.raises(DataCheckError, match=r"From knot 0 to 1 for line = motor.*falling 1 too far"):
        refresh(study, rows, 'by = ["line"]', header)
    # Age + expectancy is 9, 8, 10. Pooling the first two gives 8.5, 8.5, 10.
    table = refresh(study, rows, 'by = ["line"]\nrepair = true', header).table("gauntlet")
    assert table["original_expectancy", "expectancy"].rows() == [(9, 8.5), (7, 7.5), (8, 8)]


def test_bad_rows_are_rejected(study):
    version = refresh(study, "0,5\nx,5\n2,0\n3,\n4,5\n4,6\n9,5", LENIENT)
    assert version.table("rejects")["row", "rule"].rows() == [
        (2, "bad_age"),
        (3, "bad_expectancy"),
        (4, "bad_expectancy"),
        (5, "age_with_different_expectancies"),
        (6, "age_with_different_expectancies"),
    ]


def test_reserves_run_inside_a_study_too(study):
    study.write("e.csv", "age,expectancy\n0,4\n")
    version = study.run("1,1950-01-01,F,2015-01-01,2016-01-01,death", more=RESERVES)
    assert version.table("gauntlet")["hazard"].item() == 0.25
    assert steps(version)["deaths_studied"] == (1, 1)
    assert version.table("reserve_reconciliation")["records"].to_list() == [1] * 5


def test_the_social_security_table_gives_back_its_rates(study, shared):
    path = shared / "data/life_tables/PerLifeTables_M_Hist_TR2020.csv"
    version = study.run_settings(
        f"""[reserves]\npath = '{path}'\nby = ["Year"]\ncolumns = {{ age = "x", expectancy = "e(x)" }}"""
    )
    table = pl.read_csv(path, skip_lines=4)
    ours = version.table("gauntlet_rates").filter(pl.col("start").is_between(65, 95), Year="2017")
    published = table.filter(pl.col("x").is_between(65, 95), Year=2017)
    assert ours["qx"].to_list() == pytest.approx(published["q(x)"].to_list(), rel=0.03)
    gauntlet = version.table("gauntlet")
    assert (gauntlet["Year"].n_unique(), gauntlet["zero_hazard"].sum()) == (118, 22)
    zeros = (table["e(x)"] == 0).sum()
    assert version.table("rejects").is_empty()
    assert steps(version)["knots"][0] == table.height - zeros
    assert warned(version, f"Left out {zeros} trailing zeros")


def test_blank_groups_and_total_lines_are_warned_of(study):
    version = refresh(study, "a,0,4\na,1,4\n,2,4\n,3,4\nTotal,6,16", 'by = ["line"]', "line,age,expectancy")
    assert warned(version, "2 rows with a blank group")
    assert warned(version, "left out as total lines: 5")
    assert "Total" not in version.table("gauntlet")["line"]
