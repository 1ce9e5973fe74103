import json

import pytest

from pipeline.core.errors import InputError
from pipeline.settings.study import Settings
from tests.support.prepared import derive, prepared
from tests.support.studies import HEADER

ENDS = ("2017-03-31,death", "2017-04-01,death", "2018-06-30,lapse", ",in_force", "2030-01-01,in_force", ",lapse")
BOOK = f"{HEADER},Pension\n" + "".join(f"{n},1950-01-01,F,2010-01-01,{end},1000\n" for n, end in enumerate(ENDS))
EXTRACT = 'columns = { amount = "Pension" }\nstatuses = { lapse = ["lapse"] }\n'
AS_AT = "as_at = 2020-06-30\n"
INDEX = "date,value\n2020-04-01,150\n2016-04-01,100\n2017-04-01,110\n2018-04-01,120\n2019-04-01,125\n"
BY_INDEX = 'revalue = { index = "index.csv", to = 2019-12-31 }'


def revalue(study, setting, lines="", book=BOOK, index=INDEX):
    study.write("index.csv", index)
    return prepared(study, lines, book=book, extract=EXTRACT + setting)


@pytest.mark.parametrize(
    ("setting", "increases"),
    [
        # The first died a day before an increase, and the second on its day, and so already had it.
        ('increase_day = "04-01", to = 2020-06-30', [4, 3, 2, 0, 0]),
        ('increase_day = "04-01", to = 2018-04-01', [2, 1, 0, -2, -2]),
        ('increase_day = "04-01", to = 2018-03-31', [1, 0, -1, -3, -3]),
        ("to = 2021-01-01", [4, 4, 3, 1, 1]),
    ],
)
def test_an_amount_gains_each_increase_after_its_date(study, setting, increases):
    rows, _ = revalue(study, f"{AS_AT}revalue = {{ rate = 0.1, {setting} }}")
    assert rows["amount"][:5].to_list() == pytest.approx([1000 * 1.1**number for number in increases], rel=1e-14)


def test_an_index_value_holds_from_its_date(study):
    rows, warnings = revalue(study, AS_AT + BY_INDEX)
    assert rows["amount"][:5].to_list() == pytest.approx([1250, 125_000 / 110, 125_000 / 120, 2500 / 3, 2500 / 3])
    assert not warnings


def test_an_index_has_the_reading_options_of_any_file(study):
    index = '{ path = "index.csv", columns = { date = "From", value = "CPI" }, date_format = "%d/%m/%Y" }'
    content = "From;CPI\n01/04/2016;100,0\n01/04/2019;102,5\n"
    rows, _ = revalue(study, f"{AS_AT}revalue = {{ index = {index}, to = 2019-12-31 }}", index=content)
    assert rows["amount"][:4].to_list() == pytest.approx([1025, 1025, 1025, 1000])


def test_revaluation_comes_before_derived_columns_and_the_filter(study):
    lines = derive(x="amount > 1200", y="Pension > 1200") + '\nwhere = "amount > 1100"'
    rows, warnings = revalue(study, AS_AT + BY_INDEX, lines)
    assert rows["factor_0", "factor_1", "included"][:3].rows() == [
        ("true", "true", True),
        ("false", "false", True),
        ("false", "false", False),
    ]
    assert not warnings


