import bz2
import gzip
import io
import sqlite3
import struct
import zipfile
from contextlib import closing
from datetime import date

import polars as pl
import pyreadstat
import pytest
import xlsxwriter

from flows.study.input_check import check_input
from pipeline import api
from pipeline.core.errors import InputError
from pipeline.extracts.fields import match_fields
from pipeline.extracts.parsing.numbers import parse_numbers
from pipeline.extracts.sources.reader import read_file
from pipeline.settings.loading import load_configuration
from pipeline.settings.sources import Source
from tests.pipeline.extracts.reading import assert_read_as_clean, read
from tests.support.samples import CLEAN, REGION, TYPED, assert_as_clean
from tests.support.studies import HEADER, LENIENT, PERIOD, warned

CELLS = [TYPED.columns, *TYPED.rows()]
DEATHS = ["birth_date", "entry_date", "death_date"]


def workbook(sheets, corner=(0, 0), **options):
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"default_date_format": "dd/mm/yyyy", **options}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for row, cells in enumerate(rows, corner[0]):
                for column, cell in enumerate(cells, corner[1]):
                    if isinstance(cell, tuple):
                        sheet.write_formula(row, column, "=1/0", None, *cell)
                    else:
                        sheet.write(row, column, cell)
    return content.getvalue()


