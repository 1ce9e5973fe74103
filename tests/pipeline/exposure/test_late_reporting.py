from datetime import date
from math import exp

import numpy as np
import polars as pl
import pytest
from polars import col

from pipeline import api
from pipeline.core.errors import DataCheckError, InputError
from pipeline.core.timeline import day_number
from pipeline.exposure.reporting import Reporting
from pipeline.exposure.sums import summed
from pipeline.statistics.delays import Delays
from tests.calibration.late_reporting import from_days, from_spells
from tests.support.late_deaths import AS_AT, START, late_book, reported_within
from tests.support.studies import PERIOD, warned

HEADER = "policy_id,client_id,birth_date,entry_date,death_date,reported_date,amount"
LATE = "start = 2019-01-01\nend = 2019-12-31\nlate_reporting = true\n"
# Delays of 100, 10 and 5 days, which could have been up to 364, 183 and 11. The second life was first reported on
# its other policy. At 100 days, one of the two that could be seen was sooner; so too at 10. F is 1/4, 1/2 and 1.
ROWS = """
1,a,1950-01-01,2019-01-01,2019-01-01,2019-04-11,1
2,b,1950-01-01,2019-01-01,2019-07-01,2019-09-01,1
3,b,1950-01-01,2019-01-01,2019-07-01,2019-07-11,1
4,c,1950-01-01,2019-01-01,2019-12-20,2019-12-25,1
5,d,1950-01-01,2019-01-01,,,3
"""
DATED = "as_at = 2019-12-31"


def test_the_worked_case(study):
    version = study.run(ROWS, header=HEADER, study=LATE, extract=DATED)
    delays = version.table("reporting_delays")
    assert delays["delay", "at_risk", "reported_share"].rows() == [(5, 1, 0.25), (10, 2, 0.5), (100, 2, 1), (364, 1, 1)]
    assert delays["std_error"].to_list() == pytest.approx([0.25, 0.5**1.5, 0, 0])
    # The survivor's last 5 days count for nothing, 5 more for 1/4, and 90 for 1/2. Life c has 89 days at 1/2.
    survivor, dead = 265 + 45 + 1.25, 1 + 182 + 265 + 44.5
    names = ("central_exposure", "reported_exposure", "reported_exposure_amount")
    expected = np.array([1 + 182 + 354 + 365, survivor + dead, 3 * survivor + dead + 182]) / 365
    assert version.table("exposure").select(names).row(0) == pytest.approx(expected)
    assert version.table("unreported_deaths")["unreported"].to_list() == pytest.approx([3 * (902 / 803.75 - 1)] * 2)
    assert warned(version, "These do not, and so are too light by about 10.9%: kaplan_meier.")


def test_a_factor_takes_precedence_over_a_figure_of_its_name(study):
    study.write("q.csv", "age,qx\n69,0.1\n70,0.1\n")
    names = ["reported_exposure", "expected_deaths_reporting_error"]
    extract = f"{DATED}\nconstants = {{ {names[0]} = 'a', {names[1]} = 'b' }}"
    more = '[[expected]]\nname = "flat"\ntables = "q.csv"'
    version = study.run(ROWS, header=HEADER, study=f"{LATE}factors = {names}", extract=extract, more=more)
    assert version.table("exposure").select(names).rows() == [("a", "b")]
    cells = version.table("actual_expected").select(*names, "central_exposure")
    assert cells.rows() == [("a", "b", pytest.approx(803.75 / 365))]


def test_each_system_is_cut_off_at_its_own_date(study):
    study.write(
        "later.csv", f"{HEADER}\n6,e,1960-01-01,2019-01-01,,,1\n7,f,1940-01-01,2019-01-01,2019-01-01,2019-01-06,1"
    )
    version = study.run(
        ROWS, header=HEADER, study=LATE, extract=DATED, more='[[extracts]]\npath = "later.csv"\nas_at = 2020-06-30'
    )
    cells = version.table("exposure")
    assert cells.filter(age=59)["reported_exposure"].item() == pytest.approx(1)
    assert (cells.filter(age=69).select(col("reported_exposure") / col("central_exposure")).item()) < 0.95


