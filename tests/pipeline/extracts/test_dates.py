from datetime import date

import polars as pl
import pytest

from pipeline.core.errors import InputError
from pipeline.extracts.fields import match_fields
from pipeline.extracts.formats.typed import text_table
from pipeline.extracts.parsing.dates import parse_dates
from pipeline.extracts.parsing.day_counts import counted_dates
from pipeline.settings.sources import Source
from tests.pipeline.extracts.reading import assert_read_as_clean
from tests.support.samples import CLEAN, redated
from tests.support.studies import LENIENT, warned


def fraction(day, part=0.0):
    return day.year + (day.timetuple().tm_yday - 1 + part) / date(day.year, 12, 31).timetuple().tm_yday


COUNTS = [
    ("excel", lambda day: (day - date(2000, 1, 1)).days + 36526),
    ("excel", lambda day: (day - date(2000, 1, 1)).days + 36526.75),
    ("excel_1904", lambda day: (day - date(2000, 1, 1)).days + 35064),
    ("sas", lambda day: (day - date(2000, 1, 1)).days + 14610),
    ("decimal_year", lambda day: f"{fraction(day):.3f}"),
    ("decimal_year", lambda day: f"{fraction(day, 0.5):.4f}"),
    ("decimal_year", lambda day: 1970 + (day - date(1970, 1, 1)).days / 365.25),
]


@pytest.mark.parametrize(("form", "spell"), COUNTS)
def test_dates_as_numbers_need_their_form_declared(study, form, spell):
    with pytest.raises(InputError, match=f'date_format = .*"{form}"'):
        study.run(redated(spell))
    assert_read_as_clean(study, redated(spell), f'date_format = "{form}"')
    days = pl.date_range(date(1901, 1, 1), date(2030, 1, 1), eager=True)
    assert counted_dates(pl.Series([str(spell(day)) for day in days]), form).equals(days)


def test_excel_counts_a_day_that_never_was():
    found = counted_dates(pl.Series(["0", "1", "59", "60", "61", "2958465", "1e99", "nan"]), "excel").to_list()
    assert found == [None, date(1900, 1, 1), date(1900, 2, 28), None, date(1900, 3, 1), date.max, None, None]


@pytest.mark.parametrize("form", ["%d/%m/%y", "%y%m%d", "%d%b%y", "%d%m%y", "%y%j"])
@pytest.mark.parametrize("rule", ["1930", '{ birth_date = 1900, "*" = 1960 }'])
def test_two_digit_years_follow_the_declared_century(study, form, rule):
    assert_read_as_clean(study, redated(form), f'date_format = "{form}"\ncentury_start = {rule}')


@pytest.mark.parametrize("extract", ['date_format = "%d/%m/%y"', "century_start = 1930"])
def test_a_century_and_its_format_need_each_other(study, extract):
    with pytest.raises(InputError, match="does not say its century"):
        study.run(CLEAN.encode(), extract=extract)


def test_digits_of_the_wrong_length_are_not_read_as_some_other_date(study):
    rows = "1,500101,F,150101,,in_force\n2,500101,F,150101,161345,death\n3,500101,F,150101,2016111,death"
    version = study.run(rows, extract='date_format = "%y%m%d"\ncentury_start = 1930', more=LENIENT)
    assert set(version.table("rejects")["row"]) == {2, 3}


@pytest.mark.parametrize(
    ("written", "markers"),
    [
        ("9999-12-31", "[9999-12-31]"),
        ("01JAN1900", "1900-01-01"),
        ("00000000", '["00000000"]'),
        ("0", "{ death_date = 0 }"),
    ],
)
def test_a_declared_marker_means_no_date(study, written, markers):
    version = study.run(
        f"1950-01-01,2015-01-01,{written},0\n1950-01-01,2015-01-01,2016-01-01,0",
        header="birth_date,entry_date,death_date,amount",
        extract=f"none_markers = {markers}",
    )
    assert version.table("reconciliation")["records", "deaths"].row(0) == (2, 1)
    assert sorted(version.table("spells")["died"]) == [False, True]


def test_an_open_ended_age_is_read_as_that_age_with_a_warning(study):
    version = study.run("100,110+,death", header="entry_age,exit_age,status", study="")
    assert version.table("spells")["exit_age"].item() == 110
    assert warned(version, "open-ended")


