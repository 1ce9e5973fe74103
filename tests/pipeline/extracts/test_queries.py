import sqlite3
from contextlib import closing

import pytest

from pipeline.core.errors import InputError
from pipeline.extracts.fields import match_fields
from pipeline.extracts.formats.queries import hash_query
from pipeline.extracts.parsing.numbers import parse_numbers
from pipeline.extracts.sources import batches
from pipeline.extracts.sources.reader import read_file
from pipeline.settings.sources import Source


@pytest.fixture
def ask(tmp_path, monkeypatch):
    """The arguments for reading a query, two rows at a time."""
    monkeypatch.setattr(batches, "BATCH_BYTES", 80)
    with closing(sqlite3.connect(tmp_path / "a.db")) as connection:
        connection.execute("CREATE TABLE unused (a)")
    return lambda query, **settings: (Source(path="sqlite:///a.db", query=query, **settings), tmp_path.joinpath)


def test_the_hash_ignores_order_and_batches_and_nothing_else(ask, monkeypatch):
    rows = "('a', 'b'), ('c', NULL), ('d', '1')"
    first = hash_query(*ask(f"VALUES {rows}"))
    assert read_file(*ask("VALUES ('d', '1'), ('a', 'b'), ('c', NULL)"), ()).sha256 == first
    others = [
        f"{rows}, ('e', 'f'), ('e', 'f')",
        f"{rows}, ('g', 'h'), ('g', 'h')",
        f"{rows}, ('a', 'b')",
        "('a', '1'), ('c', NULL), ('d', 'b')",
        "('ab', NULL), ('c', NULL), ('d', '1')",
        "('a', 'b'), (NULL, 'c'), ('d', '1')",
        "(1.234)",
        "('1.234')",
    ]
    assert len({first, *(hash_query(*ask(f"VALUES {rows}")) for rows in others)}) == 1 + len(others)
    monkeypatch.undo()
    assert hash_query(*ask(f"VALUES {rows}")) == first


@pytest.mark.parametrize(("last", "decimal", "read"), [("''", None, []), ("'9,5'", None, [9.5]), ("'9'", ",", [9])])
def test_a_stored_number_keeps_its_value_whatever_a_later_batch_holds(ask, last, decimal, read):
    source, locate = ask(f"SELECT column1 AS amount FROM (VALUES (833.333), (2.5), (7), ({last}))", decimal=decimal)
    fields = match_fields(read_file(source, locate, ()).table, source, ["amount"], ())
    assert parse_numbers(fields, "amount", thousands=True).to_list() == [833.333, 2.5, 7, *read]


def test_rows_are_shelved_as_they_come_and_a_late_fault_quotes_no_one(ask, tmp_path):
    (folder := tmp_path / "spool").mkdir()
    query = "SELECT CAST(column1 AS TEXT) FROM (VALUES (1), (2), (3), (4), (5), (6), (x'417368ff'))"
    with pytest.raises(InputError, match="the query failed") as raised:
        read_file(*ask(query), (), batches.Spool(folder))
    assert "Ash" not in str(raised.value)
    assert len(list(folder.iterdir())) >= 2


def test_an_answer_without_rows_keeps_its_columns(ask):
    table = read_file(*ask("SELECT a, a FROM unused"), ()).table
    assert (table.headers, table.rows.len()) == (["a", "a"], 0)
