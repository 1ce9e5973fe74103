import tomllib
from datetime import date
from pathlib import Path

import polars as pl
import pytest
from polars import col

from pipeline.drafting.names import dated_name
from pipeline.extracts.parsing.as_at import date_in_name
from pipeline.settings.sources import Extract
from pipeline.simulation.book import Book, simulate_book
from pipeline.simulation.insurer import Insurer
from pipeline.simulation.layouts import write_scheme
from pipeline.simulation.scheme import Scheme
from pipeline.simulation.vm51 import write_insurer
from tests.support.studies import lifestudy, warned

SCHEME = Scheme(lives=1500, first_year=2017)
LIST = "policy_id,sex,birth_date,entry_date\n"
A1, A2, A3 = "A1,M,1950-01-01,2015-01-01\n", "A2,M,1945-01-01,2010-01-01\n", "A3,F,1940-01-01,2005-01-01\n"
LAPSES = 'lapse = ["lapse"]'


def init(study, *names):
    study.file.unlink(missing_ok=True)
    done = lifestudy("init", *names, "--out", study.file, cwd=study.folder)
    assert done.returncode == 0, done.stderr
    settings = tomllib.loads(study.file.read_text())
    return settings.get("study"), settings["extracts"]


def confirmed(study, statuses="", *changes):
    """Assign the codes, as a user must, then check and run."""
    text = study.file.read_text().replace("death = []\nin_force = []", statuses)
    for change in changes:
        text = text.replace(*change)
    study.file.write_text(text)
    done = lifestudy("check", study.file)
    assert done.returncode == 0, done.stderr
    version = study.run_again()
    assert version.table("rejects").is_empty()
    return version


def totals(version):
    return version.table("exposure").select("deaths", "central_exposure").sum().row(0)


def period(start, end):
    return {"start": date.fromisoformat(start), "end": date.fromisoformat(end)}


def commented(study, key):
    """The drafted line for a key, with the one above it."""
    lines = study.file.read_text().splitlines()
    place = next(n for n, line in enumerate(lines) if line.startswith(f"{key} ="))
    return " ".join(lines[place - 1 : place + 1]).lower()


def read(path):
    return pl.read_csv(path, try_parse_dates=True, infer_schema_length=None)


@pytest.mark.parametrize(
    ("layout", "drafted"),
    [
        ("lists", [("inforce_*.csv", "in_force"), ("exits.csv", "exits")]),
        ("period", [("members_*.csv", "period")]),
        ("stretches", [("stretches.csv", None)]),
    ],
)
def test_each_simulated_layout_is_drafted_to_give_what_its_own_settings_give(study, layout, drafted):
    write_scheme(SCHEME, layout, study.folder)
    truth = totals(study.run_again())
    observed, extracts = init(study, "*.csv")
    assert [(extract["path"], extract.get("kind")) for extract in extracts] == drafted
    assert len({extract.get("system") for extract in extracts}) == 1
    assert observed["start"] == date(2017, 1, 1)
    # Only its last event shows how recent a file with no date is.
    last = read(study.folder / "stretches.csv")["exit_date"].max() if layout == "stretches" else date(2019, 12, 31)
    assert last <= observed["end"] <= date(2019, 12, 31)
    assert totals(confirmed(study, LAPSES, (f"end = {observed['end']}", "end = 2019-12-31"))) == pytest.approx(truth)
    if layout == "lists":
        assert "confirm" in commented(study, "as_at")
        assert "only the year" in commented(study, "year_end")


def test_an_insurers_segments_are_one_life_and_keep_their_amounts(study):
    write_insurer(Insurer(lives=1500, first_year=2018), study.folder)
    observed, (extract,) = init(study, "vm51_*.csv")
    assert (extract["kind"], observed) == ("period", period("2017-01-01", "2019-12-31"))
    assert extract["columns"]["policy_id"] == ["Policy Number", "Segment Number"]
    codes = 'in_force = [""]\ndeath = ["04"]\nlapse = ["12"]'
    version = confirmed(study, codes, ("F = []\nM = []", "F = [2]\nM = [1]"))
    claims = pl.read_csv(study.folder / "vm51_*.csv", infer_schema=False).drop_nulls("Death Claim Amount")
    assert totals(version)[0] == claims["Policy Number"].n_unique() > 0


