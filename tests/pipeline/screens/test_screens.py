from datetime import date

import polars as pl
import pytest
from polars import col

from flows.steps import checking_steps, run_steps
from flows.study.demo import write_demo
from pipeline.screens.stage import SCREENS
from pipeline.settings.loading import load_configuration
from pipeline.simulation.book import Book, simulate_book
from pipeline.store.work import work_folder
from pipeline.tables.records import DataQuality
from tests.support.studies import LENIENT, PERIOD, REPOSITORY, lifestudy, warned

POSITION = pl.int_range(pl.len())
DEAD = col("status") == "death"


@pytest.fixture(scope="module")
def book():
    return simulate_book(Book(lives=10_000, duplicates=0))


def check(file):
    with work_folder(load_configuration(file)) as work:
        run_steps(checking_steps(work.settings), work)
        return work.read_result(DataQuality)


def screen(study, *extracts, period=PERIOD, extract="", partitions=None):
    settings = f"partitions = {partitions}\n" * bool(partitions) + f"[study]\n{period}\n{LENIENT}"
    for number, rows in enumerate(extracts):
        rows.write_csv(study.folder / f"{number}.csv")
        settings += f'[[extracts]]\npath = "{number}.csv"\n{extract}\n'
    return check(study.configure(settings))


def change(rows, where, **values):
    """The rows with new values where a condition holds."""
    values = {name: value if isinstance(value, pl.Expr) else pl.lit(value) for name, value in values.items()}
    return rows.with_columns(pl.when(where).then(value).otherwise(name).alias(name) for name, value in values.items())


def unreported(rows, where):
    return change(rows, where, status="in_force", exit_date=None)


def first_living(number):
    return ~DEAD & ((~DEAD).cum_sum() <= number)


def only(findings):
    assert findings.height == 1, findings.rows()
    return findings.row(0, named=True)


@pytest.mark.parametrize(
    ("lives", "seed"), [(5, 1), (40, 2), (40, 3), (300, 4), (300, 5), (3000, 6), (3000, 7), (30_000, 8), (200_000, 9)]
)
def test_clean_books_raise_nothing(study, lives, seed):
    assert screen(study, simulate_book(Book(lives=lives, seed=seed))).is_empty()


def test_a_long_study_and_a_young_book_raise_nothing(study):
    long = simulate_book(Book(lives=5000, start=date(1950, 1, 1)))
    assert screen(study, long, period="start = 1950-01-01\nend = 2019-12-31").is_empty()
    assert screen(study, simulate_book(Book(lives=20_000, entry_ages=(0, 55)))).is_empty()


def test_many_policies_to_a_life_are_not_heaps_or_gaps(study):
    lives = simulate_book(Book(lives=400))
    policies = pl.concat(lives.with_columns(col("policy_id") + f"-{number}") for number in range(20))
    assert screen(study, policies).is_empty()
    # Each life's policies now lie in every partition.
    assert screen(study, policies.with_columns(col("policy_id").str.reverse()), partitions=10).is_empty()


def test_the_demo_raises_nothing(tmp_path):
    assert check(write_demo(tmp_path)[0]).is_empty()


def test_the_faults_of_the_french_portfolio_are_found(study, shared):
    settings = (REPOSITORY / "tests/benchmarks/french.toml").read_text().replace("../../../shared", shared.as_posix())
    found = {row[1:3]: (row[3], row[5]) for row in check(study.write("french.toml", settings)).rows()}
    assert found["row_limit", "rows"][0] == 1_048_575
    assert found["repeated_rows", "rows"][0] == 5703
    assert "978 policy ids" in found["repeated_ids", "policy_id"][1]
    assert found["mangled_ids", "policy_id"][0] == 10
    assert "5009-05-06" in found["marker_values", "exit_date"][1]
    assert found["heaped_birth_dates", "birth_date"][0] >= 276_152
    assert "fall on 1 January" in found["heaped_birth_dates", "birth_date"][1]
    # Two of the reasons not to trust its level of mortality.
    assert {("deaths_starting_late", "death_date"), ("deaths_tailing_off", "death_date")} <= found.keys()


