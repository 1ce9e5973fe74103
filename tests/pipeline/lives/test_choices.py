"""Rules switched off or added, the guard against huge lives, and the user's decisions."""

import itertools
from datetime import date

import polars as pl
import pytest

from flows.study.stored_model import restore_model
from pipeline.core.errors import DataCheckError, InputError
from pipeline.core.timeline import day_number
from pipeline.lives.deduplication.birth_and_sex import resolve_birth_and_sex
from pipeline.lives.deduplication.decisions import Decisions, open_decisions, read_decisions
from pipeline.lives.deduplication.matching import match_lives
from pipeline.settings.lives import Deduplication
from pipeline.settings.loading import load_configuration
from pipeline.store.records import DecisionFiles
from pipeline.store.work import work_folder
from tests.support.linkage import person, policy_rows
from tests.support.studies import HEADER, PERIOD, warned

DECISIONS = '[deduplication]\ndecisions = { path = "decisions.csv" }'


def match(records, decisions=None, **settings):
    return match_lives(policy_rows(records), Deduplication(**settings), decisions)


@pytest.mark.parametrize(
    ("rule", "first", "second"),
    [
        ("national_id", person(national_id="7"), person(national_id="7")),
        ("client_id", person(client_id="7"), person(client_id="7")),
        ("name_and_postcode", person("John/Smith"), person("John/Smith")),
        ("initial_and_postcode", person("John/Smith"), person("J/Smith")),
        ("swapped_names_and_postcode", person("John/Smith"), person("Smith/John")),
        ("mistyped_surname_and_postcode", person("John/Smith"), person("John/Msith")),
    ],
)
def test_each_rule_can_be_switched_off(rule, first, second):
    assert match([first, second]).lives["rule"].to_list() == [None, rule]
    assert match([first, second], rules_off=[rule]).lives["life_id"].to_list() == [1, 2]


def test_a_rule_stays_off_in_a_contested_cluster():
    records = [person("John/Ash"), person("John/Ashe"), person("J/Ash"), person("Ash/John")]
    assert match(records, rules_off=["swapped_names_and_postcode"]).lives["life_id"].to_list() == [1, 1, 1, 2]


def test_an_added_rule_needs_its_fields_the_birth_date_and_the_sex():
    records = [
        person("John/Smith"),
        person("Mr John/SMITH", postcode="XY9 8WV"),
        person("John/Smith", birth=1),
        person("John/Smith", sex="F"),
        *[person("John/Smith", birth=None), person("/Smith")] * 2,
    ]
    found = match(records, added_rules={"moved": ["forename", "surname"], "idle": ["client_id"]})
    assert found.lives["rule"].to_list() == [None, "moved", *[None] * 6]
    assert [warning[:19] for warning in found.idle_rules] == ["The added rule idle"]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ('rules_off = ["names"]', r"rules_off\[1\].*name_and_postcode"),
        ('added_rules = { mine = ["email"] }', "added_rules.mine.*postcode"),
        ("added_rules = { mine = [] }", "added_rules.mine.*at least 1"),
        ('added_rules = { client_id = ["surname"] }', "built-in rule"),
        ('method = "none"\nadded_rules = { mine = ["surname"] }', "applies no rule"),
    ],
)
def test_wrong_settings(study, lines, message):
    with pytest.raises(InputError, match=message):
        study.run("", more=f"[deduplication]\n{lines}")


def test_a_shared_value_stops_the_run_until_it_is_explained():
    records = [person(client_id="HOUSE")] * 101
    with pytest.raises(DataCheckError, match=r"One has 101, among them a row 1.*rule client_id") as error:
        match(records)
    assert "HOUSE" not in str(error.value)
    assert match(records, placeholders=["house"]).lives["life_id"].n_unique() == 101
    assert match(records, max_policies_per_life=101).lives["life_id"].n_unique() == 1
    with pytest.raises(DataCheckError, match="rule name_and_postcode"):
        match([person("The/Trustees")] * 101)


@pytest.mark.parametrize("field", ["national_id", "client_id"])
@pytest.mark.parametrize(("birth_dates", "is_dummy"), [(60, True), (2, False)])
def test_a_dummy_id_that_pairs_off_strangers_is_warned_of(study, field, birth_dates, is_dummy):
    births = [*range(1900, 1900 + birth_dates), 1900]
    rows = "\n".join(f"QQ101010Q,{n},{year}-01-01,M,2015-01-01,,in_force" for n, year in enumerate(births))
    version = study.run(rows, header=f"{field},{HEADER}")
    assert bool(warned(version, f"The rule {field} merged 1 policy")) == is_dummy
    assert not warned(version, "QQ101010Q")


