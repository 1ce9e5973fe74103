import re
from datetime import date

import polars as pl
import pytest
from polars import col

from tests.support.pensions import AS_AT, CLEAN, PERIOD, STALE, simulate_scheme, stale_findings
from tests.support.studies import warned

REVALUE = 'revalue = { rate = 0.03, increase_day = "01-01", to = 2023-12-31 }'
DEAD = col("death_date").is_not_null()


@pytest.fixture(scope="module")
def stale():
    return simulate_scheme(STALE, 1)


def sizes(words):
    return tuple(float(number) / 100 for number in re.findall(r"([\d.]+)%", words))


def crude_rate(rows, amount):
    end = date(2022, 12, 31)
    days = (pl.min_horizontal("death_date", end) - col("entry_date").clip(date(2013, 1, 1))).dt.total_days()
    return rows.select(col(amount).filter(col("death_date") <= end).sum() / (col(amount) * days).sum()).item()


def test_stale_pensions_are_found_with_their_size_in_any_partitions(study, stale):
    (words,) = stale_findings(study, (stale, AS_AT))
    increase, shortfall = sizes(words)
    # The estimate of the increase has a standard error of about 0.005, which is worth 0.025 of the rate.
    assert increase == pytest.approx(0.03, abs=0.01)
    assert shortfall == pytest.approx(1 - crude_rate(stale, "amount") / crude_rate(stale, "revalued"), abs=0.05)
    assert stale_findings(study, (stale, AS_AT), top="partitions = 3") == [words]


def test_the_dead_may_be_in_another_file_of_the_system_and_as_at_may_be_unset(study, stale):
    system = 'system = "pensions"'
    assert stale_findings(study, (stale.filter(DEAD), system), (stale.filter(~DEAD), system))


@pytest.mark.parametrize("name", CLEAN)
def test_a_clean_book_is_passed(study, name):
    assert not stale_findings(study, (simulate_scheme(CLEAN[name], 1), AS_AT))


def test_revalued_extracts_yearly_files_and_deaths_alone_are_passed(study, stale):
    earlier = stale.filter(~DEAD, col("entry_date") < date(2013, 1, 1))
    system = 'system = "pensions"\n'
    assert not stale_findings(study, (stale, f"{AS_AT}\n{REVALUE}"))
    assert not stale_findings(study, (earlier, system + "as_at = 2012-12-31"), (stale, system + AS_AT))
    assert not stale_findings(study, (stale, f'{system}{AS_AT}\nkind = "period"'))
    assert not stale_findings(study, (stale.filter(col("death_date") < date(2023, 1, 1)), AS_AT))


def test_equal_pensions_give_one_ratio_by_amounts_and_by_lives_once_revalued(study):
    # All would have 10,000 in 2023. Ten die in each year, and 200 survive.
    deaths = [date(year, month, 15) for year in range(2013, 2023) for month in range(2, 12)]
    rows = "\n".join(
        f"{n},M,1940-{n % 12 + 1}-10,2005-01-01,{day or ''},{10_000 / 1.03 ** (2023 - day.year if day else 0):.2f}"
        for n, day in enumerate([*deaths, *[None] * 200])
    )
    study.write("table.csv", "age,qx\n" + "".join(f"{age},0.04\n" for age in range(50, 121)))

    def run(extract):
        header, basis = "policy_id,sex,birth_date,entry_date,death_date,amount", 'name = "flat"\ntables = "table.csv"'
        version = study.run(rows, header=header, study=PERIOD, extract=extract, more=f"[[expected]]\n{basis}")
        total = version.table("actual_expected").sum().row(0, named=True)
        by_lives = total["deaths"] / total["expected_deaths"]
        return version, by_lives, total["deaths_amount"] / total["expected_deaths_amount"]

    version, by_lives, by_amounts = run(AS_AT)
    assert by_amounts / by_lives == pytest.approx(0.87, abs=0.005)
    (words,) = version.table("data_quality").filter(screen="stale_amounts")["finding"]
    # The screen fits a smooth increase to the yearly steps.
    assert sizes(words) == (pytest.approx(0.03, abs=0.002), pytest.approx(0.13, abs=0.015))
    assert warned(version, "revalue = {")
    version, by_lives, by_amounts = run(f"{AS_AT}\n{REVALUE}")
    assert by_amounts == pytest.approx(by_lives, rel=1e-6)
    assert not warned(version, "revalue")