NEW_YEAR = col("birth_date").dt.truncate("1y")
MID_MONTH = col("birth_date").dt.replace(day=15)
TRANSFER = pl.date(2019, 12, 20 + (POSITION % 20 - 10).clip(0))
PLANTED = [
    ("heaped_birth_dates", "birth_date", POSITION < 300, {"birth_date": NEW_YEAR}, "on 1 January."),
    ("heaped_birth_dates", "birth_date", POSITION < 2000, {"birth_date": MID_MONTH}, "on day 15 of a month."),
    ("heaped_exit_dates", "death_date", DEAD, {"exit_date": col("exit_date").dt.month_end()}, "day 31 of a month"),
    ("heaped_exit_dates", "exit_date", first_living(200), {"exit_date": TRANSFER}, "on 2019-12-20."),
    ("marker_values", "exit_date", first_living(1), {"exit_date": date(9999, 12, 31)}, "9999-12-31 on 1 row."),
    ("marker_values", "exit_date", first_living(8), {"exit_date": date(1900, 1, 1)}, "1900-01-01 on 8 rows."),
    ("marker_values", "birth_date", POSITION < 30, {"birth_date": date(1970, 1, 1)}, "1970-01-01 on 30 rows."),
    ("marker_values", "amount", POSITION < 3, {"amount": 99_999}, "is 99999 on 3 rows."),
    ("mangled_ids", "policy_id", POSITION == 0, {"policy_id": "P9e+05"}, "scientific notation on 1 row."),
    ("mangled_ids", "national_id", POSITION < 2, {"national_id": "1.51E+12"}, "scientific notation on 2 rows."),
    ("mangled_ids", "policy_id", POSITION < 20, {"policy_id": pl.format("{}00", POSITION + 10**14)}, "fifteen"),
    ("implausible_ages", "exit_age", first_living(1), {"birth_date": date(1902, 3, 4)}, "110 is passed on 1 row,"),
    ("implausible_ages", "entry_age", POSITION < 4, {"birth_date": col("entry_date")}, "entry date on 4 rows"),
    ("outlying_amounts", "amount", POSITION < 2, {"amount": 5e6}, "the median on 2 rows"),
]


@pytest.mark.parametrize(("name", "subject", "where", "values", "words"), PLANTED, ids=[case[4] for case in PLANTED])
def test_a_planted_fault_is_found_and_nothing_else(study, book, name, subject, where, values, words):
    found = only(screen(study, change(book.filter(col("entry_date") < date(2019, 12, 20)), where, **values)))
    assert (found["screen"], found["subject"]) == (name, subject)
    assert words in found["finding"]


def test_a_full_sheet_is_found_and_a_larger_file_is_not(study):
    rows = simulate_book(Book(lives=65_600, duplicates=0)).drop("forename", "surname", "postcode", "national_id")
    found = only(screen(study, rows.head(65_535), rows))
    assert (found["source"], found["screen"], found["records"]) == ("0.csv", "row_limit", 65_535)


def test_a_full_sheet_is_found_among_the_files_of_a_pattern(study):
    for name, rows, dead in (("a", 7, 5), ("b", 65_535, 3), ("c", 9, 4)):
        study.write(
            f"{name}.csv", "entry_age,exit_age,status\n" + "60,61,death\n" * dead + "60,62,in_force\n" * (rows - dead)
        )
    found = only(check(study.configure('[[extracts]]\npath = "*.csv"')))
    assert (found["screen"], found["records"], found["deaths"]) == ("row_limit", 65_535, 3)
    assert "b.csv (65,535)" in found["finding"]


def test_the_limit_on_amounts_comes_from_exact_quantiles(study):
    # With so many in one narrow band, they are found in several steps. The limit is ten times the 90th percentile.
    amounts = [*(1000 + n / 100_000 for n in range(69_998)), 10_006.29, 10_006.31]
    rows = pl.DataFrame({"entry_age": 60, "exit_age": 61 + pl.int_range(70_000, eager=True) / 1e4, "amount": amounts})
    found = only(screen(study, rows.with_columns(status=pl.lit("death")), period="", partitions=2))
    assert (found["screen"], found["records"], found["deaths"]) == ("outlying_amounts", 1, 1)


def test_repeats_are_counted_with_their_deaths(study, book):
    dead, living = book.filter(DEAD), book.filter(~DEAD)
    rows = pl.concat([book, dead.head(3), living.head(2), dead.tail(4).with_columns(amount=1.0)])
    assert screen(study, rows).select("screen", "records", "deaths").rows() == [
        ("repeated_rows", 5, 3),
        ("repeated_ids", 8, 8),
    ]


def test_successive_stretches_of_a_policy_are_not_repeats(study, book):
    cut = date(2017, 1, 1)
    crosses = (col("entry_date") < cut) & ~DEAD
    rows = pl.concat([change(book, crosses, exit_date=cut), book.filter(crosses).with_columns(entry_date=cut)])
    assert screen(study, rows).is_empty()


def test_months_without_deaths_are_named_unless_left_out(study, book):
    rows = unreported(book, col("exit_date").is_between(date(2017, 3, 1), date(2017, 4, 30)))
    found = only(screen(study, rows))
    assert (found["screen"], found["deaths"]) == ("months_without_deaths", 0)
    assert "in 2017-03 to 2017-04," in found["finding"]
    assert screen(study, rows, period=f"{PERIOD}\nexclude = [[2017-03-01, 2017-04-30]]").is_empty()


