"""The matching rules, strongest first. Each also needs the same birth date and sex."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from polars import col

from pipeline.core.arrays import sharing
from pipeline.lives.deduplication.oversized_clusters import refuse_crowded_addresses
from pipeline.lives.names.comparison import forenames_agree, joined, metaphone, one_slip_apart, same_soundex
from pipeline.settings.lives import MUST_LINK, PROBABILISTIC, Deduplication

PERSON = ("dated", "birth", "sex")
LINK_SCHEMA = {"policy": pl.Int64, "other": pl.Int64, "rank": pl.Int64}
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
    """The built-in rules that are not switched off, and the user's own."""
    off = RULE_NAMES if settings.method == "none" else settings.rules_off
    added = [ExactRule(name, tuple(fields)) for name, fields in settings.added_rules.items()]
    return RuleBook(
        exact=(*(rule for rule in ID_RULES if rule.name not in off), *added),
        by_name=tuple(rule for rule in NAME_RULES if rule.name not in off),
        names=(*RULE_NAMES, *settings.added_rules, PROBABILISTIC),
    )


def as_links(links: Sequence[Link] = ()) -> pl.DataFrame:
    """Links as a frame."""
    return pl.DataFrame(links, schema=LINK_SCHEMA, orient="row")


def exact_links(records: pl.DataFrame, rules: RuleBook, *, every_pair: bool = False) -> pl.DataFrame:
    """Links from each policy to the first that an exact rule matches it with, or else to all of them."""
    link = _to_all if every_pair else _to_first
    links = [as_links()]
    for rule in rules.exact:
        keys = list(dict.fromkeys([*PERSON, *rule.keys]))
        given = records.select("policy", *keys).drop_nulls(rule.keys)
        names = [col(key).str.replace_all(" ", "", literal=True) for key in keys if key in ("forename", "surname")]
        links.append(link(given.with_columns(names), keys, rules.names.index(rule.name)))
    return pl.concat(links)


def name_links(records: pl.DataFrame, rules: RuleBook, limit: int) -> pl.DataFrame:
    """Enough links to join every pair of policies that a name rule matches, before any veto."""
    links = [as_links()]
    if not rules.by_name:
        return links[0]
    address = [*PERSON, "postcode"]
    named = records.select("policy", "source", "row", "forename", "surname", *address)
    named = sharing(named.drop_nulls(["birth", "postcode", "forename", "surname"]), address).with_row_index("place")
    named = named.select("policy", "source", "row", "forename", "surname", col("place").min().over(address))
    keys = ["place", "forename", "surname"]
    if WHOLE_NAMES in rules.by_name:
        named = named.with_columns(other=col("policy").min().over(keys))
        links.append(_linked(named, RULE_NAMES.index(WHOLE_NAMES.name)))
        named = named.filter(col("policy") == col("other")).drop("other")
    if named["policy"].n_unique() < named.height:
        named = named.unique(["policy", *keys])
    place = named["place"].to_numpy()
    spellings = named.filter(np.bincount(place)[place] > 1)
    for swapped in sorted({rule.swapped for rule in rules.by_name}):
        pairs = _candidates(spellings, swapped, limit)
        for rule in rules.by_name:
            if rule.swapped == swapped:
                agreeing = _agreeing(_agreeing(pairs, "forename", rule.forenames), "surname", rule.surnames)
                found = agreeing.select("policy", other="policy_right", rank=RULE_NAMES.index(rule.name))
                links.append(found.cast(pl.Schema(LINK_SCHEMA)))
    return pl.concat(links)


def _candidates(spellings: pl.DataFrame, swapped: bool, limit: int) -> pl.DataFrame:
    """Pairs at one place whose forenames start alike, as all that agree do."""
    others = spellings.rename({"forename": "surname", "surname": "forename"}) if swapped else spellings
    left, right = (side.with_columns(initial=col("forename").str.head(1)) for side in (spellings, others))
    refuse_crowded_addresses(right, ["place", "initial"], limit)
    distinct = col("policy") != col("policy_right") if swapped else col("policy") < col("policy_right")
    return left.drop("source", "row").join(right.drop("source", "row"), on=["place", "initial"]).filter(distinct)


def _agreeing(pairs: pl.DataFrame, field: str, comparison: Comparison) -> pl.DataFrame:
    names = pairs.select(field, f"{field}_right").unique()
    agree = pl.Series([comparison(*pair) for pair in names.iter_rows()], dtype=pl.Boolean)
    return pairs.join(names.filter(agree), on=names.columns, how="semi")


def _to_first(records: pl.DataFrame, keys: list[str], rank: int) -> pl.DataFrame:
    return _linked(sharing(records, keys).with_columns(other=col("policy").min().over(keys)), rank)


def _linked(pairs: pl.DataFrame, rank: int) -> pl.DataFrame:
    return pairs.select("policy", "other", rank=rank).filter(col("policy") != col("other")).cast(pl.Schema(LINK_SCHEMA))


def _to_all(records: pl.DataFrame, keys: list[str], rank: int) -> pl.DataFrame:
    distinct = records.unique()
    return (
        distinct.join(distinct, on=keys, nulls_equal=True)
        .select("policy", other="policy_right", rank=rank)
        .filter(col("policy") < col("other"))
        .cast(pl.Schema(LINK_SCHEMA))
    )
