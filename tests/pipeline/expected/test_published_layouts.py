"""Tables laid out as they are published. The answers are pymort's, or those of the publisher's other columns."""

import csv
import gzip
import io
import math

import numpy as np
import polars as pl
import pymort
import pytest
import xlsxwriter

from pipeline import api
from pipeline.core.errors import LifestudyError
from tests.support.advice import chosen, offered

AGES = range(60, 66)


def values(identity, table=0):
    return pymort.MortXML.from_id(identity).Tables[table].Values["vals"].to_dict()


MEN, WOMEN, SELECT, ULTIMATE = values(2581), values(2582), values(428), values(428, 1)


@pytest.fixture
def read(tmp_path):
    def table(rows, name="t.csv", **choices):
        path = tmp_path / name
        rows = [line.split(",") for line in rows.splitlines()] if isinstance(rows, str) else rows
        if name.endswith(".xlsx"):
            with xlsxwriter.Workbook(path) as book:
                sheet = book.add_worksheet()
                for number, row in enumerate(rows):
                    sheet.write_row(number, 0, row)
        else:
            with path.open("w", newline="", encoding="utf-8") as file:
                csv.writer(file).writerows(rows)
        return api.standard_table(path, **choices)

    return table


def refusal(read, rows, **choices):
    with pytest.raises(LifestudyError) as caught:
        read(rows, **choices)
    return str(caught.value)


def by(table, *keys):
    rows = table.rates.drop_nulls(keys).select(*keys, "rate").rows()
    return {row[:-1] if len(keys) > 1 else row[0]: row[-1] for row in rows}


def some(rates, ages=AGES):
    return pytest.approx({age: rates[age] for age in ages}, rel=1e-12)


SIDE_BY_SIDE = {
    "words": ([["Age", "Male", "Female", "Total"]], lambda x: [x, MEN[x], WOMEN[x], 0.5]),
    "letters": ([["x", "F", "M"]], lambda x: [x, WOMEN[x], MEN[x]]),
    "suffixes": ([["age", "lx_m", "qx_m", "lx_f", "qx_f"]], lambda x: [x, 9, MEN[x], 9, WOMEN[x]]),
    "prefixes": ([["age", "Female qx", "Male qx", "Male mx"]], lambda x: [x, WOMEN[x], MEN[x], 0.5]),
    "own ages": (
        [["Males", "", "", "Females"], ["age", "qx", "", "age", "qx"]],
        lambda x: [x, MEN[x], "", 125 - x, WOMEN[125 - x]],
    ),
    "centred labels": (
        [["", "", "Women", "", "", "Men", ""], ["age", "qx", "lx", "ex", "qx", "lx", "ex"]],
        lambda x: [x, WOMEN[x], 9, 9, MEN[x], 9, 9],
    ),
    "under the measure": (
        [["Age", "mx", "", "qx", ""], ["", "Male", "Female", "Male", "Female"]],
        lambda x: [x, 0.5, 0.5, MEN[x], WOMEN[x]],
    ),
    "social security": (
        [["Exact age", "Male", "", "Female", ""], ["", *["Death probability a", "Number of lives b"] * 2]],
        lambda x: [x, MEN[x], "99,000", WOMEN[x], "99,000"],
    ),
    "per thousand": (
        [["Age", "Male 1000qx", "Female 1000qx"]],
        lambda x: [x, round(1000 * MEN[x], 3), round(1000 * WOMEN[x], 3)],
    ),
}


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx"])
@pytest.mark.parametrize("layout", SIDE_BY_SIDE)
def test_sexes_side_by_side(read, layout, name):
    header, row = SIDE_BY_SIDE[layout]
    rows = [["Annuitants' rates by age and year"], *header, *map(row, AGES), [], ["Source: made for a test"]]
    message = refusal(read, rows, name=name)
    assert by(read(rows, name, **chosen(message, '"M"')), "age") == some(MEN)
    assert by(read(rows, name, **chosen(message, '"F"')), "age") == some(WOMEN)


