"""Actual over expected, its interval and its credibility, from sums small enough to follow by hand."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

from pipeline import api
from pipeline.expected.basis import Basis
from pipeline.expected.cells import band_rates
from pipeline.expected.ratios import in_age_bands, on_initial_exposure, summarise
from pipeline.expected.stage import with_expected
from pipeline.expected.standard import StandardTable, rate_rows
from pipeline.life_tables.adjustment import adjusted_rates, adjusting_ratios
from pipeline.settings.estimates import LifeTable
from pipeline.settings.expected import ActualExpected, Expected

SETTINGS = ActualExpected(confidence=0.9, tolerance=0.1)
FULL_CREDIBILITY = (stats.norm.ppf(0.95) / 0.1) ** 2


def cells(deaths, exposure, q, amount=1.0):
    """Each cell's lives all have one amount. The dead live for half the year."""
    figures = {
        "deaths": deaths,
        "central_exposure": np.subtract(exposure, np.divide(deaths, 2)),
        "initial_exposure": exposure,
    }
    weights = {"": 1.0, "_amount": np.array(amount), "_amount_squared": np.square(amount)}
    columns = {
        name + suffix: np.multiply(values, w) for suffix, w in weights.items() for name, values in figures.items()
    }
    return with_expected(pl.DataFrame(columns | {"expected_qx": q}))


def poisson_ends(events, confidence=0.9):
    return stats.chi2.ppf([(1 - confidence) / 2, (1 + confidence) / 2], [2 * events, 2 * events + 2]) / 2


def test_deaths_by_lives_and_by_amounts():
    row = summarise(cells([30, 4], [515, 102], [0.05, 0.02], [1, 10]), [], SETTINGS).row(0, named=True)
    each = -np.log([0.95, 0.98]) * [500, 100]
    for suffix, weights in (("", np.ones(2)), ("_amount", np.array([1, 10]))):
        actual, expected = weights @ [30, 4], weights @ each
        ratio, events = actual / expected, actual * expected / (weights**2 @ each)
        credibility = np.sqrt(events / FULL_CREDIBILITY)
        blended = 1 + credibility * (ratio - 1)
        exact = {"ratio": ratio, "ratio_initial": actual / (weights @ [25.75, 2.04]), "credibility": credibility}
        exact |= dict(zip(("lower", "upper"), ratio * poisson_ends(events) / events, strict=True))
        exact |= {"blended_ratio": blended, "blended_rate": blended * expected / (weights @ [500, 100])}
        assert {name: row[name + suffix] for name in exact} == pytest.approx(exact)


@pytest.mark.parametrize("exits", [0, 1, 12, 40])
def test_lapses_at_one_rate_are_binomial(exits):
    row = summarise(on_initial_exposure(cells([exits], [40], [0.25], 7)), [], SETTINGS).row(0, named=True)
    ends = stats.binomtest(exits, 40).proportion_ci(0.9)
    credibility = min(np.sqrt(exits / max(1 - exits / 40, 1 / 41) / FULL_CREDIBILITY), 1)
    for suffix in ("", "_amount"):
        found = [row[name + suffix] for name in ("ratio", "lower", "upper", "credibility", "blended_rate")]
        rate = 0.25 + credibility * (exits / 40 - 0.25)
        assert found == pytest.approx([exits / 10, ends.low * 4, ends.high * 4, credibility, rate])


def test_a_shock_in_the_wrong_year_does_not_narrow_the_interval():
    row = summarise(on_initial_exposure(cells([50, 1], [100, 100], [0.02, 0.5])), [], SETTINGS).row(0, named=True)
    assert (row["lower"], row["upper"]) == pytest.approx(poisson_ends(51) / 52)


def test_nothing_expected_gives_no_ratio():
    row = summarise(cells([1], [10], [0.0]), [], SETTINGS)
    assert row["ratio", "ratio_initial", "lower", "upper", "blended_ratio", "ratio_amount"].row(0) == (None,) * 6


def test_a_band_joins_a_wider_one_only_if_it_lies_within_it():
    bands = pl.DataFrame({"age": [60, 65, 68, 71, 85], "age_width": [1, 5, 3, 4, None]})
    assert in_age_bands(bands, 10).rows() == [(60, 10), (60, 10), (68, 3), (70, 10), (85, None)]
    assert in_age_bands(bands.drop("age_width"), 10)["age"].to_list() == [60, 60, 60, 70, 80]


def test_an_adjusted_table_has_the_95_percent_interval_stretched_to_hold_its_ratio():
    def ratios(deaths, adjustment):
        table = LifeTable(name="t", expected="e", adjustment=adjustment)
        return list(adjusting_ratios(cells([deaths], [100 + deaths / 2], [1 - np.exp(-0.1)]), table, SETTINGS).values())

    assert ratios(12, "actual") == pytest.approx([1.2, *poisson_ends(12, 0.95) / 10])
    blended = 1 + np.sqrt(40 / FULL_CREDIBILITY) * 3
    assert ratios(40, "credibility") == pytest.approx([blended, blended, poisson_ends(40, 0.95)[1] / 10])
    assert ratios(0, "credibility") == pytest.approx([1, 0, 1])
    assert np.isnan(ratios(0, "actual")).all()


@pytest.mark.parametrize(("is_mortality", "tripled"), [(True, [0.271, 0.875, 1]), (False, [0.3, 1, 1])])
def test_a_ratio_scales_the_force_of_mortality_and_the_q_of_anything_else(is_mortality, tripled):
    rates = adjusted_rates(np.array([0.1, 0.5, 1]), {"up": 3, "none": 0, "unknown": np.nan}, is_mortality=is_mortality)
    assert np.array(list(rates.values())) == pytest.approx(np.array([tripled, [0, 0, 1], [np.nan] * 3]), nan_ok=True)


def test_a_band_that_holds_a_rate_of_one_closes_the_table_and_an_open_group_has_no_rate():
    table = StandardTable("q", rate_rows(np.array([0.2, 0.2, 0.5, 1]), age=np.arange(4)))
    basis = Basis(Expected(name="e", tables="q.csv"), {"*": table}, {})
    rates = band_rates(basis, "*", pl.DataFrame({"age": [0, 2, 2], "year": 2020}), pl.Series([2, 2, None]))
    assert rates == pytest.approx([0.2, 1, np.nan], nan_ok=True)


@pytest.mark.parametrize(("name", "bad"), [("amounts", -1), ("exposures", 1.1), ("rates", 1.1), ("claims", np.inf)])
def test_credibility_names_the_list_that_is_wrong(name, bad):
    given = {"amounts": [5, 5], "exposures": [1, 1], "rates": [0.1, 1], "claims": [5, 0]}
    with pytest.raises(api.InputError, match=f"^{name} must be numbers .* position 1 "):
        api.vm20_credibility(**given | {name: [1, bad]})
