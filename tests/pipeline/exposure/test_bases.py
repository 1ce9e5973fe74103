import random
from collections import defaultdict
from datetime import date

import polars as pl
import pytest

from pipeline.core.errors import InputError
from tests.pipeline.exposure.test_day_by_day import PERIODS, awkward_book
from tests.support.day_by_day import DAY, birthday, covers
from tests.support.public import run_public
from tests.support.studies import HEADER, PERIOD, steps, warned
from tests.support.trials import seeds

LAPSE = 'statuses = { lapse = ["lapse"] }'


def whole_years(origin, day):
    return day.year - origin.year - (day < birthday(origin, day.year - origin.year))


def exact_age(birth, day):
    age = whole_years(birth, day)
    return age + (day - birthday(birth, age)) / (birthday(birth, age + 1) - birthday(birth, age))


def age_on_basis(basis, birth, issue, day, exact):
    """The whole age at a moment within the day, and the exact age at which it next rises."""
    if basis in ("last", "nearest", "next"):
        shift = {"last": 0, "nearest": 0.5, "next": 1}[basis]
        return int(exact + shift), int(exact + shift) + 1 - shift
    fiscal = min((date(birth.year + n, 7, 1) for n in (0, -1, 1)), key=lambda near: abs(near - birth))
    origin, then = (issue, int(exact_age(birth, issue) + 0.5)) if basis == "insuring" else (fiscal, 0)
    years = whole_years(origin, day)
    return then + years, exact_age(birth, birthday(origin, years + 1))


@pytest.mark.parametrize("seed", seeds(2, [0]))
@pytest.mark.parametrize("basis", ["last", "nearest", "next", "insuring", "fiscal"])
def test_every_basis_by_policy_year_equals_a_count_of_half_days(study, basis, seed):
    start, end = PERIODS[seed]
    rows = awkward_book(random.Random(seed), start, end, [None])[:110]
    excluded, usable_to = (start + 200 * DAY, start + 420 * DAY), end - 30 * DAY
    counted = defaultdict(lambda: [0, 0, 0])
    for row in rows:
        birth, issue = row["birth_date"], row["entry_date"]
        for day in (start + n * DAY for n in range((usable_to - start).days + 1)):
            if excluded[0] <= day <= excluded[1] or not covers(row, day, end, False):
                continue
            opening, closing = exact_age(birth, day), exact_age(birth, day + DAY)
            for share in (0.25, 0.75):
                age, rise = age_on_basis(basis, birth, issue, day, opening + share * (closing - opening))
                cell = counted[age, day.year, whole_years(issue, day) + 1]
                cell[1] += (closing - opening) / 2
                cell[2] += (closing - opening) / 2
            if row["status"] == "death" and day == row["exit_date"]:
                cell[0] += 1
                cell[2] += rise - closing

    content = pl.DataFrame(rows, infer_schema_length=None).drop("policy_id", "client_id", "as_at").write_csv().encode()
    period = f"start = {start}\nend = {end}\nexclude = [[{excluded[0]}, {excluded[1]}]]\n"
    extract = f"{LAPSE}\nusable_to = {usable_to}"
    split = study.run(
        content, study=period + f'age_basis = "{basis}"\nfiscal_date = "07-01"\npolicy_years = true', extract=extract
    )
    figures = ("deaths", "central_exposure", "initial_exposure")
    ours = split.table("exposure").group_by("age", "year", "duration").agg(pl.sum(*figures))
    assert {row[:3] for row in ours.rows()} == counted.keys()
    for row in ours.rows():
        assert row[3:] == pytest.approx(counted[row[:3]], abs=1e-10)
    totals = ("deaths", "central_exposure", "deaths_amount", "central_exposure_amount")
    plain = study.run(content, study=period, extract=extract).table("exposure")
    assert split.table("exposure").select(totals).sum().row(0) == pytest.approx(
        plain.select(totals).sum().row(0), rel=1e-13
    )


