"""Ratings, flat extras and claim amounts. The table's q is 0.01 at every age, and everyone is born on 1 January."""

from math import log

import pytest

from pipeline.changes.comparison import compare_versions
from pipeline.core.errors import InputError
from tests.support.studies import LENIENT, warned

HEADER = "policy_id,client_id,birth_date,sex,entry_date,exit_date,status,amount,Table,Extra,Paid"
# Life a holds two policies and dies on the last day of 2016. Life b is observed for both years.
ROWS = """
1,a,1950-01-01,F,2015-01-01,2016-12-31,death,100,2,,90
2,a,1950-01-01,F,2015-01-01,2016-12-31,death,300,,0.004,
3,b,1950-01-01,F,2015-01-01,,in_force,50,1.5,0.005,0
"""
YEARS = "start = 2015-01-01\nend = 2016-12-31\n"
MAPPED = 'columns = { rating = "Table", flat_extra = "Extra", claim_amount = "Paid" }\n'
BASIS = '[[expected]]\nname = "flat"\ntables = "q.csv"\n'


def force(q):
    return -log(1 - q)


def run(study, rows=ROWS, *, header=HEADER, period=YEARS, extract=MAPPED, more=""):
    study.write("q.csv", "age,qx\n" + "".join(f"{age},0.01\n" for age in range(50, 90)))
    return study.run(rows, header=header, study=period, extract=extract, more=BASIS + more)


def total(version, *names):
    return version.table("actual_expected").select(names).sum().row(0)


def test_by_policy_each_has_its_own_rate_and_claim(study):
    version = run(study, period=YEARS + 'unit = "policy"')
    count, amount = 2 * (2 * force(0.02) + force(0.014)), 2 * (150 * force(0.02) + 300 * force(0.014))
    names = ("expected_deaths", "expected_deaths_amount", "deaths_amount", "central_exposure_amount")
    assert total(version, *names) == pytest.approx((count, amount, 390, 900))
    assert version.table("exposure").height == version.table("actual_expected").height == 2
    assert version.table("actual_expected")["expected_qx"].to_list() == pytest.approx([0.018] * 2)


def test_a_life_has_the_expected_claims_of_its_policies_and_diff_follows_its_claim(study):
    plain = run(study, extract="")
    version = run(study, period=YEARS + "amount_cap = 395")
    # Life a's q is (100 x 0.02 + 300 x 0.014) / 400.
    names = ("expected_deaths", "expected_deaths_initial_amount", "deaths_amount")
    assert total(version, *names) == pytest.approx((2 * (force(0.0155) + force(0.02)), 2 * (395 * 0.0155 + 1), 390))
    assert total(plain, *names) == pytest.approx((4 * force(0.01), 9, 400))
    bridge = compare_versions(plain, version, ["bridge"]).parts["bridge"]
    assert bridge.filter(line="claim_amounts")["deaths_amount"].item() == pytest.approx(-5)


@pytest.mark.parametrize(
    ("units", "rating", "extra"),
    [
        ('rating_unit = "percent"\nflat_extra_unit = "per_thousand"', 150, 5),
        ('rating_unit = "extra_percent"\nflat_extra_unit = "percent"', 50, 0.5),
        ('rating_unit = "table"\nflat_extra_unit = "fraction"', 2, 0.005),
        ('ratings = { A = 1.25, B = 1.5 }\nflat_extra_unit = "fraction"', "b", 0.005),
    ],
)
def test_each_unit_gives_the_same_rate(study, units, rating, extra):
    row = f"3,b,1950-01-01,F,2015-01-01,,in_force,50,{rating},{extra},"
    version = run(study, row, header=HEADER.replace("Table,Extra", "rating,flat_extra"), extract=units)
    assert total(version, "expected_deaths") == pytest.approx((2 * force(0.02),))


@pytest.mark.parametrize(
    ("values", "setting"), [("150,", "rating_unit"), ("0,", "rating_unit"), (",2.5", "extra_unit")]
)
def test_a_unit_is_never_guessed(study, values, setting):
    with pytest.raises(InputError, match=setting):
        run(study, ROWS.replace("1.5,0.005", values))


