import csv
import io

import numpy as np
import openpyxl
import polars as pl
import pytest
from typer.testing import CliRunner

from flows.cli import app
from flows.commands.store import report
from pipeline.core.errors import InputError
from pipeline.report import workbook
from pipeline.store.spreadsheet import spreadsheet_csv
from pipeline.tables.catalogue import TABLES


@pytest.fixture(scope="module")
def book(awkward, tmp_path_factory):
    out = tmp_path_factory.mktemp("workbook") / "report.xlsx"
    done = CliRunner().invoke(app, ["report", str(awkward.file), "--version", "1", "--out", str(out)])
    assert (done.exit_code, done.stdout) == (0, f"Wrote test, version 1, to {out}.\n"), done.exception
    return openpyxl.load_workbook(out)


def test_it_holds_every_aggregate_table_as_stored_and_no_other(book, awkward):
    version = awkward.version
    names = [table._name for table in TABLES if table._aggregate and table._name in version.manifest.tables]
    assert book.sheetnames == ["Summary", "Contents", "Basis", *names]
    assert [row[:2] for row in book["Contents"].iter_rows(min_row=2, values_only=True)] == [
        (name, version.manifest.tables[name].rows) for name in names
    ]
    for name in names:
        stored, (descriptions, header, *rows) = version.table(name), book[name].iter_rows(min_row=3, values_only=True)
        assert all(descriptions)
        assert list(header) == stored.columns
        assert book[name].freeze_panes == "A5"
        for column, found in zip(stored, zip(*rows, strict=True), strict=bool(rows)):
            if column.dtype.is_float():
                np.testing.assert_allclose(np.array(found, dtype=float), column.to_numpy(), rtol=1e-14)
            else:
                assert list(found) == column.to_list()


def test_the_summary_has_numbers_that_excel_can_use(book, awkward):
    cells = {label.value: value for label, value, *_ in book["Summary"].iter_rows(min_row=5)}
    ratio = awkward.version.table("actual_expected_summary").filter(grouping="all")["ratio"].item()
    shown = cells["A/E by lives on =2+2<img src=x>"]
    assert (shown.value, shown.number_format) == (pytest.approx(ratio), "0.0%")
    assert cells["Deaths"].value == awkward.version.table("exposure")["deaths"].sum()
    assert cells.keys() >= set(awkward.version.manifest.warnings)


def test_text_is_never_a_formula_or_a_link(book, awkward, awkward_levels):
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert not [cell for cell in cells if cell.data_type == "f"]
    assert {cell.parent.title for cell in cells if cell.hyperlink} == {"Contents"}
    assert {cell.value for cell in book["exposure"]["D"][4:]} == set(awkward_levels)

    for kind in (pl.String, pl.Categorical):
        text = spreadsheet_csv(awkward.version.table("exposure").cast({"region": kind}))
        levels = {row["region"] for row in csv.DictReader(io.StringIO(text))}
        assert levels == set(awkward_levels) - {"=1+1"} | {"'=1+1"}


def test_a_table_too_long_for_a_sheet_runs_on_to_another(study, monkeypatch):
    version = study.run("1,1950-01-01,F,2015-01-01,,in_force")
    monkeypatch.setattr(workbook, "SHEET_ROWS", 7)
    book = openpyxl.load_workbook(io.BytesIO(workbook.report_workbook(version, None)))
    ages = [[cell.value for cell in book[name]["A"][4:]] for name in ("exposure", "exposure (2)")]
    assert ages == [[65, 66, 67], [68, 69]]


def test_the_rebuilt_page_is_the_stored_one(study):
    study.run("1,1950-01-01,F,2015-01-01,,in_force")
    study.write("reserves.csv", "age,expectancy\n0,10\n")
    study.run_settings('[reserves]\npath = "reserves.csv"')
    third, _ = (study.run(f"1,1950-01-01,F,{year}-01-01,,in_force") for year in (2016, 2017))
    report(study.file, study.folder / "third.html", 3)
    rebuilt = (study.folder / "third.html").read_bytes()
    assert b"Since version 1," in rebuilt
    assert rebuilt == (third.folder / "report.html").read_bytes()


@pytest.mark.parametrize(
    ("name", "number", "words"),
    [
        ("report.pdf", None, "must end in .html"),
        ("taken.html", None, "exists already"),
        ("results/test/v0001/book.xlsx", None, "inside a stored version"),
        ("absent/report.html", None, "cannot write"),
        ("report.html", 9, "has no version 9"),
    ],
)
def test_wrong_calls(awkward, name, number, words):
    taken = awkward.write("taken.html", "mine")
    with pytest.raises(InputError, match=words):
        report(awkward.file, awkward.folder / name, number)
    assert taken.read_text() == "mine"