def test_a_row_in_several_runs_of_months_counts_once(study, book):
    rows = unreported(book, col("exit_date").dt.strftime("%y%m").is_in(["1603", "1604", "1703", "1704"]))
    found = only(screen(study, rows, partitions=2))
    lasts_to = col("exit_date").fill_null(date.max)
    covered = ((col("entry_date") < date(year, 5, 1)) & (lasts_to >= date(year, 3, 1)) for year in (2016, 2017))
    assert "in 2016-03 to 2016-04, 2017-03 to 2017-04," in found["finding"]
    assert found["records"] == rows.filter(pl.any_horizontal(covered)).height


def test_a_purge_of_all_early_deaths_is_found(study, book):
    rows = book.filter(~DEAD | (col("exit_date") >= date(2016, 1, 1)))
    assert "in 2015-01 to 2015-12," in only(screen(study, rows))["finding"]
    assert screen(study, rows, extract="usable_from = 2016-01-01").is_empty()


def test_a_purge_of_most_early_deaths_is_found(study, book):
    rows = book.filter(~DEAD | (col("exit_date") >= date(2016, 1, 1)) | (POSITION % 12 == 0))
    found = only(screen(study, rows).filter(screen="deaths_starting_late"))
    assert "in 2015-01 to 2015-12 is" in found["finding"]


def test_an_extract_with_no_deaths_is_found_unless_they_have_their_own_file(study):
    rows = simulate_book(Book(lives=15_000, duplicates=0))
    found = only(screen(study, rows.head(500), rows[500:].filter(~DEAD)))
    assert (found["source"], found["screen"]) == ("1.csv", "months_without_deaths")
    assert screen(study, rows.filter(~DEAD), rows.filter(DEAD)).filter(source="0.csv").is_empty()


def test_snapshots_of_one_system_share_their_deaths(study, book):
    cut = date(2018, 1, 1)
    earlier = unreported(book, col("exit_date") >= cut).filter(col("entry_date") < cut)
    later = book.filter(~DEAD | (col("exit_date") >= cut))
    assert screen(study, earlier, later, extract='system = "one"', partitions=3).is_empty()
    assert screen(study, earlier, later).filter(screen="months_without_deaths").height == 2


def test_late_reported_deaths_show_as_a_tail(study, book):
    rows = unreported(book, (col("exit_date") >= date(2019, 9, 1)) & (POSITION % 3 > 0))
    found = only(screen(study, rows, partitions=3))
    assert found["screen"] == "deaths_tailing_off"
    assert "in 2019-09 to 2019-12 is" in found["finding"]
    assert found["deaths"] == rows.filter(col("exit_date") >= date(2019, 9, 1)).height
    assert screen(study, rows, extract="usable_to = 2019-08-31").is_empty()


def test_extracts_with_ages_are_screened(study):
    rows = pl.DataFrame({"entry_age": [60, 70, 80], "exit_age": [65, 75, 121], "status": "death"})
    assert only(screen(study, rows, period=""))["subject"] == "exit_age"


def test_findings_ignore_row_order_and_parts_and_identify_nobody(study, book):
    rows = book
    for number, (_, _, where, values, _) in enumerate(PLANTED):
        rows = change(rows.sample(fraction=1, shuffle=True, seed=number), where, **values)
    rows = pl.concat([rows, rows.head(5), rows.tail(5).with_columns(amount=1.0)])
    findings = screen(study, rows)
    assert findings["screen"].n_unique() >= 7
    assert findings.equals(screen(study, rows.reverse(), partitions=4))
    text = findings.write_csv()
    personal = pl.concat(rows[name].cast(pl.String) for name in ("surname", "postcode", "national_id", "policy_id"))
    assert not [value for value in personal.drop_nulls().unique() if value in text]
    births = findings.filter(subject="birth_date")["finding"].str.extract_all(r"\d{4}-\d\d-\d\d").explode()
    assert births.drop_nulls().to_list() == ["1970-01-01"]


def test_a_version_holds_the_table_and_check_shows_the_warning(study):
    row = "P1,1950-03-04,F,2015-01-01,,in_force"
    assert study.run(row).table("data_quality").is_empty()
    version = study.run(row.replace("P1", "P9e+05"))
    assert version.table("data_quality")["screen"].to_list() == ["mangled_ids"]
    assert warned(version, "policies.csv (mangled_ids): policy_id is in scientific notation")
    done = lifestudy("check", study.file)
    assert (done.returncode, "(mangled_ids)" in done.stderr) == (0, True)


def test_the_manual_describes_every_screen():
    page = (REPOSITORY / "docs/screens.md").read_text(encoding="utf-8")
    assert [screen.name for screen in SCREENS if f"| `{screen.name}` |" not in page] == []