def test_a_select_table_with_durations_across_in_each_convention(read):
    def from_issue(x):
        return [SELECT[x, duration] for duration in range(1, 16)]

    def at_age(x):
        return [SELECT[x - duration + 1, duration] for duration in range(1, 16)]

    def check(table, issue_ages, ages):
        assert by(table, "issue_age", "duration").items() <= SELECT.items()
        assert {x for x, duration in by(table, "issue_age", "duration") if duration == 15} == set(issue_ages)
        assert by(table, "age") == some(ULTIMATE, ages)

    later, earlier, durations = range(75, 81), range(46, 52), range(1, 16)
    continued = [[x, *from_issue(x), ULTIMATE[x + 15]] for x in AGES]
    attained = [[x, *at_age(x), ULTIMATE[x]] for x in AGES]
    beside = [[*row, row[0] + 15] for row in continued] + [[*[""] * 16, ULTIMATE[81], 81]]
    for header in (["Iss. Age", *durations, "Ult.", "Att. Age"], ["x", *range(15), "Ultimate", "x+15"]):
        check(table := read([header, *beside]), AGES, [*later, 81])
        assert not table.warnings
    check(read([["", "Duration"], ["Issue age", *durations, "16+", "Age"], *beside], "t.xlsx"), AGES, [*later, 81])
    check(read([["Age", "Policy year"], ["", *durations, "Ult", "Age"], *beside], "t.xlsx"), AGES, [*later, 81])
    check(read([["[x]", "q[x]", *(f"q[x]+{t}" for t in range(1, 15)), "qx+15"], *continued]), AGES, later)
    check(read([["x", "q[x]", *(f"q[x-{t}]+{t}" for t in range(1, 15)), "qx"], *attained]), earlier, AGES)
    check(read([["Attained age", *durations, "Ultimate"], *attained]), earlier, AGES)
    check(read([["Age", *durations], *(row[:-1] for row in continued)]), AGES, [])

    header = ["Age x", *(f"Duration {t}" for t in range(15)), "Durations 15+"]
    message = refusal(read, [header, *attained])
    check(read([header, *attained], **chosen(message, "attained_age")), earlier, AGES)
    check(read([header, *continued], **chosen(message, "issue_age")), AGES, later)

    repeated = [[*header, "Age x"], *([*row, row[0]] for row in attained)]
    check(read(repeated, **chosen(refusal(read, repeated), "attained_age")), earlier, AGES)
    unknown = [["Eintrittsalter", *durations, "Ult.", "Att. Age"], *beside]
    check(read(unknown, **chosen(refusal(read, unknown))), AGES, [*later, 81])

    header = ["Issue Age", *durations, "Ultimate"]
    check(table := read([header, *continued]), AGES, later)
    assert not read([header, *continued], **chosen(table.warnings, "issue_age")).warnings
    own_age = [header, *([x, *from_issue(x), ULTIMATE[x]] for x in AGES)]
    check(read(own_age, **chosen(refusal(read, own_age), "attained_age")), AGES, AGES)


def test_a_select_table_in_rows_with_both_ages_or_durations_from_0(read):
    rows = [["issue_age", "duration", "age", "qx"], [60, 1, 60, 0.01], [60, 2, 61, 0.02], ["", "ult", 62, 0.03]]
    for table in (read(rows), read("Entry age,Policy year,qx\n60,0,0.01\n60,1,0.02\n62,ultimate,0.03")):
        assert (by(table, "issue_age", "duration"), by(table, "age")) == ({(60, 1): 0.01, (60, 2): 0.02}, {62: 0.03})


