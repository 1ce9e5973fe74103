"""Records with known answers, and the scoring of a matching against them."""

from typing import NamedTuple

import polars as pl
from polars import col

from pipeline.lives.deduplication.matching import match_lives
from pipeline.settings.lives import Deduplication
from pipeline.settings.sources import IDENTITY_FIELDS

DEFAULTS = {"system": 0, "source": "a", "row": 1, "dated": True, "birth": 0, "sex": "M", "postcode": "AB1 2CD"}


def person(name="", **fields):
    forename, _, surname = name.rpartition("/")
    identity = {"forename": forename or None, "surname": surname or None, "national_id": None, "client_id": None}
    return DEFAULTS | identity | fields


def policy_rows(records):
    text = dict.fromkeys(["sex", "postcode", "forename", "surname", "national_id", "client_id"], pl.String)
    return pl.DataFrame(records, schema_overrides=text | {"birth": pl.Int64}).with_columns(
        policy=pl.int_range(pl.len())
    )


class Score(NamedTuple):
    precision: float
    recall: float
    f1: float


def score(found, truth):
    """Over all pairs of records that share a life, directly or not."""
    labels = pl.DataFrame({"found": found, "truth": truth})

    def pairs(*keys):
        sizes = labels.group_by(keys).len()["len"].cast(pl.Int64)
        return (sizes * (sizes - 1) // 2).sum()

    right, claimed, true = pairs("found", "truth"), pairs("found"), pairs("truth")
    return Score(right / claimed, right / true, 2 * right / (claimed + true))


def as_rows(book):
    """A book as matching sees it, one policy a row, without the answer."""
    given = [col(name) if name in book else pl.lit(None, pl.String).alias(name) for name in ("sex", *IDENTITY_FIELDS)]
    return book.select(
        *given,
        policy=pl.int_range(pl.len()),
        row=pl.int_range(pl.len()) + 1,
        system=0,
        source=pl.lit("book"),
        dated=True,
        birth=col("birth_date").cast(pl.Int64),
    )


def score_method(book, **settings):
    return score(match_lives(as_rows(book), Deduplication(**settings)).lives["life_id"], book["true_life"])


def febrl(shared):
    """The rows of febrl2 that have a usable birth date."""
    text = pl.read_csv(shared / "data/duplicates/febrl2.csv", infer_schema=False).rename(str.strip)
    text = text.select(pl.all().str.strip_chars().replace("", None))
    return text.select(
        "surname",
        "postcode",
        forename="given_name",
        national_id="soc_sec_id",
        birth_date=col("date_of_birth").str.to_date("%Y%m%d", strict=False),
        true_life=col("rec_id").str.extract(r"(\d+)"),
    ).drop_nulls("birth_date")


def historical(shared):
    """The rows of historical_50k that have a usable birth date, shuffled, as the file is in order of person."""
    text = pl.read_csv(shared / "data/duplicates/historical_50k.csv.gz", infer_schema=False)
    book = text.select(
        "surname",
        forename="first_name",
        postcode="postcode_fake",
        sex=col("gender").replace_strict({"male": "M", "female": "F"}, default=None),
        birth_date=col("dob").str.to_date("%Y-%m-%d", strict=False),
        true_life="cluster",
    )
    return book.drop_nulls("birth_date").sample(fraction=1, shuffle=True, seed=1)