def test_a_death_without_a_usable_date_still_counts(study):
    rows = ROWS + "".join(
        f"{n},{n},1950-01-01,2019-01-01,2019-03-01,{day},1\n"
        for n, day in enumerate(("", "2019-02-01", "2020-02-01"), 6)
    )
    version = study.run(rows, header=HEADER, study=LATE, extract=DATED)
    assert (version.table("exposure")["deaths"].sum(), version.table("reporting_delays")["deaths"].sum()) == (6, 3)
    for fault in ("is blank", "comes before the death", "comes after"):
        assert warned(version, f"The reported_date of 1 death {fault}")


def test_what_cannot_be_estimated_is_refused(study):
    with pytest.raises(InputError, match="Give that as its `as_at`"):
        study.run(ROWS, header=HEADER, study=LATE)
    with pytest.raises(DataCheckError, match='reported_date = "My Column"'):
        study.run(ROWS, header=HEADER.replace("reported_date", "Notified"), study=LATE, extract=DATED)
    with pytest.raises(InputError, match="cells of"):
        study.run_settings('[study]\nlate_reporting = true\n[[experience]]\npath = "cells.csv"')


def test_a_short_delay_seen_only_among_the_latest_deaths_leaves_their_days_some_weight(study):
    version = study.run("\n".join(ROWS.split()[::3]), header=HEADER, study=LATE, extract=DATED)
    delays = api.reporting_delays(["2019-01-01", "2019-12-20"], ["2019-04-11", "2019-12-25"], "2019-12-31")
    assert version.table("reporting_delays").equals(delays)
    assert delays["delay", "reported_share"].rows() == [(5, 0.5), (100, 1), (364, 1)]
    assert warned(version, "Only the most recent deaths were reported in under 100 days")


def test_the_error_is_that_of_the_weighted_days():
    """Against the delta method, with the covariance of F written out in full."""
    dead = late_book(np.random.default_rng(1), 2000, 0.02).filter("known")
    delays = Delays.of((dead["reported"] - dead["death"]).to_numpy(), (AS_AT - dead["death"]).to_numpy())
    days, table = np.arange(30, delays.reported.size), delays.table()
    relative = (table["std_error"] / table["reported_share"]).to_numpy()[
        table["delay"].search_sorted(days, "right") - 1
    ]
    covariance = np.minimum.outer(relative, relative) ** 2 * np.outer(delays.reported[30:], delays.reported[30:])
    assert delays.errors(30)[30:].sum() == pytest.approx(covariance.sum() ** 0.5)


