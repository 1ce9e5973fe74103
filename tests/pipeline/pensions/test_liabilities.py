import sqlite3
from contextlib import closing
from datetime import date

import numpy as np
import polars as pl
import pytest

from pipeline import api
from pipeline.core.errors import DataCheckError, InputError
from pipeline.simulation.book import Book, simulate_book
from tests.support import direct_sums as direct
from tests.support.studies import HEADER, LENIENT, PERIOD, lifestudy, warned

AGES = np.arange(50, 111)
OLD, NEW = 0.004 * 1.09 ** (AGES - 50), 0.003 * 1.093 ** (AGES - 50)
ROWS = """
    dead,1950-01-01,F,2015-01-01,2016-12-31,death,5,a
    lapsed,1950-01-01,F,2015-01-01,2017-01-01,lapse,7,a
    1,1950-01-01,F,2015-01-01,,in_force,1000,a
    2,1950-09-13,F,2015-01-01,,in_force,2000,a
    3,1925-04-02,M,2015-01-01,,in_force,4000,a
    4,1964-11-30,M,2015-01-01,,in_force,8000,a
    young,1980-01-01,F,2015-01-01,,in_force,20,a
    other,1950-01-01,F,2015-01-01,,in_force,300,b
"""
VALUED = [
    ("F", date(1950, 1, 1), 1000),
    ("F", date(1950, 9, 13), 2000),
    ("M", date(1925, 4, 2), 4000),
    ("M", date(1964, 11, 30), 8000),
]
BASES = """
    [[expected]]
    name = "old"
    tables = "old.csv"
    improvement = "slow.csv"
    base_year = 2005
    [[expected]]
    name = "new"
    tables = "new.csv"
    improvement = "fast.csv"
    base_year = 2012
    multiplier = { F = 0.8, M = 1 }
    [[life_tables]]
    name = "old"
    expected = "old"
    birth_year = 1900
    [[life_tables]]
    name = "new"
    expected = "new"
    birth_year = 1900
"""
VALUATION = """
    [[valuations]]
    name = "v"
    before = { life_table = "old", interest = 0.04, escalation = 0.02 }
    after = { life_table = "new", interest = 0.03, escalation = 0.025 }
"""


def age_at_close(born):
    last, following = (born.replace(year=year) for year in (2019, 2020))
    return 2019 - born.year + (date(2020, 1, 1) - last).days / (following - last).days


def pension(age, q, interest, escalation, timing="monthly", first=50, fractional="uniform"):
    alive = direct.survival_of(first, q, fractional)
    paying = lambda years: alive(age + years) / alive(age)  # noqa: E731
    return direct.annuity(paying, interest, timing, escalation=escalation, corner=1 - age % 1)


def run(study, more=BASES + VALUATION, *, top="", rows=ROWS):
    for name, q in (("old", OLD), ("new", NEW)):
        study.write(f"{name}.csv", pl.DataFrame({"age": AGES, "qx": q}).write_csv())
    study.write("slow.csv", "age,rate\n60,0.01\n")
    study.write("fast.csv", "age,rate\n60,0.02\n")
    study.write("policies.csv", f"{HEADER},amount,plan\n" + "\n".join(rows.split()) + "\n")
    return study.run_settings(
        f"{top}\n[study]\n{PERIOD}\nmin_age = 60\nmax_age = 90\namount_cap = 10\nwhere = \"plan = 'a'\"\n"
        f'[[extracts]]\npath = "policies.csv"\nstatuses = {{ lapse = ["lapse"] }}\n{LENIENT}{more}'
    )


def by_hand(changed, sexes="FM"):
    """Improvement is counted from 2012, the new basis's year."""
    total = 0
    for sex, born, amount in (life for life in VALUED if life[0] in sexes):
        base = NEW * {"F": 0.8, "M": 1}[sex] if "base_mortality" in changed else OLD * 0.99**7
        q = np.minimum(base * (0.98 if "improvement" in changed else 0.99) ** (born.year + AGES - 2012), 1)
        rates = (0.03 if "interest" in changed else 0.04, 0.025 if "escalation" in changed else 0.02)
        total += amount * pension(age_at_close(born), q, *rates)
    return total


