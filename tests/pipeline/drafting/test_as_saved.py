"""One in-force list, saved in the ways that spreadsheets and people save it, is drafted and read alike."""

import re
import shlex
import tomllib
import zipfile
from datetime import date
from pathlib import Path

import pytest

from pipeline.drafting.names import dated_name
from pipeline.extracts.fields import match_fields, wanted_headers
from pipeline.extracts.parsing.as_at import date_in_name
from pipeline.extracts.parsing.dates import parse_dates
from pipeline.extracts.sources.reader import read_file
from pipeline.settings.sources import Extract
from tests.support.studies import lifestudy

BORN = [date(1950, 9, 1), date(1948, 9, 22), date(1939, 3, 3)]
NAMES = ["Müller", "Lefèvre", "André"]


def saved(spell=date.isoformat, mark=";", above="", encoding="utf-8"):
    rows = [("Policy No", "Surname", "DOB"), *((f"00{n}", NAMES[n], spell(day)) for n, day in enumerate(BORN))]
    return (above + "".join(mark.join(row) + "\r\n" for row in rows)).encode(encoding)


def in_words(form):
    def spell(day):
        ending = {1: "st", 22: "nd", 3: "rd"}[day.day]
        return day.strftime(form.format(ending)).replace("Sep.", "Sept.").replace("Sep-", "SEPT-")

    return spell


def assert_read(study, text):
    extract = Extract(**tomllib.loads(text)["extracts"][0])
    table = read_file(extract, lambda name: study.folder / name, wanted_headers(extract, extract.columns)).table
    fields = match_fields(table, extract, (), ())
    assert parse_dates(fields, ["birth_date"], extract.date_format)["birth_date"].to_list() == BORN
    assert (fields.text("surname").to_list(), fields.warnings) == (NAMES, [])


@pytest.mark.parametrize(
    ("content", "confirm"),
    [
        (saved(encoding="cp1252", above="Bénéficiaires\r\n\r\n"), "encoding"),
        (saved(mark="\t", encoding="utf-16", above="sep=\t\r\n"), ""),
        (saved(in_words("%-d{} %B %Y"), ","), ""),
        (saved(in_words("%b. %-d{}, %Y")), ""),
        (saved(in_words("%A, %d-%b-%Y")), ""),
        (saved(in_words("%d-%b-%y")), "date_format|century_start"),
        (saved(in_words("%b. %-d{}, %y")), "date_format|century_start"),
    ],
    ids=range(7),
)
def test_a_list_is_read_once_the_lines_offered_are_confirmed(study, content, confirm):
    study.write("list.csv", content)
    assert lifestudy("init", "list.csv", cwd=study.folder).returncode == 0
    assert_read(study, re.sub(rf"(?m)^# (?=({confirm}) = )", "", (study.folder / "list.toml").read_text("utf-8")))


@pytest.mark.parametrize(
    ("content", "advice", "value"),
    [
        (saved(encoding="cp850"), r"--encoding \w+(?= for MS-DOS)", ""),
        (saved(encoding="mac_roman"), r"--encoding \w+(?= for a Mac)", ""),
        (saved(encoding="utf-16-le"), r"--encoding [\w-]+", ""),
        (saved(above="Run 17;2020-01-31;page 1\r\n"), r"--skip-lines", "1"),
        (None, r"--member", "list.csv"),
    ],
    ids=range(5),
)
def test_a_refusal_gives_the_flag_that_reads_the_file(study, content, advice, value):
    path = study.write("list.csv", content or b"")
    if content is None:
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("list.csv", saved())
            archive.writestr("notes.txt", "Notes")
    refusal = lifestudy("init", "list.csv", cwd=study.folder)
    assert refusal.returncode == 2
    flags = shlex.split(f"{re.search(advice, refusal.stderr)[0]} {value}")
    assert lifestudy("init", "list.csv", *flags, cwd=study.folder).returncode == 0
    assert_read(study, (study.folder / "list.toml").read_text("utf-8"))


@pytest.mark.parametrize(
    "name", ["list_Sept2020", "list_30Sept2020", "list 2020 September", "list_SEPT_30_2020", "list 30 September 2020"]
)
def test_a_month_in_a_files_name_is_read_in_any_spelling(name):
    found = dated_name(Path(f"{name}.csv"))
    assert found.day == date_in_name(f"{name}.csv", Extract(path=name, as_at_in_name=found.form)) == date(2020, 9, 30)
    assert dated_name(Path("2020_marketing.csv")).is_year
