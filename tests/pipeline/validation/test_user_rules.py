import json

import pytest

from pipeline.core.errors import DataCheckError, InputError
from tests.support.studies import HEADER, LENIENT, PERIOD, steps, warned

ROWS = """
    A,1950-03-04,F,2015-01-01,,in_force,100,select,Quill
    B,1940-05-06,M,2012-01-01,2017-02-03,death,5000,standard,Test
    C,2000-07-08,M,2016-01-01,,in_force,200,standard,Varley
    D,1945-09-10,F,2014-06-01,2018-04-05,death,300,select,Wren
"""


def rule(condition, action="reject", name="mine"):
    return f'[[validation.rules]]\nname = "{name}"\ncondition = {json.dumps(condition)}\naction = "{action}"\n'


def run(study, rules, validation=LENIENT):
    header = f"{HEADER},amount,class,surname"
    return study.run(ROWS, header=header, study=f'{PERIOD}\nfactors = ["class"]', more=validation + rules)


@pytest.mark.parametrize(
    ("condition", "rows"),
    [
        ("entry_age < 18", [3]),
        ("exit_age > 75", [2]),
        ("entry_date < '2014-06-01'", [2]),
        ("death_date BETWEEN DATE '2018-01-01' AND DATE '2018-12-31'", [4]),
        ("date_part('year', birth_date) - 1900 = 50", [1]),
        ("class = 'select' AND NOT (status IN ('death'))", [1]),
        ("exit_date IS NULL AND \"sex\" <> 'F'", [3]),
        ("upper(surname) LIKE 'TEST%' OR amount / 400 = 0.25", [1, 2]),
    ],
)
def test_a_condition_picks_its_rows(study, condition, rows):
    assert run(study, rule(condition)).table("rejects").select("row", "rule").rows() == [(n, "mine") for n in rows]


def test_ages_are_known_without_birth_dates(study):
    more = LENIENT + rule("entry_age = 70 AND exit_age = 72")
    by_age = study.run("60,65,death\n70,72,death", header="entry_age,exit_age,status", study="", more=more)
    rows = "60,2015-02-01,,in_force\n70,2015-02-01,2017-02-01,death"
    by_issue = study.run(rows, header="issue_age,entry_date,exit_date,status", more=more)
    assert by_age.table("rejects")["row"].to_list() == by_issue.table("rejects")["row"].to_list() == [2]


def test_a_rejected_death_is_accounted_for_and_a_warned_one_is_kept(study):
    version = run(study, rule("amount > 1000") + rule("amount >= 200", "warn", "large"))
    assert (steps(version)["rows_read"], steps(version)["rows_accepted"]) == ((4, 2), (3, 1))
    assert version.table("exposure")["deaths"].sum() == 1
    assert warned(version, "1 dead (50.00% of deaths)")
    assert version.table("data_quality").select("screen", "subject", "records", "deaths").rows() == [
        ("own_rule", "large", 2, 1)
    ]


def test_a_warning_in_a_lapse_study_counts_lapses(study):
    rows = "1,1950-01-01,M,2015-01-01,2016-01-01,lapse\n2,1950-01-01,M,2015-01-01,2016-01-01,death"
    lapses = {
        "study": f'{PERIOD}\ndecrement = "lapse"',
        "extract": 'statuses = { lapse = ["lapse"], death = ["death"] }',
    }
    version = study.run(rows, **lapses, more=rule("sex = 'M'", "warn"))
    assert warned(version, "2 rows (1 ended by lapse)")


def test_rejections_count_towards_the_limit(study):
    with pytest.raises(DataCheckError, match=r"mine: 1 row \(1 dead, 0 alive\)"):
        run(study, rule("amount > 1000"), validation="")


@pytest.mark.parametrize(
    ("condition", "words"),
    [
        ("amont > 1", "Did you mean 'amount'"),
        ('sex = "F"', "Text goes in single quotes"),
        ("amount >", "not an SQL condition"),
        ("amount + 1", "not true or false"),
        ("1 = 1", "uses no field"),
        ("client_id = 'x'", "no row gives client_id"),
        ("amount > avg(amount)", "'avg' is not a function"),
        ("CAST(surname AS INTEGER) > 1", "does not suit"),
        ("3 < class", "class is text"),
        ("class NOT IN (3, 4)", "class is text"),
        ("amount = '100'", "amount is a number"),
        ("(exit_date - entry_date) > 30", "cannot be added or subtracted"),
        ("entry_date > 2014", "entry_date is a date"),
        ("entry_date > 2014-06-01", "entry_date is a date"),
        ("entry_date < '01/06/2014'", "entry_date is a date"),
        ("sex = 'male'", "sex is never 'male'"),
        ("status IN ('death', 'D')", "status is never 'D'"),
        ("policy_id IN (SELECT policy_id FROM read_csv('policies.csv'))", "cannot use SELECT"),
        ("read_csv('policies.csv') IS NULL", "'read_csv' is not a function"),
        ("amount > 1) OR (amount < 1", "brackets"),
        ("amount > 1; DROP TABLE self", "character 11"),
        ("amount > 1 -- large", "character 12"),
        ("sex = 'F", "close every quote"),
    ],
)
def test_a_bad_condition_is_explained_without_quoting_data(study, condition, words):
    with pytest.raises(InputError, match=r"study.toml: validation.rules\[1\]") as error:
        run(study, rule(condition))
    assert words in str(error.value)
    assert not any(name in str(error.value) for name in ("Quill", "Varley", "Wren"))


@pytest.mark.parametrize(
    ("rules", "words"),
    [(rule("amount > 1", name="bad_amount"), "built-in rule"), (rule("amount > 1") * 2, "appears twice")],
)
def test_a_rule_needs_a_name_of_its_own(study, rules, words):
    with pytest.raises(InputError, match=words):
        run(study, rules)


@pytest.mark.parametrize(
    ("condition", "rows"), [("smoker <> 'N'", [3]), ("smoker IS NULL", [2]), ("cause <> 'x'", [1])]
)
def test_a_blank_factor_or_cause_is_null(study, condition, rows):
    version = study.run(
        "60,61,death,N,y\n60,61,death,,x\n60,61,in_force,S,",
        header="entry_age,exit_age,status,smoker,cause",
        study='factors = ["smoker"]',
        more="[validation]\nmax_rejected = 1\n"
        f'rules = [{{ name = "own", condition = "{condition}", action = "reject" }}]',
    )
    assert version.table("rejects")["row"].to_list() == rows