@pytest.mark.parametrize(
    ("order", "top"),
    [
        (["base_mortality", "improvement", "interest", "escalation"], ""),
        (["escalation", "improvement", "interest", "base_mortality"], "partitions = 3"),
    ],
)
def test_each_step_agrees_with_a_sum_over_lives_in_their_own_cohorts(study, order, top):
    version = run(study, f"{BASES}{VALUATION}order = {order}", top=top)
    table = version.table("liabilities")
    for level, sexes in (("all", "FM"), ("sex = F", "F"), ("sex = M", "M")):
        steps = table.filter(level=level)
        assert steps["cause"].to_list() == ["before", *order, "after"]
        assert steps["liability"].to_list() == pytest.approx([by_hand(order[:n], sexes) for n in range(6)], rel=1e-9)
        assert sum(steps["change"].drop_nulls()) == steps["liability"][-1] - steps["liability"][0]
    stated = ["valuation_date", "base_year", "lives", "amount", "lives_left_out", "amount_left_out"]
    assert table.filter(level="all")[stated].unique().rows() == [("2019-12-31", 2012, 4, 15_000, 2, 320)]
    assert warned(version, "Left out 1 life for amounts of 300 in force that study.where excludes")
    assert warned(version, "Left out 1 life with amounts of 20: old has no rates at their ages")
    stored = str(table.rows()) + (version.folder / "report.html").read_text(encoding="utf-8")
    assert "Valuation v" in stored
    assert not any(str(born) in stored for _, born, _ in VALUED)


def test_a_cause_that_has_not_changed_has_no_part_and_the_result_is_compared_and_published(study):
    def parts(bases):
        changes = run(study, bases + VALUATION).table("liabilities").filter(level="all")["cause", "change"]
        return {cause for cause, change in changes.rows() if abs(change or 0) > 1e-7} - {"interest", "escalation"}

    assert parts(
        BASES.replace("fast", "slow").replace('expected = "new"', 'expected = "new"\nadjustment = "credibility"')
    ) == {"base_mortality"}
    same_base = BASES.replace("new.csv", "old.csv").replace("2012", "2005").replace("0.8", "1")
    assert parts(same_base) == {"improvement"}
    assert "liabilities: in total" in lifestudy("diff", study.file, 1, 2).stdout
    done = lifestudy("publish", study.file, "--to", f"sqlite:///{study.folder}/out.db")
    assert done.returncode == 0, done.stderr
    with closing(sqlite3.connect(study.folder / "out.db")) as database:
        assert database.execute("SELECT count(*) FROM liabilities").fetchone() == (18,)


def test_a_table_by_age_last_birthday_starts_its_years_half_a_year_late(study):
    bases = BASES.replace('"old.csv"', '{ path = "old.csv", age_basis = "last" }').replace(
        "birth_year = 1900", "year = 2005", 1
    )
    before = run(study, bases + VALUATION).table("liabilities").filter(level="all", cause="before")
    expected = sum(amount * pension(age_at_close(born) - 0.5, OLD, 0.04, 0.02) for _, born, amount in VALUED)
    assert before["liability"].item() == pytest.approx(expected, rel=1e-9)


