import hashlib
import json
import shutil

import polars as pl
import pytest

from pipeline.core.errors import InputError
from pipeline.simulation.book import Book, simulate_book
from pipeline.store.query import query_frame, query_head
from pipeline.store.spreadsheet import spreadsheet_csv
from pipeline.store.verification import verify_versions
from pipeline.store.versions import open_version, version_numbers
from tests.support.studies import HEADER, PERIOD, Study

ROW = "1,1950-01-01,F,2015-01-01,2016-01-01,death"


def test_the_manifest_describes_the_version(study):
    version = study.run(ROW)
    manifest = json.loads((version.folder / "manifest.json").read_text())
    assert (manifest["format_version"], manifest["version"], manifest["flow"]) == (1, 1, "annual_study")
    assert manifest["settings"]["study"]["end"] == "2019-12-31"
    assert manifest["code"]["version"]
    (extract,) = manifest["inputs"]
    assert extract["sha256"] == hashlib.sha256((study.folder / "policies.csv").read_bytes()).hexdigest()
    assert extract["rows"] == 1
    assert manifest["tables"] == {
        path.stem: {"sha256": hashlib.sha256(path.read_bytes()).hexdigest(), "rows": pl.read_parquet(path).height}
        for path in version.folder.glob("*.parquet")
    }


def test_a_new_version_leaves_the_old_one_untouched(study):
    first = study.run(ROW)
    before = {path: path.read_bytes() for path in first.folder.iterdir()}
    assert not any(path.stat().st_mode & 0o222 for path in before)
    assert study.run(ROW.replace("death", "in_force")).folder.name == "v0002"
    assert {path: path.read_bytes() for path in first.folder.iterdir()} == before
    assert open_version(study.store).table("exposure")["deaths"].sum() == 0
    assert open_version(study.store, 1).table("exposure")["deaths"].sum() == 1


def test_the_highest_number_is_the_latest(study):
    shutil.copytree(study.run(ROW).folder, study.store / "v9999")
    assert study.run_again(force=True).folder.name == "v10000"
    assert open_version(study.store).manifest.version == 10000


def test_a_newer_format_is_refused(study):
    path = study.run(ROW).folder / "manifest.json"
    path.chmod(0o644)
    path.write_text('{"format_version": 99}')
    with pytest.raises(InputError, match="Upgrade"):
        open_version(study.store)
    for act in (study.run_again, lambda: verify_versions(study.store)):
        with pytest.raises(InputError, match=r"store format 99.*Upgrade Lifestudy"):
            act()
    assert study.ran == []
    assert version_numbers(study.store) == [1]


def test_a_query_reads_the_version_and_nothing_else(study):
    version = study.run(ROW)
    assert query_frame(version.tables, "SELECT sum(deaths) FROM exposure JOIN spells USING (sex)").item() == 1
    for sql in (
        f"COPY (SELECT 1) TO '{version.folder}/exposure.parquet'",
        "SELECT 1; SELECT 2",
        f"SELECT * FROM '{study.folder}/policies.csv'",
        "SELECT * FROM absent",
    ):
        with pytest.raises(InputError):
            query_frame(version.tables, sql)
        with pytest.raises(InputError):
            query_head(version.tables, sql, 10)


def test_the_head_of_a_query_keeps_its_order_and_counts_the_rest(study):
    tables = study.run(ROW).tables
    sql = "SELECT range AS n, 'infinity'::DATE AS n, TIMESTAMPTZ '2020-06-15' AS moment FROM range(500) ORDER BY 1 DESC"
    names, rows, total = query_head(tables, sql, 2)
    assert (len(names), names[0], total) == (3, "n", 500)
    assert [(n, day, moment[:10]) for n, day, moment in rows] == [(n, "infinity", "2020-06-15") for n in (499, 498)]
    assert ("exposure",) in query_head(tables, "SHOW TABLES", 200)[1]
    assert query_head(tables, "SELECT deaths FROM exposure WHERE false", 2) == (["deaths"], [], 0)


def test_the_head_of_a_query_shows_a_month_as_a_month_and_an_array_as_a_list(study):
    sql = "SELECT INTERVAL 1 MONTH, [INTERVAL 1 YEAR], {'due': 'infinity'::DATE}, [1, 2]::INT[2], 2::HUGEINT << 70"
    row = ("1 month", "[1 year]", "{'due': infinity}", "[1, 2]", 2**71)
    assert query_head(study.run(ROW).tables, sql, 1)[1] == [row]


def test_awkward_folder_and_factor_names_stay_text(tmp_path):
    folder = tmp_path / "o'neil [2020]*" / "year=1"
    folder.mkdir(parents=True)
    version = Study(folder).run(
        ROW + ",'); DROP TABLE x; --,7",
        header=HEADER + ",a'; --,cell",
        study=PERIOD + """\nfactors = ["a'; --", "cell"]""",
        more="""[[models]]\nname = "m"\nlaws = ["exponential"]\nformula = "`a'; --` + cell" """,
    )
    found = query_frame(version.tables, """SELECT "a'; --", cell, year FROM exposure WHERE deaths = 1""")
    assert found.rows() == [("'); DROP TABLE x; --", "7", 2016)]


def test_spreadsheet_text_cannot_be_a_formula():
    frame = pl.DataFrame({"=name": ["=1+1", " @x", "-a", "plain"], "number": [-1, 2, 3, 4]})
    assert spreadsheet_csv(frame) == "'=name,number\n'=1+1,-1\n' @x,2\n'-a,3\nplain,4\n"


def test_nothing_personal_is_stored(study):
    book = simulate_book(Book(lives=300, bad_rows=8))
    version = study.run(book.write_csv().encode(), more='[[models]]\nname = "m"\nlaws = ["gompertz"]')
    stored = (version.folder / "manifest.json").read_text()
    stored += "".join(version.table(name).write_csv() for name in version.manifest.tables)
    for field in ("forename", "surname", "postcode", "national_id", "birth_date"):
        assert not [value for value in book[field].drop_nulls().cast(pl.String) if len(value) > 3 and value in stored]
    assert [path.name for path in study.store.glob("[!.]*")] == ["v0001"]