@pytest.mark.parametrize(
    ("setting", "index", "words"),
    [
        ("revalue = { rate = 0.03, to = 2020-01-01 }", INDEX, "(0 dead; first row 4) still in force, with no as_at"),
        ("revalue = { rate = 3, to = 2020-01-01 }", INDEX, "0.03 for 3%"),
        ("revalue = { to = 2020-01-01 }", INDEX, "either rate"),
        ('revalue = { rate = 0.1, increase_day = "02-29", to = 2020-01-01 }', INDEX, "every year has"),
        (BY_INDEX.replace("to", 'increase_day = "04-01", to'), INDEX, "remove increase_day"),
        (BY_INDEX.replace('"index.csv"', '{ path = "index.csv", shet = "a" }'), INDEX, "Did you mean 'sheet'"),
        (AS_AT + BY_INDEX, INDEX.replace("2016-04-01,100\n", ""), "1 row (1 dead; first row 1) with an exit or as_at"),
        (AS_AT + BY_INDEX, INDEX.replace("2020-04-01,150\n", ""), "too long after the index of revalue ends"),
        (AS_AT + BY_INDEX.replace("2019", "2022"), INDEX, "ends too long before revalue.to"),
        (AS_AT + BY_INDEX.replace("2019", "2015"), INDEX, "starts after revalue.to"),
        (AS_AT + BY_INDEX, INDEX + "2017-04-01,111", "index.csv row 3, 6: a date appears twice"),
        (AS_AT + BY_INDEX, INDEX + "2021-04-01,", "index.csv row 6: the value is not a number above 0"),
        (AS_AT + BY_INDEX, INDEX + "soon,1", "index.csv row 6: the date is blank or not a date"),
        (AS_AT + BY_INDEX, INDEX.replace("value", "cpi"), "no column gives value"),
    ],
)
def test_what_cannot_be_revalued_is_explained(study, setting, index, words):
    with pytest.raises(InputError) as error:
        revalue(study, setting, index=index)
    assert words in str(error.value)


def test_each_row_is_revalued_from_its_own_as_at(study):
    row = "1,1950-01-01,F,2010-01-01,,in_force,1000"
    book = f"{HEADER},amount,Valued\n{row},2017-12-31\n{row},2018-12-31\n{row},"
    extract = 'columns = { as_at = "Valued" }\nrevalue = { rate = 0.1, to = 2019-12-31 }'
    rows, _ = prepared(study, derive(x="year(as_at)"), book=book, extract=extract)
    # Validation rejects the last.
    assert rows["amount"].to_list() == pytest.approx([1210, 1100, 1000])
    assert rows["factor_0"].to_list() == ["2017", "2018", "(missing)"]


def test_revaluation_needs_amounts_and_dates(study):
    setting = "revalue = { rate = 0.03, to = 2020-01-01 }"
    with pytest.raises(InputError, match="no column gives amount, which revalue needs"):
        prepared(study, book="entry_age,exit_age,status\n60,61,death", extract=setting)
    with pytest.raises(InputError, match="with ages and no dates"):
        prepared(study, book="entry_age,exit_age,status,amount\n60,61,death,5", extract=setting)


def test_yearly_increases_given_as_an_index_get_a_warning(study):
    _, (warning,) = revalue(study, AS_AT + BY_INDEX, index="date,value\n2016-04-01,0.5\n2019-04-01,2.4")
    assert "not yearly increases" in warning


def test_a_version_records_the_index_and_settings_that_can_be_read_back(study):
    study.write("index.csv", INDEX)
    version = study.run(BOOK.replace(",,lapse", ",,in_force").encode(), extract=EXTRACT + AS_AT + BY_INDEX)
    assert version.table("exposure")["deaths_amount"].sum() == pytest.approx(1250 + 125_000 / 110)
    assert [file.path for file in version.manifest.lookups] == ["index.csv"]
    settings = Settings.model_validate_json(json.dumps(version.manifest.settings))
    assert settings.extracts[0].revalue.index.path == "index.csv"


def test_the_warnings_of_every_index_are_given(study):
    study.write("other.csv", INDEX.replace("150", "300"))
    study.write("more.csv", BOOK.replace("1000", "2000"))
    second = f'\n[[extracts]]\npath = "more.csv"\n{EXTRACT}{AS_AT}{BY_INDEX.replace("index.csv", "other.csv")}'
    _, warnings = revalue(study, AS_AT + BY_INDEX + second, index=INDEX.replace("150", "400"))
    assert [warning.partition(": the index moves")[0] for warning in warnings] == ["index.csv", "other.csv"]
