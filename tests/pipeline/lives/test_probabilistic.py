import logging
import subprocess
import sys

import polars as pl
import pytest
from polars import col
from polars.testing import assert_frame_equal

from pipeline.core.errors import DataCheckError
from pipeline.lives.deduplication.decisions import Decisions
from pipeline.lives.deduplication.matching import match_lives
from pipeline.settings.lives import Deduplication
from tests.support.linkage import as_rows, person, policy_rows, score
from tests.support.messy_book import messy_book
from tests.support.studies import REPOSITORY

SETTINGS = Deduplication(method="probabilistic")


@pytest.fixture(scope="module")
def book():
    return messy_book(400, seed=2, mistyped_births=0.05)


def test_mistyped_birth_dates_are_bridged_in_any_order_and_in_silence(book, caplog, capfd):
    caplog.set_level(logging.DEBUG, "splink")
    rows = as_rows(book)
    first, second = (match_lives(order, SETTINGS) for order in (rows, rows.reverse()))
    assert_frame_equal(first.lives, second.lives)
    by_rules = match_lives(rows, Deduplication()).lives
    assert score(by_rules["life_id"], book["true_life"]).recall < 0.95
    found = score(first.lives["life_id"], book["true_life"])
    assert found.recall > 0.99 and found.precision > 0.95
    assert score(first.lives["life_id"], by_rules["life_id"]).recall == 1
    assert "probabilistic" in first.lives["rule"]
    assert not [record for record in caplog.records if record.name.startswith("splink")]
    assert capfd.readouterr() == ("", "")


def test_what_the_model_may_not_link(book):
    ada = person("Ada/Quill", national_id="QQ1234567", birth=-9000, sex="F")
    bea = person("Bea/Zorn", national_id="QQ7654321", birth=-5000, sex="F", postcode="XY9 8WV")
    extra = [ada, ada | {"birth": -8999}, ada | {"dated": False, "national_id": None}, bea, bea | {"birth": -4999}]
    extra.append(person("Bea/Zorn", birth=None, postcode="XY9 8WV"))
    rows = pl.concat([policy_rows(extra), as_rows(book)], how="diagonal_relaxed").with_columns(
        policy=pl.int_range(pl.len())
    )
    found = match_lives(rows, SETTINGS, Decisions(apart=((3, 4),)))
    assert found.lives["life_id"][:6].to_list() == [1, 1, 2, 3, 4, 5]
    assert "passed over 1 policy" in found.warnings[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda book: book.head(50), "needs 200 policies .* have 50"),
        (lambda book: book.with_columns(surname=pl.lit("Ash"), postcode=pl.lit("AB1")), "too uniform"),
        (lambda book: book.filter(col("true_life").is_first_distinct()), "Too few records resemble"),
    ],
)
def test_records_that_cannot_train_a_model(book, change, message):
    with pytest.raises(DataCheckError, match=message):
        match_lives(as_rows(change(book)), SETTINGS)


def test_a_missing_splink_says_how_to_install_it():
    script = """
import sys
sys.modules["splink"] = None
from tests.support.linkage import *
match_lives(policy_rows([person("Al/Ash")]), Deduplication(method="probabilistic"))
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=REPOSITORY)
    assert "InputError" in run.stderr and "pip install splink" in run.stderr
