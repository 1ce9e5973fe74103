from calendar import isleap
from datetime import date, timedelta

import numpy as np
import pytest

from pipeline import api
from pipeline.changes.comparison import compare_versions
from pipeline.core.errors import InputError
from tests.support.studies import lifestudy

FIRST, AFTER = date(2015, 1, 1), date(2018, 1, 1)
HEADER = "policy_id,client_id,birth_date,sex,entry_date,death_date,amount,R,Paid"
STUDY = 'start = 2015-01-01\nend = 2017-12-31\nage_basis = "insuring"\nissue_age_basis = "last"\namount_cap = 150\n'
BASIS = '[[expected]]\nname = "table"\ntables = "q.csv"\n'
FACTORS = (
    "expected_deaths_amount",
    "component_b",
    "component_c",
    "buhlmann_credibility",
    "limited_fluctuation_credibility",
)


def rate(age, year):
    return 0.002 * (age - 40) * 0.98 ** (year - 2015)


def book():
    """Lives born on 1 January, some with two policies."""
    random = np.random.default_rng(1)
    for life in range(150):
        born, sex = int(random.integers(1940, 1965)), "FM"[life % 2]
        death = FIRST + timedelta(int(random.integers(400, 1090))) if random.random() < 0.2 else None
        for _ in range(1 + (life % 3 == 0)):
            issue = date(int(random.integers(2010, 2016)), int(random.integers(1, 13)), int(random.integers(1, 29)))
            amount = int(random.integers(10, 500))
            yield (
                life,
                born,
                sex,
                issue,
                death,
                amount,
                random.choice([1, 1, 2.5]),
                amount // int(random.integers(1, 3)),
            )


def by_loop(policies):
    """Each policy year, day by day. The rest of a death's year takes the rate of the day of death.

    As in all exposure, a day is its share of the year between birthdays.
    """
    a = b = c = claims = 0
    for _, born, _, issue, death, amount, rating, paid in policies:
        claims += paid if death else 0
        for year in range(issue.year, 2018):
            opens, closes = issue.replace(year=year), issue.replace(year=year + 1)
            last = closes if death and death < closes else min(closes, AFTER)
            days = [max(opens, FIRST) + timedelta(n) for n in range((last - max(opens, FIRST)).days)]
            if not death or death >= opens:
                fq = sum(
                    rating * rate(year - born, min(day, death or day).year) / (365 + isleap(day.year)) for day in days
                )
                a, b, c = a + amount * fq, b + amount**2 * fq, c + (amount * fq) ** 2
    m = claims / a
    return (
        a,
        b,
        c,
        a / (a + (1.09 * b - 1.204 * c) / (0.019604 * a)),
        0.05 * m / (1.96 * (m * b - m * m * c) ** 0.5 / a),
    )


@pytest.mark.parametrize("top", ["", "partitions = 2"])
def test_against_a_loop_over_policies(study, top, monkeypatch):
    monkeypatch.setattr("pipeline.expected.vm20._MOST_SPELLS", 70)
    policies = list(book())
    rows = (
        f"{n},{life},{born}-01-01,{sex},{issue},{death or ''},{amount},{rating},{paid}\n"
        for n, (life, born, sex, issue, death, amount, rating, paid) in enumerate(policies)
    )
    study.write("policies.csv", f"{HEADER}\n{''.join(rows)}")
    study.write(
        "q.csv", "age,year,qx\n" + "".join(f"{x},{y},{rate(x, y)}\n" for x in range(45, 90) for y in range(2015, 2019))
    )
    extract = '[[extracts]]\npath = "policies.csv"\ncolumns = { rating = "R", claim_amount = "Paid" }\n'
    unit = 'unit = "policy"\n' * bool(top)
    version = study.run_settings(f'{top}\n[study]\n{STUDY}{unit}{extract}{BASIS}[vm20]\nby = "sex"')
    found = version.table("vm20_credibility")
    assert found["sex"].to_list() == [None, "F", "M"]
    for sex, row in zip(("FM", "F", "M"), found.select(FACTORS).rows(), strict=True):
        assert row == pytest.approx(by_loop(policy for policy in policies if policy[2] in sex), rel=1e-9)
    assert "VM-20 credibility" in (version.folder / "report.html").read_text()
    assert f"{found['buhlmann_credibility'][0]:.3f}" in lifestudy("run", study.file, "--direct").stdout


def test_cells_of_whole_years_agree_with_their_policies(study):
    # A hundred policies of 1 and a hundred of 3, at q = 0.1; five of each die.
    a, b, c = 40, 100, 10
    right = (a, b, c, a / (a + (109 - 12.04) / (0.019604 * a)), 0.05 * 0.5 / (1.96 * (50 - 2.5) ** 0.5 / a))
    found = api.vm20_credibility([1, 3] * 100, [1] * 200, [0.1] * 200, [1, 3] * 5 + [0] * 190)
    assert [found[name] for name in FACTORS] == pytest.approx(right)
    study.write("q.csv", "age,qx\n70,0.1\n71,0.1\n")
    header = "age,deaths,exposure,deaths_amount,exposure_amount"
    study.write("cells.csv", f"{header},deaths_amount_squared,exposure_amount_squared\n70,10,200,20,400,50,1000\n")
    cells = f'[[experience]]\npath = "cells.csv"\nexposure = "initial"\n{BASIS}'
    before, after = study.run_settings(cells), study.run_settings(cells + "[vm20]")
    assert after.table("vm20_credibility").select(FACTORS).row(0) == pytest.approx(right)
    moved = compare_versions(before, after, ["vm20_credibility"]).parts["vm20_credibility"]
    assert moved["buhlmann_credibility_a", "buhlmann_credibility_b"].row(0) == (None, pytest.approx(right[3]))
    study.write("cells.csv", f"{header}\n70,10,200,20,400\n")
    with pytest.raises(InputError, match="needs sums of squared amounts"):
        study.run_again()
    with pytest.raises(InputError, match=r"rates must be numbers from 0 to 1, and that at position 1"):
        api.vm20_credibility([1, 1], [1, 1], [0.1, 5], [0, 0])