def test_an_improvement_grid_as_the_society_prints_it(read):
    scale, years = values(3610), range(2030, 2037)
    rows = [["Scale MP-2020, by age and year"], ["Male"], ["", *years[:-1], "2036+"]]
    rows += [["≤ 20" if x == 20 else x, *(scale[x, year] for year in years)] for x in range(20, 30)]
    wanted = {(x, year): scale[x, year] for x in range(20, 30) for year in years}
    for name in ("t.csv", "t.xlsx"):
        assert by(read(rows, name, is_scale=True), "age", "year") == wanted
    assert by(read(rows, is_scale=True, where={"year": 2031}), "age") == {x: scale[x, 2031] for x in range(20, 30)}


def test_years_across_ages_across_and_one_year_of_either(read):
    wanted = {(60, 2014): 0.01, (61, 2014): 0.02, (60, 2015): 0.03, (61, 2015): 0.04}
    for rows in (
        "Age,2014,2015\n60,0.01,0.03\n61,0.02,0.04",
        "Age \\ Year,qx_2014,qx_2015\n60,0.01,0.03\n61,0.02,0.04",
        "Age,Year,\n,2014,2015\n60,0.01,0.03\n61,0.02,0.04",
        "Year,60,61\n2014,0.01,0.02\n2015,0.03,0.04",
        "Calendar year,Age,qx\n2014,60,0.01\n2014,61,0.02\n2015,60,0.03\n2015,61,0.04",
    ):
        assert by(read(rows), "age", "year") == wanted
        one = read(rows, where={"Year": 2015})
        assert (by(one, "age"), one.is_by_year, one.year) == ({60: 0.03, 61: 0.04}, False, 2015)
        assert "2016" in refusal(read, rows, where={"year": 2016})
    both = ",2014,,2015,\nAge,Male,Female,Male,Female\n60,0.5,0.01,0.5,0.03\n61,0.5,0.02,0.5,0.04"
    assert by(read(both, where={"sex": "female"}), "age", "year") == wanted
    assert "'2015 (projected)'" in read("Age,2014,2015 (projected)\n60,0.01,0.03").warnings[0]
    assert "empty: 2015" in read("Age,2014,2015\n60,0.01,", is_scale=True).warnings[0]


@pytest.mark.trial
def test_one_year_of_an_xtbml_table():
    table = api.standard_table("soa:1501", where={"year": 2000})
    assert by(table, "age") == {age: rate for (age, year), rate in values(1501).items() if year == 2000}
    assert not table.is_by_year


def test_a_column_that_only_dates_or_describes_a_table_is_no_key(read):
    table = read("Calendar year,Sex,age,mx,qx\n2015,M,60,0.5,0.01\n2015,M,61,0.5,0.02")
    assert (by(table, "age"), table.is_by_year, table.warnings) == ({60: 0.01, 61: 0.02}, False, ())
    for where in ({"Gender": "M"}, {"sex": "M"}):
        table = read("Period,Gender,age,qx\n2015-17,M,60,0.01\n2016-18,F,60,0.02", where=where)
        assert (by(table, "age"), table.is_by_year) == ({60: 0.01}, False)
    table = read("Cohort,All\nYear,age,qx\n2015,60,0.01")
    assert (by(table, "age", "year"), len(table.warnings)) == ({(60, 2015): 0.01}, 1)


def test_years_of_birth(read):
    cohorts = {(60, 2010): 0.01, (61, 2011): 0.02, (60, 2011): 0.03}
    body = "\n1950,60,0.01\n1950,61,0.02\n1951,60,0.03"
    for header in ("Year of birth,Age,qx", "cohort,age,qx", "Birth,,o\nYear,x,q(x)", "Land (cohort 1x1)\nYear,Age,qx"):
        assert by(table := read(header + body), "age", "year") == cohorts
        assert not table.warnings
    titled = "Cohort life tables\nYear,Age,qx" + body
    (warning,) = read(titled).warnings
    assert by(read(titled, **chosen(warning, "birth")), "age", "year") == cohorts
    assert by(read(titled, **chosen(warning, "calendar")), "age", "year")[60, 1950] == 0.01
    for header in ("Generation tables\nAge,1950,1951", "Age,Year of birth,\n,1950,1951"):
        grid = header + "\n60,0.01,0.03\n61,0.02,"
        assert by(read(grid, **chosen(refusal(read, grid), "birth")), "age", "year") == cohorts


