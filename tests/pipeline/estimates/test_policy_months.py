from calendar import monthrange
from collections import Counter
from datetime import date, timedelta

import numpy as np
import pytest

from pipeline.core.errors import InputError
from tests.support.studies import warned

HEADER = "policy_id,birth_date,entry_date,exit_date,status,amount,mode"
LAPSES = 'decrement = "lapse"\nfactors = ["mode"]\n'
CODES = 'statuses = { lapse = ["lapse"] }'
MONTHS = '[policy_months]\nby = ["mode"]'
FIRST, LAST = date(2016, 1, 1), date(2016, 12, 31)
EXCLUDED = (date(2016, 6, 10), date(2016, 6, 19))


def due(issue, months):
    year, month = divmod(issue.year * 12 + issue.month - 1 + months, 12)
    return date(year, month + 1, min(issue.day, monthrange(year, month + 1)[1]))


def book():
    """Issues crowd onto the ends of months, and exits onto the days when premiums are due."""
    random = np.random.default_rng(1)
    for _ in range(300):
        start = date(int(random.integers(2015, 2017)), int(random.integers(1, 13)), 1)
        issue = start + timedelta(int(random.choice([0, 0, -1, -2, -3, 9, 14, 19])))
        exit = due(issue, int(random.integers(1, 20))) + timedelta(int(random.choice([0, 0, 0, -1, 1, 12])))
        status = random.choice(["lapse", "lapse", "death", "in_force"])
        yield (
            issue,
            None if status == "in_force" else exit,
            status,
            int(random.integers(1, 9)),
            random.choice(["A", "M"]),
        )


def day_by_day(policies, ends_months):
    def is_observed(day):
        return FIRST <= day <= LAST and not EXCLUDED[0] <= day <= EXCLUDED[1]

    sums = Counter()
    for issue, exit, status, amount, mode in policies:
        for month in range(1, 30):
            opens, closes = due(issue, month - 1), due(issue, month)
            days = [opens + timedelta(n) for n in range((closes - opens).days)]
            if not all(map(is_observed, days + [closes] * (ends_months and month % 12 > 0))):
                continue
            lapsed = status == "lapse" and (opens < exit <= closes if ends_months else opens <= exit < closes)
            exposed = 1 if lapsed else sum(day < (exit or date.max) for day in days) / len(days)
            for place, figure in enumerate((lapsed, exposed, lapsed * amount, exposed * amount)):
                sums[mode, month, place] += figure
    return +sums


@pytest.mark.parametrize("exits", ["new_year", "previous_year"])
def test_against_a_count_of_days(study, exits):
    policies = list(book())
    rows = (
        f"{n},1960-01-01,{issue},{exit or ''},{','.join(map(str, rest))}"
        for n, (issue, exit, *rest) in enumerate(policies)
    )
    period = (
        f'start = {FIRST}\nend = {LAST}\nexclude = [[{EXCLUDED[0]}, {EXCLUDED[1]}]]\nanniversary_exits = "{exits}"\n'
    )
    version = study.run("\n".join(rows), header=HEADER, study=period + LAPSES, extract=CODES, more=MONTHS)
    rates = version.table("policy_month_rates")
    figures = rates.select(
        "mode", "policy_month", "exits", "initial_exposure", "deaths_amount", "initial_exposure_amount"
    )
    found = {(*row[:2], place): figure for row in figures.rows() for place, figure in enumerate(row[2:]) if figure}
    assert found == pytest.approx(day_by_day(policies, exits == "previous_year"), abs=1e-9)
    left_out = version.table("exposure")["deaths"].sum() - rates["exits"].sum()
    assert warned(version, f"leaves out {left_out} of")
    assert "by policy month" in (version.folder / "report.html").read_text()


def test_a_lapse_on_the_day_of_a_change_ends_the_month_before(study):
    rows = """
    1,1960-01-01,2016-01-15,2016-03-15,in_force,1,A
    1,1960-01-01,2016-03-15,2016-03-15,lapse,1,M
    2,1960-01-01,2016-01-15,2016-03-15,in_force,3,A
    """
    period = f'start = {FIRST}\nend = {LAST}\nanniversary_exits = "previous_year"\n'
    rates = study.run(rows, header=HEADER, study=period + LAPSES, extract=CODES, more=MONTHS).table(
        "policy_month_rates"
    )
    assert rates["mode", "policy_month", "qx", "qx_amount"].rows() == [("A", 1, 0, 0), ("A", 2, 0.5, 0.25)]
    assert rates["annual_rate"][1] == pytest.approx(1 - 0.5**12)


def test_rows_with_ages_and_partitions_with_nothing_observed(study):
    study.write(
        "policies.csv", "policy_id,entry_age,duration,status\n1,40,0.125,lapse\n2,50,0.125,in_force\n3,90,1,lapse\n"
    )
    settings = (
        f'[study]\nmax_age = 80\ndecrement = "lapse"\n[[extracts]]\npath = "policies.csv"\n{CODES}\n[policy_months]'
    )
    rates = study.run_settings(f"partitions = 3\n{settings}").table("policy_month_rates")
    assert rates["policy_month", "exits", "initial_exposure"].rows() == [(1, 0, 2), (2, 1, 1.5)]
    with pytest.raises(InputError, match="is for lapses"):
        study.run_settings(settings.replace('decrement = "lapse"', ""))
