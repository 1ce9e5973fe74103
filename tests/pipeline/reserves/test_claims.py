import io

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

from pipeline.core.errors import DataCheckError, InputError
from pipeline.reserves.movement import gauntlet_movement, previous_gauntlet
from pipeline.validation.reserve_rules import CLAIM_RULES
from tests.support.studies import LENIENT, lifestudy, steps, warned

KNOTS, HAZARDS = np.array([0.0, 1, 3, 6]), np.array([0.6, 0.35, 0.2, 0.12])


def refresh(study, claims, settings=""):
    study.write("c.csv", claims if isinstance(claims, str) else claims.write_csv().encode())
    return study.run_settings(f'[reserves]\npath = "c.csv"\n{settings}')


def sizes(random, count):
    """From the step hazard, by inverting its integral."""
    ends = np.append(KNOTS, 1e4)
    return np.interp(random.standard_exponential(count), np.append(0, np.cumsum(HAZARDS * np.diff(ends))), ends)


def open_claims(random, count):
    """Claims that have passed a point just above each knot. Each reserve is what that claim goes on to cost."""
    size, passed = sizes(random, count), random.choice(KNOTS, count) + random.uniform(0, 0.02, count)
    return pl.DataFrame({"passed": passed, "rest": size - passed}).filter(pl.col("rest") > 0)


@pytest.mark.parametrize(
    ("unit", "fields"),
    [
        (1, {"duration": "passed", "annual_payment": 12_000, "reserve": pl.col("rest") * 12_000}),
        (5000, {"paid": pl.col("passed") * 5000, "incurred": (pl.col("passed") + pl.col("rest")) * 5000}),
    ],
    ids=["time", "money"],
)
def test_simulated_claims_give_back_their_hazard(study, unit, fields):
    claims = open_claims(np.random.default_rng(1), 1_000_000).select(**fields)
    table = refresh(study, claims, f"knots = {(KNOTS * unit).tolist()}\nbootstrap = 100").table("gauntlet")
    assert table["scale"][0] == ("time" if unit == 1 else "money")
    assert (table["hazard"] * unit).to_list() == pytest.approx(HAZARDS, rel=0.03)
    assert table["claims"].sum() == claims.height


@pytest.mark.parametrize("closed", [False, True])
def test_bootstrap_intervals_cover_the_true_hazard_about_as_often_as_they_say(study, closed):
    random = np.random.default_rng(2)
    books = [
        pl.DataFrame({"paid": sizes(random, 2000)})
        if closed
        else open_claims(random, 8000).select(paid="passed", reserve="rest")
        for _ in range(60)
    ]
    claims = pl.concat(book.with_columns(book=number) for number, book in enumerate(books))
    settings = f'by = ["book"]\nknots = {KNOTS.tolist()}\nbootstrap = 400\nrepair = true\n'
    version = refresh(study, claims, settings + "closed_claims = true" * closed)
    table = version.table("gauntlet").with_columns(truth=np.tile(HAZARDS, 60))
    covered = table.filter(pl.col("truth").is_between(pl.col("hazard_lower"), pl.col("hazard_upper"))).height
    assert stats.binomtest(covered, 240, 0.95).pvalue > 0.005
    rates = version.table("gauntlet_rates").filter(start=4)
    assert (
        stats.binomtest(
            ((rates["qx_lower"] < -np.expm1(-0.2)) & (rates["qx_upper"] > -np.expm1(-0.2))).sum(), 60, 0.95
        ).pvalue
        > 0.005
    )


def test_bands_by_hand(study):
    version = refresh(
        study,
        """
        incident_date,valuation_date,reserve,annual_payment,year
        2019-01-01,2020-01-01,400,100,2020
        2017-01-01,2020-01-01,1200,200,2020
        2015-01-01,2020-01-01,500,50,2020
        2014-01-01,2020-01-01,0,,2020
        2014-01-01,2019-01-01,junk,50,2019
        """,
        "where = { year = 2020 }\nknots = [4, 5, 20]",
    )
    assert version.table("gauntlet")["start", "expectancy", "claims"].rows() == [(2, 5, 2), (5, 10, 1)]
    assert [records for records, _ in steps(version).values()] == [5, 4, 4, 3, 2]
    assert not warned(version, "valuation dates")


def test_chosen_bands_hold_enough_claims_and_never_split_a_tie(study):
    claims = pl.DataFrame({"paid": [0] * 45 + list(range(1, 66)), "reserve": 100})
    table = refresh(study, claims, "min_claims = 20").table("gauntlet")
    assert table["claims"].to_list() == [45, 21, 22, 22]
    assert table["hazard"].to_list() == pytest.approx([0.01] * 4)


