"""Links that a Fellegi-Sunter model finds, trained by Splink on the study's records."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import combinations
from pathlib import Path
from types import ModuleType
from typing import Any

import polars as pl
from polars import col

from pipeline.core.arrays import Integers
from pipeline.core.database import connect, fetch
from pipeline.core.errors import DataCheckError, missing_package
from pipeline.core.wording import count
from pipeline.settings.lives import Deduplication

Block = tuple[str, ...]
"""Fields on which two records must agree to be compared at all."""

_FEWEST_RECORDS = 200
_FEWEST_PAIRS = 20
_FEWEST_VALUES = 10
# A block holds the square of its size in pairs. One field is weak evidence, so its blocks must be smaller.
_LARGEST_BLOCK = {1: 20, 2: 100}
_SAMPLED_PAIRS = 1e6
# The share of true matches that the rules are taken to have found, which sets the prior.
_RECALL_OF_RULES = 0.8
# Each block trains the fields that it leaves free. None gathers a household, whose members would pass for matches.
_TRAINING_BLOCKS = (
    (("birth", "postcode"), ("birth", "surname"), ("birth", "forename")),
    (("forename", "surname"), ("forename", "postcode"), ("national_id",)),
)
_USE_RULES = 'Use method = "rules" under [deduplication].'


def _slips(field: str, most: int) -> str:
    return f"damerau_levenshtein({field}_l, {field}_r) <= {most}"


def _alike(field: str, least: float) -> str:
    return f"jaro_winkler_similarity({field}_l, {field}_r) >= {least}"


def _name(field: str, other: str) -> list[str]:
    return [
        f"{_alike(field, 0.92)} OR ({_slips(field, 1)} AND length({field}_l) > 2 AND length({field}_r) > 2)",
        f"{field}_l = {other}_r",
        f"starts_with({field}_l, {field}_r) OR starts_with({field}_r, {field}_l) OR {_alike(field, 0.8)}",
    ]


# Birth dates are compared as YYYYMMDD.
_DAY_FOR_MONTH = "birth_l = substr(birth_r, 1, 4) || substr(birth_r, 7, 2) || substr(birth_r, 5, 2)"
_NEAR_MISSES = {
    "forename": _name("forename", "surname"),
    "surname": _name("surname", "forename"),
    "birth": [f"{_slips('birth', 1)} OR {_DAY_FOR_MONTH}"],
    "postcode": [_slips("postcode", 1), _slips("postcode", 2)],
    "national_id": [_slips("national_id", 1), _slips("national_id", 2)],
    "sex": [],
}
_COMPARED_FIELDS = tuple(_NEAR_MISSES)


def _comparison(field: str) -> dict[str, Any]:
    """A field's levels, closest first. Agreement on a common value counts for less than on a rare one."""
    return {
        "output_column_name": field,
        "comparison_levels": [
            {"sql_condition": f"{field}_l IS NULL OR {field}_r IS NULL", "is_null_level": True},
            {"sql_condition": f"{field}_l = {field}_r", "tf_adjustment_column": field},
            *({"sql_condition": condition} for condition in _NEAR_MISSES[field]),
            {"sql_condition": "ELSE"},
        ],
    }


def probable_pairs(
    records: pl.DataFrame, by_rules: Integers, settings: Deduplication, spill_folder: Path | None
) -> tuple[pl.DataFrame, list[str]]:
    """Each `policy` and `other` that are probably one life, and warnings. `by_rules` labels the rules' lives."""
    splink = _import_splink()
    people = _people(records)
    fields = _informative_fields(people)
    strong = [field for field in fields if field != "sex"]
    blocks: list[Block] = [*combinations(strong, 2), *combinations(strong, 1)]
    people = people.with_columns(_block_number(block) for block in blocks)
    training = _training_blocks(people, blocks)
    model = splink.SettingsCreator(
        link_type="dedupe_only",
        comparisons=[_comparison(field) for field in fields],
        blocking_rules_to_generate_predictions=[_same_block(block) for block in blocks],
        probability_two_random_records_match=_prior(people, by_rules),
        retain_matching_columns=False,
    )
    with connect(spill_folder) as connection, _silenced():
        connection.register("given", people.drop("policy", "source", "row"))
        connection.execute("CREATE TABLE people AS FROM given")
        try:
            linker = splink.Linker(splink.DuckDBAPI(connection).register("people"), model, log_level=None)
            _train(linker, training, settings.seed)
            scored = linker.inference.predict(threshold_match_probability=settings.threshold).physical_name
        except splink.internals.exceptions.SplinkException:
            # Splink's own message holds the query, and may quote a value.
            raise DataCheckError(
                f"Splink could not train or score on these records, or ran out of memory or disk. {_USE_RULES}"
            ) from None
        found = fetch(connection, f"SELECT unique_id_l, unique_id_r FROM {scored}")
    left, right = (people[found[f"unique_id_{side}"]] for side in "lr")
    pairs = pl.DataFrame({"policy": left["policy"], "other": right["policy"]})
    pairs = pairs.filter(col("policy") != col("other")).unique().sort(pl.all())
    return pairs, _left_out(records, people, blocks) + _possible_twins(left, right, by_rules)


def _import_splink() -> ModuleType:
    try:
        import splink
    except ImportError:
        raise missing_package('deduplication.method = "probabilistic"', "splink") from None
    return splink


@contextmanager
def _silenced() -> Iterator[None]:
    """Splink logs queries and advice that the user cannot act on."""
    logger = logging.getLogger("splink")
    level = logger.level
    logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        logger.setLevel(level)


