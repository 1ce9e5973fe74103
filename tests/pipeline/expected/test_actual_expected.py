import numpy as np
import polars as pl
import pymort
import pytest
from scipy import stats

from pipeline.core.errors import InputError
from pipeline.expected.ratios import summarise
from pipeline.settings.expected import ActualExpected
from tests.support.studies import HEADER, PERIOD, warned

LIVES = """
    1,1950-01-01,F,2015-01-01,2016-12-31,death,100
    2,1950-01-01,M,2015-01-01,2016-01-01,in_force,300
    3,1940-01-01,F,2015-01-01,2015-12-31,death,900
"""
BASIS = '[[expected]]\nname = "b"\n'


def run(study, more, /, **settings):
    study.write("q.csv", "age,qx\n65,0.1\n66,0.2\n67,1\n")
    study.write("scale.csv", "age,rate\n65,0.5\n")
    return study.run(LIVES, header=HEADER + ",amount", more=more, **settings)


def test_expected_deaths_by_hand(study):
    improved = """
        [[expected]]
        name = "c"
        tables = "q.csv"
        improvement = "scale.csv"
        base_year = 2015
        multiplier = { F = 2, M = 3 }
    """
    version = run(study, BASIS + 'tables = "q.csv"\n' + improved)
    cells = version.table("actual_expected").sort("basis", "sex", "age")
    rates = np.array([0.1, 0.2, 0.1, 0.2, 0.2, 0.3])
    assert cells["expected_deaths"].to_list() == pytest.approx(-np.log(1 - rates))
    assert cells["expected_deaths_initial_amount"].to_list() == pytest.approx(rates * np.tile([100, 100, 300], 2))
    total = version.table("actual_expected_summary").filter(basis="b", grouping="all").row(0, named=True)
    assert (total["deaths"], total["ratio"]) == pytest.approx((1, -1 / np.log(0.9 * 0.8 * 0.9)))
    assert [record.path for record in version.manifest.standard_tables] == ["q.csv", "scale.csv"]


def test_exposure_outside_the_table_is_reported_and_in_no_ratio(study):
    version = run(study, BASIS + 'tables = { F = "q.csv" }')
    assert version.table("outside_table")["age", "sex", "deaths", "reason"].sort("age").rows() == [
        (65, "M", 0, "no_table"),
        (75, "F", 1, "no_rate"),
    ]
    assert version.table("actual_expected")["central_exposure"].sum() == 2
    assert warned(version, "1 death and 2.0 years (50.00% of exposure)")
    certain = run(study, BASIS + 'tables = "q.csv"\nmultiplier = 0.5', study=PERIOD + '\nage_basis = "next"')
    assert certain.table("outside_table").filter(age=67)["reason"].item() == "certain_death"


def test_a_cap_limits_what_a_life_counts_for(study):
    version = run(study, BASIS + 'tables = "q.csv"', study=PERIOD + "\namount_cap = 200")
    assert version.table("exposure")["deaths_amount"].sum() == 300
    assert version.table("actual_expected")["central_exposure_amount"].sum() == 400
    assert version.table("spells")["amount"].max() == 900


def test_tables_keyed_by_a_factor_and_summaries_as_asked(study):
    version = run(
        study,
        BASIS
        + 'by = ["sex", "plan"]\ntables = { "F/a/b" = "q.csv" }\n[actual_expected]\ngroupings = [["plan", "duration"]]',
        study=PERIOD + '\nfactors = ["plan"]',
        extract='constants = { plan = "a/b" }',
    )
    summary = version.table("actual_expected_summary")
    assert summary["grouping", "plan", "duration", "deaths"].rows() == [
        ("all", None, None, 1),
        ("plan, duration", "a/b", 1, 0),
        ("plan, duration", "a/b", 2, 1),
    ]
    assert "duration" not in version.table("exposure").columns


def test_a_table_on_another_age_basis_or_of_the_wrong_kind_is_named(study):
    assert warned(run(study, BASIS + 'tables = "soa:2581"'), "is by age nearest birthday, and the study by age last")
    with pytest.raises(InputError, match="is an improvement scale, not a table of rates"):
        run(study, BASIS + 'tables = "soa:2583"')
    with pytest.raises(InputError, match="holds numbers of survivors"):
        run(study, BASIS + 'tables = "soa:2745"')