def test_bad_values_are_rejected_and_certain_death_is_in_no_ratio(study):
    values = ("B,,", "-1,,", ",-0.1,", ",,-5", ",,n.k.", "10,0.95,")
    rows = (f"{n},{n},1950-01-01,F,2015-01-01,2015-12-31,death,1,{each}" for n, each in enumerate(values, 1))
    version = run(study, "\n".join(rows), more=LENIENT)
    assert version.table("rejects")["rule"].to_list() == [
        *["bad_rating"] * 2,
        "bad_flat_extra",
        *["bad_claim_amount"] * 2,
    ]
    assert version.table("outside_table")["reason", "deaths"].rows() == [("certain_death", 1)]
    assert warned(version, "flat_extra adds over 0.1")


def test_columns_and_factors_of_these_names_stay_the_users(study):
    header = HEADER.replace("Extra,Paid", "flat_extra,claim_amount")
    period = YEARS + 'factors = ["rating", "claim_amount"]'
    version = run(study, header=header, period=period, extract='columns = { rating = "Table" }')
    assert total(version, "expected_deaths", "deaths_amount") == pytest.approx((4 * force(0.01), 400))
    assert "1.5" in version.table("spells")["rating"]


def test_a_study_of_lapses_is_not_rated(study):
    version = run(study, period=YEARS + 'decrement = "lapse"', extract=MAPPED + 'statuses = { lapse = ["L"] }')
    assert set(version.table("actual_expected")["expected_qx"]) == {0.01}
    assert warned(version, "takes no account of them")


@pytest.mark.parametrize("partitions", [1, 2])
def test_lists_give_each_year_its_rating_and_the_latest_exits_file_its_claim(study, partitions):
    study.write("q.csv", "age,qx\n" + "".join(f"{age},0.01\n" for age in range(50, 90)))
    for year, rating in ((2014, 3), (2015, 2)):
        study.write(f"list{year}.csv", f"policy_id,birth_date,amount,R\n1,1950-01-01,10,{rating}\n2,1951-01-01,20,\n")
    for year, paid in ((2016, 4), (2017, 7)):
        study.write(f"exits{year}.csv", f"policy_id,death_date,Paid\n1,2016-12-31,{paid}\n")
    files = "".join(
        f'[[extracts]]\npath = "{name}*.csv"\nkind = "{kind}"\nsystem = "s"\nas_at_in_name = "%Y"\n'
        f"columns = {columns}\n"
        for name, kind, columns in (
            ("list", "in_force", '{ rating = "R" }'),
            ("exits", "exits", '{ claim_amount = "Paid" }'),
        )
    )
    version = study.run_settings(f"partitions = {partitions}\n[study]\n{YEARS}{files}{BASIS}")
    expected = force(0.03) + force(0.02) + 2 * force(0.01)
    assert total(version, "expected_deaths", "deaths_amount") == pytest.approx((expected, 7))


def test_every_extract_must_say_whether_it_is_rated(study):
    with pytest.raises(InputError, match="other extracts give rating"):
        run(study, more='[[extracts]]\npath = "more.csv"')
    study.write("more.csv", f"{HEADER}\n4,c,1950-01-01,F,2015-01-01,,in_force,1,9,,\n")
    version = run(study, more='[[extracts]]\npath = "more.csv"\nconstants = { rating = "", flat_extra = "" }')
    assert total(version, "expected_deaths") == pytest.approx((2 * (force(0.0155) + force(0.02) + force(0.01)),))


@pytest.mark.parametrize(
    ("rating", "unit", "words"),
    [("4", "", "may be a table's number"), ("1.5", 'rating_unit = "percent"', "under a fifth of q on 2 rows")],
)
def test_ratings_that_look_to_be_in_another_unit_draw_a_warning(study, rating, unit, words):
    assert warned(run(study, ROWS.replace("50,1.5", f"50,{rating}"), extract=MAPPED + unit), words)


def test_choosing_lives_by_their_claim_draws_a_warning(study):
    period = YEARS + 'where = "coalesce(Paid, 0) < 1000"'
    assert warned(run(study, period=period), "study.where reads claim_amount")
    assert not warned(run(study, period=period, extract=""), "study.where reads")


def test_vm20_tells_of_a_claim_whose_own_rate_is_1_though_its_lifes_is_not(study):
    version = run(study, ROWS.replace("100,2,,90", "100,2,0.99,90"), more="[vm20]")
    assert (total(version, "deaths_amount"), version.table("vm20_credibility")["deaths_amount"][0]) == ((390,), 300)
    assert warned(version, "VM-20 credibility on flat leaves out 1 claim ")
