"""A decrement other than death: initial exposure, whole policy years and binomial intervals."""

from collections import Counter
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from scipy import stats

from pipeline.changes.comparison import compare_versions
from pipeline.expected.ratios import on_initial_exposure, summarise
from pipeline.partitions import sizing
from pipeline.report.crude import whole_year_rates
from pipeline.report.ratios import ratio_blocks
from pipeline.report.results import Results
from pipeline.settings.expected import ActualExpected
from tests.support.studies import HEADER, Study, lifestudy, warned

LAPSE = 'statuses = { lapse = ["lapse"] }'
LAPSES = 'decrement = "lapse"\nanniversary_exits = "previous_year"\n'
BY_YEAR = LAPSES + 'age_basis = "insuring"\npolicy_years = true\n'
BASIS = '[[expected]]\nname = "pricing"\ntables = "q.csv"\n'
ADJUSTED = '[[life_tables]]\nname = "adjusted"\nexpected = "pricing"\nadjustment = "actual"\nissue_age = 39\n'
RATES = '[crude_rates]\n[[graduations]]\nname = "smooth"\n'


def table(study, shock=0.8, other=0.05):
    rows = "".join(f"39,{year},{shock if year == 10 else other}\n" for year in range(1, 16))
    study.write("q.csv", "age,duration,qx\n" + rows)


def block(issue, lapses):
    """Policies issued at age 39, of which so many lapse on each date, or stay in force if that is blank."""
    born, ends = f"{int(issue[:4]) - 39}{issue[4:]}", [end for end, size in lapses.items() for _ in range(size)]
    return "".join(
        f"{issue}/{n},{born},M,{issue},{end},{'lapse' if end else 'in_force'}\n" for n, end in enumerate(ends)
    )


@pytest.fixture(scope="module")
def shock(tmp_path_factory):
    """In 2017 and 2018, policy years 9 and 10 are whole for the first block, and 7 and 8 for the second.

    The third is seen in the second half of its year 10, all of year 11, and half of year 12.
    """
    study = Study(tmp_path_factory.mktemp("shock"))
    table(study, 0.4, 0.025)
    rows = block("2009-01-01", {"2018-01-01": 20, "2019-01-01": 304, "": 76})
    rows += block("2011-01-01", {"2018-01-01": 20, "2019-01-01": 19, "": 361})
    rows += block("2007-07-01", {"2017-07-01": 400, "2018-07-01": 5, "": 95})
    more = BASIS + ADJUSTED + RATES + '[decrements]\nstatuses = ["lapse"]\naxis = "duration"'
    period = "start = 2017-01-01\nend = 2018-12-31\n"
    return study, study.run(rows, study=period + BY_YEAR, extract=LAPSE, more=more)


def test_lapses_at_twice_the_table_have_a_ratio_of_two_in_every_year(shock):
    _, version = shock
    summary = version.table("actual_expected_summary")
    assert summary["ratio"].to_list() == pytest.approx([2] * summary.height)
    assert summary.filter(grouping="all")["deaths", "expected_deaths"].row(0) == pytest.approx((368, 184))
    assert summary.filter(grouping="year")["year"].to_list() == [2017, 2018]
    year_10 = summary.filter(grouping="duration", duration=10)
    exact = stats.binomtest(304, 380).proportion_ci()
    assert year_10["lower", "upper"].row(0) == pytest.approx((exact.low / 0.4, exact.high / 0.4))
    assert year_10["credibility"][0] == pytest.approx(0.05 * 0.8 / 1.959964 / np.sqrt(0.8 * 0.2 / 380))
    assert year_10["blended_rate"][0] == pytest.approx(0.4 * year_10["blended_ratio"][0])
    assert version.table("exposure")["deaths"].sum() == 768
    assert warned(version, "leaves out 400 of 768 exits and 295.8 years")
    assert not warned(version, "Little is left")


def test_tables_and_rates_keep_the_shock(shock):
    _, version = shock
    adjusted = version.table("life_tables").filter(pl.col("age").is_in([47, 48]))
    assert adjusted["qx"].to_list() == pytest.approx([0.05, 0.8])
    crude = version.table("crude_rates").filter(age=48)
    assert crude["qx"].to_list() == pytest.approx([1 - np.exp(-0.8), 0.8, 0.8, 0.8, 0.8])
    assert warned(version, "q = 0.551, and exits over initial exposure 0.800")
    graduated = version.table("graduated_rates").filter(age=48)
    assert graduated["qx"][0] == pytest.approx(0.8, abs=0.01)
    assert graduated["qx_upper"][0] - graduated["qx_lower"][0] == pytest.approx(3.92 * (0.16 / 380) ** 0.5, rel=0.03)
    assert version.table("decrement_rates").filter(end=10)["qx"][0] == pytest.approx(0.8)
    assert warned(version, "Read `qx` in decrement_rates")


