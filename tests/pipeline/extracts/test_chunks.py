import gzip
import hashlib
import io
import pickle
import subprocess
import sys
from datetime import date, datetime
from random import Random

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipeline.core.errors import LifestudyError, TransientError
from pipeline.core.timeline import day_number
from pipeline.extracts import spooling, stage
from pipeline.extracts.formats import delimited
from pipeline.extracts.records import ExtractContents
from pipeline.extracts.schemas import ROWS
from pipeline.extracts.sources import batches
from pipeline.extracts.sources.reader import read_file
from pipeline.partitions import sizing
from pipeline.partitions.mapping import mapping_with
from pipeline.partitions.partition import ChunkSizes, partitions_of
from pipeline.settings.loading import load_configuration
from pipeline.settings.sources import Source
from pipeline.store.work import work_folder
from tests.pipeline.extracts.messy import messy_extract
from tests.pipeline.extracts.test_formats import CELLS, workbook
from tests.support.studies import PERIOD

HEADER = "surname,birth_date,entry_date,exit_date,status,amount,region\n"
ROW = "Ash,1950-01-01,2015-01-01,,in_force,5,north\n"
# Reading connects to nothing. The setting only keeps batches and frames out of memory.
ON_A_CLUSTER = 'dask_scheduler = "tcp://localhost:8786"'


@pytest.fixture
def read(study, monkeypatch):
    """The rows or error, and the facts, from reading in batches of `size` bytes and chunks of `rows` rows."""

    def facts(work):
        sizes = work.find(ChunkSizes)
        found = {"extracts": work.inputs(), "contents": work.find(ExtractContents), "warnings": work.warnings()}
        return found | {"rows_in_chunks": sizes.rows if sizes else []}

    def read(extract='path = "a.csv"', size=64, rows=2, top=""):
        monkeypatch.setattr(batches, "BATCH_BYTES", size)
        monkeypatch.setattr(sizing, "rows_per_partition", lambda settings: rows)
        file = study.configure(f'{top}\n[study]\n{PERIOD}\nfactors = ["region"]\n[[extracts]]\n{extract}')
        with work_folder(load_configuration(file)) as work:
            try:
                stage.read_extracts(work)
            except LifestudyError as error:
                return f"{error.exit_status} {error}", facts(work)
            assert {path.name for path in work.folder.iterdir() if path.is_dir()} - {"chunks"} == {"version"}
            return pl.concat(chunk.read(ROWS) for chunk in partitions_of(work, "chunks")), facts(work)

    return read


@pytest.mark.parametrize("seed", range(28))
def test_messy_files_are_read_alike_in_tiny_chunks_and_in_one(study, read, seed, monkeypatch):
    random = Random(seed)
    files, extract = messy_extract(random)
    for name, content in files.items():
        study.write(name, content)
    whole, found = read(extract, 1 << 20, 1000)
    # Some batches are split at once, and the rest when their chunk is parsed.
    monkeypatch.setattr(spooling, "_SPARE_SHARE", 1e-6 * (seed % 3))
    tiny, tiny_facts = read(extract, random.choice([1, 7, 64, 301]), random.choice([3, 5]))
    assert sum(tiny_facts.pop("rows_in_chunks", [])) == sum(found.pop("rows_in_chunks", []))
    assert tiny_facts == found
    assert tiny == whole if isinstance(whole, str) else (tiny.schema, tiny.rows()) == (whole.schema, whole.rows())


def test_the_last_row_decides_how_the_first_is_read(study, read):
    early, late = "Ash;03/04/1950;01/01/2015;;in_force;1.200;x\n", "Oak;03/25/1950;01/01/2015;;in_force;2,5;X\n"
    content = gzip.compress((HEADER.replace(",", ";") + early * 2 + late * 2).encode())
    study.write("a.csv", content)
    sent = []

    def by_post(function, partitions):
        for partition in partitions:
            sent.append(pickle.dumps((function, partition)))
            sent.append(pickle.dumps(function(pickle.loads(pickle.dumps(partition)))))
            yield pickle.loads(sent[-1])

    with mapping_with(by_post):
        rows, found = read(top=ON_A_CLUSTER)
    assert found["rows_in_chunks"] == [2, 2]
    assert rows["birth", "amount"].row(0) == (day_number(date(1950, 3, 4)), 1200)
    assert found["extracts"][0].sha256 == hashlib.sha256(content).hexdigest()
    assert "'X' and 'x'" in found["warnings"][0]
    assert not any(word in b"".join(sent) for word in (b"Ash", b"1950"))


@pytest.mark.parametrize(
    ("first", "last", "message"),
    [
        (ROW.replace(",5", ",£5"), ROW.replace(",5", ",$5"), "mixes $ and £"),
        (ROW.replace("1950-01-01", "25/01/1950"), ROW.replace("1950-01-01", "01/25/1950"), "others only month-first"),
        (ROW, ROW.replace("Ash", '"Ash'), "row 4 has a quotation mark"),
        (ROW.replace("Ash", '"Ash'), ROW.replace("Ash", 'Ash"'), "row 1 has a quotation mark"),
        (ROW.replace("Ash", "Zoé"), ROW.replace("Ash", "Zo\udce9"), "line 5 is not UTF-8 text, though other"),
        (ROW.replace("Ash", "Zo\udce9"), ROW.replace("Ash", "Zoé"), "line 2 is not UTF-8 text, though other"),
    ],
)
def test_a_fault_is_found_across_chunks(study, read, first, last, message):
    study.write("a.csv", (HEADER + first + ROW * 2 + last).encode(errors="surrogateescape"))
    assert message in read()[0]


