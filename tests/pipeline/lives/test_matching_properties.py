"""Seeded households of twins, initials, ids and decisions, checked against the rules as the manual words them."""

import random
from itertools import combinations

import pytest

from pipeline.lives.deduplication.decisions import Decisions
from pipeline.lives.deduplication.matching import match_lives
from pipeline.settings.lives import Deduplication
from tests.support.linkage import person, policy_rows

HOUSEHOLDS = 400


def draw_households(seed):
    """Each household has a birth date of its own, and some have a pair that must not link."""
    draw = random.Random(seed)
    records, households, apart = [], [], []
    for birth in range(HOUSEHOLDS):
        members = range(len(records), len(records) + draw.randint(2, 6))
        records += [
            person(
                f"{draw.choice(['John', 'John', 'James', 'J', 'J', 'Paul', 'P'])}/{draw.choice(['Ash', 'Ash', 'Elm'])}",
                birth=birth,
                postcode=draw.choice(["AB1", "AB1", "AB1", "CD2"]),
                national_id=draw.choice([None, None, None, f"{birth}A", f"{birth}B"]),
            )
            for _ in members
        ]
        households.append(members)
        if draw.random() < 0.3:
            apart.append(tuple(draw.sample(members, 2)))
    return records, households, apart


def same_id(one, other):
    return one["national_id"] is not None and one["national_id"] == other["national_id"]


def same_name(one, other):
    short, long = sorted((one["forename"], other["forename"]), key=len)
    return short in (long, long[0]) and (one["surname"], one["postcode"]) == (other["surname"], other["postcode"])


def match(records, apart):
    lives = match_lives(policy_rows(records), Deduplication(), Decisions(apart=tuple(apart))).lives
    return lives.to_dicts()


@pytest.fixture(scope="module", params=[1, 2])
def drawn(request):
    records, households, apart = draw_households(request.param)
    found = match(records, apart)
    return [record | life for record, life in zip(records, found, strict=True)], households, apart


def test_every_merge_rests_on_a_rule_and_breaks_no_decision(drawn):
    records, _, apart = drawn
    merged = [record for record in records if record["rule"]]
    assert len(merged) > HOUSEHOLDS / 2
    for record in merged:
        holds = same_id if record["rule"] == "national_id" else same_name
        assert holds(record, records[record["matched"]])
    assert all(records[one]["life_id"] != records[other]["life_id"] for one, other in apart)


def test_names_never_join_two_national_ids_or_two_full_forenames(drawn):
    records, households, _ = drawn
    for members in households:
        for life in {records[number]["life_id"] for number in members}:
            of_life = [records[number] for number in members if records[number]["life_id"] == life]
            assert len({record["national_id"] for record in of_life} - {None}) <= 1
            full = {record["forename"] for record in of_life if len(record["forename"]) > 1}
            under_the_id = {record["forename"][0] for record in of_life if record["national_id"]}
            if len(under_the_id) <= 1 and len({r["forename"] for r in of_life if r["national_id"]} & full) <= 1:
                assert len(full) <= 1


def test_matching_records_stay_apart_only_for_a_reason(drawn):
    records, households, apart = drawn
    for members in households:
        for one, other in combinations((records[number] for number in members), 2):
            if one["life_id"] == other["life_id"] or not (same_id(one, other) or same_name(one, other)):
                continue
            lives = {one["life_id"], other["life_id"]}
            both = [records[number] for number in members if records[number]["life_id"] in lives]
            is_decided = any({records[a]["life_id"], records[b]["life_id"]} == lives for a, b in apart)
            is_vetoed = (
                len({record["national_id"] for record in both} - {None}) > 1
                or len({record["forename"] for record in both if len(record["forename"]) > 1}) > 1
            )
            assert is_decided or one["ambiguous"] or other["ambiguous"] or (is_vetoed and not same_id(one, other))


def test_the_order_of_the_records_changes_nothing(drawn):
    records, _, apart = drawn
    order = random.Random(0).sample(range(len(records)), len(records))
    place = {number: position for position, number in enumerate(order)}
    given = [{field: records[number][field] for field in person()} for number in order]
    again = match(given, [(place[one], place[other]) for one, other in apart])
    pairs = {(records[number]["life_id"], life["life_id"]) for number, life in zip(order, again, strict=True)}
    assert len(pairs) == len({one for one, _ in pairs}) == len({other for _, other in pairs})
    assert [life["ambiguous"] for life in again] == [records[number]["ambiguous"] for number in order]