def test_a_member_who_vanishes(study):
    study.write("inforce2020.csv", LIST + A1 + A2 + A3)
    study.write("inforce2021.csv", LIST + A1)
    study.write("deaths.csv", f"{LIST.strip()},death_date\n{A2.strip()},2021-07-01\n")
    assert init(study, "*.csv")[0] == period("2021-01-01", "2021-12-31")
    assert totals(confirmed(study)) == pytest.approx((1, 1 + 182 / 365 + 0.5), abs=0.003)


@pytest.mark.parametrize(
    "deaths",
    [
        "policy_id,sex,birth_date,died\nA2,M,1945-01-01,2021-12-01\n",
        "Member No,Date\nA2,2021-12-01\n",
        "policy_id,exit_date\nA2,2021-12-01\n",
    ],
)
def test_deaths_without_entry_dates(study, deaths):
    study.write("inforce2020.csv", LIST + A1 + A2)
    study.write("inforce2021.csv", LIST + A1)
    study.write("deaths.csv", deaths)
    init(study, "deaths.csv", "inforce2021.csv", "inforce2020.csv")
    assert totals(confirmed(study)) == pytest.approx((1, 1 + 335 / 365))


def test_lists_that_nobody_leaves(study):
    for year, values in ((2020, "Married,1000"), (2021, "Married,1000"), (2022, "Widowed,2000")):
        study.write(f"inforce{year}.csv", f"{LIST.strip()},marital,amount\n{A1.strip()},{values}\n")
    init(study, "inforce*.csv")
    cells = confirmed(study, "", ("[study]\n", '[study]\nfactors = ["marital"]\n')).table("exposure")
    assert cells["year", "marital", "central_exposure_amount"].rows() == [
        (2021, "Married", 1000),
        (2022, "Married", 1000),
    ]


def test_leavers_are_not_taken_for_deaths_until_the_user_says_so(study):
    study.write("inforce2020.csv", LIST + A1 + A2)
    study.write("inforce2021.csv", LIST + A1)
    assert "leavers" not in init(study, "*.csv")[1][0]
    assert lifestudy("check", study.file).returncode == 2
    assert totals(confirmed(study, "", ("# leavers", "leavers")))[0] == 1


def test_a_claim_denied_in_the_next_file(study):
    for year, status in ((2018, "death"), (2019, "denied")):
        rows = f"{A1.strip()},2018-12-01,{status}\n{A2.strip()},,in_force\n"
        study.write(f"y{year}.csv", f"{LIST.strip()},exit_date,status\n{rows}")
    observed, (extract,) = init(study, "y2018.csv", "y2019.csv")
    assert ("kind" in extract, observed) == (False, period("2018-12-01", "2019-12-31"))
    version = confirmed(study, 'denied = ["denied"]')
    assert totals(version) == pytest.approx((0, 1 + 31 / 365))
    assert warned(version, "restate")


@pytest.mark.parametrize(
    ("births", "form"),
    [(("03/1940", "11/1950"), "%m/%Y"), (("194003", "195011"), "%Y%m"), (("Mar-1940", "Nov-1950"), "%b-%Y")],
)
def test_births_given_to_the_month(study, births, form):
    rows = f"1,M,{births[0]},15/06/2005,21/05/2021\n2,F,{births[1]},17/01/2015,\n"
    study.write("members.csv", f"Policy,Sex,DOB,Start date,Date of death\n{rows}")
    assert init(study, "members.csv")[1][0]["date_format"] == {"birth_date": form, "*": "%d/%m/%Y"}
    assert confirmed(study).table("exposure")["age", "deaths"].sort("age").rows() == [(70, 0), (81, 1)]


def test_the_period_is_what_the_exits_cover(study):
    write_scheme(Scheme(lives=3000), "lists", study.folder)
    exits = read(study.folder / "exits.csv").filter(col("exit_date").is_between(date(2016, 1, 1), date(2018, 6, 30)))
    exits.write_csv(study.folder / "exits.csv")
    observed, (_, extract) = init(study, "*.csv")
    assert observed == {"start": date(2016, 1, 1), "end": exits["exit_date"].max()}
    assert (extract["usable_from"], extract["as_at"]) == (observed["start"], observed["end"])