def test_a_code_that_is_a_name_in_another_chunk_is_not_quoted(study, read):
    study.write("a.csv", HEADER + ROW.replace("in_force", "Oak") + ROW + ROW.replace("Ash", "Oak"))
    assert "1 row with an unknown status cannot be used" in read()[1]["warnings"][0]


def test_equal_rows_hash_alike_on_the_fast_and_slow_paths(study, read):
    quoted = ROW.replace("Ash", '"Ash"').replace(",,", ',"",')
    study.write("a.csv", HEADER + ROW + quoted + quoted.replace(",", ",  ") + ROW.replace("Ash", "Ash ") + "Elm\n")
    hashes = read()[0].select("row_hash").rows()
    assert [found == hashes[0] for found in hashes] == [True] * 4 + [False]


def test_a_patterns_record_counts_each_files_rows(study, read):
    study.write("a.csv", HEADER + ROW + "\n" + ROW * 2 + "Total,,,,,15,\n")
    study.write("b.csv", HEADER)
    study.write("c.csv", HEADER + ROW)
    rows, found = read('path = "?.csv"')
    assert rows["row"].to_list() == [1, 3, 4, 5]
    assert [(file.first_row, file.rows) for file in found["extracts"][0].parts] == [
        (1, 3),
        (5, 0),
        (5, 1),
    ]


def test_chunks_of_ages_and_of_dates_have_the_same_columns(study, read):
    study.write("a.csv", HEADER + ROW)
    study.write("b.csv", "entry_age,exit_age,status,amount,region\n60,61,death,1,x")
    assert read('path = "a.csv"\n[[extracts]]\npath = "b.csv"')[0]["extract", "dated"].rows() == [(0, True), (1, False)]


def test_a_wide_file_has_fewer_rows_to_a_chunk(study, read):
    study.write("a.csv", HEADER + ROW.replace("Ash", "Ash" * 500) * 4)
    assert read(rows=8)[1]["rows_in_chunks"] == [2, 2]


def test_what_cannot_be_read_in_chunks_is_refused_beyond_an_explicit_limit(study, read, monkeypatch):
    monkeypatch.setattr(spooling, "BYTES_PER_ROW", 0.2)
    study.write("a.csv", workbook({"a": CELLS}))
    assert read()[0].height == 2
    assert "a workbook is read whole, and this one is too large" in read(top='memory_limit = "1GB"')[0]


def test_levels_too_many_to_compare_are_refused(study, read, monkeypatch):
    monkeypatch.setattr(sizing, "rows_that_fit", lambda settings: 1)
    study.write("a.csv", HEADER + "".join(ROW.replace("north", region) for region in "abc"))
    assert "too many levels of region" in read(top='memory_limit = "1GB"')[0]


def test_a_file_that_grows_while_it_is_read_is_to_be_tried_again(study, monkeypatch):
    monkeypatch.setattr(batches, "BATCH_BYTES", 1 << 16)
    path = study.write("a.csv", HEADER + ROW * 50_000)
    size = path.stat().st_size

    class Meddling(batches.Spool):
        def keep(self, chunks):
            if path.stat().st_size == size:
                with path.open("ab") as file:
                    file.write(b"\0")
            return super().keep(chunks)

    with pytest.raises(TransientError, match="changed while it was being read"):
        read_file(Source(path="a.csv"), study.folder.joinpath, (), Meddling())


def test_an_old_parquet_timestamp_keeps_a_far_year(study):
    content = io.BytesIO()
    table = pa.table({"exit_date": [datetime(9999, 12, 31)]})
    pq.write_table(table, content, use_deprecated_int96_timestamps=True, store_schema=False)
    study.write("a.parquet", content.getvalue())
    assert read_file(Source(path="a.parquet"), study.folder.joinpath, ()).table.columns[0].item() == "9999-12-31"


@pytest.mark.parametrize(("spare", "on_disk"), [(0, 4), (1, 3), (10**6, 0)])
def test_batches_beyond_the_spare_memory_wait_on_the_disk(study, monkeypatch, tmp_path, spare, on_disk):
    monkeypatch.setattr(delimited, "most_rows", lambda width: 1)
    study.write("a.csv", HEADER + ROW * 4)
    (folder := tmp_path / "spool").mkdir()
    file = read_file(Source(path="a.csv"), study.folder.joinpath, ["surname"], batches.Spool(folder, spare=spare))
    assert len(list(folder.iterdir())) == on_disk
    assert file.table.columns[0].to_list() == ["Ash"] * 4


def test_reading_text_imports_no_reader_of_another_format():
    code = "import sys, pipeline.extracts.stage; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert {"fastexcel", "pyarrow.parquet", "pyreadstat", "sqlalchemy", "duckdb"}.isdisjoint(loaded)
