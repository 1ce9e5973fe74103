"""The matching rules, strongest first. Each also needs the same birth date and sex."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from polars import col

from pipeline.core.arrays import sharing
from pipeline.core.neighbours import is_first
from pipeline.lives.deduplication.oversized_clusters import refuse_oversized_blocks
from pipeline.lives.names.comparison import forenames_agree, joined, metaphone, one_slip_apart, same_soundex
from pipeline.settings.lives import MUST_LINK, PROBABILISTIC, Deduplication

PERSON = ("dated", "birth", "sex")
Link = tuple[int, int, int]
"""A policy, another, and the rank of the rule that joins them."""
Comparison = Callable[[str, str], bool]


@dataclass(frozen=True)
class ExactRule:
    """Records match when they agree on every field."""

    name: str
    fields: tuple[str, ...]

    @property
    def keys(self) -> tuple[str, ...]:
        """What must be given. A client id belongs to its system, and names alone need a birth date."""
        if "client_id" in self.fields:
            return ("system", *self.fields)
        return self.fields if "national_id" in self.fields else ("birth", *self.fields)


@dataclass(frozen=True)
class NameRule:
    """Records at one postcode match when their forenames and their surnames agree."""

    name: str
    forenames: Comparison
    surnames: Comparison
    swapped: bool = False
    """Compare one record with the other's forename and surname exchanged."""

    def matches(self, first: tuple[str, str], second: tuple[str, str]) -> bool:
        """Whether two (forename, surname) pairs match."""
        orders = [(first, second[::-1]), (second, first[::-1])] if self.swapped else [(first, second)]
        return any(self.forenames(one[0], other[0]) and self.surnames(one[1], other[1]) for one, other in orders)


def _same(one: str, other: str) -> bool:
    return joined(one) == joined(other)


def _abbreviated(one: str, other: str) -> bool:
    return not _same(one, other) and forenames_agree(one, other)


def _same_metaphone(one: str, other: str) -> bool:
    return one == other or metaphone(one) == metaphone(other)


def _same_sound(one: str, other: str) -> bool:
    return _same_metaphone(one, other) or same_soundex(one, other)


def _mistyped(one: str, other: str) -> bool:
    return one_slip_apart(one, other) and not _same_sound(one, other)


ID_RULES = (ExactRule("national_id", ("national_id",)), ExactRule("client_id", ("client_id",)))
WHOLE_NAMES = NameRule("name_and_postcode", _same, _same_sound)
SWAPPED_NAMES = NameRule("swapped_names_and_postcode", forenames_agree, _same_metaphone, swapped=True)
NAME_RULES = (
    WHOLE_NAMES,
    NameRule("initial_and_postcode", _abbreviated, _same_sound),
    SWAPPED_NAMES,
    NameRule("mistyped_surname_and_postcode", forenames_agree, _mistyped),
)
RULE_NAMES = (MUST_LINK, *(rule.name for rules in (ID_RULES, NAME_RULES) for rule in rules))


@dataclass(frozen=True)
class RuleBook:
    """The rules that a study applies."""

    exact: tuple[ExactRule, ...]
    by_name: tuple[NameRule, ...]
    names: tuple[str, ...]
    """A link's `rank` is its rule's place here. The list always starts with `RULE_NAMES`."""


def choose_rules(settings: Deduplication) -> RuleBook:
    """The built-in rules that are not switched off, and those that the user added."""
    off = RULE_NAMES if settings.method == "none" else settings.rules_off
    added = [ExactRule(name, tuple(fields)) for name, fields in settings.added_rules.items()]
    return RuleBook(
        exact=(*(rule for rule in ID_RULES if rule.name not in off), *added),
        by_name=tuple(rule for rule in NAME_RULES if rule.name not in off),
        names=(*RULE_NAMES, *settings.added_rules, PROBABILISTIC),
    )


def as_links(links: Sequence[Link] = ()) -> pl.DataFrame:
    """Links as a frame."""
    return pl.DataFrame(links, dict.fromkeys(("policy", "other", "rank"), pl.Int64), orient="row")