def test_yearly_files_of_exits_with_one_missing(study):
    write_scheme(SCHEME, "lists", study.folder)
    exits = read(study.folder / "exits.csv")
    for year in (2017, 2019):
        exits.filter(col("exit_date").dt.year() == year).write_csv(study.folder / f"left_{year}.csv")
    init(study, "inforce_*.csv", "left_*.csv")
    assert set(confirmed(study, LAPSES).table("exposure")["year"]) == {2017, 2019}


@pytest.mark.parametrize("files", [1, 4])
def test_a_column_gives_the_dates_of_the_lists(study, files):
    write_scheme(SCHEME, "lists", study.folder)
    truth = totals(study.run_again())
    lists = [
        read(study.folder / f"inforce_{year}.csv").with_columns(pl.lit(date(year, 12, 31)).alias("Valuation date"))
        for year in range(2016, 2020)
    ]
    for letter, rows in zip("abcd", lists if files == 4 else [pl.concat(lists)], strict=False):
        rows.rename({"policy_id": "PENSKEY" if files == 4 else "Member"}).write_csv(study.folder / f"list_{letter}.csv")
    _, extracts = init(study, "list_*.csv", "exits.csv")
    assert [extract["columns"].get("as_at") for extract in extracts] == ["Valuation date"] * files + [None]
    assert totals(confirmed(study, LAPSES)) == pytest.approx(truth)


def test_a_scheme_year_that_ends_in_march(study):
    write_scheme(SCHEME, "period", study.folder)
    for path in study.folder.glob("members_*.csv"):
        read(path).with_columns(col("entry_date", "exit_date").cast(pl.Date).dt.offset_by("-9mo")).write_csv(path)
    observed, (extract,) = init(study, "*.csv")
    assert (extract["year_end"], observed) == ("03-31", period("2016-04-01", "2019-03-31"))


def test_a_pattern_never_takes_in_a_file_that_was_not_given(study):
    for year in (2019, 2020, 2021):
        study.write(f"inforce{year}.csv", LIST + A1)
    _, extracts = init(study, "inforce2020.csv", "inforce2021.csv", "inforce2021.csv")
    assert [(e["path"], e["as_at"]) for e in extracts] == [(f"inforce{y}.csv", date(y, 12, 31)) for y in (2020, 2021)]


def test_lists_with_no_date_are_left_for_the_user_to_date(study):
    study.write("old.csv", LIST + A1)
    study.write("new.csv", LIST + A1 + A2)
    observed, extracts = init(study, "*.csv")
    assert observed == {}
    assert [(extract["kind"], "as_at" in extract) for extract in extracts] == [("in_force", False)] * 2


def test_unrelated_files_with_the_same_ids_stay_apart_and_keep_their_periods(study):
    alone = []
    for year, seed in ((2010, 1), (2019, 2)):
        book = Book(lives=500, seed=seed, start=date(year, 1, 1), end=date(year, 12, 31), duplicates=0)
        simulate_book(book).drop("national_id").write_csv(study.folder / f"book_{year}.csv")
        init(study, f"book_{year}.csv")
        alone.append(totals(confirmed(study)))
    _, extracts = init(study, "book_*.csv")
    assert [extract.keys() & {"system", "kind", "as_at"} for extract in extracts] == [set(), set()]
    assert totals(confirmed(study)) == pytest.approx([sum(figures) for figures in zip(*alone, strict=True)])


@pytest.mark.parametrize(
    ("name", "form", "day"),
    [
        ("vm51_2020.csv", "%Y", date(2020, 12, 31)),
        ("list 2020-02.csv", "%Y-%m", date(2020, 2, 29)),
        ("IF20200331_v2.xlsx", "%Y%m%d", date(2020, 3, 31)),
        ("if_31.03.2020.csv", "%d.%m.%Y", date(2020, 3, 31)),
        ("Mar2020.csv", "%b%Y", date(2020, 3, 31)),
        ("list_june_2020.csv", "%b_%Y", date(2020, 6, 30)),
        ("2020/inforce.csv", "%Y", date(2020, 12, 31)),
        ("if_05-04-2020.csv", None, None),
        ("deaths_2015_2019.csv", None, None),
    ],
)
def test_the_date_in_a_name(name, form, day):
    found = dated_name(Path(name))
    assert ((found.form, found.day) if found else (None, None)) == (form, day)
    if found:
        assert date_in_name(name, Extract(path=name, as_at_in_name=form)) == day
