import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

from flows.study.reserve_summary import reserve_headlines
from pipeline import api
from pipeline.changes.comparison import compare_versions
from tests.support.claim_books import WEIBULL, Truth
from tests.support.studies import HEADER, PERIOD, warned

CLAIMS = """
    1,1970-01-01,F,2015-01-01,2015-12-31,recovery,a
    2,1960-01-01,F,2013-01-01,2017-12-31,death,a
    3,1960-01-01,M,2018-01-01,,in_force,a
    4,1960-01-01,M,2018-01-01,,in_force,b
"""
SETTINGS = {
    "header": HEADER + ",line",
    "study": PERIOD + '\nfactors = ["line"]',
    "extract": 'statuses = { recovery = ["recovery"] }',
}
RESERVES = '[reserves]\npath = "r.csv"\n'


def test_closures_by_duration_by_hand(study):
    study.write("r.csv", "line,duration,reserve,annual_payment\na,0,2,1\na,1,2,1\nc,0,2,1\n")
    version = study.run(
        CLAIMS, **SETTINGS, more=RESERVES + 'by = ["line"]\nknots = [0, 1]\nclosures = ["death", "recovery"]'
    )
    table = version.table("reserve_experience")
    # The first year holds claims 1 and 3. Later come three years of claim 2 and one of claim 3.
    assert table["line", "axis", "central_exposure", "closures"].rows() == [
        ("a", "duration", 2, 1),
        ("a", "duration", 4, 1),
    ]
    assert table["actual_over_implied"].to_list() == pytest.approx([1, 0.5])
    assert (stats.poisson.sf(0, table["lower"][0]), stats.poisson.cdf(1, table["upper"][0])) == pytest.approx(
        (0.025, 0.025)
    )
    assert warned(version, "no exposure by duration on the steps of 1 reserve group")


def test_a_table_is_compared_by_age_and_sex(study):
    study.write("r.csv", "sex,age,expectancy\nfemale,50,10\nmale,50,10\n")
    table = study.run(CLAIMS, **SETTINGS, more=RESERVES + 'by = ["sex"]').table("reserve_experience")
    assert table["sex", "central_exposure", "closures"].rows() == [("female", 3, 1), ("male", 4, 0)]


@pytest.mark.parametrize(("expectancy", "finding"), [(1.5, "too_short"), (2, None), (3, "too_long")])
def test_reserves_that_are_short_or_long_are_found_to_be(study, expectancy, finding):
    length = np.random.default_rng(1).exponential(2, 3000)
    claims = pl.DataFrame(
        {"entry_age": 0, "exit_age": length.clip(0, 4), "status": np.where(length < 4, "death", "in_force")}
    )
    study.write("r.csv", f"age,expectancy\n0,{expectancy}\n")
    assert (
        study.run(claims.write_csv().encode(), study="", more=RESERVES).table("reserve_experience")["finding"].item()
        == finding
    )


@pytest.mark.parametrize(
    ("reserves", "by", "reason"),
    [
        ("paid,reserve\n1,1\n", "", "they are in money"),
        ("office,age,expectancy\nx,0,1\ny,0,1\n", 'by = ["office"]', "no factor office"),
    ],
)
def test_what_cannot_be_compared_is_not(study, reserves, by, reason):
    study.write("r.csv", reserves)
    version = study.run(CLAIMS, **SETTINGS, more=RESERVES + by)
    assert "reserve_experience" not in version.manifest.tables
    assert warned(version, reason)


def test_the_row_filter_narrows_the_experience_too(study):
    study.write("r.csv", "line,office,age,expectancy\nb,x,0,10\na,x,0,10\n")
    version = study.run(CLAIMS, **SETTINGS, more=RESERVES + 'where = { line = "b", office = "x" }')
    assert version.table("reserve_experience")["central_exposure", "closures"].rows() == [(2, 0)]
    assert warned(version, "for one office, but are compared with the whole study")
    assert warned(version, "and not recovery")


def test_closures_at_the_limit_are_its_mass_and_not_its_hazard(study):
    length = np.random.default_rng(1).exponential(3, 4000).clip(0, 4)
    study.write("r.csv", pl.DataFrame({"duration": length}).write_csv().encode())
    claims = pl.DataFrame({"entry_age": 0, "exit_age": length, "status": "death"}).write_csv().encode()
    version = study.run(claims, study="", more=RESERVES + "closed_claims = true\nlimit = 4\nknots = [0, 2]")
    assert version.table("reserve_experience")["actual_over_implied"].to_list() == pytest.approx([1, 1], abs=0.08)


def test_a_group_may_have_the_name_of_a_new_figure(study):
    study.write("r.csv", "expectancy_ratio,verdict,age,expectancy\nx,y,0,1.5\n")
    version = study.run(exponential_claims(), study="", more=RESERVES + 'by = ["expectancy_ratio", "verdict"]')
    assert version.table("reserve_experience")["expectancy_ratio", "verdict", "finding"].rows() == [
        ("x", "y", "too_short")
    ]
    assert version.table("reserve_verdicts")["verdict"].to_list() == ["too_short"]