def test_closed_claims_by_hand(study):
    version = refresh(
        study,
        "paid,status\n0,Closed\n10,Closed\n20,Closed\n60,Closed\n99,Open\n",
        "closed_claims = true\nknots = [0, 10, 60]",
    )
    assert version.table("gauntlet")["start", "expectancy", "claims", "basis"].rows() == [
        (0, 30, 3, "closed_claims"),
        (10, 30, 2, "closed_claims"),
    ]
    assert warned(version, "left out 1 open claim")
    by_dates = "incident_date,closed_date\n2019-01-01,2019-12-31\n2016-01-01,2018-12-31\n2016-01-01,\n"
    assert refresh(study, by_dates, "closed_claims = true").table("gauntlet")["expectancy", "scale"].row(0) == (
        2,
        "time",
    )


def test_a_repair_is_weighted_by_claims(study):
    claims = "paid,reserve\n0,9\n0,9\n0,9\n1,4\n"
    with pytest.raises(DataCheckError, match=r"From knot 0 to 1: .* falling 4 too far"):
        refresh(study, claims, "knots = [0, 1]")
    assert refresh(study, claims, "knots = [0, 1]\nrepair = true").table("gauntlet")["expectancy"].to_list() == [8, 7]


def test_discounted_reserves_give_the_hazard_net_of_interest(study):
    version = refresh(
        study,
        "duration,reserve,annual_payment\n1,500,100\n",
        'force_of_interest = 0.04\nfunctions = ["piecewise_linear"]',
    )
    assert version.table("gauntlet")["hazard"].item() == pytest.approx(0.16)
    assert version.table("expectancy_curves")["hazard"].to_list() == pytest.approx([0.16] * 51)


def test_neither_row_order_nor_another_group_changes_a_groups_intervals(study):
    claims = open_claims(np.random.default_rng(3), 4000).select(paid="passed", reserve="rest", line=pl.lit("b"))
    first = refresh(study, claims, 'by = ["line"]\nrepair = true').table("gauntlet")
    more = pl.concat([claims.with_columns(line=pl.lit("a")), claims]).reverse()
    assert_frame_equal(
        refresh(study, more, 'by = ["line"]\nrepair = true').table("gauntlet").filter(line="b"), first, check_exact=True
    )


def test_each_bad_claim_is_rejected_with_its_rule(study):
    cases = {
        "open,5,1,1,2019-01-01,1": None,
        "closed,,,,,1": None,
        "open,5,1,1,2019-01-01": "wrong_field_count",
        "pending,5,1,1,2019-01-01,1": "unknown_status",
        "open,5,6,1,2019-01-01,1": "bad_reserve",
        "open,5,-1,1,2019-01-01,1": "bad_paid",
        "open,5,1,0,2019-01-01,1": "bad_annual_payment",
        "open,5,1,1,2019-02-30,1": "bad_date",
        "open,5,1,1,2021-01-01,1": "incident_after_valuation",
        "closed,1,1,1,2019-01-01,": "bad_component",
        "open,5,1,1,1970-01-01,1": "beyond_limit",
    }
    settings = (
        'limit = 40\nconstants = { valuation_date = 2020-01-01 }\nfield = { x = "part", y = "part", min_claims = 1 }\n'
    )
    version = refresh(
        study, "status,incurred,paid,annual_payment,incident_date,part\n" + "\n".join(cases), settings + LENIENT
    )
    assert version.table("rejects")["row", "rule"].rows() == [
        (row, rule) for row, rule in enumerate(cases.values(), 1) if rule
    ]
    others = refresh(study, "duration,reserve,annual_payment\n1,1,1\n999,1,1\n", LENIENT).table("rejects")["rule"]
    assert {*cases.values(), *others} - {None} == {rule.name for rule in CLAIM_RULES}


@pytest.mark.parametrize(
    ("header", "settings", "message"),
    [
        ("paid,reserve,annual_payment,duration", "", "fields for both scales"),
        ("paid,reserve,a,b", "force_of_interest = 0.04", "no time to discount"),
        ("paid,a,b,c", "", "closed_claims = true"),
        ("reserve,annual_payment,a,b", "", "incident_date or duration"),
        ("age,expectancy,a,b", "knots = [1]", "need claims"),
        ("paid,reserve,year,b", "where = { year = 2020 }", "no row has year = '2020'"),
    ],
)
def test_what_is_unclear_is_refused(study, header, settings, message):
    with pytest.raises(InputError, match=message):
        refresh(study, f"{header}\n1,1,1,1\n", settings)