def test_an_added_rule_ignores_the_spaces_in_a_name():
    records = [person("Mary-Ann/De Vere"), person("Maryann/Devere", postcode="XY9 8WV")]
    assert match(records, added_rules={"moved": ["forename", "surname"]}).lives["rule"].to_list() == [None, "moved"]


def test_a_crowd_at_one_address_is_refused_before_its_pairs_are_made():
    with pytest.raises(DataCheckError, match="one of 50,000 records"):
        match([person(f"Member {number}/Scheme") for number in range(50_000)])


SAME = person(national_id="7")


@pytest.mark.parametrize(
    ("records", "together", "apart", "groups", "ambiguous"),
    [
        ([SAME, SAME], [], [(0, 1)], "ab", set()),
        # A third policy may not bridge the two, and has no better claim to either.
        ([SAME] * 3, [], [(0, 1)], "abc", {2}),
        ([SAME] * 4, [], [(0, 1)], "abcc", {2, 3}),
        ([person("John/Ash")] * 3, [], [(0, 1), (0, 2)], "abb", set()),
        ([SAME] * 3, [(1, 2)], [(0, 1)], "abb", set()),
        # The stronger rule says whose the third policy is.
        (
            [person("Jo/Ash", client_id="1"), person("Jo/Ash"), person("Jo/Ash", client_id="1")],
            [],
            [(0, 1)],
            "aba",
            set(),
        ),
        (
            [person("Al/Ash", client_id="1"), person("Jo/Ash", client_id="1"), person("Jo/Ash")],
            [],
            [(0, 1)],
            "abb",
            set(),
        ),
        ([person("John/Ash"), person("James/Ash"), person("J/Ash")], [(0, 2)], [], "aba", set()),
        # Ruling out one twin leaves the other.
        ([person("John/Ash"), person("James/Ash"), person("J/Ash")], [], [(0, 2)], "abb", set()),
        # With the id's link undone, its forename no longer keeps the initial from James.
        (
            [person("John/Ash", client_id="1"), person("J/Ash", client_id="1"), person("James/Ash")],
            [],
            [(0, 1)],
            "abb",
            set(),
        ),
        (
            [person("Al/Ash"), person("A/Ash"), person("Al/Elm", birth=1), person("A/Elm", birth=1)],
            [(0, 2)],
            [],
            "aaaa",
            set(),
        ),
    ],
)
def test_decisions_in_every_order(records, together, apart, groups, ambiguous):
    for order in itertools.islice(itertools.permutations(range(len(records))), 0, None, len(records) ** 2 // 5 or 1):
        placed = [tuple((order.index(one), order.index(other)) for one, other in pairs) for pairs in (together, apart)]
        lives = match([records[n] for n in order], Decisions(*placed)).lives
        found = dict(zip(order, lives["life_id"], strict=True))
        for one, other in itertools.combinations(found, 2):
            assert (found[one] == found[other]) == (groups[one] == groups[other])
        assert {n for n, torn in zip(order, lives["ambiguous"], strict=True) if torn} == ambiguous


def test_a_study_follows_its_decisions_file(study):
    study.write("decisions.csv", "Policy ID;Other Policy ID;Decision\n01;02;must-not-link\n03;02;Must Link\n")
    rows = "\n".join(f"{ids},1940-01-01,M,2015-01-01,,in_force" for ids in ("7,01", "7,02", "8,03"))
    lives = study.run(rows, header=f"client_id,{HEADER}", more=DECISIONS).table("policy_lives")
    assert lives.select("policy_id", "life_id", "rule").rows() == [
        ("01", 1, None),
        ("02", 2, None),
        ("03", 2, "must_link"),
    ]


def link(study, records, decisions):
    study.write("decisions.csv", f"source,policy_id,other_source,other_policy_id,decision\n{decisions}\n")
    settings = study.configure(f'[study]\n{PERIOD}\n[[extracts]]\npath = "a"\n{DECISIONS}')
    with work_folder(load_configuration(settings)) as work:
        rows = policy_rows(records).with_columns(policy_id=pl.col("policy").cast(pl.String), named=True)
        settings = work.settings.deduplication
        decisions = read_decisions(work, settings.decisions, *open_decisions(work, settings.decisions), rows)
        matching = match_lives(rows, settings, decisions)
        rows = rows.with_columns(life=matching.lives["life_id"])
        return *resolve_birth_and_sex(rows, matching.lives), work.files(DecisionFiles)


@pytest.mark.parametrize(
    ("decisions", "message"),
    [
        ("a,0,a,1,must_link\na,0,a,9,must_link", "row 2: other_policy_id is not among"),
        ("a,3,a,1,must_not_link", "row 1: policy_id is not among"),
        ("c,0,a,1,must_link", "row 1: source is not an extract.*a, b"),
        ("a,0,a,1,maybe\na,0,a,1,", "row 1, 2: the decision is neither"),
        ("a,0,a,0,must_not_link", "row 1: both sides"),
        ("a,0,b,3,must_link", "row 1: only one of the two policies has dates"),
        ("a,0,a,1,must_link\na,2,a,0,must_not_link\na,1,a,2,must_link", "row 2: .* through row 1, 3"),
    ],
)
def test_faulty_decisions_are_named_by_row(study, decisions, message):
    with pytest.raises(InputError, match=f"decisions.csv {message}"):
        link(study, [person(), person(), person(), person(source="b", dated=False)], decisions)


def policy(born, entered, died=None, sex="M"):
    birth, entry, death = (year and day_number(date(year, 1, 1)) for year in (born, entered, died))
    return person(birth=birth, entry=entry, death=death, sex=sex)


@pytest.mark.parametrize(
    ("records", "year"),
    [
        ([policy(1940, 2000), policy(1941, 2001), policy(1941, 2002)], 1941),
        ([policy(1940, 2001), policy(1941, 2000)], 1941),
        ([policy(1940, 2000), policy(1941, 2000)], 1940),
        ([policy(1940, 2000), policy(1940, 2000), policy(1941, 2002, died=2016)], 1941),
        ([policy(1940, 1990), policy(1994, 2001), policy(1994, 2002)], 1940),
        ([policy(1880, 1990), policy(1880, 1990), policy(1980, 2015)], 1980),
    ],
)
def test_a_life_gets_one_birth_date(study, records, year):
    chosen = day_number(date(year, 1, 1))
    for order in (records, records[::-1]):
        rows, warnings, _ = link(study, order, "\n".join(f"a,0,a,{n},must_link" for n in range(1, len(order))))
        assert rows["birth"].to_list() == [chosen] * len(order)
        assert rows["sex"].to_list() == ["M"] * len(order)
        assert len(warnings) == 1 and "1 life differ in birth date" in warnings[0]


def test_a_life_gets_one_sex(study):
    records = [policy(1940, 2001), policy(1940, 2000, sex="F"), policy(1950, 2000)]
    rows, warnings, (decisions,) = link(study, records, "a,0,a,1,must_link")
    assert rows["sex"].to_list() == ["F", "F", "M"]
    assert "differ in sex, so 1 policy" in warnings[0]
    assert decisions.rows == 1


def test_birth_dates_that_cannot_be_reconciled(study):
    with pytest.raises(DataCheckError, match="none of the dates suits"):
        link(study, [policy(1880, 1950), policy(1980, 2015)], "a,0,a,1,must_link")


def test_a_life_linked_across_two_birth_dates_is_exposed_and_dies_on_one(study):
    decisions = "policy_id,other_policy_id,decision\n1,2,must_link\n"
    study.write("decisions.csv", decisions)
    version = study.run(
        "1,1950-01-11,M,2015-01-01,2016-01-01,in_force\n2,1950-01-01,F,2016-01-01,2016-12-31,death",
        more='[deduplication]\ndecisions = { path = "decisions.csv" }\n'
        '[[models]]\nname = "m"\nlaws = ["exponential"]\nformula = "Age"',
    )
    assert version.table("spells").drop("life_id", "entry_day").rows() == [("F", 65, 67, True)]
    study.write("decisions.csv", decisions.replace("must", "must_not"))
    with pytest.raises(InputError, match=r"decisions\.csv has changed"):
        restore_model(study.file, None, None)


def test_a_decision_cannot_rest_on_row_numbers(study):
    study.write("decisions.csv", "policy_id,other_policy_id,decision\n1,2,must_link\n")
    with pytest.raises(InputError, match="only a row number"):
        study.run("60,61,death\n70,71,death", header="entry_age,exit_age,status", study="", more=DECISIONS)


def test_names_that_no_rule_can_use_are_warned_of():
    assert "no row gives a surname." in match([person("John/")] * 2).idle_rules[0]
    assert not match([person("John/Smith")] * 2).idle_rules
