"""Fits must not depend on how a run is partitioned."""

import pickle
from functools import partial

import numpy as np
import polars as pl
import pytest
from polars import col
from polars.testing import assert_frame_equal

from flows.steps import EXPOSURE, POLICY_CHECKS, run_steps
from pipeline.core.errors import InputError
from pipeline.core.quantiles import order_statistics
from pipeline.fitting.data import model_data
from pipeline.fitting.data.counts import number_ages
from pipeline.fitting.stage import fit_one_model
from pipeline.partitions.mapping import mapping_with
from pipeline.partitions.partition import partitions_of
from pipeline.settings.loading import load_configuration
from pipeline.settings.models import Model
from pipeline.simulation import risk
from pipeline.simulation.book import Book, simulate_book
from pipeline.store.work import Work
from tests.support.studies import PERIOD, Study

TABLES = ("comparison", "parameters", "covariance", "rates", "residuals", "tests", "gompertz_forms")
MODELS = {
    "every law": {"laws": "all"},
    "derived": {"formula": "Age + amount_band + birth_cohort + select_period + year", "cohort_breaks": [1940]},
    "numbers": {"formula": "Age + amount + issue_age + floor", "numeric": ["floor"], "axis": "duration"},
    "causes": {"formula": "Age + region", "by_cause": True},
    "decrements": {"formula": "Age", "decrements": ["death", "lapse"]},
}


def model(**settings):
    return Model(name="m", **{"laws": ["gompertz"]} | settings)


def exposed(folder, rows, partitions, period=PERIOD):
    study = Study(folder)
    study.write("policies.csv", rows.write_csv())
    settings = f"""
        partitions = {partitions}
        memory_limit = "1GB"
        [study]
        {period}
        factors = ["region", "floor"]
        [[extracts]]
        path = "policies.csv"
        statuses = {{ lapse = ["lapse"] }}
    """
    work = Work(load_configuration(study.configure("\n" + settings)), folder / "work")
    work.results.mkdir(parents=True)
    run_steps([*POLICY_CHECKS, *EXPOSURE], work)
    return work


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """One book in one partition and in several. The oldest lives have a region and a cause that no others have."""
    rows, number = simulate_book(Book(lives=2500, seed=3)), pl.int_range(pl.len())
    oldest = col("birth_date").cast(pl.String) < "1925"
    lapses = (col("status") == "in_force") & (number % 9 == 0) & (col("entry_date").cast(pl.String) < "2018")
    rows = rows.with_columns(
        region=pl.when(oldest).then(pl.lit("abroad")).otherwise("region"),
        cause=pl.when(oldest).then(pl.lit("age")).otherwise(pl.lit("other")),
        floor=col("true_life") % 4,
        status=pl.when(lapses).then(pl.lit("lapse")).otherwise("status"),
        exit_date=pl.when(lapses).then(pl.lit("2018-03-01")).otherwise(col("exit_date").cast(pl.String)),
    )
    works = [exposed(tmp_path_factory.mktemp("run"), rows, count) for count in (1, 3)]
    assert [len(partitions_of(work, "lives")) for work in works] == [1, 3]
    return works


def far_away(function, partitions):
    """As on a cluster, everything goes through a pickle."""
    return (
        pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(partial(function, partition)))()))
        for partition in partitions
    )


def assert_same_tables(one, other):
    for table in TABLES:
        assert_frame_equal(getattr(one, table), getattr(other, table), check_exact=True)
    assert one.warnings == other.warnings


@pytest.mark.parametrize("name", MODELS)
def test_partitions_change_no_bit_of_a_fit_or_a_simulation(runs, name):
    whole = fit_one_model(runs[0], model(**MODELS[name]))
    with mapping_with(far_away):
        partitioned = fit_one_model(runs[1], model(**MODELS[name]))
    assert_same_tables(whole, partitioned)
    assert set(whole.comparison["status"]) == {"converged", "boundary"} or name != "every law"
    seeded = {"law": "gompertz", "simulations": 3, "seed": 1}
    simulations = [partial(risk.bootstrap, sample=None, **seeded)]
    if name in ("every law", "decrements"):
        simulations += [
            partial(simulate, interest=0.04, last_age=110, **seeded) for simulate in (risk.run_off, risk.misestimation)
        ]
    for simulate in simulations:
        assert_frame_equal(simulate(whole), simulate(partitioned), check_exact=True)