def test_several_valuation_dates_are_warned_of(study):
    assert warned(refresh(study, "paid,reserve,valuation_date\n1,5,2019-12-31\n2,5,2020-12-31\n"), "2 valuation dates")


def test_the_lossdb_loss_run(study, shared):
    path = shared / "data/claims/lossdb_losses.csv.gz"
    version = study.run_settings(f"""
        [reserves]
        path = '{path}'
        by = ["claim_type"]
        where = {{ evaluation_date = 2013-06-30 }}
        min_claims = 25
        repair = true
        functions = "all"
        statuses = {{ open = ["Re-Open"] }}
        field = {{ x = ["X2_td_payment", "X3_pd_payment"], y = "X1_Med_Payment" }}
        [reserves.columns]
        claim_type = "claimant_type_desc"
        status = "claimant_status_d"
        paid = "payment_amount"
        incurred = "reserve_amount"
    """)
    claims = pl.read_csv(path, infer_schema_length=None).filter(evaluation_date="2013-06-30")
    still_open = claims.filter(pl.col("claimant_status_d") != "Closed")
    gauntlet = version.table("gauntlet")
    assert set(gauntlet["claim_type"]) == {"Indemnity", "Medical Only"}
    assert steps(version)["open_claims"][0] == gauntlet["claims"].sum() == still_open.height
    total_reserve = (still_open["reserve_amount"] - still_open["payment_amount"]).sum()
    for column in ("original_expectancy", "expectancy"):
        assert (gauntlet["claims"] * gauntlet[column]).sum() == pytest.approx(total_reserve)
    assert warned(version, "no test of reserve adequacy")
    assert warned(version, "no hazards, for claim_type = Wastebasket")

    closed = claims.filter(claimant_status_d="Closed").select(
        x=pl.sum_horizontal("X2_td_payment", "X3_pd_payment"), y="X1_Med_Payment"
    )
    field = version.table("expectancy_field")
    assert field.height > 15
    for point in field.iter_rows(named=True):
        above = closed.filter(pl.col("x") > point["x"], pl.col("y") > point["y"])
        assert (
            point["claims"],
            point["x"] + point["expectancy_x"],
            point["y"] + point["expectancy_y"],
        ) == pytest.approx((above.height, *above.mean().row(0)))
    assert ((field["fitted_expectancy_x"] / field["expectancy_x"] - 1).abs() < 0.15).all()


def test_movement_reads_the_earlier_gauntlet_at_the_later_knots(study):
    refresh(study, "line,age,expectancy\na,0,4\na,9,4\ngone,0,1\n", 'by = ["line"]')
    study.write("c.csv", "line,age,expectancy\na,1,5\na,2,5\nnew,0,1\n")
    done = lifestudy("run", study.file, "--direct")
    assert "Since version 1   2 hazards moved, the most by -20.0%" in done.stdout
    moved = pl.read_csv(io.StringIO(lifestudy("movement", study.file, "--format", "csv").stdout))
    assert moved["line"].to_list() == ["a", "a", "new", "gone"]
    assert moved["previous_hazard"].to_list() == pytest.approx([0.25, 0.25, None, 1])
    assert moved["expectancy_change"].to_list() == pytest.approx([0.25, 0.25, None, None])
    study.write("c.csv", "line,age,expectancy\na,1,5.0\na,2,5.0\nnew,0,1.0\n")
    assert "no hazard moved" in lifestudy("run", study.file, "--direct").stdout
    assert lifestudy("movement", study.file, "--version", 1).returncode == 2


def test_movement_is_seen_when_the_only_knot_drifts_down(study):
    refresh(study, "paid,reserve\n100,1000\n")
    later = refresh(study, "paid,reserve\n99,5000\n")
    assert gauntlet_movement(later, previous_gauntlet(later))["hazard_change"].item() == pytest.approx(-0.8)


def test_a_blank_closing_date_means_open_on_the_money_scale_too(study):
    version = refresh(study, "paid,closed_date\n1000,2020-01-01\n10,\n", 'closed_claims = true\nscale = "money"')
    assert version.table("gauntlet")["expectancy"].item() == 1000


def test_a_total_line_is_warned_of(study):
    assert warned(refresh(study, "paid,reserve\n1,5\n2,5\n4,5\n7,15\n"), "row 4 has a paid equal to all the others")