def archive(files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as zipped:
        for name, text in files.items():
            zipped.writestr(name, text)
    return content.getvalue()


def run(study, path, extract=""):
    return study.run_settings(f"[study]\n{REGION}\n[[extracts]]\npath = '{path}'\n{extract}")


PLACES = (
    "fixed_width = { "
    + ", ".join(f"{name} = [{12 * n + 1}, {12 * n + 12}]" for n, name in enumerate(TYPED.columns))
    + " }"
)
FIXED = "".join("".join(f"{cell:<12}" for cell in line.split(",")) + "\n" for line in CLEAN.splitlines())
FORMATS = {
    "workbook": (workbook({"a": CELLS}), ""),
    "workbook of text": (workbook({"a": [line.split(",") for line in CLEAN.splitlines()]}), ""),
    "workbook counted from 1904": (workbook({"a": CELLS}, date_1904=True), ""),
    "titles, totals and notes": (
        workbook({"notes": [["About"]], "a": [["Title"], [], *CELLS, [], ["Total", *[None] * 5, 1500.5]]}, (2, 1)),
        "",
    ),
    "sheet and range": (
        workbook({"a": CELLS[:2], "2019": [[*row, *row] for row in CELLS]}, (2, 1)),
        'sheet = 2019\nrange = "J3:Q"',
    ),
    "EBCDIC": (FIXED.replace("\n", "\x85").encode("cp037"), PLACES + '\nskip_lines = 1\nencoding = "cp037"'),
    "a query tool's listing": (
        (
            CLEAN.replace("\n", ",\n").replace("region,\n", "region\n" + "---," * 8 + "\n") + "(2 rows affected)"
        ).encode(),
        "",
    ),
    "zip": (archive({"a/b.csv": CLEAN, "__MACOSX/a/._b.csv": "x"}), ""),
    "zipped workbook": (archive({"b.xlsx": workbook({"a": CELLS}), "read me": "x"}), 'member = "*.xlsx"'),
    "fixed width": (FIXED.encode(), PLACES + "\nskip_lines = 1"),
    "fixed width, trimmed": ("\n".join(map(str.rstrip, FIXED.splitlines()[1:])).encode(), PLACES),
}


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_same_rows(study, name):
    assert_read_as_clean(study, *FORMATS[name])


def test_a_sas_transport_file(study):
    frame = TYPED.to_pandas().assign(**{name: TYPED[name].to_list() for name in TYPED.columns if "date" in name})
    frame["birth_date"] = [(day - date(1960, 1, 1)).total_seconds() + 60 for day in TYPED["birth_date"]]
    pyreadstat.write_xport(frame, study.folder / "p.xpt", variable_format={"birth_date": "DTDATE9."})
    assert_read_as_clean(study, (study.folder / "p.xpt").read_bytes())
    study.write("p.xpt", (study.folder / "p.xpt").read_bytes()[:-30])
    with pytest.raises(InputError, match="SAS file is cut short"):
        run(study, "p.xpt")


def test_a_blank_column_of_a_workbook_is_read_quietly(study, caplog):
    assert_read_as_clean(study, workbook({"a": [[*CELLS[0], "note"], *CELLS[1:]]}))
    assert [record for record in caplog.records if record.name.startswith("fastexcel")] == []


def test_a_workbooks_numbers_keep_every_digit(study):
    path = study.write("q.xlsx", workbook({"a": [["age", "qx"], [60, 1 / 3e6], [61, 1.234e-11], ["62+", 1]]}))
    assert api.standard_table(path).rates["rate"].to_list() == pytest.approx([1 / 3e6, 1.234e-11, 1], rel=1e-15, abs=0)


def test_an_error_cell_is_rejected_and_not_read_as_alive(study):
    lives = [[date(1950, 1, 1), date(2015, 1, 1), death] for death in (None, ("#REF!",), date(2016, 1, 1), ("#N/A",))]
    version = study.run(workbook({"a": [DEATHS, *lives]}, (3, 2)), more=LENIENT)
    assert version.table("rejects")["row", "rule"].rows() == [
        (2, "impossible_death_date"),
        (4, "impossible_death_date"),
    ]


def test_rows_left_below_a_range_or_cut_off_a_line_are_named(study):
    assert "go on below the range" in read(study, workbook({"a": CELLS}), 'range = "A1:H2"')[1][0]
    cut = study.run((FIXED + FIXED.splitlines()[1][:48]).encode(), extract=PLACES + "\nskip_lines = 1", more=LENIENT)
    assert (3, "wrong_field_count") in cut.table("rejects")["row", "rule"].rows()


def test_what_may_hold_lost_deaths_is_warned_of(study):
    assert "If b continues it" in read(study, workbook({"a": CELLS[:2], "b": CELLS[2:]}))[1][0]
    places = "fixed_width = { birth_date = [1, 8], entry_date = [9, 16], death_date = [17, 24] }"
    assert warned(study.run(b"195001012015010120160101X\n" * 2 + b"1950010120150101", extract=places), "first row 3")


@pytest.mark.parametrize("extract", ["", 'decimal = ","'])
def test_stored_numbers_among_text_keep_their_value(study, extract):
    rows = [["1950-01-01", "2015-01-01", None, amount, "x"] for amount in (833.333, "950,50", 1000, "€ -")]
    typed, _ = read(study, workbook({"a": [[*DEATHS, "amount", "region"], *rows]}), extract)
    assert typed["amount"].to_list() == [833.333, 950.5, 1000, 0]


def test_each_workbook_of_a_pattern_keeps_its_stored_numbers(study):
    for name, amount in (("a.xlsx", 833.333), ("b.xlsx", "950,50")):
        study.write(name, workbook({"a": [[*DEATHS, "amount", "region"], ["1950-01-01", "2015-01-01", None, amount]]}))
    assert read(study, b"", 'decimal = ","', "?.xlsx")[0]["amount"].to_list() == [833.333, 950.5]
    source = Source(path="?.xlsx", decimal=",")
    fields = match_fields(read_file(source, study.folder.joinpath, ()).table, source, ["amount"], ())
    assert parse_numbers(fields, "amount", thousands=True).to_list() == [833.333, 950.5]


def cell(text, more=""):
    if isinstance(text, date):
        return f'<table:table-cell office:value-type="date" office:date-value="{text}"></table:table-cell>'
    return f'<table:table-cell office:value-type="string" office:string-value="{text}" {more}></table:table-cell>'


def open_document(*lines):
    rows = "".join(f"<table:table-row>{line}</table:table-row>" for line in lines)
    files = {
        "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
        "META-INF/manifest.xml": "<manifest:manifest/>",
        "content.xml": f'<table:table table:name="a">{rows}</table:table>',
    }
    return archive(files)


def test_an_error_in_an_open_document_is_no_blank(study):
    error = cell("", 'calcext:value-type="error"')
    study.write("a.ods", open_document(cell("id") + cell("death_date"), cell(1) + error, cell(2) + cell("")))
    assert read_file(Source(path="a.ods"), study.folder.joinpath, ()).table.columns[1].to_list() == ["#N/A", None]


def test_formulas_that_await_calculation_matter_only_where_they_are_read(study):
    rows = [[*row, "=1+2"] for row in CELLS] + [["Total", *[None] * 5, "=SUM(G2:G3)"]]
    assert_read_as_clean(study, workbook({"a": rows}))
    assert_read_as_clean(study, uncalculated({"b": CELLS}), 'sheet = "b"')


def test_cells_merged_across_rows_are_warned_of(study):
    with xlsxwriter.Workbook(content := io.BytesIO(), {"default_date_format": "dd/mm/yyyy"}) as book:
        book.add_worksheet("notes").merge_range("C4:C5", "")
        sheet = book.add_worksheet("policies")
        sheet.merge_range("A1:H2", "Title")
        sheet.merge_range("H4:H5", "")
        for number, row in enumerate(CELLS, 2):
            sheet.write_row(number, 0, row)
    assert "merged across rows (H4:H5)" in read(study, content.getvalue())[1][0]


def test_a_filter_finds_a_date_both_stored_and_as_text(study):
    study.write(
        "c.xlsx", workbook({"a": [["at", "paid", "reserve"], [date(2019, 12, 31), 1, 10], ["2019-12-31", 1, 20]]})
    )
    version = study.run_settings('[reserves]\npath = "c.xlsx"\nknots = [0]\nwhere = { at = 2019-12-31 }')
    assert version.table("gauntlet")["expectancy"].to_list() == [15]


def test_one_file_of_a_pattern_does_not_decide_how_another_is_read(study):
    header = "birth_date,entry_date,death_date,amount,region\n"
    study.write("a.csv", header + '25/03/1950,25/03/2015,31/12/9999,"1200,50",x')
    study.write("b.csv", header + "03/25/1950,03/25/2015,12/31/9999,833.333,x")
    spells = run(study, "?.csv", "none_markers = 9999-12-31").table("spells")
    assert sorted(spells["entry_age", "amount"].rows()) == [(65, 833.333), (65, 1200.5)]
    study.write("c.csv", header + "01/03/1950,01/03/2015,,1,x")
    with pytest.raises(InputError, match=r"c\.csv: every date can be read"):
        run(study, "?.csv")


@pytest.mark.parametrize("totals", ["Motor Total,10,30\nGrand Total,10,30", "Total,10,30"])
def test_totals_are_not_claims_and_a_filter_ignores_case(study, totals):
    study.write("c.csv", f"line,paid,reserve\nMotor,4,10\nMOTOR,6,20\n{totals}")
    for choice in ("", 'where = { line = "motor" }'):
        version = study.run_settings(f'[reserves]\npath = "c.csv"\nknots = [0]\n{choice}')
        assert version.table("gauntlet")["expectancy"].to_list() == [15]
        assert warned(version, "left out as total lines")


def test_a_group_called_total_is_no_total_line(study):
    study.write("e.csv", "line,age,expectancy,note\nMotor,0,9,\nTotal,0,8,\nTotal,1,8,\n")
    assert study.run_settings('[reserves]\npath = "e.csv"\nby = ["line"]').table("gauntlet").height == 3


def test_a_pattern_joins_files_whose_columns_are_in_any_order(study):
    study.write("2019-1.csv", TYPED[0].write_csv())
    study.write("2019-2.CSV", gzip.compress(TYPED[1, ::-1].write_csv().encode()))
    version = run(study, study.folder / "2019-*.csv")
    assert_as_clean(version)
    assert [part.first_row for part in version.manifest.inputs[0].parts] == [1, 2]
    for content, message in (
        (TYPED[0], "2019-3.csv is a copy of 2019-1.csv"),
        (TYPED.drop("sex"), "other columns.*sex"),
    ):
        study.write("2019-3.csv", content.write_csv())
        with pytest.raises(InputError, match=message):
            run(study, "2019-?.csv")
    with pytest.raises(InputError, match="no file matches"):
        run(study, "2020-*.csv")


def test_a_database_query(study):
    with closing(sqlite3.connect(study.folder / "book #1.db")) as connection, connection:
        connection.execute(f"CREATE TABLE policies ({', '.join(TYPED.columns)})")
        connection.executemany(
            "INSERT INTO policies VALUES (?, ?, ?, ?, ?, ?, ?, ?)", TYPED.cast({pl.Date: pl.String}).rows()
        )
    url = "sqlite:///book #1.db"
    first = run(study, url, "query = \"SELECT * FROM policies WHERE sex NOT LIKE '%:x'\"")
    assert_as_clean(first)
    reordered = read_file(Source(path=url, query="SELECT * FROM policies ORDER BY sex DESC"), study.folder.joinpath, ())
    assert reordered.sha256 == first.manifest.inputs[0].sha256
    for path, query, message in (
        (url, "DELETE FROM policies", "readonly"),
        (url, "SELECT * FROM polices", "no such table: polices"),
        ("sqlite:///absent.db", "SELECT 1", "no such database"),
        ("oracle://", "SELECT 1", "driver is missing"),
        ("sqlite://me@server:secret@/book", "SELECT 1", "password_variable"),
    ):
        with pytest.raises(InputError, match=message) as raised:
            run(study, path, f'query = "{query}"')
        assert "secret" not in str(raised.value)


def cut_short_xls():
    """The header of a compound file, without the sectors that it points to."""
    fields = struct.pack("<5H6x10i", 62, 3, 0xFFFE, 9, 6, 0, 1, 1, 0, 4096, -2, 0, -2, 0, 1)
    return (bytes.fromhex("d0cf11e0a1b11ae1") + bytes(16) + fields).ljust(612, b"\xff")


def uncalculated(others=()):
    source = zipfile.ZipFile(io.BytesIO(workbook({"a": [DEATHS, [1, 2, (77,)]], **dict(others)})))
    return archive({name: source.read(name).replace(b"<v>77</v>", b"<v/>") for name in source.namelist()})


@pytest.mark.parametrize(
    ("content", "extract", "message"),
    [
        (lambda: workbook({"a": CELLS, "b": CELLS}), "", "Set `sheet` to one of a, b"),
        (lambda: workbook({"Policies": CELLS}), 'sheet = "Polices"', "Did you mean 'Policies'"),
        (lambda: workbook({"a": []}), "", "is empty"),
        (lambda: workbook({"a": [DEATHS, [date(1950, 3, 4)], ["25/03/1950"]]}), "", "swapped the day and month"),
        (cut_short_xls, "", "may be damaged"),
        (lambda: open_document(*map(cell, ("birth_date", date(1950, 3, 4), "25/03/1950"))), "", "swapped the day"),
        (lambda: workbook({"a": [[*DEATHS, "amount"], [1, 2, 3, "=12*100"]]}, (1, 1)), "", "in E3 .* read as 0"),
        (uncalculated, "", "formula in C2 has no saved result"),
        (lambda: workbook({"a": [[None] * 999 + ["x"], *[[]] * 300_000, ["y"]]}), "", "stray rows"),
        (lambda: b"\xd0\xcf\x11\xe0" + bytes(600), "", "have a password"),
        (lambda: workbook({"a": [DEATHS, [date(1950, 3, 4)], ["25/03/50"]]}), "", "swapped the day and month"),
        (lambda: FIXED.replace("\n", "").encode(), PLACES, "all on one line"),
        (lambda: FIXED.replace("Zürich ", "Zürich").encode(), PLACES, "counted in bytes"),
        (FIXED.encode, "fixed_width = { death_date = [99, 106] }", "no line reaches place 99"),
        (lambda: CLEAN.replace("policy_id,", "").encode(), "", "R writes row names"),
        (lambda: gzip.compress(bytes(257) + b"ustar\x0000"), "", "tar archive"),
        (lambda: bz2.compress(CLEAN.encode()), "", "a bzip2 archive"),
        (lambda: archive({"a.zip": archive({"a.csv": CLEAN})}), "", "archive within an archive"),
        (lambda: "\n<HTML xmlns:x='a'><table>".encode("utf-16"), "", "a web page.*save it as .xlsx"),
        (lambda: b'<?xml version="1.0"?>\n<Workbook>', "", "is XML"),
        (lambda: TYPED.write_json().encode(), "", "is JSON"),
        (lambda: TYPED.write_ipc(None).getvalue(), "", "an Arrow file"),
        (lambda: b"**COMPRESSED** " * 9, "", "PROC CIMPORT"),
        (CLEAN.encode, 'sheet = "a"', "not a workbook"),
        (lambda: archive({"a.csv": CLEAN, "b.csv": CLEAN}), "", "`member`: a.csv, b.csv"),
        (lambda: archive({"a.csv": bytes(65 << 20)}), "", "raise max_expansion"),
        (lambda: gzip.compress(bytes(65 << 20)), "", "raise max_expansion"),
        (lambda: gzip.compress(bytes(2 << 20)), "max_megabytes = 1", "raise max_megabytes"),
        (lambda: bytes(2 << 20), "max_megabytes = 1", "raise max_megabytes"),
        (lambda: CLEAN.encode() + b"x" * (2 << 20), "", "line 4 is over 1 MB"),
        (lambda: CLEAN.replace("1200.5", "€12").replace("300", "$3").encode(), "", r"mixes \$ and €"),
    ],
)
def test_a_refusal_names_the_file_and_cause(study, content, extract, message):
    with pytest.raises(InputError, match=rf"policies\.csv.*{message}"):
        study.run(content(), extract=extract)


def test_check_reports_every_fault_at_once(study, capsys):
    study.write("a.csv", f"{HEADER},amount\n1,18000,F,2015-01-01,,DTH,1.200\n".replace(",", ";"))
    study.write("b.csv", "sex,status\nF,death\n")
    extracts = "".join(f'[[extracts]]\npath = "{name}.csv"\n' for name in "abc")
    others = '[[expected]]\nname = "b"\ntables = { M = "m.csv", F = "f.csv" }\n[reserves]\npath = "r.csv"'
    others += '\n[deduplication]\ndecisions = { path = "d.csv" }'
    with pytest.raises(InputError) as raised:
        check_input(load_configuration(study.configure(f"[study]\n{PERIOD}\n{extracts}{others}")))
    said = capsys.readouterr().err + str(raised.value)
    faults = ["two readings", "counts of days", "'DTH': 1", "gives entry_date", "gives birth_date", "gives exit_date"]
    assert [words for words in (*faults, *(f"{n}.csv: cannot read" for n in "cmfrd")) if words not in said] == []


def test_check_looks_for_the_policies_that_decisions_name(study):
    study.write("a.csv", CLEAN)
    study.write("d.csv", "policy_id,other_policy_id,decision\n007,7,must_not_link\n7,8,must_link")
    settings = f'[study]\n{PERIOD}\n[[extracts]]\npath = "a.csv"\n[deduplication]\ndecisions = {{ path = "d.csv" }}'
    with pytest.raises(InputError, match=r"^d\.csv row 2: other_policy_id is not among"):
        check_input(load_configuration(study.configure(settings)))
