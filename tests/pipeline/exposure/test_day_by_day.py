"""Seeded books that crowd their dates onto every edge, against a count of days."""

import random
from datetime import date, timedelta

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from tests.support.day_by_day import DAY, birthday, count_days
from tests.support.studies import steps
from tests.support.trials import seeds

PERIODS = [
    (date(2015, 1, 1), date(2017, 12, 31)),
    (date(2016, 2, 29), date(2020, 2, 29)),
    (date(1899, 3, 1), date(1901, 2, 28)),
    (date(1999, 7, 15), date(2001, 3, 1)),
]
MIN_AGE, MAX_AGE = 60, 66


def awkward_book(chance, start, end, snapshots):
    rows = []
    for client in range(1, 91):
        year = start.year - chance.randint(57, 67)
        leap_year = next(y for y in range(year, year + 9) if y % 4 == 0 and y != 1900)
        special = [date(leap_year, 2, 29), date(year, 2, 28), date(year, 3, 1), date(year, 1, 1), date(year, 12, 31)]
        birth = chance.choice([*special, date(leap_year, 2, 29), date(year, 1, 1) + chance.randrange(365) * DAY])
        edges = [start, end, *(day for day in snapshots if day)]
        for year in range(start.year, end.year + 1):
            edges += [birthday(birth, year - birth.year), date(year, 1, 1), date(year, 3, 1)]

        def some_day(edges=edges):
            if chance.random() < 0.75:
                return chance.choice(edges) + chance.choice([-1, 0, 0, 0, 1]) * DAY
            return start + timedelta(chance.randint(-400, (end - start).days + 200))

        sex, dates = chance.choice("FM"), [chance.choice(snapshots) for _ in range(3)]
        for _ in range(chance.choice([1, 1, 2, 3, 5])):
            entry, exit = sorted([some_day(), some_day()])
            status = chance.choice(["in_force", "in_force", "lapse", "death"])
            if chance.random() < 0.15:
                exit = entry
            elif status == "in_force" and chance.random() < 0.6:
                exit = None
            edges += [entry, exit or entry]
            policy = chance.randrange(3)
            rows.append(
                {
                    "policy_id": f"{client}-{policy}",
                    "client_id": f"C{client}",
                    "birth_date": birth,
                    "sex": sex,
                    "entry_date": entry,
                    "exit_date": exit,
                    "status": status,
                    "amount": chance.choice([0, 100.25, 100.25, 2500.1, 0.3]),
                    "region": chance.choice(["east", "north", "west"]),
                    "as_at": dates[policy],
                }
            )
    return rows


def run_book(study, rows, start, end, snapshots, exit_day):
    settings = (
        f'[study]\nstart = {start}\nend = {end}\nmin_age = {MIN_AGE}\nmax_age = {MAX_AGE}\nfactors = ["region"]\n'
    )
    for number, as_at in enumerate(snapshots):
        extract = pl.DataFrame([row for row in rows if row["as_at"] == as_at], infer_schema_length=None)
        extract.drop("as_at").write_csv(study.folder / f"{number}.csv")
        settings += f'[[extracts]]\npath = "{number}.csv"\nsystem = "one"\nexit_day = "{exit_day}"\n'
        settings += (f"as_at = {as_at}\n" if as_at else "") + 'statuses = { lapse = ["lapse"] }\n'
    return study.run_settings(settings)


@pytest.mark.parametrize("seed", seeds(24, range(12)))
def test_the_cube_equals_a_count_of_days(study, seed):
    start, end = PERIODS[seed % 4]
    snapshots = [start + 300 * DAY, end - 40 * DAY, end + 200 * DAY] if seed % 3 == 0 else [None]
    exit_day = "included" if seed % 5 == 0 else "excluded"
    rows = awkward_book(random.Random(seed), start, end, snapshots)
    version = run_book(study, rows, start, end, snapshots, exit_day)

    counted = count_days(rows, start, end, MIN_AGE, MAX_AGE, exit_day == "included")
    cube = version.table("exposure").rows_by_key(["age", "year", "sex", "region"], named=True, unique=True)
    assert cube.keys() == counted.keys()
    for cell, figures in counted.items():
        assert cube[cell] == pytest.approx(figures, rel=1e-11), cell

    deaths = sum(figures["deaths"] for figures in counted.values())
    assert deaths > 5
    assert steps(version)["rows_read"] == (len(rows), sum(row["status"] == "death" for row in rows))
    assert steps(version)["deaths_studied"][1] == deaths

    spells = version.table("spells")
    before = pl.all().shift(1).over("life_id").name.suffix("_before")
    pairs = spells.with_columns(before).drop_nulls("exit_age_before")
    assert (pairs["entry_age"] >= pairs["exit_age_before"]).all()
    assert not pairs["died_before"].any()
    assert pairs.filter(
        entry_age=pl.col("exit_age_before"), amount=pl.col("amount_before"), region=pl.col("region_before")
    ).is_empty()


@pytest.mark.parametrize("seed", range(3))
def test_row_order_changes_nothing(study, seed):
    chance = random.Random(seed)
    rows = awkward_book(chance, *PERIODS[seed], [None])
    first = run_book(study, rows, *PERIODS[seed], [None], "excluded")
    chance.shuffle(rows)
    second = run_book(study, rows, *PERIODS[seed], [None], "excluded")
    for table in ("policy_lives", "spells", "exposure", "kaplan_meier", "reconciliation"):
        assert_frame_equal(first.table(table), second.table(table), check_exact=True)
