import json

import pytest

from pipeline.core.errors import InputError
from pipeline.extracts.sources import batches
from pipeline.partitions import sizing
from tests.support.prepared import BOOK, COLUMNS, derive, is_private, prepared
from tests.support.studies import LENIENT, PERIOD

MISSING = "(missing)"
LEVELS = {
    "CASE WHEN amount < 5000 THEN 'small' ELSE 'large' END": ["small", "large", "large"],
    "CASE WHEN term > 10 THEN 'long' ELSE 'short' END": ["short", "long", "long"],
    "10 < TERM": ["false", "true", "true"],
    "term NOT BETWEEN 6 AND 99": ["true", "false", "true"],
    "term IN (5, 100)": ["true", "false", "true"],
    "CASE term WHEN 5 THEN 'five' END": ["five", MISSING, MISSING],
    "CASE WHEN term = '5' THEN 0 WHEN term > 50 THEN 2 ELSE 1 END": ["0", "1", "2"],
    "CASE WHEN sex = 'F' THEN Pension ELSE 0 END": ["4000", "0", "0"],
    "CASE WHEN term > 10 THEN plan ELSE 'short' END": ["short", "Term", MISSING],
    "CASE sex WHEN lower(plan) THEN 1 ELSE 0 END": ["0", "0", "0"],
    "term * 0.1 + 0.2": ["0.7", "2.2", "10.2"],
    "greatest(term, Pension) > term": ["true", "true", "true"],
    "coalesce(term, 0) >= 20": ["false", "true", "true"],
    "term::int / 2": ["2.5", "10", "50"],
    "CAST(Pension AS DECIMAL(10, 2))": ["4000", "9000", "5000"],
    "amount / (term - 5)": [MISSING, "600", "52.6315789474"],
    "floor(amount / 5000) * 5000": ["0", "5000", "5000"],
    "CAST(floor(amount / 1000) AS INTEGER) || 'k'": ["4k", "9k", "5k"],
    "sex || '-' || lower(plan)": ["F-whole", "M-term", MISSING],
    "coalesce(plan, 'none')": ["whole", "Term", "none"],
    "plan IS DISTINCT FROM 'whole'": ["false", "true", "true"],
    "floor(year(birth_date) / 10) * 10": ["1950", "1940", "1960"],
    "EXTRACT(YEAR FROM entry_date) - 2000": ["15", "12", "16"],
    "floor(entry_age)": ["64", "71", "54"],
    # The file's other dates show that the day comes first.
    "month(Signed)": ["2", "1", MISSING],
    "Signed < '2014-01-15'": ["false", "true", MISSING],
    "Signed < entry_date": ["true", "false", MISSING],
    "CAST(Signed AS DATE)": ["2014-02-01", "2014-01-02", MISSING],
    "date_diff('day', Signed, entry_date)": ["346", "-732", MISSING],
    "entry_date >= birth_date + INTERVAL '65 years'": ["false", "true", "false"],
    "Signed + INTERVAL 1 YEAR": ["2015-02-01", "2015-01-02", MISSING],
    "upper(left(postcode, 2))": ["AB", "EF", "ZZ"],
    "CASE WHEN surname LIKE 'W%' THEN 'Wren and after' ELSE 'before' END": ["before", "before", "Wren and after"],
    "source": ["policies.csv"] * 3,
}


def test_expressions_give_their_levels(study):
    rows, warnings = prepared(study, derive(**{f"d{n}": expression for n, expression in enumerate(LEVELS)}))
    assert {expression: rows[f"factor_{n}"].to_list() for n, expression in enumerate(LEVELS)} == LEVELS
    assert not warnings
    assert "included" not in rows.columns


def test_a_derived_column_keeps_its_type_and_may_replace_a_column(study):
    lines = derive(plan="upper(plan)", big="doubled > 30 AND plan = 'TERM'", doubled="term * 2")
    rows, _ = prepared(study, lines)
    assert rows["factor_0", "factor_1"].rows() == [("WHOLE", "false"), ("TERM", "true"), (MISSING, MISSING)]


def test_numbers_are_read_with_the_decimal_mark_of_their_file(study):
    book = "entry_age;exit_age;status;loading\n60;61;death;1.250\n60;61;death;0,5"
    rows, _ = prepared(study, derive(x="loading + 0"), book=book, extract='decimal = ","')
    assert rows["factor_0"].to_list() == ["1250", "0.5"]


