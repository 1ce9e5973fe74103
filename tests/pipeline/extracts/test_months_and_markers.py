"""Date formats by field, dates given to the month, and a workbook's date of 0."""

import io
import re
from datetime import date

import polars as pl
import pytest
import xlsxwriter

from pipeline.core.errors import InputError
from pipeline.extracts.fields import match_fields
from pipeline.extracts.formats.typed import text_table
from pipeline.extracts.parsing.dates import parse_dates
from pipeline.extracts.sources import batches
from pipeline.partitions import sizing
from pipeline.settings.reserves import Reserves
from pipeline.settings.sources import Extract
from tests.support.studies import LENIENT, warned

HEADER = "policy_id,sex,birth_date,entry_date,death_date"
MEMBERS = "1,M,03/1940,15/06/2005,21/05/2016\n2,F,11/1950,17/01/2015,"


def parsed(columns, **settings):
    """The dates in some columns, and the warnings."""
    source, frame = Extract(path="a.csv", **settings), pl.DataFrame(columns)
    fields = match_fields(text_table("a.csv", frame.get_columns(), frame.height), source, columns, ())
    dates = parse_dates(fields, [name for name in columns if name != "status"], source.date_format)
    return {name: days.cast(pl.String).to_list() for name, days in dates.items()}, fields.warnings


@pytest.mark.parametrize("extract", ["", 'date_format = "%d/%m/%Y"'])
def test_the_message_about_months_of_birth_gives_a_setting_that_works(study, extract):
    with pytest.raises(InputError, match="2 dates in birth_date") as stop:
        study.run(MEMBERS, header=HEADER, extract=extract)
    setting = re.search(r"date_format = \{.*\}", str(stop.value))[0]
    assert 'birth_date = "%m/%Y"' in setting
    assert ('"*" = "%d/%m/%Y"' in setting) == bool(extract)
    version = study.run(MEMBERS, header=HEADER, extract=setting)
    # From 15 March 2014 to 1 January 2015 is 292 days, and from 15 November 2014 to 17 January is 63.
    spells = version.table("spells").sort("sex")
    assert spells["entry_age"].to_list() == pytest.approx([64 + 63 / 365, 74 + 292 / 365], abs=1e-12)
    assert spells["died"].to_list() == [False, True]
    assert warned(version, "birth_date is given only to the month on 2 rows")


@pytest.mark.parametrize(
    "written",
    [
        *("3/1940", "03-1940", "03.1940", "1940-03", "1940/3", "194003", "194003.0", "1940.03", "1940M03"),
        *("Mar 1940", "March 1940", "MAR1940", "mar-1940", "Mar-40", "03/40"),
    ],
)
def test_every_usual_spelling_of_a_month_is_told_its_format(written):
    with pytest.raises(InputError) as stop:
        parsed({"birth_date": [written]})
    form = re.search('birth_date = "(.*)"', str(stop.value))[1]
    century = {"century_start": 1900} if "century_start" in str(stop.value) else {}
    assert parsed({"birth_date": [written]}, date_format={"birth_date": form}, **century)[0] == {
        "birth_date": ["1940-03-15"]
    }


def test_each_field_has_its_own_format_and_century():
    columns = {"birth_date": ["02/01/40"], "issue_date": ["36526"], "entry_date": ["02/01/2015"], "exit_date": ["NA"]}
    formats = {"birth_date": "%d/%m/%y", "issue_date": "excel", "*": "%m/%d/%Y"}
    dates, warnings = parsed(columns, date_format=formats, century_start={"birth_date": 1900})
    assert [days[0] for days in dates.values()] == ["1940-01-02", "2000-01-01", "2015-02-01", None]
    assert not warnings


@pytest.mark.parametrize(
    ("row", "days"),
    [
        # Birth, entry, death, exit and status, and the days that the four dates take in March 2016.
        ("01/1950,20/03/2016,03/2016,,death", [None, 20, 20, None]),
        ("01/1950,03/2016,10/03/2016,,death", [None, 10, 10, None]),
        ("01/1950,03/2016,,04/03/2016,lapse", [None, 4, None, 4]),
        ("01/1950,31/03/2016,,03/2016,lapse", [None, 31, None, 31]),
        ("01/1950,10/03/2016,03/2016,,death", [None, 10, 15, None]),
        ("03/2016,02/03/2016,,,in_force", [2, 2, None, None]),
        ("25/03/2016,03/2016,03/2016,03/2016,death", [25, 25, 25, 25]),
        ("03/2016,03/2016,03/2016,03/2016,death", [15, 15, 15, 15]),
        ("01/1950,01/2000,20/03/2016,03/2016,death", [None, None, 20, 20]),
        ("01/1950,01/2000,03/2016,10/03/2016,death", [None, None, 10, 10]),
        ("01/1950,01/2000,03/2016,10/03/2016,lapse", [None, None, 15, 10]),
        # No day in the month would do, so the row is left to be rejected.
        ("01/1950,01/04/2016,03/2016,,death", [None, None, 15, None]),
    ],
)
def test_a_month_is_its_15th_unless_that_puts_dates_out_of_order(row, days):
    names = ("birth_date", "entry_date", "death_date", "exit_date")
    columns = {
        name: pl.Series([text or None], dtype=pl.String)
        for name, text in zip((*names, "status"), row.split(","), strict=True)
    }
    formats = dict.fromkeys(names, "%m/%Y") | {"*": "%d/%m/%Y"}
    dates, _ = parsed(columns, date_format=formats, statuses={"lapse": []})
    assert [int(day[-2:]) if (day or "").startswith("2016-03") else None for (day,) in dates.values()] == days


