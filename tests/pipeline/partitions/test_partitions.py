"""However the policies are divided, the study is the same."""

import random

import polars as pl
import pytest
from polars import col

from pipeline.core.errors import DataCheckError, InputError
from pipeline.exposure import cube, sums
from pipeline.lives.persistent_ids import assignment
from pipeline.partitions import sizing
from pipeline.settings.sources import IDENTITY_FIELDS
from pipeline.simulation.book import Book, simulate_book
from pipeline.validation import stage as validation
from tests.support.sameness import assert_same_results
from tests.support.studies import HEADER, LENIENT, PERIOD, Study, warned

SNAPSHOTS = """
[[extracts]]
path = "early.csv"
system = "main"
as_at = 2017-12-31
[[extracts]]
path = "late.csv"
system = "main"
[[extracts]]
path = "unnamed.csv"
"""


def awkward_book(seed):
    """Snapshots with repeats, ids on two people, conflicts and bad rows, and a file without ids."""
    book = simulate_book(Book(lives=900, seed=seed, duplicates=0.5, bad_rows=12)).drop("true_life")
    late, unnamed = book[:1100], book[1100:].drop("policy_id")
    alive = {"status": pl.lit("in_force"), "exit_date": None}
    early = late.filter(col("entry_date").dt.year() < 2018).gather_every(2).with_columns(**alive)
    others = late[20:30].with_columns(col("birth_date").dt.offset_by("-20y"))
    overlooked = late[30:300].with_columns(col("policy_id") + "b", **alive)
    blank = late[200:215].with_columns(policy_id=None)
    late = pl.concat([late, late[300:320], others, overlooked, blank], how="vertical_relaxed")
    return {"early": early, "late": late, "unnamed": pl.concat([unnamed, unnamed[:9]])}


def a_year_on(files, seed):
    """Lives split by corrected birth dates and joined by new ids, and policies come and go."""
    draw = random.Random(seed)
    chosen = pl.Series(draw.sample(files["late"]["policy_id"].drop_nulls().to_list(), 240))
    moved, gone, renamed = (col("policy_id").is_in(chosen[at::3].implode()).fill_null(False) for at in range(3))
    changes = {
        "birth_date": pl.when(moved).then(col("birth_date").dt.offset_by("-9y")).otherwise("birth_date"),
        "policy_id": pl.when(renamed).then("A" + col("policy_id")).otherwise("policy_id"),
    }
    return files | {name: files[name].filter(~gone).with_columns(**changes) for name in ("early", "late")}


def run(folder, partitions, files, settings):
    folder.mkdir(exist_ok=True)
    for name, rows in files.items():
        rows.write_csv(folder / f"{name}.csv")
    return Study(folder).run_settings(f"partitions = {partitions}\n{settings}")


@pytest.mark.parametrize("conflicts", ["earliest_death", "reject"])
def test_partitions_change_no_table_or_warning_over_two_versions(tmp_path, conflicts):
    files = awkward_book(seed=1)
    settings = (
        f'[study]\n{PERIOD}\nfactors = ["region"]\n{SNAPSHOTS}{LENIENT}[deduplication]\nconflicts = "{conflicts}"'
    )
    for book in (files, a_year_on(files, seed=2)):
        whole, divided = (run(tmp_path / str(count), count, book, settings) for count in (1, 5))
        assert_same_results(whole, divided)
    assert set(whole.table("rejects")["rule"]) >= {"policy_id_on_different_people", "unknown_sex"}
    assert whole.table("conflicts").height > 20
    split = whole.table("life_changes").filter(change="split")
    assert split.height > 20


@pytest.mark.parametrize("conflicts", ["earliest_death", "reject"])
def test_a_book_with_nothing_to_match_on_is_the_same_in_partitions(tmp_path, conflicts):
    """Its rows are then not shuffled by birth date, so the policies come out in the order of their ids."""
    files = awkward_book(seed=3)
    settings = (
        f'[study]\n{PERIOD}\n[[extracts]]\npath = "late.csv"\n{LENIENT}[deduplication]\nconflicts = "{conflicts}"'
    )
    for book in (files, a_year_on(files, seed=4)):
        anonymous = book["late"].drop(IDENTITY_FIELDS, strict=False)
        late = pl.concat([anonymous, anonymous.filter(col("policy_id").is_null())])
        whole, divided = (run(tmp_path / str(count), count, {"late": late}, settings) for count in (1, 5))
        assert_same_results(whole, divided)
        if book is files:
            assert divided.table("policy_lives").filter("has_policy_id")["policy_id"].is_sorted()
    assert whole.table("policy_lives").filter(~col("has_policy_id")).height > 20