def test_extracts_may_name_a_column_differently_or_give_a_constant(study):
    study.write("other.csv", BOOK.replace("Plan", "Product").replace("term,", "x,"))
    other = f'[[extracts]]\npath = "other.csv"\n{COLUMNS[:-1]}, plan = "Product" }}\nconstants = {{ term = 1 }}'
    rows, _ = prepared(study, "where = \"plan = 'whole' OR term > 10\"", more=other)
    assert rows["included"].to_list() == [True, True, True, True, False, False]


def test_a_null_filter_leaves_its_rows_out_and_says_how_many(study):
    rows, (warning,) = prepared(study, "where = \"plan <> 'whole'\"")
    assert rows["included"].to_list() == [False, True, False]
    assert "1 row (0 dead; first row 3) left out because study.where is neither true nor false" in warning
    rows, warnings = prepared(study, "where = \"coalesce(plan <> 'whole', true)\"")
    assert (rows["included"].to_list(), warnings) == ([False, True, True], [])


def test_text_that_differs_only_in_case_is_pointed_out(study):
    _, warnings = prepared(study, "where = \"plan IS NULL OR plan <> 'term'\"")
    assert "1 row (1 dead; first row 2) where plan differs only in case" in warnings[0]


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("where = \"status <> 'death'\"", "study.where reads status"),
        ("where = \"state <> 'death'\"", "study.where reads status"),
        ('where = "death_date IS NULL"', "study.where reads death_date"),
        ('where = "old IS NULL"\nderived = { old = "exit_age > 70" }', "study.where reads exit_age"),
        (derive(left_in="year(exit_date)"), "The factor left_in reads exit_date"),
    ],
)
def test_reading_the_outcome_gets_a_warning(study, lines, words):
    (warning,) = prepared(study, lines)[1]
    assert words in warning


@pytest.mark.parametrize(
    "expression",
    [
        "surname",
        "'Mr ' || upper(surname)",
        "CASE WHEN amount > 8000 THEN surname ELSE 'small' END",
        "replace(Home, ' ', '')",
        "lower(postcode)",
        "year(birth_date) || '-' || month(birth_date) || '-' || day(birth_date)",
        "birth_date",
        "birth_date + INTERVAL '65 years'",
        "strftime(birth_date, '%d.%m.%Y')",
        "year(birth_date) * 10000 + month(birth_date) * 100 + day(birth_date)",
        "trim(hidden)",
    ],
)
def test_a_factor_cannot_show_a_personal_value(study, expression):
    lines = f'factors = ["x"]\nderived = {{ hidden = "surname", x = {json.dumps(expression)} }}'
    with pytest.raises(InputError, match="must not appear in results") as error:
        prepared(study, lines)
    assert is_private(error.value)


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        (derive(x="trem > 1"), "study.derived.x: policies.csv has no field or column 'trem'. Did you mean 'term'?"),
        (derive(x='plan = "whole"'), "Text goes in single quotes"),
        (derive(x="national_id IS NULL"), "no field or column 'national_id'"),
        (derive(x="plan > 3"), "2 rows (1 dead; first row 1) where plan is not a number"),
        (derive(x="year(term)"), "where term is not a date"),
        (derive(x="CAST(left(surname, 9) AS INTEGER)"), "row 1 has a value that study.derived.x cannot convert"),
        (derive(x="trim(term) * 2"), "CAST(x AS DOUBLE)"),
        (derive(x="(exit_date - entry_date) / 365.25"), "date_diff('day', entry_date, exit_date)"),
        (derive(x="term > '10'"), "no quotes"),
        (derive(x="plan = TRUE"), "Quote the value"),
        (derive(x="NOT plan"), "Quote the value"),
        (derive(x="signed > '01/02/2014'"), "such as '2019-12-31'"),
        (derive(x="round(amount, -3)"), "negative"),
        (derive(x="plan = '(missing)'"), "IS NULL"),
        (derive(x="Sex = 'male'"), "Sex is never 'male'"),
        (derive(x="sum(amount)"), "'sum' is not a function"),
        (derive(x="(SELECT 1) + amount"), "cannot use SELECT"),
        (derive(x="CASE WHEN amount > 1 THEN 'a'"), "not an SQL expression"),
        (derive(x="y", y="x"), "x and y depend on each other"),
        ('derived = { amount = "amount * 12" }', "a field has that name"),
        ('where = "term"', "study.where: it is not true or false"),
    ],
)
def test_a_bad_expression_is_explained_without_quoting_data(study, lines, words):
    with pytest.raises(InputError) as error:
        prepared(study, lines)
    assert words in str(error.value)
    assert is_private(error.value)