def parsed(texts, date_format=None):
    source = Source(path="a.csv")
    fields = match_fields(text_table("a.csv", [pl.Series("day", texts)], len(texts)), source, ["day"], ())
    return parse_dates(fields, ["day"], date_format)["day"].to_list()


def test_the_spellings_of_databases_and_letters_are_read():
    texts = [
        *("4 Sept 2017", "4th September 2017", "September 4th, 2017", "Monday, September 4, 2017", "2017-Sep-04"),
        *("4SEP2017", "Sep  4 2017 12:00:00:000AM", "04-SEP-2017 12.00.00.000000 AM", "4 Sep 2017 12:00:00 a.m."),
        *("20170904.0", "20170904120000", "20170904T120000Z", "2017-09-04 00:00:00 GMT", "2017-09-04 00:00:00,000"),
    ]
    assert parsed(texts) == [date(2017, 9, 4)] * len(texts)
    assert parsed(["4092017.0", "04092017"], "%d%m%Y") == [date(2017, 9, 4)] * 2
    assert parsed(["20170904.5", "20170904996100", "Sept 2017", "Monday 4th", "2017-09"]) == [None] * 5


NAMED = [
    *("1 Sep {}", "01-SEPT-{}", "1 sept. {}", "1st September {}", "1ST OF SEPTEMBER, {}", "1Sept{}", "1. Sep. {}"),
    *("Fri 1 Sept {}", "Friday the 1st of September {}", "1/Sept/{} 09:30", "1er septembre {}", "1 de set. de {}"),
]
MONTH_FIRST = ["Sep 1 {}", "Sept. 1, {}", "september 1st, {}", "SEPT-01-{}", "Sep1,{}", "Fri., Sept. 1, {} at 9:30 AM"]


@pytest.mark.parametrize("form", [None, "%d %b %Y", "%B %d, %Y", "%d%b%Y", "%m/%d/%Y", "%Y%m%d", "excel"])
def test_a_named_month_is_read_in_any_spelling_under_any_format(form):
    texts = [text.format(2017) for text in (*NAMED, *MONTH_FIRST, "{} Sept 1", "{}SEP01")]
    assert parsed(texts, form) == [date(2017, 9, 1)] * len(texts)
    assert parsed([texts[0], "31 Sept 2017", "1 Septic 2017", "1 Sep Oct 2017", "1 2 Sep 2017"], form)[1:] == [None] * 4


def test_every_english_name_and_ordinal_is_read():
    days = pl.date_range(date(2016, 1, 1), date(2016, 12, 31), eager=True).to_list()
    endings = {1: "st", 2: "nd", 3: "rd", 21: "st", 22: "nd", 23: "rd", 31: "st"}
    for form in ("%-d{} %B %Y", "%b. %-d{}, %Y"):
        assert parsed([day.strftime(form.format(endings.get(day.day, "th"))) for day in days]) == days
    assert parsed(["3. Mär 2016", "3 août 2016", "03-Okt-2016"]) == [date(2016, month, 3) for month in (3, 8, 10)]


@pytest.mark.parametrize(("form", "spellings"), [("%d-%b-%y", NAMED), ("%B %d, %y", MONTH_FIRST)])
def test_a_named_month_with_two_digit_years_follows_the_format(form, spellings):
    texts = [text.format(17) for text in spellings]
    source = Source(path="a.csv", date_format=form, century_start=1930)
    fields = match_fields(text_table("a.csv", [pl.Series("day", texts)], len(texts)), source, ["day"], ())
    assert parse_dates(fields, ["day"], form)["day"].to_list() == [date(2017, 9, 1)] * len(texts)
    with pytest.raises(InputError, match="two-digit years"):
        parsed(texts)


@pytest.mark.parametrize("form", ["%b-%Y", "%B %Y", "%m/%Y"])
def test_a_month_without_a_day_is_read_in_any_spelling(form):
    texts = ["Sep-2017", "Sept 2017", "SEPT. 2017", "September, 2017", "sep2017", "2017 Sept"]
    assert parsed(texts, form) == [date(2017, 9, 15)] * len(texts)