def test_a_model_with_a_trend_and_bands_of_amount(study):
    more = """
        [[models]]
        name = "m"
        laws = ["perks"]
        formula = "Age + sex + year + amount_band"
        amount_bands = [3000]
        [[valuations]]
        name = "v"
        before = { life_table = "period", interest = 0.04 }
        after = { life_table = "1950", interest = 0.04 }
        by = []
        [[benefits]]
        name = "joint"
        life_table = "1950"
        kind = "joint_life_annuity"
        age_difference = -5
        interest = 0.04
    """
    for name, key in (("period", ""), ("1950", "birth_year = 1950"), ("1955", "birth_year = 1955")):
        more += f'[[life_tables]]\nname = "{name}"\nmodel = "m"\n'
        more += f'closing = "logistic"\nclosing_age = 90\nages = [55, 120]\n{key}\n'
    book = simulate_book(Book(lives=3000, duplicates=0)).filter(pl.col("status") != "lapse")
    is_dead = pl.col("status") == "death"
    # Only two cohorts survive, so that each can be checked against the life table of its own year.
    born = pl.date(1950 + 5 * (pl.int_range(pl.len()) % 2), 7, 2)
    book = book.with_columns(birth_date=pl.when(is_dead).then(pl.col("birth_date").cast(pl.Date)).otherwise(born))
    version = study.run(book.select(*HEADER.split(","), "amount").write_csv().encode(), more=more)
    rates, lives = version.table("life_tables"), book.filter(~is_dead)

    def rates_of(name, sex, is_large):
        return rates.filter(life_table=name, sex=sex, amount_band="3000 and over" if is_large else "under 3000")["qx"]

    amount = pl.col("amount").cast(pl.Float64)
    groups = lives.group_by("sex", "birth_date", large=amount >= 3000).agg(amount.sum()).rows()
    before, after = (
        sum(
            amount * pension(age_at_close(born), rates_of(name or str(born.year), sex, large), 0.04, 0, first=55)
            for sex, born, large, amount in groups
        )
        for name in ("period", None)
    )
    table = version.table("liabilities")
    assert table["liability"].to_list() == pytest.approx([before] * 2 + [after] * 4, rel=1e-9)
    assert (table["lives"][0], table["lives_left_out"][0]) == (lives.height, 0)
    his, hers = (direct.survival_of(55, rates_of(*cell, True)) for cell in (("1950", "M"), ("1955", "F")))
    joint = version.table("benefit_values").filter(
        sex="M", level="amount_band = 3000 and over", age=70, timing="annual"
    )
    expected = direct.annuity(lambda t: his(70 + t) * hers(65 + t) / his(70) / hers(65), 0.04, "annual")
    assert joint["value"].item() == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("timing", ["annual", "monthly", "continuous"])
@pytest.mark.parametrize("fractional", ["uniform", "constant_force", "balducci"])
def test_pensions_at_exact_ages_agree_with_a_direct_sum(fractional, timing):
    for q, ages in ((OLD, [50, 63.37, 109.6, 110.2, 111.5, 115.9]), (np.append(OLD, 1), [50, 63.37, 110.6])):
        table = api.life_table(50 + np.arange(q.size), q, fractional=fractional)
        before, after = api.ValuationBasis(table, 0.04, 0.03), api.ValuationBasis(table, 0, 0.03)
        for age in ages:
            found = api.compare_liabilities(age, 2, before, after, timing=timing)["liability"]
            expected = [2 * pension(age, q, interest, 0.03, timing, 50, fractional) for interest in (0.04, 0)]
            assert [found[0], found[-1]] == pytest.approx(expected, rel=1e-9)
    with pytest.raises(DataCheckError, match="no rates at the ages of 2 lives"):
        api.compare_liabilities([49.9, 70, 112], [1, 1, 1], before, after)


def test_levels_without_a_table_and_the_share_in_the_closing(study):
    bases = BASES.replace('"new.csv"', '{ M = "new.csv" }').replace("birth_year = 1900", "year = 2005", 1)
    version = run(
        study, bases.replace("year = 2005\n    [[life", "year = 2005\nages = [50, 89]\n[[life", 1) + VALUATION
    )
    assert warned(version, "Left out 2 lives with amounts of 3,000: new has no rates for 'sex = F'")
    alive = direct.survival_of(50, OLD[:40])
    whole, closed = (
        sum(
            amount
            * direct.annuity(
                lambda t, x=x, start=start: alive(x + t) * (x + t >= start), 0.04, "monthly", escalation=0.02
            )
            / alive(x)
            for x, amount in ((age_at_close(born), amount) for _, born, amount in VALUED[2:])
        )
        for start in (0, 90)
    )
    before = version.table("liabilities").filter(level="all", cause="before")
    assert before["liability", "extrapolated_share"].row(0) == pytest.approx((whole, closed / whole), rel=1e-9)
    assert warned(version, f"{closed / whole:.1%} of the liability on old rests on extrapolated rates")