def test_decisions_that_cross_birth_dates_hold_in_parts(tmp_path):
    book = simulate_book(Book(lives=400, duplicates=0.5)).filter(status="in_force").sort("birth_date")
    ids = book["policy_id"]
    pairs = [(ids[5 + n], ids[-40 - n], "must_link") for n in (0, 20, 40)]
    twice = book[100:-100].group_by("true_life", maintain_order=True).agg("policy_id")["policy_id"]
    pairs += [(*pair, "must_not_link") for pair in twice.filter(twice.list.len() == 2)[:3]]
    decisions = pl.DataFrame(pairs, schema=["policy_id", "other_policy_id", "decision"], orient="row")
    settings = f'[study]\n{PERIOD}\n[[extracts]]\npath = "book.csv"\n[deduplication.decisions]\npath = "pairs.csv"'
    files = {"book": book, "pairs": decisions}
    whole, divided = (run(tmp_path / str(count), count, files, settings) for count in (1, 4))
    assert_same_results(whole, divided)
    life = dict(divided.table("policy_lives")["policy_id", "life_id"].rows())
    assert [life[one] == life[other] for one, other, _ in pairs] == [True] * 3 + [False] * 3


def test_lives_without_birth_dates_are_found_by_id_in_parts(tmp_path):
    book = simulate_book(Book(lives=400, duplicates=0.5))
    age = (col("entry_date") - col("birth_date")).dt.total_days() // 365
    files = {"book": book.with_columns(issue_age=age).drop("birth_date")}
    settings = f'[study]\n{PERIOD}\n[[extracts]]\npath = "book.csv"'
    whole, divided = (run(tmp_path / str(count), count, files, settings) for count in (1, 4))
    assert_same_results(whole, divided)
    assert divided.table("merges_by_rule")["merges"].sum() > 10


def test_a_policy_with_a_birth_date_on_only_some_rows_stays_whole_and_dies_once(tmp_path):
    rows = [
        ("A", "1950-01-01", None, 60, 65, "death"),
        ("A", None, None, 60, 65, "death"),
        # B's rows link it to C by a birth date, and to D by the lack of one.
        ("B", "1940-01-01", "c1", 70, 72, "in_force"),
        ("B", None, "c1", 71, 75, "death"),
        ("C", "1940-01-01", "c1", 70, 75, "death"),
        ("D", None, "c1", 70, 75, "death"),
    ]
    header = ["policy_id", "birth_date", "client_id", "entry_age", "exit_age", "status"]
    version = run(tmp_path, 3, {"book": pl.DataFrame(rows, header, orient="row")}, '[[extracts]]\npath = "book.csv"')
    assert version.table("exposure")["deaths", "central_exposure"].sum().row(0) == (2, 10)


def test_copies_by_issue_age_are_noticed_in_parts_though_one_extract_lacks_the_ids(tmp_path):
    copy = pl.DataFrame({"issue_age": 60, "entry_date": "2015-01-01", "exit_date": "2016-12-31", "status": "death"})
    files = {"book": copy.with_columns(client_id=pl.lit("c1")), "copy": copy}
    settings = f'[study]\n{PERIOD}\n[[extracts]]\npath = "book.csv"\n[[extracts]]\npath = "copy.csv"'
    assert warned(run(tmp_path, 2, files, settings), "yet count as other policies")


def test_issue_ages_can_be_studied_beside_ages(tmp_path):
    dated = pl.DataFrame({"issue_age": 60, "entry_date": "2015-01-01", "exit_date": "2016-12-31", "status": "death"})
    files = {"dated": dated, "aged": pl.DataFrame({"entry_age": 70, "exit_age": 73, "status": "death"})}
    settings = f'[study]\n{PERIOD}\n[[extracts]]\npath = "dated.csv"\n[[extracts]]\npath = "aged.csv"'
    version = run(tmp_path, 1, files, settings)
    assert version.table("spells")["entry_age", "exit_age", "died"].rows() == [(60, 62, True), (70, 73, True)]