def test_as_at_is_the_last_day_of_its_month():
    assert parsed({"as_at": ["202002", "202012"]}, date_format="%Y%m") == ({"as_at": ["2020-02-29", "2020-12-31"]}, [])


def test_markers_and_whole_dates_are_not_counted_as_months():
    columns = {"death_date": ["12/9999", "05/2016", "2016-05-03", "13/2016", "05/16"]}
    dates, warnings = parsed(columns, date_format="%m/%Y", none_markers=["9999-12-31"])
    assert dates["death_date"] == [None, "2016-05-15", "2016-05-03", None, None]
    assert ["on 1 row." in warning for warning in warnings] == [True]


@pytest.mark.parametrize(("day", "found"), [(1, ["1940-03-15", "1950-11-15"]), (2, ["1940-03-01", "1950-11-02"])])
def test_stored_dates_are_months_if_all_are_first_days(day, found):
    dates, _ = parsed({"birth_date": [date(1940, 3, 1), date(1950, 11, day)]}, date_format="%m/%Y")
    assert dates["birth_date"] == found


def test_a_few_months_among_whole_dates_are_rejected_with_the_setting_whatever_the_chunks(study, monkeypatch):
    monkeypatch.setattr(batches, "BATCH_BYTES", 64)
    monkeypatch.setattr(sizing, "rows_per_partition", lambda settings: 2)
    rows = "\n".join([MEMBERS, *(f"{number},M,01/02/1940,01/06/2005," for number in range(3, 9))])
    version = study.run(rows, header=HEADER, more=LENIENT)
    assert version.table("rejects")["row"].to_list() == [1, 2]
    assert warned(version, 'set date_format = { birth_date = "%m/%Y" }')
    version = study.run(rows, header=HEADER, extract='date_format = { birth_date = "%m/%Y" }')
    assert version.table("policy_lives").height == 8
    assert warned(version, "only to the month on 2 rows")


def test_claims_take_formats_by_field_too():
    source = Reserves(path="a.csv", date_format={"incident_date": "%Y%m", "*": "%d/%m/%Y"})
    columns = [pl.Series("incident_date", ["202001", "202003"]), pl.Series("closed_date", ["04/03/2020"] * 2)]
    names = ["incident_date", "closed_date"]
    dates = parse_dates(match_fields(text_table("a.csv", columns, 2), source, names, ()), names, source.date_format)
    assert dates["incident_date"].to_list() == [date(2020, 1, 15), date(2020, 3, 4)]


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ('{ birthdate = "%m/%Y" }', "Did you mean 'birth_date'"),
        ('{ birth_date = "%Y" }', "needs a year"),
        ("{ birth_date = 3 }", "needs a year"),
        ('{ birth_date = "%m/%y" }', "does not say its century"),
    ],
)
def test_faults_in_formats_by_field(study, setting, message):
    with pytest.raises(InputError, match=message):
        study.run(MEMBERS, header=HEADER, extract=f"date_format = {setting}")


def workbook(none, **options):
    """A death, and two survivors with this in a cell formatted as a date. The last was born on day 9,999."""
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, options) as book:
        sheet, as_date = book.add_worksheet(), book.add_format({"num_format": "dd/mm/yyyy"})
        sheet.write_row(0, 0, ["birth_date", "entry_date", "Died"])
        for row, (birth, death) in enumerate([(17533, date(2016, 6, 1)), (17899, none[0]), (9999, none[1])], 1):
            sheet.write_row(row, 0, [birth, date(2015, 1, 1), death], as_date)
    return content.getvalue()


@pytest.mark.parametrize(
    ("none", "markers", "options"),
    [
        ((0, 0), "[0, 9999]", {}),
        ((0, 0), "{ death_date = 0 }", {}),
        ((0, "NULL"), "[0]", {}),
        ((0, 0), "[0]", {"date_1904": True}),
        ((-1, 99999), "[-1, 99999]", {}),
        ((0, 0), "{ death_date = 1899-12-31, amount = 0 }", {}),
    ],
)
def test_a_marker_matches_the_number_in_a_date_cell(study, none, markers, options):
    version = study.run(
        workbook(none, **options), extract=f'columns = {{ death_date = "Died" }}\nnone_markers = {markers}'
    )
    assert version.table("rejects").is_empty()
    assert sorted(version.table("spells")["died"]) == [False, False, True]


def test_a_marker_of_0_matches_the_ways_that_programs_write_that_date():
    zeros = [
        "0",
        "0.0",
        "00000000",
        "0000-00-00 00:00:00",
        "00/01/1900",
        "1/0/1900",
        "1900-01-00",
        "0-Jan-00",
        "00:00:00",
    ]
    column = pl.Series("death_date", [*zeros, "01/01/1900", "00/01/2016"])
    source = Extract(path="a.csv", none_markers=[0])
    fields = match_fields(text_table("a.csv", [column], column.len()), source, ["death_date"], ())
    assert fields.value("death_date").drop_nulls().to_list() == ["01/01/1900", "00/01/2016"]