def test_the_report_shows_what_is_stored(shock):
    results = Results(shock[1])
    grid = next(iter(ratio_blocks(results)))
    stored = results.rows("actual_expected_summary", grouping="all")[0]
    for name in ("ratio", "lower", "upper", "credibility", "expected_deaths"):
        assert grid.rows[0][name] == pytest.approx(stored[name])
    assert "400 of the exits" in grid.note
    assert "initial exposure" in grid.note
    by_year, by_age = whole_year_rates(results)
    assert list(by_year.series[0].y) == pytest.approx([0.05, 0.05, 0.05, 0.8, 0.05])
    assert list(by_age.series[1].y) == pytest.approx(results.table("graduated_rates")["qx"].to_list())


def test_without_policy_years_the_study_says_that_it_needs_them(shock):
    study, before = shock
    study.write("q.csv", "age,qx\n" + "".join(f"{age},0.05\n" for age in range(39, 60)))
    study.file.write_text(study.file.read_text().replace("policy_years = true", "").replace(ADJUSTED, ""))
    after = study.run_again()
    assert warned(after, "100% of the exits by lapse fall within a month of a policy anniversary")
    assert warned(after, "Graduation smooth for sex = M has exits that gather")
    total = after.table("actual_expected_summary").row(0, named=True)
    assert total["ratio"] == pytest.approx(768 / 0.05 / after.table("exposure")["initial_exposure"].sum())
    assert "A is on initial exposure in whole policy years" in " ".join(compare_versions(before, after).notes)


def test_a_period_with_no_whole_policy_year_gives_advice_that_works(study):
    table(study)
    rows, period = block("2008-07-01", {"2018-07-01": 8, "": 2}), "start = 2018-01-01\nend = 2018-12-31\n"
    version = study.run(rows, study=period + BY_YEAR, extract=LAPSE, more=BASIS + ADJUSTED + RATES)
    assert warned(version, "Nothing is left. Lengthen the period")
    assert version.table("actual_expected_summary").is_empty()
    assert version.table("crude_rates").is_empty()
    study.file.write_text(study.file.read_text() + "[policy_months]")
    assert lifestudy("run", study.file, "--direct").returncode == 0
    assert study.run_again().table("policy_month_rates")["qx"].max() == pytest.approx(0.8)


def anniversary(day, years):
    try:
        return day.replace(year=day.year + years)
    except ValueError:
        return date(day.year + years, 2, 28)


def test_whole_years_agree_with_a_count_made_year_by_year(study, monkeypatch):
    monkeypatch.setattr(sizing, "LEAST_PARTITIONS", 3)
    random, rows, counted = np.random.default_rng(1), [], Counter()
    periods = [(date(2012, 1, 1), date(2015, 3, 1)), (date(2015, 6, 1), date(2019, 6, 30))]
    for number in range(400):
        issue = date(2008, 2, 29) + timedelta(int(random.integers(3500)) * bool(number % 20))
        born = issue - timedelta(int(random.integers(14_000, 17_000)))
        entry = issue + timedelta(int(random.integers(900)) * (number % 5 == 1))
        left = anniversary(issue, int(random.integers(3, 12))) + timedelta(int(random.integers(365)) * (number % 2))
        status = random.choice(["lapse", "lapse", "death"]) if left < periods[1][1] else "in_force"
        stop = left + timedelta(int(status == "lapse" and left != anniversary(issue, left.year - issue.year)))
        rows.append(f"{number},{born},F,{entry},{left if status != 'in_force' else ''},{status},{issue},{number}")
        for year in range(15):
            opens, closes = anniversary(issue, year), anniversary(issue, year + 1)
            is_whole = any(max(low, entry) <= opens and closes <= high for low, high in periods)
            if is_whole and closes <= anniversary(born, 50) and opens < stop:
                lapsed, key = status == "lapse" and stop <= closes, (year + 1, (closes - timedelta(1)).year)
                exposed = 1 if lapsed else (min(stop, closes) - opens) / (closes - opens)
                counted.update({(*key, 0): int(lapsed), (*key, 1): exposed, (*key, 2): exposed * number})
    settings = "start = 2012-01-01\nend = 2019-12-31\nmax_age = 50\nexclude = [[2015-03-01, 2015-05-31]]\n"
    version = study.run(
        "\n".join(rows),
        header=HEADER + ",issue_date,amount",
        study=settings + LAPSES + "policy_years = true",
        extract=LAPSE + "\nas_at = 2019-06-30",
    )
    figures = pl.col("deaths", "initial_exposure", "initial_exposure_amount").sum()
    sums = version.table("whole_policy_years").group_by("duration", "year").agg(figures).rows()
    assert {(*row[:2], n): row[2 + n] for row in sums for n in range(3)} == pytest.approx(dict(counted))
    assert warned(version, "not of the policy year")