def test_the_advice_on_text_among_numbers_works(study):
    rows, _ = prepared(study, derive(x='TRY_CAST("term" AS DOUBLE) > 10'), book=BOOK.replace(",20,", ",life,"))
    assert rows["factor_0"].to_list() == ["false", MISSING, "true"]


def test_a_row_with_shifted_cells_stops_nothing(study):
    rows, warnings = prepared(study, derive(x="term > 10"), book=BOOK.replace("Term,", "Term,level,"))
    assert (rows["malformed"].to_list(), warnings) == ([False, True, False], [])


def test_chunks_agree_with_the_whole_though_one_alone_would_misread_its_dates(study, monkeypatch):
    line = "1/1/1950,1/2/2015,,in_force,{}\n"
    book = "birth_date,entry_date,exit_date,status,signed\n" + 9 * line.format("3/4/2014") + line.format("4/30/2014")
    lines = derive(x="month(signed)") + '\nwhere = "nullif(month(signed), 3) > 0"'
    book = book.replace("1/2/2015,,in_force,4/30", "1/22/2015,,in_force,4/30")
    whole, warnings = prepared(study, lines, book=book, extract="")
    monkeypatch.setattr(batches, "BATCH_BYTES", 64)
    monkeypatch.setattr(sizing, "rows_per_partition", lambda settings: 2)
    rows, chunk_warnings = prepared(study, lines, book=book, extract="")
    assert rows["factor_0"].to_list() == ["3"] * 9 + ["4"]
    assert (rows.rows(), chunk_warnings) == (whole.rows(), warnings)
    assert any("9 rows (0 dead; first row 1) left out" in warning for warning in warnings)


def test_an_exits_file_needs_nothing_that_preparation_reads(study):
    study.write("exits.csv", "policy_id,death_date\nA,2018-01-01")
    exits = '[[extracts]]\npath = "exits.csv"\nkind = "exits"\nas_at = 2019-12-31\nsystem = "s"'
    book = "policy_id,birth_date,sex,term\nA,1950-03-04,F,5"
    lines = derive(x="term * 2 + year(as_at)") + '\nwhere = "term > 10"'
    rows, _ = prepared(
        study, lines, book=book, extract='kind = "in_force"\nsystem = "s"\nas_at = 2017-12-31', more=exits
    )
    assert rows["factor_0", "included"].rows() == [("2027", False), (MISSING, True)]


def test_a_death_on_a_filtered_policy_still_ends_the_life(study):
    rows = """
        A,1950-01-01,F,2015-01-01,,in_force,N1,whole
        B,1950-01-01,F,2015-01-01,2016-12-31,death,N1,conversion
        C,1950-01-01,M,2015-01-01,2015-12-31,death,N2,whole
    """
    header = "policy_id,birth_date,sex,entry_date,exit_date,status,client_id,plan"
    version = study.run(rows, header=header, study=f"{PERIOD}\nwhere = \"plan <> 'conversion'\"")
    assert sorted(version.table("spells")["sex", "entry_age", "exit_age"].rows()) == [("F", 65, 67), ("M", 65, 66)]
    assert version.table("spells").filter(sex="M")["died"].to_list() == [True]


@pytest.mark.parametrize("partitions", [1, 3])
def test_derived_columns_serve_as_factors_and_in_rules(study, partitions):
    study.write("policies.csv", BOOK)
    version = study.run_settings(f"""
        partitions = {partitions}
        [study]
        {PERIOD}
        factors = ["size"]
        [study.derived]
        size = "CASE WHEN amount < 5000 THEN 'small' ELSE 'large' END"
        months = "term * 12"
        [[extracts]]
        path = "policies.csv"
        {COLUMNS}
        {LENIENT}
        rules = [
            {{ name = "endless", condition = "months > 1000", action = "reject" }},
            {{ name = "large", condition = "size = 'large'" }},
            {{ name = "women", condition = "sex = 'F'" }},
        ]
    """)
    assert version.table("rejects")["row", "rule"].rows() == [(3, "endless")]
    assert version.table("data_quality")["subject", "records", "deaths"].rows() == [("large", 1, 1), ("women", 1, 0)]
    assert sorted(version.table("spells")["size", "died"].rows()) == [("large", True), ("small", False)]