def test_the_actxps_census(tmp_path, shared):
    version = run_public("census", tmp_path)
    cube = version.table("exposure").filter(pl.col("duration") <= 5)
    ours = cube.group_by("inc_guar", "duration").agg(pl.sum("deaths", "initial_exposure")).sort("inc_guar", "duration")
    assert ours["deaths"].to_list() == [56, 92, 67, 123, 97, 46, 68, 57, 45, 67]
    assert ours["initial_exposure"].round().to_list() == [7720, 7103, 6447, 5799, 5106, 11532, 10612, 9650, 8737, 7810]


def test_an_issue_age_rises_on_each_anniversary_even_of_a_leap_day(study):
    version = study.run(
        "1,K,2012-02-29,2016-02-28,death,55\n2,K,2014-06-01,,in_force,58",
        header="policy_id,client_id,entry_date,exit_date,status,issue_age",
        study="start = 2012-01-01\nend = 2019-12-31\nselect_years = 2",
    )
    assert version.table("spells")["entry_age", "exit_age"].rows() == [(55, 59)]
    cube = (
        version.table("exposure").group_by("age", "duration", "issue_age").agg(pl.sum("central_exposure")).sort("age")
    )
    assert cube.drop("central_exposure").rows() == [(55, 1, 55), (56, 2, 55), (57, 3, None), (58, 3, None)]
    assert cube["central_exposure"].to_list() == pytest.approx([1] * 4)
    with pytest.raises(InputError, match="no birth dates"):
        study.run(
            "2015-01-01,,in_force,55",
            header="entry_date,exit_date,status,issue_age",
            study=PERIOD + '\nage_basis = "nearest"',
        )


def test_policy_years_count_from_an_earlier_issue_date(study):
    version = study.run(
        "1,1950-01-01,F,2015-01-01,2016-01-01,in_force,2010-01-01",
        header=HEADER + ",issue_date",
        study=PERIOD + "\npolicy_years = true",
    )
    assert version.table("exposure")["age", "duration", "issue_age"].rows() == [(65, 6, 60)]


def test_policy_years_of_extracts_with_ages(study):
    version = study.run(
        "60.3,62.3,death", header="entry_age,exit_age,status", study='age_basis = "insuring"\npolicy_years = true'
    )
    cube = version.table("exposure")
    assert cube["age", "duration", "deaths"].rows() == [(60, 1, 0), (61, 2, 1)]
    assert cube["initial_exposure"].to_list() == pytest.approx([1, 1])


@pytest.mark.parametrize(("setting", "duration", "initial"), [("new_year", 2, 2), ("previous_year", 1, 1)])
def test_a_lapse_on_an_anniversary(study, setting, duration, initial):
    settings = f'\ndecrement = "lapse"\nage_basis = "insuring"\npolicy_years = true\nanniversary_exits = "{setting}"'
    cube = study.run("1,1950-03-01,F,2015-03-01,2016-03-01,lapse", study=PERIOD + settings, extract=LAPSE).table(
        "exposure"
    )
    assert cube.filter(deaths=1)["duration"].item() == duration
    assert cube["initial_exposure"].sum() == pytest.approx(initial)


def test_deaths_in_excluded_and_unusable_days_are_accounted_for(study):
    days = ["2016-12-31", "2017-01-01", "2017-12-31", "2018-01-01", "2015-06-30"]
    version = study.run(
        "\n".join(f"{n},1950-01-01,F,2010-01-01,{day},death" for n, day in enumerate(days)),
        study=PERIOD + "\nexclude = [[2017-01-01, 2017-12-31]]",
        extract="usable_from = 2016-01-01",
    )
    assert (steps(version)["deaths_under_cover"], steps(version)["deaths_studied"]) == ((4, 4), (4, 2))
    assert version.table("exposure")["year", "deaths"].rows() == [(2016, 1), (2018, 1)]


@pytest.mark.parametrize(("as_at", "warns"), [("2020-06-01", True), ("2020-06-30", False)])
def test_a_recent_extract_is_warned_of(study, as_at, warns):
    assert (
        warned(study.run("1,1950-01-01,F,2015-01-01,,in_force", extract=f"as_at = {as_at}"), "late-reported") == warns
    )