@pytest.mark.trial
def test_lives_without_dates_have_no_cohort(study):
    run(study)
    study.write("ages.csv", "sex,entry_age,exit_age,status\nM,60,65.5,in_force\nM,60,62,death\n")
    settings = '[[extracts]]\npath = "ages.csv"\n' + BASES.replace("base_year", "year = 2015\nbase_year") + VALUATION
    with pytest.raises(InputError, match="needs each life's year of birth"):
        study.run_settings(settings)
    version = study.run_settings(settings.replace("birth_year = 1900", "year = 2005"))
    first = version.table("liabilities").row(0, named=True)
    assert (first["valuation_date"], first["liability"]) == (None, pytest.approx(pension(65.5, OLD, 0.04, 0.02)))
    assert warned(version, "each pension is taken as 1 a year")


def test_what_cannot_be_valued_is_refused_with_the_reason(study):
    with pytest.raises(InputError, match="needs the age and amount of each life in force on one date"):
        study.run_settings('[[experience]]\npath = "cells.csv"\nexposure = "central"\n' + BASES + VALUATION)
    with pytest.raises(InputError, match="order: list each of"):
        run(study, BASES + VALUATION + 'order = ["interest"]')
    with pytest.raises(InputError, match="needs one by age alone"):
        run(study, BASES + "issue_age = 60\n" + VALUATION)
    with pytest.raises(DataCheckError, match="No life is in force"):
        run(study, rows=ROWS.split()[0])


@pytest.mark.trial
def test_a_model_is_refitted_for_a_new_valuation_but_not_for_its_interest(study):
    model = '[[models]]\nname = "m"\nlaws = ["gompertz"]\nformula = "Age + year"\n'
    model += "".join(f'[[life_tables]]\nname = "{name}"\nmodel = "m"\nbirth_year = 1950\n' for name in ("old", "new"))
    book, lapses = simulate_book(Book(lives=1000)).write_csv().encode(), 'statuses = { lapse = ["lapse"] }'
    study.run(book, extract=lapses, more=model)
    first = study.run(book, extract=lapses, more=model + VALUATION).table("liabilities")
    assert "fit_models" in study.ran
    second = study.run(book, extract=lapses, more=model + VALUATION.replace("0.03", "0.05")).table("liabilities")
    assert "fit_models" not in study.ran
    assert second["liability"][0] == first["liability"][0]
    assert second["liability"][-1] < first["liability"][-1]


@pytest.mark.parametrize("adjustment", ["actual", "age_rating"])
def test_a_table_matched_to_the_experience_is_entered_at_the_studys_ages(study, adjustment):
    """The match has already made up for the half year between the table's ages and the study's."""
    more = "".join(
        f'[[expected]]\nname = "{name}"\ntables = {{ path = "old.csv", age_basis = "{name}" }}\n'
        f'[[life_tables]]\nname = "{name}"\nexpected = "{name}"\nadjustment = "{adjustment}"\n'
        for name in ("exact", "last")
    )
    more += '[[life_tables]]\nname = "blend"\nexpected = "last"\nadjustment = "credibility"\n'
    more += "".join(
        f'[[valuations]]\nname = "{name}"\nbefore = {{ life_table = "exact", interest = 0.04 }}\n'
        f'after = {{ life_table = "{name}", interest = 0.04 }}\n'
        for name in ("last", "blend")
    )
    rows = ROWS + " ".join(f"x{n},1950-01-01,F,2015-01-01,,in_force,1,a" for n in range(4))
    version = run(study, more, rows=rows)
    values = version.table("liabilities").filter(level="all", valuation="last")["liability"]
    assert values[-1] == pytest.approx(values[0], rel=1e-9)
    assert warned(version, "Valuation blend: The ages of blend")
