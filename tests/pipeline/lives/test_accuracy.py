import polars as pl
import pytest
from polars import col

from pipeline.lives.deduplication.matching import match_lives
from pipeline.settings.lives import Deduplication
from tests.support.linkage import as_rows, febrl, score, score_method
from tests.support.messy_book import messy_book


@pytest.fixture(scope="module")
def matched():
    book = messy_book(40_000, seed=1)
    return book.with_columns(match_lives(as_rows(book), Deduplication()).lives["life_id"])


def test_the_rules_find_the_duplicates_in_a_messy_book(matched):
    assert score(matched["life_id"], matched["true_life"]).recall >= 0.995


def test_the_rules_reach_their_target_precision(matched):
    assert score(matched["life_id"], matched["true_life"]).precision >= 0.9996


def test_the_only_false_merges_are_twins_whom_no_field_tells_apart(matched):
    merged = matched.filter(col("true_life").n_unique().over("life_id") > 1)
    full_name = pl.when(~col("forename").str.ends_with(".")).then(col("forename").str.extract(r"(\w+)$"))
    distinct = merged.group_by("life_id").agg(
        col("birth_date", "sex", "postcode", "national_id").drop_nulls().n_unique(), full_name.drop_nulls().n_unique()
    )
    assert distinct.drop("life_id").max_horizontal().max() == 1


def test_the_probabilistic_method_on_febrl(shared):
    book = febrl(shared)
    assert book.height == 4880
    assert score_method(book, method="probabilistic").f1 >= 0.9986