def test_partitions_change_no_bit_where_every_age_is_distinct(tmp_path_factory):
    random = np.random.default_rng(1)
    entry = random.uniform(50, 90, 900)
    rows = pl.DataFrame({"policy_id": range(900), "entry_age": entry, "exit_age": entry + random.uniform(0, 7, 900)})
    rows = rows.with_columns(status=np.where(random.random(900) < 0.3, "death", "in_force"), region=1, floor=1)
    whole, partitioned = (exposed(tmp_path_factory.mktemp("ages"), rows, count, "") for count in (1, 3))
    assert len(partitions_of(partitioned, "lives")) == 3
    assert_same_tables(fit_one_model(whole, model()), fit_one_model(partitioned, model()))


def test_residuals_of_a_constant_hazard_follow_the_exposure_cube(runs):
    results = fit_one_model(runs[1], model(laws=["exponential"], formula="Age"), hold_lives=False)
    cube = pl.read_parquet(runs[1].results / "exposure.parquet")
    hazard = cube["deaths"].sum() / cube["central_exposure"].sum()
    for name in ("age", "year", "sex", "region"):
        totals = cube.group_by(name).agg(pl.sum("deaths", "central_exposure")).sort(name)
        found = results.residuals.filter(dimension=name)
        assert found["level", "deaths"].rows() == totals.select(col(name).cast(pl.String), "deaths").rows()
        assert found["expected_deaths"].to_list() == pytest.approx(list(hazard * totals["central_exposure"]), rel=1e-11)
    assert (
        results.comparison["lives"].item() == pl.read_parquet(runs[1].results / "spells.parquet")["life_id"].n_unique()
    )
    assert results.data.experience.spells is None


def test_quantile_bands_are_those_of_the_whole_run(runs):
    spells = pl.read_parquet(runs[1].results / "spells.parquet").sort("entry_age")
    amounts = spells.unique("life_id", keep="first")["amount"].sort()
    rates = fit_one_model(runs[1], model(formula="amount_band", amount_bands=2)).rates
    median = f"{amounts[amounts.len() // 2]:.12g}"
    assert set(rates["amount_band"]) == {f"under {median}", f"{median} and over"}


def test_order_statistics_are_exact_among_ties_and_neighbours():
    random = np.random.default_rng(1)
    close = 1000 + np.spacing(1000.0) * random.integers(9000, size=300)
    values = random.permutation([*close, *random.normal(0, 1e4, 300), *[0.0, -0.0, 5.0] * 50, 1e-310])
    chunks = map(pl.Series, np.split(values, [0, 10, 400]))
    assert order_statistics(chunks, range(values.size), None) == sorted(values)


def test_order_statistics_of_more_values_than_fit_in_memory(tmp_path):
    size, stride = 5_000_000, 16
    chunks = (pl.Series(np.arange(size - stride + first, -1, -stride, dtype=np.float64)) for first in range(stride))
    ranks = [0, size // 3, size - 1]
    assert order_statistics(chunks, ranks, (tmp_path / "spill", 36_000_000)) == ranks


@pytest.mark.parametrize(
    "ages", [[60 + 1 / 365, 60 + 1 / 366, 0, 61, -0.5, -1], [60 + 1e-9, 60, 60 - 1e-9], [1e5, 0.1]]
)
def test_ages_are_numbered_in_order_however_close(ages):
    # Enough of them to be worth a table.
    ages = ages * 50
    place, distinct = number_ages(np.array(ages))
    assert (distinct.tolist(), distinct[place].tolist()) == (sorted(set(ages)), ages)


def test_counts_that_outgrow_the_memory_limit_are_refused(runs, monkeypatch):
    monkeypatch.setattr(model_data, "_BYTES_PER_COUNT", 10**5)
    with pytest.raises(InputError, match=r'not fit in memory_limit = "1GB". Band or round its numeric variables'):
        fit_one_model(runs[1], model(formula="amount"))
