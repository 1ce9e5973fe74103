"""Name matches that would join twins, or two national ids, and what is left of them.

Only the few clusters that could hold such a pair come here, so this works on one cluster at a time.
"""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import combinations, product

from pipeline.lives.deduplication.rules import NAME_RULES, RULE_NAMES, SWAPPED_NAMES, WHOLE_NAMES, Link, NameRule
from pipeline.lives.names.comparison import completed, forenames_agree, metaphone

# Deciding costs the cube of a cluster's size. A larger one comes of dummy names, and is left unmerged.
_LARGEST_CLUSTER = 100

Name = tuple[str, str | None]


@dataclass(frozen=True)
class Record:
    """What one row says about who holds a policy."""

    apart_from: frozenset[int]
    """The policies that the user has said are another person's."""
    policy: int
    forename: str | None
    surname: str | None
    place: str | None
    """The birth date, sex and postcode, which the name rules all need to agree."""
    national_id: str | None


@dataclass(frozen=True, eq=False)
class Person:
    """Records already known to be of one life."""

    records: tuple[Record, ...]

    @cached_property
    def national_ids(self) -> set[str]:
        return {record.national_id for record in self.records if record.national_id}

    @cached_property
    def policies(self) -> set[int]:
        return {record.policy for record in self.records}

    @cached_property
    def apart_from(self) -> frozenset[int]:
        return frozenset().union(*(record.apart_from for record in self.records))

    @cached_property
    def addresses(self) -> dict[tuple[str, tuple[str, str]], int]:
        """The first policy under each place and whole name."""
        return {
            (record.place, (record.forename, record.surname)): record.policy
            for record in reversed(self.records)
            if record.place and record.forename and record.surname
        }

    @cached_property
    def in_full(self) -> dict[Name, set[Name]]:
        """What each name may stand for, given the person's others."""
        names = dict.fromkeys((record.forename, record.surname) for record in self.records if record.forename)
        return {
            name: {reduce(_filled_in, names, start) for start in {_filled_in(name, other) for other in names} - {name}}
            or {name}
            for name in names
        }

    @cached_property
    def fullest_names(self) -> set[Name]:
        return set().union(*self.in_full.values())


def decide_cluster(people: list[Person], rules: tuple[NameRule, ...]) -> tuple[list[Link], list[int]]:
    """The links (policy, other, rank) that remain, and the policies that match two different people.

    Whole names are matched first. A record that matches two people who are kept apart joins neither.
    """
    people, links = _merge_copies(people, rules)
    if len(people) > _LARGEST_CLUSTER:
        return links, [record.policy for person in people for record in person.records]
    for allowed in (tuple(rule for rule in rules if rule is WHOLE_NAMES), rules):
        while merge := _next_merge(people, allowed):
            first, second, link = merge
            links.append(link)
            merged = Person(first.records + second.records)
            people = [merged if person is first else person for person in people if person is not second]
    neighbours = _neighbours(people, rules)
    ambiguous = [person for person in people if _is_ambiguous(neighbours[person])]
    return links, [record.policy for person in ambiguous for record in person.records]


def _merge_copies(people: list[Person], rules: tuple[NameRule, ...]) -> tuple[list[Person], list[Link]]:
    """People who match and whose records say just the same are one, whoever else is in the cluster."""
    merged: dict[object, Person] = {}
    links = []
    for person in people:
        said = frozenset(replace(record, policy=0) for record in person.records)
        if said not in merged:
            merged[said] = person
        elif not _kept_apart(merged[said], person) and (link := _link(merged[said], person, rules)):
            merged[said] = Person(merged[said].records + person.records)
            links.append(link)
        else:
            merged[person] = person
    return list(merged.values()), links


def _next_merge(people: list[Person], rules: tuple[NameRule, ...]) -> tuple[Person, Person, Link] | None:
    neighbours = _neighbours(people, rules)
    ambiguous = {person for person in people if _is_ambiguous(neighbours[person])}
    for first in people:
        for second, link in neighbours[first].items():
            alike = {first, *neighbours[first]} == {second, *neighbours[second]}
            if alike or not ambiguous & {first, second}:
                return first, second, link
    return None


def _neighbours(people: list[Person], rules: tuple[NameRule, ...]) -> dict[Person, dict[Person, Link]]:
    found: dict[Person, dict[Person, Link]] = {person: {} for person in people}
    for first, second in combinations(people, 2):
        if not _kept_apart(first, second) and (link := _link(first, second, rules)):
            found[first][second] = found[second][first] = link
    return found


def _is_ambiguous(neighbours: dict[Person, Link]) -> bool:
    swapped = [person for person, link in neighbours.items() if RULE_NAMES[link[2]] == SWAPPED_NAMES.name]
    return any(_kept_apart(*pair) for pair in combinations(neighbours, 2)) or any(
        _swapped_twins(*pair) for pair in combinations(swapped, 2)
    )


def _swapped_twins(first: Person, second: Person) -> bool:
    """Whether two people who both have their names exchanged differ in what is then their forename."""
    return not any(
        forenames_agree(one[1], other[1]) or metaphone(one[1]) == metaphone(other[1])
        for _, one in first.addresses
        for _, other in second.addresses
    )


def _link(first: Person, second: Person, rules: tuple[NameRule, ...]) -> Link | None:
    for rule in rules:
        for (place, name), policy in first.addresses.items():
            for (other_place, other_name), other in second.addresses.items():
                if place == other_place and rule.matches(name, other_name):
                    in_full = product(first.in_full[name], second.in_full[other_name])
                    if any(_could_match(*pair) for pair in in_full):
                        return policy, other, RULE_NAMES.index(rule.name)
    return None


def _could_match(first: Name, second: Name) -> bool:
    return any(rule.matches((first[0], first[1] or ""), (second[0], second[1] or "")) for rule in NAME_RULES)


def _kept_apart(first: Person, second: Person) -> bool:
    if not first.apart_from.isdisjoint(second.policies):
        return True
    if first.national_ids and second.national_ids and first.national_ids.isdisjoint(second.national_ids):
        return True
    return not any(
        forenames_agree(one[0], other[0]) or _agree_swapped(one, other)
        for one in first.fullest_names
        for other in second.fullest_names
    )


def _agree_swapped(first: Name, second: Name) -> bool:
    if first[1] is None or second[1] is None:
        return False
    return SWAPPED_NAMES.matches((first[0], first[1]), (second[0], second[1]))


def _filled_in(name: Name, other: Name) -> Name:
    """The name with its initials spelt out by another of the same person's."""
    if name[1] and other[1] and _agree_swapped(name, other):
        return completed(name[0], other[1]), completed(name[1], other[0])
    return completed(name[0], other[0]), name[1]