def test_central_rates(read):
    wanted = pytest.approx({60: 1 - math.exp(-0.01), 110: 1 - math.exp(-1.5)})
    for header in ("age,mx", "Age,m(x)", "Age,Central death rate", "age,mu(x+1/2)"):
        assert by(table := read(header + "\n60,0.01\n110,1.5"), "age") == wanted
        assert not table.warnings
    database = "Land Death rates (period 1x1)\nYear,Age,Female,Male,Total\n2000,60,1,0.01,1\n2000,110,.,1.5,1"
    assert by(read(database, where={"sex": "M", "year": 2000}), "age") == wanted
    named = {"columns": {"qx": "Female"}}
    assert chosen(read(database.rpartition("\n")[0], **named).warnings) == {"measure": "central_rate"}
    for rows, words in (("age,Death rate", "mx"), ("age,m", "mx"), ("Central rates\nAge,2000", "central_rate")):
        rows += "\n60,0.01\n110,1.5"
        assert by(read(rows, **chosen(refusal(read, rows), words)), "age") == wanted


def test_forces_through_a_year_or_at_exact_ages(read):
    rows = [["age", "μx"], *([x, math.exp(-10 + 0.1 * x)] for x in AGES)]
    through = read(rows)
    assert by(through, "age") == some({x: -math.expm1(-force) for x, force in rows[1:]})
    integrals = {x: 10 * (math.exp(-9.9 + 0.1 * x) - math.exp(-10 + 0.1 * x)) for x in AGES}
    exact = read(rows, **chosen(through.warnings, "force_at_age"))
    assert by(exact, "age") == some({x: -math.expm1(-integral) for x, integral in integrals.items()})
    assert not exact.warnings + read(rows, **chosen(through.warnings, '"force"')).warnings


def test_units(read):
    wanted = {60: 0.0061, 61: 0.011}
    for rows in (
        "age,qx\n60,0.61%\n61,1.1 %",
        "age,qx (%)\n60,0.61\n61,1.1",
        "age,q per 1000\n60,6.1\n61,11",
        "age,Rate ‰\n60,6.1\n61,11",
        [["Mortality rates per 100,000"], ["age", "qx"], [60, 610], [61, "1,100.0"]],
    ):
        assert by(table := read(rows), "age") == wanted
        assert not table.warnings
    assert by(read("age,qx\n60,0.61%\n61,1.1%", unit="percent"), "age") == wanted
    for rows, words in (("age,qx\n60,6.1\n61,11", "thousand"), ("age,qx\n60,0.61\n61,1.1", "percent")):
        assert by(read(rows, **chosen(refusal(read, rows), words)), "age") == wanted
    assert 'unit = "percent"' not in offered(refusal(read, "age,qx\n60,610"))
    rows = "age,mx\n60,6.1\n61,11"
    assert by(read(rows, **chosen(refusal(read, rows), "thousand")), "age")[60] == pytest.approx(-math.expm1(-0.0061))


def test_a_unit_that_the_rates_leave_in_doubt(read):
    rows = "age,qx (%)\n60,0.61"
    assert by(read(rows, **chosen(refusal(read, rows), "percent")), "age") == {60: 0.0061}
    assert by(read(rows, **chosen(refusal(read, rows), "fraction")), "age") == {60: 0.61}
    named = read(rows, columns={"qx": "qx (%)"})
    assert (by(named, "age"), chosen(named.warnings)) == ({60: 0.61}, {"unit": "percent"})
    assert by(read("age,1000qx\n20,0.61"), "age") == {20: 0.00061}
    assert not read("Rates at 2.3 percent interest\nage,qx\n60,0.01").warnings
    scale = "age,rate\n60,0.3\n61,0.2"
    assert by(read(scale, is_scale=True, **chosen(read(scale, is_scale=True).warnings)), "age") == {
        60: 0.003,
        61: 0.002,
    }
    assert by(read("age,Improvement %\n60,1.5\n61,-0.2"), "age") == {60: 0.015, 61: -0.002}