def _people(records: pl.DataFrame) -> pl.DataFrame:
    """Each policy's distinct records, numbered by content, so that row order cannot change a sample."""
    return (
        records.drop_nulls("birth")
        .with_columns(col("birth").cast(pl.Date).dt.strftime("%Y%m%d"))
        .select("policy", "dated", *_COMPARED_FIELDS, "source", "row")
        .sort(pl.all())
        .unique(["policy", *_COMPARED_FIELDS], keep="first", maintain_order=True)
        .with_columns(unique_id=pl.int_range(pl.len()))
    )


def _informative_fields(people: pl.DataFrame) -> list[str]:
    if people.height < _FEWEST_RECORDS:
        raise DataCheckError(
            f"The probabilistic method needs {_FEWEST_RECORDS} policies with a birth date and a name, postcode or id "
            f"to train on, and the extracts have {people.height}. {_USE_RULES}"
        )
    values = {field: people[field].drop_nulls().n_unique() for field in _COMPARED_FIELDS}
    fields = [field for field, number in values.items() if number >= (2 if field == "sex" else _FEWEST_VALUES)]
    if "birth" not in fields or len({*fields} - {"birth", "sex"}) < 3:
        raise DataCheckError(
            "The records are too uniform to train the probabilistic method on. It needs the birth date and three of "
            f"forename, surname, postcode and national_id, each with {_FEWEST_VALUES} or more values. {_USE_RULES}"
        )
    return fields


def _column(block: Block) -> str:
    return "_".join(("block", *block))


def _block_number(block: Block) -> pl.Expr:
    """Null for a block too large to compare. No block holds both dated and age-only records."""
    keys = ("dated", *block)
    usable = pl.all_horizontal(col(block).is_not_null()) & (pl.len().over(keys) <= _LARGEST_BLOCK[len(block)])
    return pl.when(usable).then(col("unique_id").min().over(keys)).alias(_column(block))


def _same_block(block: Block, *more: str) -> str:
    return " AND ".join(f"l.{name} = r.{name}" for name in (_column(block), *more))


def _pairs_within(labels: pl.Series) -> int:
    sizes = labels.drop_nulls().unique_counts().cast(pl.Int64)
    return int((sizes * (sizes - 1) // 2).sum())


def _training_blocks(people: pl.DataFrame, blocks: Sequence[Block]) -> list[Block]:
    """Two blocks with no field in common, so that between them they train every field."""
    usable = {frozenset(block): block for block in blocks if _pairs_within(people[_column(block)]) >= _FEWEST_PAIRS}
    for first in _TRAINING_BLOCKS[0]:
        for second in _TRAINING_BLOCKS[1]:
            if {*first}.isdisjoint(second) and frozenset(first) in usable and frozenset(second) in usable:
                return [usable[frozenset(first)], usable[frozenset(second)]]
    raise DataCheckError(
        f"Too few records resemble each other to train the probabilistic method: it needs {_FEWEST_PAIRS} pairs "
        f"that share a birth date and a name or postcode, and as many that share names or an id. {_USE_RULES}"
    )


def _prior(people: pl.DataFrame, by_rules: Integers) -> float:
    matches = _pairs_within(pl.Series(by_rules[people["policy"].unique().to_numpy()]))
    if matches < _FEWEST_PAIRS:
        raise DataCheckError(
            f"The rules match {count(matches, 'pair')} of policies, and the probabilistic method needs "
            f"{_FEWEST_PAIRS} to train on. Check rules_off. {_USE_RULES}"
        )
    return min(0.5, matches / _RECALL_OF_RULES / (people.height * (people.height - 1) / 2))


def _train(linker: Any, blocks: Sequence[Block], seed: int) -> None:
    linker.training.estimate_u_using_random_sampling(_SAMPLED_PAIRS, seed, min_count_per_level=None, num_chunks=1)
    for block in blocks:
        # Splink leaves out the comparisons whose columns the blocking rule names.
        linker.training.estimate_parameters_using_expectation_maximisation(
            _same_block(block, *block), estimate_without_term_frequencies=True
        )


def _left_out(records: pl.DataFrame, people: pl.DataFrame, blocks: Sequence[Block]) -> list[str]:
    reasons = {
        "they have no birth date": records.filter(col("birth").is_null()).sort("policy", maintain_order=True),
        "too many records share their values": people.filter(
            pl.all_horizontal(col(_column(block)).is_null() for block in blocks)
        ),
    }
    return [
        f"The probabilistic method passed over {count(left['policy'].n_unique(), 'policy', 'policies')} (first "
        f"{left['source'][0]} row {left['row'][0]}), as {reason}. Only the rules can match them."
        for reason, left in reasons.items()
        if left.height
    ]


def _possible_twins(left: pl.DataFrame, right: pl.DataFrame, by_rules: Integers) -> list[str]:
    """A warning of new links that a veto would have refused."""
    new = pl.Series(by_rules[left["policy"].to_numpy()] != by_rules[right["policy"].to_numpy()])
    differ = (left["national_id"] != right["national_id"]) | (left["forename"] != right["forename"])
    suspect = left.filter(new & differ).sort("unique_id")
    if suspect.is_empty():
        return []
    return [
        f"The probabilistic method linked {count(suspect.height, 'pair')} of records that differ in forename or "
        f"national id (first {suspect['source'][0]} row {suspect['row'][0]}). Twins can be merged that way: review "
        "the probabilistic merges in policy_lives, and add must_not_link decisions."
    ]
