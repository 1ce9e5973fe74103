"""Intervals, closings and warnings for rates that are given outright, so that each has a plain answer."""

import numpy as np
import polars as pl
import pytest
from scipy import optimize, stats

from pipeline import api
from pipeline.estimates.support import SPARSE, USUAL
from pipeline.fitting.schemas import Q_BY_LAW, RateFacts
from pipeline.life_tables.building import build_life_table
from pipeline.life_tables.closing import closing_of
from pipeline.life_tables.intervals import normal_errors
from pipeline.life_tables.reading_back import Exported, reading_back
from pipeline.life_tables.sources import Source, _select_words, model_source
from pipeline.settings.estimates import LifeTable
from pipeline.settings.models import Model

Z = stats.norm.ppf(0.975)


def rates_of(force, factor, sparse_from=200, **columns):
    ages, spread = 60 + np.arange(force.size), np.exp(Z * np.linalg.norm(factor, axis=1))
    q = {name: -np.expm1(-force * by) for name, by in (("qx", 1), ("qx_lower", 1 / spread), ("qx_upper", spread))}
    flags = {"extrapolated": False, SPARSE: ages >= sparse_from, USUAL: ages <= 61}
    return pl.DataFrame({"age": ages, **q, **flags, **columns}).with_columns(normal_errors(np.log(force), factor))


def built(rates, **settings):
    source = Source(rates, [], "given", None, compares_laws=Q_BY_LAW in rates.columns)
    return build_life_table(source, LifeTable(name="t", graduation="g", fractional="constant_force", **settings))


@pytest.mark.parametrize("interest", [0, 0.05])
def test_one_uncertain_force_gives_each_value_at_the_ends_of_its_interval(interest):
    found = built(rates_of(np.full(3, 0.2), np.full((3, 1), 0.2)), interest=interest)
    forces, delta = 0.2 * np.exp([0.2 * Z, -0.2 * Z]), np.log1p(interest)
    row, (annual, continuous) = found.tables[0].row(0, named=True), found.values[0].filter(age=60).rows(named=True)
    discount = interest / (1 + interest)
    due = 1 / -np.expm1(-forces - delta)
    for figures, name, ends in (
        (row, "complete_expectancy", 1 / forces),
        (row, "curtate_expectancy", 1 / np.expm1(forces)),
        (annual, "annuity", due),
        (annual, "assurance", (1 - discount * due)[::-1]),
        (continuous, "annuity", 1 / (forces + delta)),
        (continuous, "assurance", (forces / (forces + delta))[::-1]),
    ):
        assert (figures[f"{name}_lower"], figures[f"{name}_upper"]) == pytest.approx(ends, rel=2e-3), name


def test_small_errors_give_the_interval_of_the_delta_method():
    force, factor = np.geomspace(0.1, 0.9, 5), np.random.default_rng(0).normal(0, 1e-3, (5, 3))

    def annuity(moves):
        q = -np.expm1(-force * np.exp(factor @ moves))
        return api.life_table(range(60, 65), q, fractional="constant_force").values(0.03)["annuity_value"].to_numpy()

    values = built(rates_of(force, factor), interest=0.03).values[0]
    errors = np.linalg.norm(optimize.approx_fprime(np.zeros(3), annuity, 1e-3), axis=1)
    assert (values["annuity_upper"] - values["annuity_lower"]).to_numpy() == pytest.approx(2 * Z * errors, rel=1e-3)


@pytest.mark.parametrize(("share", "warns"), [(0.19, False), (0.21, True)])
def test_a_fifth_of_a_value_in_the_tail_calls_for_a_warning(share, warns):
    # Under a constant force, the share that falls from 65 on is the chance of getting there, and is most at 61.
    force = -np.log(share) / 4
    warnings = built(rates_of(np.full(8, force), np.zeros((8, 1)), sparse_from=65)).warnings
    words = f"At age 61, the life expectancy is {1 / force:.2f}, and 21% of it falls from age 65 on, where there"
    assert [words in warning for warning in warnings] == [True] * warns


@pytest.mark.parametrize(("move", "warns"), [(0.039, False), (0.041, True), (-0.041, True)])
def test_another_law_that_moves_a_value_by_4_percent_calls_for_a_warning(move, warns):
    # A tenth of those aged 61 reach 65, and the other law changes only what they then expect.
    force = np.full(8, np.log(10) / 4)
    other = np.where(np.arange(8) < 5, force, force / (1 + 10 * move))
    found = built(rates_of(force, np.zeros((8, 1)), 65, **{Q_BY_LAW: -np.expm1(-np.column_stack([force, other]))}))
    low, high = sorted([1 / force[0], (1 + move) / force[0]])
    row = found.tables[0].row(1, named=True)
    assert (row["complete_expectancy_min_over_laws"], row["complete_expectancy_max_over_laws"]) == pytest.approx(
        (low, high)
    )
    assert [f"give from {low:.2f} to {high:.2f}." in warning for warning in found.warnings] == [True] * warns


@pytest.mark.parametrize(("last_q", "warns"), [(0.099, True), (0.101, False)])
def test_a_table_that_closes_below_a_rate_of_a_tenth_is_warned_of(last_q, warns):
    warnings = built(pl.DataFrame({"age": [60, 61, 62], "qx": [0.01, 0.02, last_q]})).warnings
    assert ["is closed at age 62" in warning for warning in warnings] == [True] * warns
    assert all(warning.endswith('allows, or set closing = "standard_table".') for warning in warnings)