@pytest.mark.parametrize(
    ("ours", "theirs", "words"),
    [
        ('"last"', "exact", None),
        ('"last"', "nearest", "cover the same exact ages"),
        ('"last"', "last", "half a year older"),
        ('"nearest"', "nearest", "half a year older"),
        ('"next"', "last", "a year and a half older"),
        ('"insuring"', "nearest", None),
        ('"insuring"\nissue_age_basis = "last"', "last", None),
        ('"insuring"\nissue_age_basis = "last"', "nearest", "half a year younger"),
    ],
)
def test_age_bases_agree_when_they_cover_the_same_exact_ages(study, ours, theirs, words):
    # Lives enter evenly over a year of age, and the table's q is a thousandth of the mean exact age over its year.
    middle = {"exact": 0.5, "nearest": 0.5, "last": 1}[theirs]
    study.write("q.csv", "age,qx\n" + "".join(f"{age},{(age + middle) / 1000}\n" for age in range(55, 70)))
    version = study.run(
        "\n".join(f"{entry:.2f},{entry + 2:.2f},in_force" for entry in np.arange(60.05, 61, 0.1)),
        header="entry_age,exit_age,status",
        study=f"age_basis = {ours}",
        more=BASIS + f'tables = {{ path = "q.csv", age_basis = "{theirs}" }}',
    )
    cells = version.table("actual_expected")
    gap = 1000 * np.average(cells["expected_qx"], weights=cells["central_exposure"]) - 61.5
    gaps = {"half a year older": 0.5, "a year and a half older": 1.5, "half a year younger": -0.5}
    assert gap == pytest.approx(gaps.get(words, 0), abs=1e-9)
    assert warned(version, words) if words else not warned(version, "q.csv is by")


def test_a_mistyped_multiplier_level_is_refused(study):
    with pytest.raises(InputError, match="'male' is not a level of sex"):
        run(study, BASIS + 'tables = "q.csv"\nmultiplier = { male = 1.5, "*" = 1 }')


@pytest.mark.parametrize(("lapsed", "cell"), [("1987-01-01", (1, 69)), ("2018-12-31", (35, 35))])
def test_a_life_is_selected_afresh_only_after_a_gap_in_cover(study, lapsed, cell):
    version = study.run(
        f"1,1950-01-01,M,1985-01-01,{lapsed},lapse,K\n2,1950-01-01,M,2019-01-01,,in_force,K",
        header=HEADER + ",client_id",
        study=PERIOD + '\nage_basis = "insuring"',
        extract='statuses = { lapse = ["lapse"] }',
        more=BASIS + 'tables = "soa:3265"',
    )
    assert version.table("actual_expected").filter(year=2019)["duration", "issue_age"].rows() == [cell]
    # Only a policy that takes on the first one's policy year is misclassed.
    assert warned(version, 'unit = "policy"') == (cell[0] > 1)


def totals(deaths, expected, amounts=(1.0,)):
    """Cells in which each of the amounts has an equal share of the expected deaths."""
    amounts = np.array(amounts)
    figures = {"deaths": np.sum(deaths), "expected_deaths": expected, "central_exposure": 10.0 * expected}
    figures |= {
        "deaths_amount": float(np.dot(deaths, amounts).sum()),
        "central_exposure_amount": 10 * expected * amounts.mean(),
    }
    figures |= {
        "expected_deaths_initial": expected,
        "expected_deaths_initial_amount": expected * amounts.mean(),
        "expected_deaths_amount": expected * amounts.mean(),
        "expected_deaths_amount_squared": expected * (amounts**2).mean(),
    }
    return summarise(pl.DataFrame([figures]), [], ActualExpected()).row(0, named=True)


def test_confidence_intervals_are_exact_and_no_deaths_still_leave_room():
    none, some = totals([0], 2.0, [50]), totals([7], 2.0, [50])
    assert (none["lower"], none["upper"], none["upper_amount"]) == pytest.approx(
        (0, -np.log(0.025) / 2, -np.log(0.025) / 2)
    )
    assert (stats.poisson.sf(6, 2 * some["lower"]), stats.poisson.cdf(7, 2 * some["upper"])) == pytest.approx(
        (0.025, 0.025)
    )
    assert (some["lower_amount"], some["credibility_amount"]) == pytest.approx((some["lower"], some["credibility"]))