def test_the_last_year_comes_back_from_too_low(study):
    book = late_book(np.random.default_rng(1), 60_000, 0.02)
    rows = book.select(
        birth_date=col("birth").cast(pl.Date),
        entry_date=pl.lit(START).cast(pl.Date),
        **{f"{name}_date": pl.when("known").then(name).cast(pl.Date) for name in ("death", "reported")},
    )
    study.write("q.csv", "age,qx\n" + "".join(f"{age},{1 - exp(-0.02)}\n" for age in range(50, 90)))
    more = '[[expected]]\nname = "true"\ntables = "q.csv"\n[crude_rates]\n[[graduations]]\nname = "smooth"\n'
    more += '[[glms]]\nname = "level"\nexpected = "true"\nformula = "season"\n'
    plain, allowed = (
        study.run(rows.write_csv().encode(), study=PERIOD + setting, extract=DATED, more=more)
        for setting in ("", "\nlate_reporting = true")
    )
    low, right = (
        each.table("actual_expected_summary").filter(year=2019).row(0, named=True) for each in (plain, allowed)
    )
    assert low["upper"] < 0.8
    assert right["ratio"] == pytest.approx(1, abs=3 / right["deaths"] ** 0.5)
    assert right["upper"] / right["lower"] > low["upper"] / low["lower"]
    assert warned(plain, "Deaths not yet reported make rates too low. Set late_reporting = true")
    assert not warned(allowed, "late_reporting = true")

    share = allowed.table("reporting_delays").filter(col("delay") <= 90).row(-1, named=True)
    assert abs(share["reported_share"] - reported_within(90)) < 3 * share["std_error"]
    to_come = book.filter(~col("known"), col("death") <= day_number(date(2019, 12, 31))).height
    assert allowed.table("unreported_deaths")["unreported"][-1] == pytest.approx(to_come, abs=4 * to_come**0.5)

    # The months short of deaths would otherwise show as a season, and as a lighter level.
    for term, estimate, error in allowed.table("glm_parameters")["term", "estimate", "std_error"].rows():
        assert abs(estimate) < 3 * error, term
    assert plain.table("glm_parameters").filter(term="Intercept").select(col("estimate") / col("std_error")).item() < -3

    observed = allowed.table("exposure")
    assert observed.drop("reported_exposure").equals(plain.table("exposure"))
    weighted = observed.group_by("age").agg(col("deaths", "reported_exposure").sum()).sort("age")
    crude = allowed.table("crude_rates").filter(estimator="constant_force")["qx"].to_numpy()
    assert crude == pytest.approx(1 - np.exp(-weighted["deaths"] / weighted["reported_exposure"]))
    assert allowed.table("graduated_rates")["central_exposure"].sum() == pytest.approx(
        weighted["reported_exposure"].sum()
    )


def test_a_later_file_of_lapses_does_not_move_the_day_to_which_deaths_are_reported(study):
    study.write("list.csv", "policy_id,birth_date\n" + "".join(f"{policy},1950-01-01\n" for policy in (1, 2, 4, 5, 6)))
    deaths = "1,2019-01-01,2019-04-11\n2,2019-07-01,2019-07-11\n4,2019-12-20,2019-12-25\n"
    study.write("deaths.csv", f"policy_id,death_date,reported_date\n{deaths}")
    study.write("lapses.csv", "policy_id,exit_date,status\n6,2019-01-01,lapse\n")
    files = "".join(
        f'[[extracts]]\npath = "{name}.csv"\nkind = "{kind}"\nsystem = "s"\nas_at = {day}\n'
        for name, kind, day in (
            ("list", "in_force", "2018-12-31"),
            ("deaths", "exits", "2019-12-31"),
            ("lapses", "exits", "2020-12-31"),
        )
    )
    version = study.run_settings(f'[study]\n{LATE}{files}statuses = {{ lapse = ["lapse"] }}')
    assert version.table("exposure")["reported_exposure"].sum() == pytest.approx(803.75 / 365)


def test_the_moment_estimator_weights_the_time_that_the_dead_were_scheduled(study):
    # Born on 1 July, life c is scheduled for the 11 days after its death, at the weight of that day, which is 1/2.
    rows = ROWS.replace("c,1950-01-01", "c,1940-07-01")
    version = study.run(rows, header=HEADER, study=LATE, extract=DATED, more="[crude_rates]")
    rate = version.table("crude_rates").filter(estimator="moment", age=79)["qx"].item()
    assert 1 / rate == pytest.approx((84 + 89 / 2 + 11 / 2) / 366)


def test_exposure_counted_by_day_gives_the_cubes_sums():
    """The calibration's large book is counted so."""
    book = late_book(np.random.default_rng(1), 500, 0.05).with_columns(amount=pl.int_range(1, 501) * 1.0)
    dead = book.filter("known")
    delays = Delays.of((dead["reported"] - dead["death"]).to_numpy(), (AS_AT - dead["death"]).to_numpy())
    by_day, cube = (way(book, Reporting(delays.reported, delays.errors(0)))[1] for way in (from_days, from_spells))
    figures = by_day.select("^(deaths|central).*$")
    # A day is 1/365.25 of a year there, and 1/365 or 1/366 in the cube.
    assert figures.to_numpy() == pytest.approx(summed(cube, ["year"])[figures.columns].to_numpy(), rel=0.75 / 365)