def test_lives_handed_on_in_memory_and_cut_in_small_batches_give_the_same(tmp_path, monkeypatch):
    simulate_book(Book(lives=200, duplicates=0.5)).write_csv(tmp_path / "book.csv")
    periods = ", ".join(f"[{year}-07-01, {year}-07-31]" for year in range(2015, 2020))
    settings = f'[study]\n{PERIOD}\npolicy_years = true\nexclude = [{periods}]\n[[extracts]]\npath = "../book.csv"'
    whole = run(tmp_path / "whole", 1, {}, settings)
    # The rows alone fit in one part, but not their copies for six periods.
    monkeypatch.setattr(sizing, "_MOST_ROWS", 400)
    monkeypatch.setattr(cube, "_MOST_COHORT_YEARS", 500)
    monkeypatch.setattr(sums, "_LEAST_CELLS_ADDED", 100)
    (tmp_path / "divided").mkdir()
    divided = Study(tmp_path / "divided").run_settings(settings)
    assert not divided.table("spells")["life_id"].is_sorted()
    assert_same_results(whole, divided)


def test_a_few_policies_keep_their_ids_from_a_much_larger_book(study):
    rows = [f"P{number},1950-01-01,F,2015-01-01,,in_force" for number in range(1, 10)]
    study.run("\n".join(rows))
    assert study.run("\n".join(rows[3::4])).table("policy_lives")["policy_id", "life_id"].rows() == [
        ("P4", 4),
        ("P8", 8),
    ]


def test_more_parts_than_rows(tmp_path):
    files = {"book": simulate_book(Book(lives=5, bad_rows=2))}
    settings = f'[study]\n{PERIOD}\n[[extracts]]\npath = "book.csv"\n{LENIENT}'
    assert_same_results(*(run(tmp_path / str(count), count, files, settings) for count in (1, 20)))


@pytest.mark.parametrize(
    ("change", "more", "cause"),
    [
        ({}, '[deduplication]\nmethod = "probabilistic"', "the probabilistic method"),
        ({"birth_date": pl.date(1930, 1, 1)}, "", "share a birth date"),
        ({"policy_id": pl.lit("1E+12")}, "", "share a policy id"),
    ],
)
def test_what_cannot_be_divided_to_fit_the_limit_is_refused(study, monkeypatch, change, more, cause):
    monkeypatch.setattr(sizing, "BYTES_PER_ROW", 2_000_000)
    simulate_book(Book(lives=500)).with_columns(**change).write_csv(study.folder / "book.csv")
    with pytest.raises(InputError, match=f'{cause}.*memory_limit = "1GB".*raise the limit'):
        study.run_settings(f'memory_limit = "1GB"\n[study]\n{PERIOD}\n[[extracts]]\npath = "book.csv"\n{more}')


def test_rejects_too_many_to_list_are_still_counted_by_rule(study, monkeypatch):
    monkeypatch.setattr(sizing, "BYTES_PER_ROW", 5_000_000)
    simulate_book(Book(lives=600, duplicates=0)).with_columns(sex=pl.lit("U")).write_csv(study.folder / "book.csv")
    with pytest.raises(DataCheckError, match="unknown_sex: 600 rows"):
        study.run_settings(f'memory_limit = "1GB"\n[study]\n{PERIOD}\n[[extracts]]\npath = "book.csv"')


def test_conflicting_rows_and_cells_too_many_to_hold_are_refused(study, monkeypatch):
    monkeypatch.setattr(sizing, "BYTES_PER_ROW", 10_000_000)
    monkeypatch.setattr(validation, "_REJECTS_PER_ROW", 1)
    rows = (f"{n},19{n + 10}-01-01,F,2015-01-01,{year}-01-01,death\n" for n in range(30) for year in (2018, 2019))
    study.write("book.csv", f"{HEADER}\n{''.join(rows)}")
    settings = f'memory_limit = "1GB"\n[study]\n{PERIOD}\n[[extracts]]\npath = "book.csv"\n[deduplication]\n'
    with pytest.raises(DataCheckError, match=r"to list within memory_limit.*\n.*conflicting_life: 60 rows"):
        study.run_settings(f'{settings}conflicts = "reject"')
    with pytest.raises(InputError, match=r"the exposure has 120 or more cells.*Use fewer factors"):
        study.run_settings(settings)


def test_life_changes_too_many_to_hold_are_refused(study, monkeypatch):
    monkeypatch.setattr(assignment, "_CHANGES_PER_ROW", 1e-6)
    study.write(
        "book.csv", f"{HEADER},client_id\n" + "".join(f"{n},1950-01-01,F,2015-01-01,,in_force,c1\n" for n in "AB")
    )
    settings = f'memory_limit = "1GB"\n[study]\n{PERIOD}\n[[extracts]]\npath = "book.csv"\n[deduplication]\n'
    study.run_settings(settings)
    with pytest.raises(InputError, match=r"life_changes would have 2 rows.*raise the limit"):
        study.run_settings(f'{settings}method = "none"')