def test_credibility_follows_the_square_root_rule():
    # Full credibility within 5% at 95% takes 1,536.6 deaths.
    part = totals([384], 192.0)
    assert (part["credibility"], part["blended_ratio"], part["blended_rate"]) == pytest.approx(
        (0.5, 1.5, 0.15), rel=1e-3
    )
    assert totals([1537], 1000.0)["credibility"] == 1


def test_confidence_intervals_by_amounts_cover_the_truth():
    random, amounts = np.random.default_rng(1), np.array([1, 2, 5, 20.0])
    trials = [totals(random.poisson(0.8 * 100, 4), 400.0, amounts) for _ in range(400)]
    assert (
        stats.binomtest(sum(row["lower_amount"] < 0.8 < row["upper_amount"] for row in trials), 400, 0.95).pvalue > 0.01
    )


def simulate_daily(random, birth, entry, yearly_rate):
    """An extract for 2015 to 2019, in which each life dies each day with the force that its yearly q gives."""

    def parts(days):
        series = pl.Series(days)
        return series.dt.year().to_numpy().astype(int), (series.dt.month().cast(int) * 32 + series.dt.day()).to_numpy()

    (birth_year, birthday), (entry_year, anniversary) = parts(birth), parts(entry)
    death = np.full(birth.size, np.datetime64("NaT", "D"))
    hazard_left = random.standard_exponential(birth.size)
    days = np.arange("2015-01-01", "2020-01-01", dtype="datetime64[D]")
    for day, year, today in zip(days, *parts(days), strict=True):
        q = yearly_rate(year - birth_year - (today < birthday), year, year - entry_year - (today < anniversary))
        hazard_left += np.log1p(-q) / 365.25 * (entry <= day)
        dying = np.flatnonzero(hazard_left < 0)
        death[dying], hazard_left[dying] = day, np.inf
    return (
        pl.DataFrame({"birth_date": birth, "entry_date": entry, "death_date": death, "sex": "M"}).write_csv().encode()
    )


def assert_ratios_are_one(version, groupings):
    summary = version.table("actual_expected_summary")
    assert summary.filter(grouping="all")["deaths"].item() > 5000
    assert version.table("outside_table").is_empty()
    for grouping in groupings:
        rows = summary.filter(grouping=grouping)
        statistic = ((rows["deaths"] - rows["expected_deaths"]) ** 2 / rows["expected_deaths"]).sum()
        assert stats.chi2.sf(statistic, rows.height) > 0.001 / len(groupings), grouping


def published(identity, table=0):
    return pymort.MortXML.from_id(identity).Tables[table].Values["vals"]


def test_lives_simulated_from_pri_2012_with_mp_2020(study):
    random, base, scale = np.random.default_rng(1), published(3534), published(3610)
    rates = np.zeros((121, 2020))
    for age in range(50, 110):
        for year in range(2015, 2020):
            rates[age, year] = base[age] * np.prod([1 - scale[age, k] for k in range(2013, year + 1)])
    entry = np.datetime64("2010-01-01") + random.integers(0, 3000, 60_000)
    birth = entry - random.integers(60 * 366, 92 * 365, entry.size)
    extract = simulate_daily(random, birth, entry, lambda age, year, _: rates[age, year])
    more = BASIS + 'tables = { M = "soa:3534" }\nimprovement = { M = "soa:3610" }\nbase_year = 2012\n'
    version = study.run(extract, more=more + '[actual_expected]\ngroupings = ["year", "duration"]')
    assert_ratios_are_one(version, ["all", "year", "duration"])


def test_lives_simulated_from_the_2015_vbt_select_rates(study):
    random, select, ultimate = np.random.default_rng(2), published(3265), published(3265, 1)
    rates = np.zeros((100, 36))
    for age in range(60, 86):
        rates[age] = [select[age, years + 1] if years < 25 else ultimate[age + years] for years in range(36)]
    entry = np.datetime64("1988-01-01") + random.integers(0, 11_500, 60_000)
    nearest = random.integers(60, 86, entry.size)
    birth = entry - np.round(nearest * 365.25).astype(int) + random.integers(-175, 176, entry.size)
    extract = simulate_daily(random, birth, entry, lambda _, __, years: rates[nearest, np.maximum(years, 0)])
    version = study.run(extract, study=PERIOD + '\nage_basis = "insuring"', more=BASIS + 'tables = "soa:3265"')
    assert_ratios_are_one(version, ["all", "year", "duration"])
    assert not warned(version, "birthday")
