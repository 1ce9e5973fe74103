"""Each message's advice is taken from its text and followed, and must then give the right values."""

import re
import tomllib
from contextlib import suppress
from datetime import date
from pathlib import Path

import pytest

from pipeline.core.errors import InputError
from pipeline.extracts.fields import match_fields
from pipeline.extracts.parsing.dates import parse_dates
from pipeline.extracts.parsing.numbers import parse_numbers
from pipeline.extracts.sources.reader import read_file
from pipeline.settings.sources import Source

DATES = ["birth_date", "exit_date"]
BORN, LEFT = [date(1950, 2, 1), date(1941, 4, 3)], [date(2016, 6, 5), date(2017, 8, 7)]
RIGHT = [BORN, LEFT, [1200, 950]]


def saved(birth="%F", left=None, amounts=("1200", "950"), encoding="utf-8"):
    def spelt(day, form):
        return str((day - date(1899, 12, 30)).days) if form == "excel" else day.strftime(form)

    rows = zip(BORN, LEFT, amounts, strict=True)
    lines = [f"{spelt(born, birth)};{spelt(day, left or birth)};{amount}\n" for born, day, amount in rows]
    return "".join(["birth_date;exit_date;amount\n", *lines]).encode(encoding)


def values(path, settings):
    source = Source(path=str(path), **settings)
    fields = match_fields(read_file(source, Path, DATES).table, source, [*DATES, "amount"], ())
    dates = parse_dates(fields, DATES, source.date_format)
    return [*(dates[name].to_list() for name in DATES), parse_numbers(fields, "amount", thousands=True).to_list()]


def offered(message):
    """Each choice of settings that a message spells out."""
    found = [tomllib.loads(line) for line in re.findall(r'\b\w+ = (?:"[^"]*"|\{[^}]*\}|\d+)', message)]
    century = next((setting for setting in found if "century_start" in setting), {})
    return [setting | century for setting in found if setting is not century]


@pytest.mark.parametrize(
    ("content", "settings"),
    [
        *(
            (saved(mark.join(order)), {})
            for mark in ("/", ".", "-", " ", "")
            for order in (("%d", "%m", "%Y"), ("%m", "%d", "%Y"))
        ),
        *(
            (saved(form), {})
            for form in ("%d/%m/%y", "%m.%d.%y", "%y-%m-%d", "%-d %B %y", "%b %-d, %y", "%-d.%-m.%Y %H:%M", "excel")
        ),
        (saved("excel", "%d/%m/%Y"), {"date_format": "%d/%m/%Y"}),
        (saved("%d.%m.%y", "%F"), {}),
        (saved("%d.%m.%Y"), {"date_format": "%d/%m/%Y"}),
        (saved("%d.%m.%Y", "%m/%d/%Y"), {"date_format": "%m/%d/%Y"}),
        (saved(amounts=("1.200", "950")), {}),
        (saved(amounts=("1,200", "950")), {}),
        *((saved(encoding=name), {}) for name in ("utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")),
    ],
    ids=lambda value: str(value)[30:70],
)
def test_one_of_the_settings_offered_reads_the_file_rightly(tmp_path, content, settings):
    path = tmp_path / "a.csv"
    path.write_bytes(content)
    with pytest.raises(InputError) as refusal:
        values(path, settings)
    choices = offered(str(refusal.value))
    assert 1 <= len(choices) <= 3
    results = []
    for choice in choices:
        with suppress(InputError):
            results.append(values(path, settings | choice))
    assert RIGHT in results


def test_a_stray_null_byte_is_not_blamed_on_the_encoding(tmp_path):
    path = tmp_path / "a.csv"
    path.write_bytes(saved(amounts=("1200", "950\0")))
    with pytest.raises(InputError, match=r"line 3 holds null bytes.*Remove them"):
        values(path, {})


@pytest.mark.parametrize("written", ["−1200.5", "(1,200.5)", "1200.5-", "(£1,200.50)", "-£1,200.50", "£-1200.5"])
def test_a_negative_number_is_read_as_accounts_write_it(tmp_path, written):
    path = tmp_path / "a.csv"
    path.write_bytes(saved(amounts=(written, "950")))
    assert values(path, {})[2] == [-1200.5, 950]
