import re
import tomllib
import zipfile
from datetime import date

import polars as pl
import pytest

from flows.steps import run_study
from pipeline.core.errors import InputError
from pipeline.drafting.draft import write_draft
from pipeline.settings.loading import load_configuration
from pipeline.simulation.book import Book, simulate_book
from pipeline.store.versions import open_version
from tests.pipeline.extracts.test_formats import workbook
from tests.support.studies import HEADER, lifestudy

AWKWARD = {
    "policy_id": "Policy No.",
    "forename": "Prénom",
    "surname": 'Last "Name"',
    "postcode": "Post\\Code",
    "national_id": "NI Number",
    "sex": "Member Gender",
    "region": 'x\nname = "other"\u2028\x1b',
    "birth_date": "D.O.B.",
    "entry_date": "PolicyStartDate",
    "exit_date": "Date of Leaving",
    "status": "Sit.",
    "amount": "Pension (£ p.a.)",
}


def draft(study, extract):
    write_draft(extract, study.file, {})
    return study.file.read_text(encoding="utf-8")


def run_assigned(study, text, statuses):
    text = text.replace("death = []\nin_force = []", statuses).replace("F = []\nM = []", "F = [2]\nM = [1]")
    study.file.write_text(text, encoding="utf-8")
    configuration = load_configuration(study.file)
    return open_version(configuration.study_folder, run_study(configuration))


@pytest.mark.parametrize(
    ("path", "listed", "statuses", "deaths"),
    [
        ("lives/thoro.csv", '"1": 1,966 rows', "death = [1]\nin_force = [2, 3]", 1966),
        ("lives/oldmort.csv", '"True": 1,971 rows', 'death = ["True"]\nin_force = ["False"]', 1971),
        ("portfolios/census_dat.csv", '"Death": 1,816 rows', 'in_force = ["Active"]\nlapse = ["Surrender"]', 1816),
    ],
)
def test_public_files_run_once_their_codes_are_assigned(study, shared, path, listed, statuses, deaths):
    text = draft(study, shared / "data" / path)
    assert listed in text
    assert tomllib.loads(text)["extracts"][0]["statuses"] == {"death": [], "in_force": []}
    version = run_assigned(study, text, statuses)
    assert version.table("rejects").is_empty()
    assert version.table("exposure")["deaths"].sum() == deaths


def test_awkward_headers_stay_text_and_nothing_personal_is_drafted(study):
    book = simulate_book(Book(lives=1000))
    rows = (
        book.drop("true_life")
        .with_columns(pl.col("status").replace({"in_force": "Active", "death": "Dead"}))
        .rename(AWKWARD)
    )
    text = draft(study, study.write("my [book].csv", rows.write_csv(date_format="%d/%m/%Y").encode()))
    (extract,) = tomllib.loads(text)["extracts"]
    assert extract["columns"] == {field: header for field, header in AWKWARD.items() if field != "region"}
    assert (extract["path"], extract["date_format"]) == ("my [book].csv", "%d/%m/%Y")
    assert all(line.isprintable() for line in text.split("\n"))
    for field in ("forename", "surname", "postcode", "national_id", "birth_date"):
        assert not [value for value in book[field].drop_nulls().cast(pl.String) if len(value) > 3 and value in text]
    version = run_assigned(study, text, 'death = ["Dead"]\nin_force = ["Active"]')
    assert version.table("exposure")["deaths"].sum() == book.filter(status="death")["true_life"].n_unique() > 0


@pytest.mark.parametrize(
    ("birth", "entry", "setting", "words"),
    [
        ("01/02/1950", "03/04/2015", None, "ambiguous"),
        ("13/02/1950", "04/13/2015", None, "day-first and others only month-first"),
        ("02.13.1950", "03.04.2015", "%m.%d.%Y", "only be month-first"),
        ("13021950", "03042015", "%d%m%Y", "only be day-first"),
        ("13FEB1950", "03APR2015", None, "needs no date_format"),
        ("13/02/50", "03/04/15", None, "two digits"),
        ("13-Feb-50", "03-Apr-15", None, '# date_format = "%d-%b-%y"\n# century_start'),
    ],
)
def test_the_date_format_is_set_only_when_it_is_certain(study, birth, entry, setting, words):
    text = draft(study, study.write("a.csv", f"{HEADER}\n1,{birth},F,{entry},,A\n"))
    assert tomllib.loads(text)["extracts"][0].get("date_format") == setting
    assert words in text


@pytest.mark.parametrize(
    ("dates", "form", "words"),
    [
        ("1950.25,2015.5,2017.125", "decimal_year", "end = 2017-02-15"),
        ("18264,42005,42736.5", "excel", '"excel"  # the latest column of dates then centres on 2017'),
        ("-3652,20089,20820", "sas", '"sas"  # the latest column of dates then centres on 2017'),
    ],
)
def test_dates_as_numbers_are_found_by_name_and_their_form_offered(study, dates, form, words):
    text = draft(study, study.write("a.csv", f"Death Benefit,DOB,Start Date,Date of Exit\n25000,{dates}\n"))
    (extract,) = tomllib.loads(text)["extracts"]
    found = {field: header for field, header in extract["columns"].items() if field.endswith("_date")}
    assert found == {"birth_date": "DOB", "entry_date": "Start Date", "exit_date": "Date of Exit"}
    assert "date_format" not in extract
    assert f'# date_format = "{form}"' in text
    assert words in text


