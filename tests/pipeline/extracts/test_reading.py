import gzip
import io
from datetime import date, datetime

import polars as pl
import pytest

from pipeline.core.errors import DataCheckError, InputError
from tests.pipeline.extracts.reading import assert_read_as_clean, read
from tests.support.samples import CLEAN, REGION, TYPED, assert_as_clean, redated
from tests.support.studies import HEADER, LENIENT, steps, warned


def parquet(frame):
    buffer = io.BytesIO()
    frame.write_parquet(buffer)
    return buffer.getvalue()


FORMS = {
    "plain": CLEAN.encode(),
    "gzip": gzip.compress(CLEAN.encode()),
    "parquet": parquet(TYPED),
    "parquet of text": parquet(pl.read_csv(CLEAN.encode(), infer_schema=False)),
    "parquet with timestamps": parquet(TYPED.cast({pl.Date: pl.Datetime("ns")})),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "windows lines": CLEAN.replace("\n", "\r\n").encode(),
    "old mac lines": CLEAN.replace("\n", "\r").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace("1200.5", "1.200,5").encode(),
    "runs of spaces": ("A title\n  " + CLEAN.replace(",,", ",.,").replace(",", "   ").replace("\n", " \n ")).encode(),
    "spaces and quotes": CLEAN.replace(",,", ',"",').replace(",", "  ").replace("birth_date", '"birth date"').encode(),
    "a total line": (CLEAN + "Total,,,,,,1500.5,\n\n(2 rows affected)\n").encode(),
    "psql's listing": (CLEAN.replace(",", " | ").replace("region\n", "region\n----+----\n") + "(2 rows)").encode(),
    "ids guarded for Excel": CLEAN.replace("007", '="007"').encode(),
    "ids guarded and quoted": CLEAN.replace("007", '"=""007"""').encode(),
    "padding": CLEAN.replace(",", " , ").encode(),
    "titles and blank lines": ("Annuities, as extracted\n\n" + CLEAN.replace("\n", "\n\n,,,,,,,\n")).encode(),
    "headers in words": CLEAN.replace("birth_date", "Birth Date").replace("death", "DEATH").encode(),
    "null words": CLEAN.replace(",,", ",NULL,").encode(),
    "a heading on two lines": CLEAN.replace("birth_date", '"birth\ndate"').encode(),
    "a decomposed accent": CLEAN.replace("ü", "u\u0308").encode(),
    "parquet with bytes": parquet(TYPED.cast({"policy_id": pl.Binary})),
    "currency": CLEAN.replace("1200.5", '"£1,200.50"').encode(),
    "trailing delimiters": CLEAN.replace("Zürich", "Zürich,").replace("NA", "NA,").encode(),
    **{
        form: redated(form)
        for form in (
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%Y%m%d",
            "%d%b%Y",
            "%d%b%Y:%H:%M:%S",
            "%d %B %Y",
            "%Y-%m-%dT%H:%M:%S",
            "%Y-%m-%d-%H.%M.%S.%f",
        )
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_ordinary_forms_give_the_same_rows(study, form):
    assert_read_as_clean(study, FORMS[form])


def test_those_rows_give_the_expected_spells(study):
    assert_as_clean(study.run(FORMS["plain"], study=REGION))


def test_ambiguous_dates_need_a_format(study):
    row = "1,01/02/1950,F,01/03/2015,,in_force"
    with pytest.raises(InputError, match="day-first or as month-first"):
        study.run(row)
    day_first = study.run(row, extract='date_format = "%d/%m/%Y"').table("spells")["entry_age"].item()
    month_first = study.run(row, extract='date_format = "%m/%d/%Y"').table("spells")["entry_age"].item()
    assert (day_first, month_first) == pytest.approx((65 + 28 / 365, 65 + 1 / 365))


def test_the_order_of_day_and_month_is_never_settled_row_by_row(study):
    with pytest.raises(InputError, match="only be day-first and others only month-first"):
        study.run("1,25/02/1950,F,02/25/2015,,in_force")


@pytest.mark.parametrize("extract", ["", 'date_format = "%d/%m/%Y"'])
def test_two_digit_years_are_not_guessed(study, extract):
    with pytest.raises(InputError, match=r"birth_date has two-digit years.*century_start"):
        study.run("1,25/02/45,F,25/02/2015,,in_force", extract=extract)
    with pytest.raises(DataCheckError, match=r"impossible_birth_date(.|\n)*four-digit year"):
        study.run("1,25/02/45,F,25/02/2015,,in_force\n2,25/02/1945,F,25/02/2015,,in_force", extract=extract)


def test_a_number_with_two_readings_needs_the_decimal_mark(study):
    content = f"{HEADER},amount\n1,1950-01-01,F,2015-01-01,,in_force,1.200\n".replace(",", ";").encode()
    with pytest.raises(InputError, match="amount in row 1 has two readings"):
        study.run(content)
    assert study.run(content, extract='decimal = ","').table("spells")["amount"].item() == 1200
    assert study.run(content, extract='decimal = "."').table("spells")["amount"].item() == 1.2


def test_a_cut_off_row_is_rejected_and_not_read_as_alive(study):
    version = study.run(
        "1,1950-01-01,2015-01-01,\n2,1950-01-01,2015-01-01\n\n3,1950-01-01,2015-01-01,,extra",
        header="policy_id,birth_date,entry_date,death_date",
        more=LENIENT,
    )
    assert version.table("rejects")["row", "rule"].rows() == [(2, "wrong_field_count"), (4, "wrong_field_count")]
    assert steps(version)["rows_read"][0] == 3


@pytest.mark.parametrize("last", ['Hara"', "Hara"])
def test_a_stray_quote_cannot_swallow_rows(study, last):
    rows = "\n".join(f"{n},1950-01-01,F,2015-01-01,,in_force,{name}" for n, name in enumerate(["A", '"O', "B", last]))
    with pytest.raises(InputError, match="row 2 has a quotation mark"):
        study.run(rows, header=HEADER + ",note")


def test_quotes_and_line_breaks_inside_fields_are_kept(study):
    rows = '1,1950-01-01,F,2015-01-01,,in_force,"a,\nb"\n2,1950-01-01,F,2015-01-01,,in_force,5" pipe'
    version = study.run(rows, header=HEADER + ",region", study=REGION)
    assert version.table("spells")["region"].to_list() == ["a,\nb", '5" pipe']


def test_stored_numbers_serve_as_codes_and_ids(study):
    frame = pl.DataFrame(
        {"policy_id": [1.0], "birth_date": [date(1950, 1, 2)], "entry_date": [datetime(2015, 1, 2, 9)]}
    ).with_columns(exit_date=date(2016, 1, 1), status=True, sex=2.0)
    extract = 'date_format = "%Y-%d-%m"\nstatuses = { death = [true] }\nsexes = { F = [2] }'
    version = study.run(parquet(frame), extract=extract)
    assert version.table("spells").drop("entry_day").rows() == [(1, "F", 65, 66, True)]
    assert version.table("policy_lives")["policy_id"].item() == "1"


def test_columns_and_constants_give_fields(study):
    version = study.run(
        "780,792,1",
        header="In,Out,Dead",
        study='factors = ["scheme"]',
        extract="""age_unit = "months"
            columns = { entry_age = "In", exit_age = "Out", status = "Dead" }
            constants = { sex = "M", scheme = "staff", amount = 2.5 }
            statuses = { death = [1] }""",
    )
    assert version.table("spells").rows() == [(1, "M", "staff", 65, 66, True, 2.5)]


@pytest.mark.parametrize(
    ("content", "extract", "message"),
    [
        (b"", "", "empty"),
        (gzip.compress(CLEAN.encode())[:-9], "", "gzip file is cut short"),
        (parquet(TYPED)[:-20], "", "Parquet file is cut short"),
        (b"PK\x03\x04....", "", "Excel"),
        ((CLEAN.splitlines()[1] + "\n" + CLEAN).encode(), "", "line 1 looks like data"),
        (CLEAN.replace("Zürich\n7", '"Zürich\n7"').encode(), "", "row 1 has a quotation mark"),
        (CLEAN.replace("region", "national_id").encode(), 'columns = { policy_id = "national_id" }', "must not appear"),
        (CLEAN.encode("utf-16-le"), "", "encoding"),
        (CLEAN.replace("birth_date", "birthdate").encode(), "", "no column gives birth_date.*Did you mean 'birthdate'"),
        (CLEAN.encode(), 'columns = { amount = "amuont" }', "no column 'amuont'.*Did you mean 'amount'"),
        (CLEAN.replace("region", "status").encode(), "", "2 columns are named 'status'"),
        (CLEAN.encode(), 'constants = { sex = "M" }', "both a column of the file and a constant"),
        (CLEAN.encode(), 'columns = { policy_id = "region", national_id = "region" }', "must not appear in results"),
        (CLEAN.encode(), '[[extracts]]\npath = "policies.csv"', "would count twice"),
        (CLEAN.encode(), '[[extracts]]\npath = "absent.csv"', "absent.csv: cannot read"),
    ],
)
def test_unreadable_input_names_the_file_and_cause(study, content, extract, message):
    with pytest.raises(InputError, match=message) as raised:
        study.run(content, extract=extract)
    assert ".csv" in str(raised.value)


def test_dates_need_a_study_period(study):
    with pytest.raises(InputError, match="need `start` and `end`"):
        study.run(CLEAN.encode(), study="")


def test_extracts_must_all_have_amounts_or_none(study):
    study.write("other.csv", f"{HEADER}\n1,1950-01-01,F,2015-01-01,,in_force\n")
    with pytest.raises(InputError, match=r"other\.csv: no column gives amount"):
        study.run(CLEAN.encode(), more='[[extracts]]\npath = "other.csv"')


@pytest.mark.parametrize("extract", ["", 'columns = { status = "in_force" }'])
def test_a_missing_header_does_not_put_a_person_in_the_message(study, extract):
    with pytest.raises(InputError, match="needs a header line") as raised:
        study.run(b"P1,Quillfeather,04MAR1950,F,04MAR2015,,in_force\n", extract=extract)
    assert "Quillfeather" not in str(raised.value)


def test_unknown_codes_are_quoted_unless_they_are_personal(study):
    def warnings(code, surname):
        rows = f"1,1950-01-01,F,2015-01-01,,in_force,Ash,x\n2,1950-01-01,F,2015-01-01,,{code},{surname},x"
        return " ".join(read(study, f"{HEADER},surname,region\n{rows}")[1])

    assert "('DTH': 1)" in warnings("DTH", "Oak")
    assert "unknown status cannot be used" in warnings("Oak", "Oak")
    assert "unknown status cannot be used" in warnings("Beech", "")


def test_one_mistyped_value_does_not_quietly_decide_how_a_file_is_read(study):
    amounts = "\n".join(
        f'{n},1950-01-01,F,2015-01-01,,in_force,"{v}"' for n, v in enumerate(["12,000", "15,000", "1,50"])
    )
    with pytest.raises(InputError, match="two readings"):
        study.run(amounts, header=HEADER + ",amount")
    dates = "\n".join(f"{month},01/{month}/1950,F,01/01/2015,,in_force" for month in range(2, 14))
    assert warned(study.run(dates), "month-first on the evidence of only 1 date")


def test_a_date_format_applies_to_stored_whole_numbers(study):
    frame = pl.DataFrame({"birth_date": [25031950], "entry_date": [25032015], "death_date": [24032016]})
    assert study.run(parquet(frame), extract='date_format = "%d%m%Y"').table("spells").row(0)[2:5] == (65, 66, True)


def test_levels_that_look_alike_are_warned_of(study):
    assert "look alike" in read(study, CLEAN.replace("NA", "ZÜRICH"))[1][0]


@pytest.mark.parametrize(
    ("total", "words"),
    [
        ("(3 rows affected)", "counts 3 rows, but it has 2"),
        ('Record count,"1,200"', "counts 1,200 rows, but it has 2"),
        ("Total,,,,,,1800.5,", "gives 1,800.50 for amount, but the rows add up to 1,500.50"),
        *((total, None) for total in ("(2 rows)", "Record count: 4", "Total,,2,,,,1501,", "Total,,,,,,750.25,")),
    ],
)
def test_a_total_line_shows_that_rows_were_lost(study, total, words):
    _, *warnings = read(study, CLEAN + total)[1]
    assert [words in warning for warning in warnings] == [True] * bool(words)


def test_points_that_look_like_thousands_are_not_taken_as_decimal_among_commas(study):
    def amounts(first, second, extract=""):
        return read(study, CLEAN.replace("1200.5", first).replace("300", second), extract)[0]["amount"].to_list()

    for sign in ("", "€"):
        with pytest.raises(InputError, match="amount in row 1 has two readings"):
            amounts(f"{sign}1.200", f"{sign}950")
    assert amounts("1.200", "950", 'decimal = ","') == [1200, 950]
    assert amounts("1.200", "950.000") == [1.2, 950]
    assert amounts("1.234", "950") == [1.234, 950]


def test_a_column_that_all_but_names_an_optional_field_is_warned_of(study):
    _, warnings = read(study, CLEAN.replace("policy_id", "#PolicyID").replace("amount", "Amount (£)"))
    assert [warning.split("'")[1] for warning in warnings] == ["#PolicyID", "Amount (£)"]


def test_a_missing_period_does_not_hide_the_files_faults(study):
    with pytest.raises(InputError, match=r"`start` and `end`.*\n.*two-digit years"):
        study.run(redated("%d/%m/%y"), study="")
