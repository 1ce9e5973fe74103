import itertools

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from pipeline.lives.deduplication.matching import match_lives
from pipeline.settings.study import Deduplication
from pipeline.simulation.book import Book, simulate_book
from tests.support.linkage import person, policy_rows
from tests.support.studies import HEADER, PERIOD


def match(records, **settings):
    return match_lives(policy_rows(records), Deduplication(**settings)).lives


@pytest.mark.parametrize(
    ("first", "second", "rule"),
    [
        (person(national_id="ab 12 34 56 c"), person(national_id="AB123456C"), "national_id"),
        (person("A/B", national_id="7", client_id="1"), person("A/B", national_id="7", client_id="1"), "national_id"),
        (person(client_id="11"), person(client_id="11"), "client_id"),
        (person(client_id="5", birth=None, sex=None), person(client_id="5", birth=None, sex=None), "client_id"),
        (
            person("Bill/Ash", client_id="5", national_id="1"),
            person("Tom/Ash", client_id="5", national_id="2"),
            "client_id",
        ),
        (person("John/Smith"), person("MR. JOHN/smyth", postcode="ab12cd"), "name_and_postcode"),
        (person("José/O'Brien-Müller"), person("Jose/OBrien Muller"), "name_and_postcode"),
        (person("Søren/Meier"), person("Soren/Meyer"), "name_and_postcode"),
        (person("Mary-Ann/Lord"), person("Maryann/Lord"), "name_and_postcode"),
        (person("Иван/Петров"), person("иван/петров"), "name_and_postcode"),
        (person("John/Smith", national_id="1"), person("John/Smith"), "name_and_postcode"),
        (person("John/Smith", sex=None), person("Dr J./Smith", sex=None), "initial_and_postcode"),
        (person("John Paul/Smith"), person("John/Smith"), "initial_and_postcode"),
        (person("John/Smith"), person("Smith/John"), "swapped_names_and_postcode"),
        (person("John/Smith"), person("Smith/J"), "swapped_names_and_postcode"),
        (person(national_id="012-34-5670"), person(national_id="12345670"), "national_id"),
        (person("Al/Ash", postcode="02134"), person("Al/Ash", postcode="2134"), "name_and_postcode"),
        (person("John Paul/Smith"), person("JP/Smith"), "initial_and_postcode"),
        (person("Nora Ann/Smith"), person("N. A./Smith"), "initial_and_postcode"),
        (person("Hon-Wai/Chan"), person("Honwai/Chan"), "name_and_postcode"),
        (person("Sean/O\u02bcNeill"), person("Sean/O\u00b4Neill"), "name_and_postcode"),
        (person("Jo\u00adhn/Smith"), person("John/Smith"), "name_and_postcode"),
        *((person(v), person(v), "name_and_postcode") for v in ("Na/Li", "Joe/Null", "Joe/BLANK")),
        *(
            (person(v), person("John/Smith"), "name_and_postcode")
            for v in ("The Late John/Smith", "Lt Col John/Smith", "Rt Hon John/Smith", "John (Mr)/Smith III")
        ),
        (person("Fr John/Smith"), person("Fr James/Smith"), None),
        (person("Jan/van der Berg"), person("Jan/van der Meer"), None),
        (person("Jan/van der Berg"), person("Jan/Vanderburgh"), "name_and_postcode"),
        # Vowel signs are no accents, and one character is no initial.
        (person("रमा/शर्मा"), person("रीमा/शर्मा"), None),
        (person("明/王"), person("明华/王"), None),
        (person(client_id="007"), person(client_id="7"), None),
        (person(national_id="7"), person(national_id="7", birth=1), None),
        (person(national_id="7"), person(national_id="7", sex="F"), None),
        (person(client_id="5"), person(client_id="5", system=1), None),
        (person("John/Smith"), person("John/Smith", postcode="XY9 8WV"), None),
        (person("John/Smith", birth=None), person("John/Smith", birth=None), None),
        (person("John/Smith"), person("J/Snith"), "initial_and_postcode"),
        (person("John/Smith"), person("J/Amith"), "mistyped_surname_and_postcode"),
        (person("John/Wang"), person("John/Tang"), None),
        (person("John/Smith"), person("John/Jones"), None),
        (person("John/Smith"), person("Jon/Smith"), None),
        (person("Jean-Paul/Roy"), person("Jean-Pierre/Roy"), None),
        (person("Иван/Петров"), person("Иван/Сидоров"), None),
        (person("John/Smith", national_id="1"), person("John/Smith", national_id="2"), None),
        *(
            (person(national_id=v), person(national_id=v), None)
            for v in ("000-00-0000", "999999999", "n/a", "-", "TN040350M", "1.51037E+12")
        ),
        *((person(client_id=v), person(client_id=v), None) for v in ("0", "Unknown")),
        *(
            (person("John/Smith", postcode=v), person("John/Smith", postcode=v), None)
            for v in (None, "ZZ99 9ZZ", "00000")
        ),
        *(
            (person(v), person(v), None)
            for v in ("Unknown/Unknown", "NA/Li", "Joe/NULL", "Mr/Smith", "/Smith", "John/XXX")
        ),
    ],
)
def test_pairs(first, second, rule):
    for records in ([first, second], [second, first]):
        lives = match(records)
        assert lives["rule"].to_list() == [None, rule]
        assert lives["life_id"].n_unique() == (1 if rule else 2)