def in_blocks(records: pl.DataFrame, keys: Sequence[str]) -> pl.DataFrame:
    """Blocking: the records that `sharing` finds, with a `block` number for their keys and its `first_policy`."""
    records = sharing(records, keys)
    starts = records.select(is_first(*keys)).to_series().to_numpy()
    block = np.cumsum(starts) - 1
    first_policy = np.minimum.reduceat(records["policy"].to_numpy(), np.flatnonzero(starts))
    return records.with_columns(block=block, first_policy=first_policy[block])


def exact_links(records: pl.DataFrame, rules: RuleBook, *, every_pair: bool = False) -> pl.DataFrame:
    """Links from each policy to the first that an exact rule matches it with, or else to all of them."""
    links = [as_links()]
    for rule in rules.exact:
        if not all(records[key].count() for key in rule.keys):
            continue
        keys = list(dict.fromkeys([*PERSON, *rule.keys]))
        given = records.select("policy", *keys).drop_nulls(rule.keys)
        names = [col(key).str.replace_all(" ", "", literal=True) for key in keys if key in ("forename", "surname")]
        pairs = in_blocks(given.with_columns(names), keys).select("block", "policy", "first_policy")
        if every_pair:
            pairs = pairs.unique().join(pairs.unique(), on="block").filter(col("policy") < col("policy_right"))
        links.append(_links(pairs, "policy_right" if every_pair else "first_policy", rules.names.index(rule.name)))
    return pl.concat(links)


def name_links(records: pl.DataFrame, rules: RuleBook, limit: int) -> pl.DataFrame:
    """Enough links to join every pair of policies that a name rule matches, before any veto."""
    links = [as_links()]
    if not (rules.by_name and all(records[field].count() for field in ("postcode", "forename", "surname"))):
        return links[0]
    address = [*PERSON, "postcode"]
    named = records.select("policy", "forename", "surname", *address).with_row_index("record")
    named = in_blocks(named.drop_nulls(["birth", "postcode", "forename", "surname"]), address)
    named = named.select("policy", "record", "forename", "surname", place="block")
    keys = ["place", "forename", "surname"]
    if WHOLE_NAMES in rules.by_name:
        copies = in_blocks(named.with_row_index(), keys).filter(col("policy") != col("first_policy"))
        links.append(_links(copies, "first_policy", RULE_NAMES.index(WHOLE_NAMES.name)))
        named = named.filter(pl.repeat(True, named.height, eager=True).scatter(copies["index"], False))
    if named["policy"].n_unique() < named.height:
        named = named.unique(["policy", *keys])
    sizes = np.bincount(named["place"])
    spellings = named.filter(sizes[named["place"].to_numpy()] > 1)
    for swapped in sorted({rule.swapped for rule in rules.by_name}):
        others = spellings.rename({"forename": "surname", "surname": "forename"}) if swapped else spellings
        if sizes.max(initial=0) > limit:
            refuse_oversized_blocks(others.hstack(records.select("source", "row")[others["record"]]), limit)
        pairs = _candidates(spellings, others, swapped)
        for rule in rules.by_name:
            if rule.swapped == swapped:
                agreeing = _agreeing(_agreeing(pairs, "forename", rule.forenames), "surname", rule.surnames)
                links.append(_links(agreeing, "policy_right", RULE_NAMES.index(rule.name)))
    return pl.concat(links)


def _candidates(spellings: pl.DataFrame, others: pl.DataFrame, swapped: bool) -> pl.DataFrame:
    """Pairs at one place whose forenames start alike, as all that agree do. One number joins faster than two keys."""
    key = col("place") * 2**31 + (col("forename").str.head(1).hash() % 2**31).cast(pl.Int64)
    left, right = (side.lazy().select("policy", "forename", "surname", key=key) for side in (spellings, others))
    distinct = col("policy") != col("policy_right") if swapped else col("policy") < col("policy_right")
    return left.join(right, on="key").filter(distinct).collect()


def _agreeing(pairs: pl.DataFrame, field: str, comparison: Comparison) -> pl.DataFrame:
    names = pairs.select(field, f"{field}_right").unique()
    agree = pl.Series([comparison(*pair) for pair in names.iter_rows()], dtype=pl.Boolean)
    return pairs.join(names.filter(agree), on=names.columns, how="semi")


def _links(pairs: pl.DataFrame, other: str, rank: int) -> pl.DataFrame:
    links = pairs.select("policy", other=other, rank=pl.lit(rank, pl.Int64))
    return links.filter(col("policy") != col("other"))