def test_ranges_of_several_ages(read):
    rows = "Age group,qx\n0,0.01\n1-4,0.02\n5-9,0.03\n10+,1"
    message = refusal(read, rows)
    abridged = by(read(rows, **chosen(message, "abridged")), "age")
    assert np.prod([1 - abridged[age] for age in range(10)]) == pytest.approx(0.99 * 0.98 * 0.97)
    assert list(by(read(rows, **chosen(message, "yearly")), "age").values()) == [0.01, *[0.02] * 4, *[0.03] * 5, 1]
    assert "in two rows' ranges" in refusal(read, "age,qx\n0-4,0.1\n2-9,0.1", age_ranges="yearly")


@pytest.mark.parametrize(
    ("rows", "words", "wanted"),
    [
        ("Class,Smoker status,age,qx\nA,N,60,0.1\nA,S,60,0.2\nB,N,60,0.3\nB,S,60,0.4", "where", 0.1),
        ("Sex,age,qx\nFemales,60,0.1\nMales,60,0.2\nTotal,60,0.3", '"M"', 0.2),
        ("Year,age,qx\n2010-2014,60,0.1\n2015-2019,60,0.2", "where", 0.2),
        ("year,age,duration,qx\n2014,60,ult,0.1\n2015,60,ult,0.2", "where", 0.2),
        ("age,qx,qx\n60,0.1,0.2", "columns", 0.1),
        ("Alter,qx\n60,0.1", "columns", 0.1),
        ("age,lx,Graduated\n60,9,0.1", "qx", 0.1),
    ],
)
def test_advice_works_when_it_is_followed(read, rows, words, wanted):
    assert by(read(rows, **chosen(refusal(read, rows), words)), "age") == {60: wanted}


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("age,lx,ex\n60,9,9", "Survivors and expectancies are not read"),
        ("age,qx\n60,0.1\n61,\n62,0.1", "The rate is blank"),
        ("age,qx\n60,0.1\n61", "fewer fields"),
        ("age,qx\n60,0.1\nsixty-one,0.1", "The age is not a whole number"),
        ("age,2014,2015\n60,0.1,#REF!", "See the column 2015"),
        ("age,2014,2014\n60,0.1,0.2", "the same year"),
        ("age,2014,2015\n60,-0.01,0.01", "is_scale=True"),
        ("Issue age,1,2,5\n60,0.1,0.1,0.1", "nor single durations"),
    ],
)
def test_a_refusal_names_its_cause(read, rows, cause):
    assert cause in refusal(read, rows)


def download(identity):
    """A table as the Society's site would give it as CSV."""
    file = pymort.MortXML.from_id(identity)
    about = file.ContentClassification
    rows = [["Table Name:", about.TableName], ["Table Identity:", identity], ["Content Type:", about.ContentType]]
    rows.append(["Table Description:", about.TableDescription])
    for number, table in enumerate(file.Tables, 1):
        rows += [[], ["Table # ", number], ["Table Description:", table.MetaData.TableDescription]]
        rows.append(["Row, Column (if applicable)->AxisName:", *(axis.AxisName for axis in table.MetaData.AxisDefs)])
        grid = table.Values["vals"].unstack() if table.Values.index.nlevels > 1 else table.Values.set_axis([1], axis=1)
        rows += [[], ["Row\\Column", *grid.columns], *([*row] for row in grid.fillna("").itertuples())]
    return rows