@pytest.mark.parametrize(
    ("records", "groups", "ambiguous"),
    [
        # An initial matches both twins, and joins neither.
        ([person("John/Ash"), person("James/Ash"), person("J/Ash")], "abc", {2}),
        (
            [person("John/Ash"), person("John/Ash"), person("James/Ash"), person("J/Ash"), person("J/Ash")],
            "aabcc",
            {3, 4},
        ),
        ([person("John/Ash"), person("Ash/James"), person("J/Ash")], "abc", {2}),
        ([person("Ash/John"), person("Ash/James"), person("J/Ash")], "abc", {2}),
        ([person("Jo/Ash", national_id="1"), person("Jo/Ash", national_id="2"), person("Jo/Ash")], "abc", {2}),
        # An id says whose the initial is, and the other twin stays apart.
        ([person("John/Ash", client_id="1"), person("J/Ash", client_id="1"), person("James/Ash")], "aab", set()),
        ([person("John/Ash"), person("James/Ash", national_id="1"), person("J/Ash", national_id="2")], "aba", set()),
        ([person("John Paul/Ash", client_id="1"), person("J/Ash", client_id="1"), person("Jim/Ash")], "aab", set()),
        ([person("J Paul/Ash", client_id="1"), person("John/Ash", client_id="1"), person("Jim/Ash")], "aab", set()),
        ([person("Ash/John", client_id="1"), person("J/Ash", client_id="1"), person("Jim/Ash")], "aab", set()),
        ([person("Ash/John", client_id="1"), person("Ash/J", client_id="1"), person("Ash/James")], "aab", set()),
        # Chains close, across a change of name or address.
        (
            [person("Eve/Oak"), person("Eve/Oak", client_id="1"), person("Eve/Elm", client_id="1"), person("E/Elm")],
            "aaaa",
            set(),
        ),
        (
            [person("Bill/Ash", client_id="1"), person("Will/Ash", client_id="1"), person("Will/Ash"), person("B/Ash")],
            "aaaa",
            set(),
        ),
        ([person("John/Ash"), person("J/Ash"), person("Ash/John")], "aaa", set()),
    ],
)
def test_clusters_in_every_order(records, groups, ambiguous):
    for order in itertools.islice(itertools.permutations(range(len(records))), 0, None, len(records) - 2):
        lives = match([records[n] for n in order])
        found = dict(zip(order, lives["life_id"], strict=True))
        for one, other in itertools.combinations(found, 2):
            assert (found[one] == found[other]) == (groups[one] == groups[other])
        assert {n for n, torn in zip(order, lives["ambiguous"], strict=True) if torn} == ambiguous


def test_a_name_that_looks_like_a_blank_survives_reading(study):
    names = ["Na,Li", "Nan,Ash", "NAT,OAK", "Joe,Null", "NaN,Elm", "nan,Fir", "Jo,NULL", "None,Yew", "\\N,Box"]
    rows = [
        f"{name},AB1 2CD,{n}{letter},1950-01-01,M,2015-01-01,,in_force"
        for n, name in enumerate(names)
        for letter in "ab"
    ]
    lives = study.run("\n".join(rows), header=f"forename,surname,postcode,{HEADER}").table("policy_lives")
    assert lives.drop_nulls("rule")["policy_id"].to_list() == ["0b", "1b", "2b", "3b"]


def test_many_policies_under_few_names_are_still_matched():
    lives = match([person("John/Ash")] * 60 + [person("James/Ash")] * 60 + [person("J/Ash")], max_policies_per_life=200)
    assert lives["life_id"].to_list() == [1] * 60 + [2] * 60 + [3]
    assert lives["ambiguous"].arg_true().to_list() == [120]


def test_settings_add_placeholders_or_switch_matching_off():
    records = [person(national_id="TN 01"), person(national_id="TN01")]
    assert match(records)["life_id"].to_list() == [1, 1]
    assert match(records, placeholders=["tn-01"])["life_id"].to_list() == [1, 2]
    assert match(records, method="none")["life_id"].to_list() == [1, 2]


@pytest.mark.parametrize("dropped", [[], ["policy_id"]])
def test_a_simulated_book_merges_into_its_true_lives_in_any_order(study, dropped):
    book = simulate_book(Book(lives=3000, seed=4, duplicates=0.5))
    versions = [study.run(rows.drop(dropped).write_csv().encode(), study=PERIOD) for rows in (book, book.reverse())]
    lives = versions[0].table("policy_lives")
    truth = book.with_columns(policy_id=(pl.int_range(pl.len()) + 1).cast(pl.String)) if dropped else book
    joined = lives.join(truth, on="policy_id")
    assert joined["life_id"].n_unique() == joined.n_unique(["life_id", "true_life"]) == 3000
    assert lives["rule"].null_count() == 3000
    merges = lives.drop_nulls("rule").join(lives, left_on="matched_policy_id", right_on="policy_id")
    assert merges.height == book.height - 3000
    assert (merges["life_id"] == merges["life_id_right"]).all()
    for table in ("spells", "exposure"):
        assert_frame_equal(versions[0].table(table), versions[1].table(table), check_exact=True)
