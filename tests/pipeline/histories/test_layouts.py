"""One true history in each layout, against a count of the days that the layout could know."""

import random

import polars as pl
import pytest

from tests.support import true_history as truth
from tests.support.dask_cluster import running_cluster
from tests.support.sameness import assert_same_results
from tests.support.trials import seeds

STATUSES = 'statuses = { lapse = ["lapse"], denied = ["denied"] }'
STUDIES = [
    {},
    {"unit": "policy"},
    {"decrement": "lapse", "unit": "policy"},
    {"decrement": "lapse", "unit": "policy", "reinstatements": "gross"},
    {"decrement": "lapse", "unit": "policy", "reinstatements": "net"},
]


def export(study, book, layout, chance):
    """Write the files, with their rows in no order, and return their settings."""

    def pattern(name, rows_at, settings):
        for as_at in truth.YEAR_ENDS:
            rows = list(rows_at(as_at))
            chance.shuffle(rows)
            if rows:
                pl.DataFrame(rows, infer_schema_length=None).write_csv(study.folder / f"{name}{as_at.year}.csv")
        return f'[[extracts]]\npath = "{name}*.csv"\nsystem = "one"\nas_at_in_name = "%Y"\n{settings}\n'

    if layout == "stretches":
        return pattern("rows", lambda as_at: truth.stretches(book if as_at == truth.YEAR_ENDS[-1] else []), STATUSES)
    if layout == "lists":
        lists = pattern("list", lambda as_at: truth.in_force_list(book, as_at), 'kind = "in_force"')
        return lists + pattern("exits", lambda as_at: truth.exits_file(book, as_at), f'kind = "exits"\n{STATUSES}')
    settings = STATUSES + '\nkind = "period"' * (layout == "period")
    return pattern("year", lambda as_at: truth.yearly_file(book, as_at, cumulative=layout == "cumulative"), settings)


def run(study, extracts, options, top=""):
    lines = "".join(f'{key} = "{value}"\n' for key, value in options.items())
    period = f"start = {truth.START}\nend = {truth.END}"
    return study.run_settings(f'{top}\n[study]\n{period}\nfactors = ["region"]\n{lines}{extracts}')


KNOWLEDGE = {
    "stretches": truth.known_from_stretches,
    "period": truth.known_from_yearly_files,
    "cumulative": truth.known_from_yearly_files,
    "lists": truth.known_from_lists,
}


@pytest.mark.parametrize("layout", KNOWLEDGE)
@pytest.mark.parametrize("seed", seeds(30, range(5)))
def test_each_layout_gives_the_days_that_it_could_know(study, seed, layout):
    chance, options = random.Random(seed), STUDIES[seed % len(STUDIES)]
    book = truth.true_book(chance)
    version = run(study, export(study, book, layout, chance), options, f"partitions = {1 + seed % 2}")

    counted = truth.count_days(book, KNOWLEDGE[layout], **options)
    cube = version.table("exposure").rows_by_key(["age", "year", "region"], named=True, unique=True)
    assert version.table("rejects").is_empty()
    assert sum(figures["deaths"] for figures in counted.values()) > 3
    assert cube.keys() == counted.keys()
    for cell, figures in counted.items():
        assert {name: cube[cell][name] for name in figures} == pytest.approx(figures, rel=1e-11), cell


@pytest.mark.parametrize("layout", KNOWLEDGE)
def test_each_year_closes_on_its_file(study, layout):
    """Every exit is reported on time here, as the roll-forward follows corrections."""
    chance = random.Random(1)
    book = truth.true_book(chance)
    for policy in book:
        policy.mistake = None
    rolled = run(study, export(study, book, layout, chance), {}).table("roll_forward")

    assert "unexplained" not in rolled["movement"]
    for (year,), rows in rolled.group_by("year"):
        for movement, as_at in (("opening", truth.YEAR_ENDS[year - 2015]), ("closing", truth.YEAR_ENDS[year - 2014])):
            amounts = [policy.values_on(as_at)[0] for policy in book if policy.is_listed(as_at)]
            assert rows.filter(movement=movement)["policies", "amount"].row(0) == (len(amounts), sum(amounts))
        known = [(policy, KNOWLEDGE[layout](policy)) for policy in book]
        for status in ("death", "lapse"):
            exits = sum(
                x.year == year and how == status and seen.observed(x) for _, seen in known for x, how in seen.exits
            )
            assert -rows.filter(status=status)["policies"].sum() == exits


@pytest.mark.parametrize("layout", ["period", "lists"])
def test_partitions_change_nothing(study, layout):
    chance = random.Random(2)
    extracts = export(study, truth.true_book(chance), layout, chance)
    whole = run(study, extracts, {})
    assert_same_results(whole, run(study, extracts, {}, 'partitions = 4\nstore = "apart"'))


def test_a_cluster_changes_nothing(study):
    chance = random.Random(3)
    extracts, options = export(study, truth.true_book(chance), "lists", chance), {"unit": "policy"}
    alone = run(study, extracts, options)
    with running_cluster(study.folder) as cluster:
        top = f'dask_scheduler = "{cluster.address}"\npartitions = 2\nmemory_limit = "1GB"\nstore = "apart"'
        assert_same_results(alone, run(study, extracts, options, top))
