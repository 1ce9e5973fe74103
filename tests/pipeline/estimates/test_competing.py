import numpy as np
import polars as pl
import pytest
from scipy import stats

from pipeline.core.errors import InputError
from pipeline.estimates.competing import incidence
from pipeline.estimates.counts import Counts
from pipeline.estimates.kaplan_meier import RiskSet
from tests.support.public import run_public

AGES = "entry_age,exit_age,status"
LAPSE = 'statuses = { lapse = ["lapse"], other = ["moved"] }'
BOTH = '[decrements]\nstatuses = ["death", "lapse"]\n'
# From disability_incidence.R: still open, recovered and disabled, by days since the claim occurred.
R_SURVIVAL = {
    7: (0.583789994898, 0.413910552939, 0.00229945216270),
    30: (0.124026229455, 0.869744523953, 0.00622924659226),
    90: (0.0187656364903, 0.973908777239, 0.00732558627065),
    365: (3.56341630320e-04, 0.991908792543, 0.00773486582646),
    730: (7.40212012825e-06, 0.992194314810, 0.00779828306966),
    1095: (4.24336523634e-08, 0.992199036449, 0.00780092111763),
}


def test_two_decrements_by_hand(study):
    rows = "60,60.25,lapse\n60,60.5,death\n60,60.5,moved\n60.5,60.75,lapse\n60,61,in_force"
    version = study.run(rows, header=AGES, study="", extract=LAPSE, more=BOTH)
    curves = version.table("incidence")
    assert curves.filter(decrement="lapse")["at_risk"].to_list() == [4, 3, 2]
    assert curves.filter(decrement="lapse")["incidence"].to_list() == pytest.approx([1 / 4, 1 / 4, 1 / 2])
    assert curves.filter(decrement="death")["incidence"].to_list() == pytest.approx([0, 1 / 4, 1 / 4])
    rates = version.table("decrement_rates").sort("decrement")
    assert rates["start", "end", "exits", "central_exposure"].rows() == [(60, 61, 1, 2.5), (60, 61, 2, 2.5)]
    assert rates["independent_q"].to_list() == pytest.approx(1 - np.exp([-0.4, -0.8]))
    assert rates["dependent_q"].to_list() == pytest.approx((1 - np.exp(-1.2)) * np.array([1, 2]) / 3)


def test_incidence_can_start_later(study):
    rows = "60,60.25,lapse\n60,60.5,death\n60,61,in_force"
    curves = study.run(rows, header=AGES, study="", extract=LAPSE, more=BOTH + "start = 60.25").table("incidence")
    assert curves["decrement", "time", "incidence"].rows() == [("death", 60.5, 0.5), ("lapse", 60.5, 0)]


def test_days_need_dates(study):
    with pytest.raises(InputError, match="needs dates"):
        study.run("60,61,lapse", header=AGES, study="", extract=LAPSE, more=BOTH + 'axis = "days"')


def test_without_censoring_incidence_is_a_binomial_share():
    random = np.random.default_rng(1)
    exit, cause = random.integers(1, 30, 200).astype(float), random.integers(0, 2, 200)
    causes = {"a": Counts.of(exit[cause == 0]), "b": Counts.of(exit[cause == 1])}
    curve = incidence(RiskSet.of(np.zeros(200), exit, np.ones(200, bool)), causes).filter(decrement="a")
    share = np.array([np.mean((exit <= time) & (cause == 0)) for time in curve["time"]])
    assert curve["incidence"].to_numpy() == pytest.approx(share)
    assert curve["std_error"].to_numpy() == pytest.approx(np.sqrt(share * (1 - share) / 200))


def test_disability_claims_agree_with_r(tmp_path, shared):
    version = run_public("disability", tmp_path)
    for day, published in R_SURVIVAL.items():
        last = version.table("incidence").filter(pl.col("time") <= day).group_by("decrement").last()
        disabled, recovered = last.sort("decrement")["incidence"]
        assert (last["survival"][0], recovered, disabled) == pytest.approx(published, rel=1e-10)


def test_one_decrement_has_the_intervals_of_survival_and_of_a_binomial_rate(study):
    rows = "".join(f"60,{60.1 + n / 10:.1f},death\n" for n in range(6)) + "60,62,in_force\n" * 14
    version = study.run(rows, header=AGES, study="", more='[decrements]\nstatuses = ["death"]\n[crude_rates]')
    curve, survival = version.table("incidence"), version.table("kaplan_meier")
    assert curve["lower"].to_list() == pytest.approx((1 - survival["upper"]).to_list())
    assert curve["upper"].to_list() == pytest.approx((1 - survival["lower"]).to_list())
    exact = [pytest.approx(tuple(stats.binomtest(*counts).proportion_ci())) for counts in ((6, 20), (0, 14))]
    assert version.table("decrement_rates")["qx_lower", "qx_upper"].rows() == exact
    for estimator in ("actuarial", "uniform_deaths", "product_limit"):
        assert version.table("crude_rates").filter(estimator=estimator)["qx_lower", "qx_upper"].rows() == exact