def test_a_policy_year_across_two_files_is_whole_for_those_who_lapsed_in_the_first(study):
    """Were each policy held to its own files' days, the lapses of 2017 would go and the survivors stay."""
    study.write("2017.csv", f"{HEADER}\n" + block("2010-07-01", {"2017-09-01": 3, "": 7}))
    study.write("2018.csv", f"{HEADER}\n" + "".join(block("2010-07-01", {"": 10}).splitlines(keepends=True)[3:]))
    extracts = "".join(
        f'[[extracts]]\npath = "{year}.csv"\nsystem = "one"\nas_at = {year}-12-31\nusable_from = {year}-01-01\n'
        f"usable_to = {year}-12-31\n{LAPSE}\n"
        for year in (2017, 2018)
    )
    version = study.run_settings(f"[study]\nstart = 2016-01-01\nend = 2019-12-31\n{BY_YEAR}{extracts}")
    assert version.table("whole_policy_years")["duration", "deaths", "initial_exposure"].rows() == [
        (8, 3, pytest.approx(10))
    ]


def test_rows_without_dates_keep_their_last_part_year_and_say_so(study):
    rows = "40.25,42.25,lapse\n40.25,41.5,lapse\n40.25,41.75,in_force"
    settings = 'decrement = "lapse"\npolicy_years = true\nage_basis = "insuring"'
    version = study.run(rows, header="entry_age,exit_age,status", study=settings, extract=LAPSE)
    whole = version.table("whole_policy_years")
    assert whole["age", "duration", "deaths", "initial_exposure"].rows() == [(40, 1, 0, 3), (41, 2, 2, 2.5)]
    assert warned(version, "Rows without dates")


def ratios(q, exposed, exits, amount=1.0):
    cells = pl.DataFrame({"expected_qx": q, "initial_exposure": exposed, "deaths": exits}).cast(pl.Float64)
    expected = pl.col("initial_exposure") * pl.col("expected_qx")
    cells = cells.with_columns(
        expected_deaths_initial=expected,
        expected_deaths_initial_amount=expected * amount,
        deaths_amount=pl.col("deaths") * amount,
        initial_exposure_amount=pl.col("initial_exposure") * amount,
        initial_exposure_amount_squared=pl.col("initial_exposure") * amount**2,
    )
    return summarise(on_initial_exposure(cells), [], ActualExpected()).row(0, named=True)


@pytest.mark.parametrize("exits", [0, 7, 20])
def test_equal_amounts_have_the_exact_binomial_interval(exits):
    row, exact = ratios([0.3], [20], [exits], amount=5000.0), stats.binomtest(exits, 20).proportion_ci()
    for suffix in ("", "_amount"):
        assert (row[f"lower{suffix}"], row[f"upper{suffix}"]) == pytest.approx((exact.low / 0.3, exact.high / 0.3))
    assert row["credibility_amount"] == pytest.approx(row["credibility"])
    assert row["credibility"] < 0.6


@pytest.mark.parametrize(("true", "most"), [([0.8, 0.05], 1.02), ([0.8, 0.1], 1.1), ([0.2, 0.1], 1.1)])
def test_the_interval_is_as_wide_as_the_true_rates_make_it_even_if_the_basis_has_another_shape(true, most):
    exposed, true = np.array([10_000, 90_000]), np.array(true)
    row = ratios([0.8, 0.05], exposed, exposed * true)
    width = 3.92 * np.sqrt(exposed @ (true * (1 - true))) / row["expected_deaths"]
    assert 1 <= (row["upper"] - row["lower"]) / width <= most


def test_a_shock_that_takes_nearly_everyone_is_not_called_absurd(study):
    # A constant force would expect 4.6 times as many.
    table(study, shock=0.99)
    rows, period = block("2009-01-01", {"2019-01-01": 990, "": 10}), "start = 2018-01-01\nend = 2018-12-31\n"
    version = study.run(rows, study=period + BY_YEAR, extract=LAPSE, more=BASIS)
    assert version.table("actual_expected_summary")["ratio"][0] == pytest.approx(1)
    assert not warned(version, "Basis pricing")
    assert not warned(version, "policy years")


def test_a_shock_lapse_just_as_the_table_expects(study):
    table(study)
    rows, period = block("2009-01-01", {"2019-01-01": 80, "": 20}), "start = 2018-01-01\nend = 2018-12-31\n"
    version = study.run(rows, study=period + BY_YEAR, extract=LAPSE, more=BASIS + ADJUSTED)
    assert version.table("actual_expected_summary").filter(grouping="all")["ratio"].item() == pytest.approx(1)
    assert version.table("life_tables").filter(pl.col("age").is_in([47, 48]))["qx"].to_list() == pytest.approx(
        [0.05, 0.8]
    )