def exponential_claims():
    length = np.random.default_rng(1).exponential(2, 3000)
    rows = {"entry_age": 0, "exit_age": length.clip(0, 4), "status": np.where(length < 4, "death", "in_force")}
    return pl.DataFrame(rows).with_columns(amount=100).write_csv().encode()


def test_a_table_is_valued_on_the_amounts_in_force(study):
    study.write("r.csv", "age,expectancy\n0,1.5\n")
    book = study.run(exponential_claims(), study="", more=RESERVES).table("reserve_verdicts").row(0, named=True)
    in_force = exponential_claims().count(b"in_force")
    assert book["reserves"] == pytest.approx(in_force * 100 * 1.5)
    assert book["shortfall_lower"] < in_force * 100 * (2 - 1.5) < book["shortfall_upper"]


def test_the_verdict_on_a_loss_run_reaches_every_reader(study):
    random, truth = np.random.default_rng(1), Truth(WEIBULL)
    books = {"sound": truth.book(random, 12_000, 1 / 3), "short": truth.book(random, 12_000, 1 / 3)}
    claims = pl.concat(
        pl.DataFrame(
            {
                "line": line,
                "entry_age": 0,
                "duration": book.duration.round(6) + 1e-6,
                "status": np.where(book.closed, "death", "in_force"),
                "annual_payment": book.payment,
                "reserve": book.payment * book.expectancy * ~book.closed,
            }
        )
        for line, book in books.items()
    )

    def run(factor):
        cut = pl.col("reserve") * pl.when(line="short").then(factor).otherwise(1)
        study.write("r.csv", claims.drop("status").with_columns(cut).write_csv().encode())
        more = RESERVES + 'by = ["line"]\nrepair = true\nbootstrap = 0'
        return study.run(claims.write_csv().encode(), study='factors = ["line"]', more=more)

    before, version = run(1), run(0.5)
    assert set(before.table("reserve_verdicts")["verdict"]) == {"cannot_tell"}
    assert not before.table("reserve_experience")["finding"].count()
    assert not warned(before, "The reserves are")
    verdicts = version.table("reserve_verdicts")
    assert verdicts["reserve_group", "verdict"].rows() == [
        ("all", "too_short"),
        ("line = short", "too_short"),
        ("line = sound", "cannot_tell"),
    ]
    book, missing = verdicts.row(0, named=True), claims.filter(line="short")["reserve"].sum() / 2
    assert book["shortfall_lower"] < missing < book["shortfall_upper"]
    assert book["reserves"] + book["reserves_left_out"] == pytest.approx(claims["reserve"].sum() - missing)
    assert book["shortfall"] == pytest.approx(verdicts["shortfall"][1:].sum())
    assert set(version.table("reserve_experience").drop_nulls("finding")["line", "finding"].rows()) == {
        ("short", "too_short")
    }
    size = f"a shortfall of {book['shortfall']:,.0f}"
    assert warned(version, size)
    assert warned(version, "too short for line = short")
    assert reserve_headlines(version)["Reserves"].startswith("too short")
    assert size in (version.folder / "report.html").read_text(encoding="utf-8")
    moved = compare_versions(before, version, ["reserve_verdicts"]).parts["reserve_verdicts"]
    assert moved.filter(reserve_group="all")["verdict_a", "verdict_b"].rows() == [("cannot_tell", "too_short")]


def test_a_table_with_no_amounts_on_the_steps_compared_is_judged_without_money(study):
    # Everyone in force is at the last knot, where experience ends.
    study.write("r.csv", "age,expectancy\n0,1.5\n4,1.5\n")
    book = study.run(exponential_claims(), study="", more=RESERVES).table("reserve_verdicts")
    assert book["verdict", "shortfall"].rows() == [("too_short", None)]


@pytest.mark.parametrize("is_table", [True, False])
def test_a_notebook_gets_the_verdict_of_a_study(study, is_table):
    book = Truth(WEIBULL, force=0.04, limit=10).book(np.random.default_rng(2), 2000, 1 / 3, 0.8)
    exit, is_open = np.ceil(book.duration * 1000) / 1000, ~book.closed & (book.duration < 9.9)
    at, years, payments = exit[is_open][::-1], book.expectancy[is_open][::-1], book.payment[is_open][::-1]
    held = {"duration": at, "reserve": years * payments, "annual_payment": payments}
    if is_table:
        at, years, payments = [0.0, 2.0, 5.0], [2.5, 2.9, 2.4], None
        held = {"age": at, "expectancy": years}
    study.write("r.csv", pl.DataFrame(held).write_csv().encode())
    claims = pl.DataFrame({"entry_age": 0, "exit_age": exit, "status": np.where(book.closed, "death", "in_force")})
    more = RESERVES + "force_of_interest = 0.04\nlimit = 10\nrepair = true"
    stored = study.run(claims.write_csv().encode(), study="", more=more).table("reserve_verdicts")
    spells = {"entry": np.zeros(exit.size), "exit": exit, "closed": book.closed}
    found = api.reserve_verdict(at, years, **spells, payments=payments, force_of_interest=0.04, limit=10)
    assert_frame_equal(found, stored, rel_tol=1e-4)
    assert found["verdict"].item() == "too_short"
    with pytest.raises(api.DataCheckError, match="see position 0"):
        api.reserve_verdict(at, years, **spells | {"entry": exit + 1}, payments=payments)