def test_the_period_leaves_out_time_with_no_exits_and_exits_not_yet_due(study):
    rows = [
        "1,1950-01-01,F,1990-01-01,2015-03-09,D",
        "2,1950-01-01,F,2019-06-30,2024-01-01,A",
        "3,1950-01-01,F,2018-01-01,2090-01-01,A",
    ]
    text = draft(study, study.write("a.csv", "\n".join([HEADER, *rows])))
    assert tomllib.loads(text)["study"] == {"start": date(2015, 3, 1), "end": date(2019, 6, 30)}


def test_a_personal_value_among_the_codes_is_not_shown(study):
    codes = [*["A"] * 6, "Dead", "Ann", *["Quarrie"] * 5, *["1950-03-04"] * 5]
    rows = (f"{n},1950-01-01,F,2015-01-01,,{code},Quarrie" for n, code in enumerate(codes))
    text = draft(study, study.write("a.csv", "\n".join([HEADER + ",surname", *rows])))
    assert re.findall(r'#   "(.*)": ', text) == ["A", "Dead", "F"]
    assert "3 other values on 11 rows" in text


@pytest.mark.parametrize("rows", ["Edith,Quarrie,1950-03-04\nOsric,Vane,1951-01-01", "Edith,Quarrie\nOsric,Vane"])
def test_a_file_without_a_header_is_refused_unquoted(study, rows):
    with pytest.raises(InputError, match="Add a header line") as refusal:
        draft(study, study.write("a.csv", rows))
    assert "Quarrie" not in str(refusal.value)
    assert not study.file.exists()


def test_the_command_takes_an_encoding_and_never_overwrites(study):
    study.write("book.csv", f"{HEADER},Prénom\n1,1950-01-01,F,2015-01-01,,A,Zoé\n".encode("cp1252"))
    first = lifestudy("init", "book.csv", "--encoding", "cp1252", cwd=study.folder)
    assert first.returncode == 0, first.stderr
    (extract,) = load_configuration(study.folder / "book.toml").settings.extracts
    assert (extract.encoding, extract.columns["forename"]) == ("cp1252", "Prénom")
    mine = study.write("book.toml", "mine")
    second = lifestudy("init", "book.csv", "--encoding", "cp1252", cwd=study.folder)
    assert (second.returncode, mine.read_text()) == (2, "mine")
    assert "--out" in second.stderr


def test_the_command_reads_one_file_of_an_archive(study):
    with zipfile.ZipFile(study.folder / "book.zip", "w") as archive:
        archive.writestr("notes.csv", "a,b\n1,2\n")
        archive.writestr("p.csv", f"{HEADER}\n1,1950-01-01,M,2015-01-01,2016-01-01,death\n".replace(",", "~"))
    done = lifestudy("init", "book.zip", "--member", "p.csv", "--delimiter", "~", cwd=study.folder)
    assert done.returncode == 0, done.stderr
    (extract,) = tomllib.loads((study.folder / "book.toml").read_text())["extracts"]
    assert (extract["member"], extract["delimiter"]) == ("p.csv", "~")


@pytest.mark.parametrize(
    "content",
    [
        "P1,Ash,John,,AB1 2CD\nP2,Bell,Mary,1951-03-05,EF3 4GH\nP3,Cox,Al,1952-03-05,EF3 4GJ",
        "P1,Ash,John,1950-03-04,\nP2,Bell,Mary,,100\nP3,Cox,Al,,200",
    ],
)
def test_a_first_person_with_a_blank_is_not_taken_for_a_header(study, content):
    with pytest.raises(InputError, match="looks like data"):
        write_draft(study.write("people.csv", content), study.file, {})


@pytest.mark.parametrize(("none", "death"), [("0", "20170324"), ("0000-00-00", "2017-03-24"), ("0.0", "20170324.0")])
def test_dates_of_death_are_found_among_placeholders(study, none, death):
    rows = "".join(f"19500325,20150325,{day},0\n" for day in (none, none, death))
    text = draft(study, study.write("a.csv", f"DOB,StartDt,DOD,Arrears\n{rows}"))
    extract = tomllib.loads(text.replace("# none_markers", "none_markers"))["extracts"][0]
    assert (extract["columns"]["death_date"], extract["none_markers"]) == ("DOD", {"death_date": [none]})
    assert "end = 2017-03-24" in text


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx"])
def test_titles_are_passed_over_above_unusual_headers(study, name):
    lines = [["Annuities, as extracted", "", ""], [], ["BirthDt", "StartDt", "DeathDt"]]
    lines += [["1950-03-25", "2015-03-25", "2017-03-24"]] * 2
    content = workbook({"a": lines}) if name.endswith("xlsx") else "\n".join(map(";".join, lines))
    columns = tomllib.loads(draft(study, study.write(name, content)))["extracts"][0]["columns"]
    assert list(columns.values()) == lines[2]