@pytest.mark.parametrize(
    ("asked", "sparse_from", "age"), [(None, 63, 63), (None, 60, 62), (None, 99, 65), (62, 64, 62), (65, 63, 65)]
)
def test_a_logistic_tail_starts_where_it_is_asked_or_the_deaths_are_few_but_after_two_ages(asked, sparse_from, age):
    def curve(ages):
        return 1 / (1 + np.exp(9 - 0.1 * ages))

    rates = rates_of(curve(np.arange(60, 65)), np.zeros((5, 1)), sparse_from)
    closing = closing_of(rates, LifeTable(name="t", graduation="g", closing="logistic", closing_age=asked), None, {})
    assert (closing.age, closing.ages[closing.replaced][0], closing.ages[0]) == (age, age, 60)
    assert closing.close(rates["qx"].to_numpy()) == pytest.approx(1 - np.exp(-curve(closing.ages)))


@pytest.mark.parametrize(
    ("ages", "closing_age", "words"),
    [
        ([60, 61, 63, 65], None, "no rate at age 62"),
        ([60, 61, 62, 63], 61, "from age 60 to 63, so it cannot be closed from 61. Set closing_age from 62 to 64"),
        ([60, 61, 62, 63], 65, "cannot be closed from 65"),
        ([60, 61, 62, 63], 64, "needs a force that rises"),
    ],
)
def test_a_closing_that_cannot_be_made_names_the_ages(ages, closing_age, words):
    rates = pl.DataFrame({"age": ages, "qx": [0.2, 0.2, 0.1, 0.1]})
    with pytest.raises(api.LifestudyError, match=f"^Life table t: .*{words}"):
        built(rates, closing="logistic", closing_age=closing_age)


def test_a_life_table_accepts_its_limits_and_nothing_beyond():
    table = api.life_table([0, 1, 2], [0, 0.5, 1])
    assert table.survival([0, 1.5, 2], [0, 0.5, 3]) == pytest.approx([1, 2 / 3, 0])
    assert table.values(-0.19).height == table.values(0.49).height == 6
    assert table.reserves(0.03, 0)["net_reserve"].to_list() == [0] * 6
    for call, arguments, words in [
        *((table.values, [interest], "as a fraction") for interest in (-0.2, 0.5)),
        (table.reserves, [0.03, -1], "0 or more years"),
        *((table.survival, case, "one that lives reach, from 0") for case in [(-0.1, 1), (1, -0.1), (3, 0)]),
        *((api.life_table, [ages, [0.1, 1]], "consecutive whole ages") for ages in ([-1, 0], [0.5, 1.5], [0, 2], [0])),
        *((api.life_table, [[7, 8, 9], [0.1, q, 3]], "not at age 8") for q in (-0.1, 1.1, np.nan)),
    ]:
        with pytest.raises(api.LifestudyError, match=words):
            call(*arguments)


@pytest.mark.parametrize(("has_gap", "named"), [(False, "b"), (True, "c")])
def test_of_several_cells_the_worst_is_named_unless_another_is_beyond_a_closings_help(has_gap, named):
    exact, early = np.zeros((8, 1)), np.arange(8) == 1
    cells = [rates_of(np.full(8, force), exact, 65, size=size) for size, force in (("a", 0.3), ("b", 0.11))]
    # Its rate at 61 was never observed, and is uncertain.
    cells += [rates_of(np.full(8, 0.6), 0.05 * early[:, None], size="c", extrapolated=early)] * has_gap
    source = Source(pl.concat(cells), ["size"], "given", None)
    (warning,) = build_life_table(source, LifeTable(name="t", graduation="g")).warnings
    assert f"for size = {named}," in warning
    assert f"Of its {2 + has_gap} cells, {2 + has_gap} are like this." in warning


@pytest.mark.parametrize(
    ("law", "axis", "cells", "year", "basis"),
    [
        ("perks", "age", ["sex"], 2019, "model m, perks, by exact age"),
        ("sum_of_causes", "duration", ["birth_cohort"], None, "model m, all causes, by duration"),
        ("perks", "age", ["birth_cohort"], 2019, "model m, perks, by exact age, with the trend held at 2019"),
    ],
)
def test_a_table_from_a_model_states_its_basis_and_year(law, axis, cells, year, basis):
    facts = RateFacts(cells=cells, year=year, pays_on=[], compares_laws=False, refits=[])
    rates, table = pl.DataFrame({"law": law, "axis": axis, "age": [60]}), LifeTable(name="t", model="m")
    source = model_source(rates, facts, Model(name="m", axis=axis), table, "death", 2017)
    assert (source.basis, source.year, source.pays_on) == (basis, year or 2017, "death")
    assert source.is_by_age_alone == (axis == "age")


@pytest.mark.parametrize(("opening", "age"), [(0, "age nearest birthday"), (0.5, "age last birthday"), (0.2, "age")])
def test_a_select_table_states_its_basis_of_age(opening, age):
    assert _select_words(40, opening) == f"select at 40, by {age} as each policy year starts"


def test_an_export_names_the_factors_that_a_study_needs_to_read_it_back():
    cells = [{"sex": "M", "size": size, "region": "N"} for size in "ab"]
    lines = reading_back(Exported("t", cells, ".csv", False, {}, None), "t.csv", ["sex"])
    assert lines[0].startswith('# The study needs "size" in study.factors')