@pytest.mark.parametrize(
    ("identity", "name"),
    [(2360, "t.csv"), (2583, "t.csv"), pytest.param(3610, "t.csv", marks=pytest.mark.trial), (428, "t.xlsx")],
)
def test_a_download_is_read_as_its_xtbml(read, identity, name):
    ours, theirs = read(download(identity), name), api.standard_table(f"soa:{identity}")
    assert ours.rates.equals(theirs.rates)
    assert (ours.name, ours.is_scale, ours.age_basis) == (theirs.name, theirs.is_scale, theirs.age_basis)


def test_the_societys_own_csv(shared, tmp_path):
    content = (shared / "cases/soa-csv/t428.csv").read_bytes()
    saved = io.StringIO()
    csv.writer(saved, delimiter=";").writerows(
        [cell.replace("0.", "0,") for cell in row] for row in csv.reader(io.StringIO(content.decode("cp1252")))
    )
    for form in (content, gzip.compress(content), saved.getvalue().encode("utf-16")):
        (tmp_path / "t").write_bytes(form)
        table = api.standard_table(tmp_path / "t")
        assert (by(table, "issue_age", "duration"), by(table, "age")) == (SELECT, ULTIMATE)
        assert (table.age_basis, table.warnings) == ("nearest", ())
    (tmp_path / "t").write_bytes(content[: content.rindex(b"\n100,")])
    assert "stops at age 99" in api.standard_table(tmp_path / "t").warnings[0]


def test_the_national_centers_age_ranges(shared):
    table = api.standard_table(shared / "cases/age-ranges/nchs.xlsx")
    assert table.rates["age"].to_list() == list(range(101))
    assert table.rates["rate"][0] == pytest.approx(0.006302, abs=5e-7)
    expectancies = api.life_table(table.rates["age"], table.rates["rate"]).table["complete_expectancy"]
    assert expectancies[0] == pytest.approx(76.10, abs=0.02)
    assert "'100 and over'" in table.warnings[0]


def test_the_national_statistics_sexes_and_central_rates(shared):
    path, women = shared / "data/life_tables/nationallifetables3yearuk.xlsx", {"sex": "F"}
    table = api.standard_table(path, sheet="2017-2019", where=women)
    central = api.standard_table(path, sheet="2017-2019", where=women, measure="central_rate")
    assert (table.rates["rate"][0], table.rates["rate"][100]) == (0.003536, 0.343363)
    assert central.look_up(pl.DataFrame({"age": [100]}))[0] == pytest.approx(-math.expm1(-0.41453))


def test_every_table_that_a_message_offers_from_an_xtbml_file_loads():
    with pytest.raises(LifestudyError, match="Choose one with") as caught:
        api.standard_table("soa:1490")
    (advice,) = offered(caught.value)
    assert by(api.standard_table("soa:1490", **chosen(advice)), "age") == values(1490, 1)
    with pytest.raises(LifestudyError, match="only 1 table") as caught:
        api.standard_table("soa:2581", table=3)
    assert by(api.standard_table("soa:2581", **chosen(caught.value)), "age") == MEN


def test_a_download_that_was_edited_is_read_whole_or_names_the_fault(read):
    rows = download(428)
    first, grid = (next(n for n, row in enumerate(rows) if row[:1] == [label]) for label in ("Table # ", "Row\\Column"))
    for edited in ([["", *row] for row in rows], rows[1:]):
        assert read(edited).rates.equals(api.standard_table("soa:428").rates)
    # Without the first table's label, the ultimate rates would pass for the whole table.
    assert "no line 'Table #' above them" in refusal(read, rows[:first] + rows[first + 1 :])
    assert "Society of Actuaries" in refusal(read, [row[::-1] for row in rows])
    limits = [["->MinScaleValue:", 0, 1], ["->MaxScaleValue:", 80, 15]]
    cut = [row[:11] for row in (*rows[:grid], *limits, rows[grid], *rows[grid + 6 :])]
    first, last = read(cut).warnings
    assert "starts at age 5" in first and "stops at duration 10" in last
