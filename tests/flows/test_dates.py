"""Schedules, rolling periods and dated paths."""

import random
import re
from datetime import UTC, date, datetime, timedelta
from itertools import islice

import pytest
from typer.testing import CliRunner

from flows.cli import app
from flows.commands.dispatch import run_and_summarise, run_past_dates, serve_schedules
from flows.study.stored_model import restore_model
from pipeline.core.errors import InputError
from pipeline.settings.loading import load_configuration
from pipeline.settings.schedule import Schedule
from pipeline.store.versions import open_version, version_numbers
from tests.support.studies import HEADER, PERIOD, REPOSITORY

PAGE = (REPOSITORY / "docs/scheduling.md").read_text(encoding="utf-8")
YEARLY = '[schedule]\ncron = "0 6 5 1 *"\n'
ROLLING = "[study]\nrolling = { years = 2 }\n"
EXTRACT = '[[extracts]]\npath = "p.csv"\n'


@pytest.mark.parametrize("row", re.findall(r"^\| `(\{ .*)` \| (.*) \| (.*) \|$", PAGE, re.M))
def test_the_periods_in_the_manual(study, row):
    study.configure(f"[study]\nrolling = {row[0]}\n{EXTRACT}")
    for day, period in zip((date(2025, 2, 5), date(2025, 4, 5)), row[1:], strict=True):
        rolled = load_configuration(study.file, day).settings.study
        assert f"{rolled.start} to {rolled.end}" == period


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        *re.findall(r"^\| `(\{\w\S*)` \| (\w\S*) \|", PAGE, re.M),
        ("{start:%Y}-{end}", "2023-2024-12-31"),
        ("{3F2504E0}/{}/{dates}/{{x}}/{date", "{3F2504E0}/{}/{dates}/{{x}}/{date"),
        ("{{date}}_{{date:%Y}", "{date}_{2025"),
        ("{date}.csv", "{date}.csv"),
    ],
)
def test_dates_in_paths(study, written, meant):
    study.write("{date}.csv", "")
    study.configure(f'{ROLLING}[[extracts]]\npath = "{written}"')
    settings = load_configuration(study.file, date(2025, 5, 5)).settings
    assert (settings.extracts[0].path, settings.sources) == (meant, [written])


def test_a_refresh_and_a_query_carry_the_date(study):
    study.configure("""
        [reserves]
        path = "sqlite:///claims.db"
        query = "SELECT * FROM claims WHERE valued = '{month_end}'"
        constants = { valuation_date = "{month_end}" }
    """)
    reserves = load_configuration(study.file, date(2024, 3, 31)).settings.reserves
    assert reserves.query.endswith("= '2024-02-29'")
    assert reserves.constants == {"valuation_date": "2024-02-29"}


@pytest.mark.parametrize(("zone", "year"), [("Pacific/Auckland", 2024), ("UTC", 2023), ("America/New_York", 2023)])
def test_the_date_is_that_of_the_schedules_zone(study, zone, year):
    study.configure(f'{YEARLY}timezone = "{zone}"\n{ROLLING}{EXTRACT}')
    midnight_in_auckland = datetime(2024, 12, 31, 11, tzinfo=UTC)
    assert load_configuration(study.file, midnight_in_auckland).settings.study.end == date(year, 12, 31)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ('[schedule]\ncron = "@daily"', "schedule.cron: it needs five fields"),
        ('[schedule]\ncron = "0 24 * * *"', "bad hour"),
        ('[schedule]\ncron = "0 6 30 2 *"', "bad day-of-month"),
        ('[schedule]\ncron = "0 6 1-7 * MON"', "MON#1"),
        ('[schedule]\ncron = "0 6 LW * *"', "last day of the month"),
        ('[schedule]\ncron = "0 6 * * 1#1,3"', "every weekday"),
        (YEARLY + 'timezone = "london"', "Did you mean 'Europe/London'"),
        (YEARLY + 'time_zone = "UTC"', "Did you mean 'timezone'"),
        ("[study]\nrolling = { year = 5 }", "unknown key study.rolling.year. Did you mean 'years'"),
        ("[study]\nrolling = { years = 5, months = 2 }", "keep one"),
        ("[study]\nrolling = {}", "give the period's length"),
        (ROLLING + "end = 2019-12-31", "rolling sets end"),
        ("study = 3", "study: Input should be"),
        ('[[extracts]]\npath = "{end}.csv"', r"extracts\[1\].path: .* needs study.end"),
        ('[[extracts]]\npath = "{date:yyyy}.csv"', "write the format"),
        ('[[extracts]]\npath = "a"\nas_at = "{monthend}"', "Did you mean 'month_end'"),
    ],
)
def test_faults_in_the_settings(study, settings, words):
    with pytest.raises(InputError, match=words):
        load_configuration(study.configure(f"{settings}\n{EXTRACT}"))


def test_faults_in_the_call(study):
    study.configure(f"{YEARLY}[study]\n{PERIOD}\n{EXTRACT}")
    with pytest.raises(InputError, match="still to come"):
        load_configuration(study.file, date.today() + timedelta(days=3))
    with pytest.raises(InputError, match="no setting follows"):
        run_past_dates(study.file, date(2020, 1, 1), None, force=False)
    with pytest.raises(InputError, match="'test' appears twice"):
        serve_schedules([study.file, study.file])
    with pytest.raises(InputError, match="no run came due"):
        run_past_dates(study.configure(YEARLY + ROLLING + EXTRACT), date(2020, 1, 6), date(2021, 1, 4), force=False)
    assert "from 1800 on" in CliRunner().invoke(app, ["backfill", str(study.file), "--from", "0001-01-01"]).stderr
    with pytest.raises(InputError, match="has no schedule"):
        serve_schedules([study.configure(EXTRACT)])


def test_prefect_fires_at_the_times_that_a_backfill_uses():
    import flows.prefect  # noqa: F401

    # isort: split
    from prefect.server.schemas.schedules import CronSchedule

    choose = random.Random(1).choice
    for _ in range(40):
        days = choose(["L * *", "1,L */3 *", "*/10 feb-apr *", "5-5 1-1 *", "* * 7", "* * MON#1", "* * 5-7", "* * */2"])
        cron = f"{choose(['0', '5/25', '1-1'])} {choose(['0', '6', '3-3', '*/12'])} {days}"
        schedule = Schedule(cron=cron, timezone=choose(["UTC", "Europe/London", "Australia/Sydney"]))
        start = datetime(2024, choose([2, 3, 10]), 25, 0, 0, 30, tzinfo=UTC)
        crons = (CronSchedule(cron=plain, timezone=schedule.timezone) for plain in schedule.plain_crons)
        theirs = sorted(due.timestamp() for plain in crons for due in plain._get_dates_generator(5, start))
        assert theirs[:5] == [due.timestamp() for due in islice(schedule.times_after(start), 5)], cron


def test_a_backfill_rolls_in_order_and_keeps_life_ids_and_decisions(study, capsys):
    rows = [f"{n},1950-01-01,F,2010-01-01,,in_force" for n in "BCD"] + ["E,1940-01-01,M,2010-01-01,2019-01-01,death"]
    study.write("a_2019.csv", "\n".join([HEADER, *rows]))
    study.write("a_2020.csv", "\n".join([HEADER, "A,1930-01-01,F,2020-01-01,2020-01-10,death", *rows]))
    study.write("b.csv", f"{HEADER}\nB,1950-01-01,F,2010-01-01,,in_force")
    study.write("d.csv", "source,policy_id,other_source,other_policy_id,decision\na_{end:%Y}.csv,C,b.csv,B,must_link")
    study.configure(f"""
        {YEARLY}{ROLLING}
        [[extracts]]
        path = "a_{{end:%Y}}.csv"
        as_at = "{{year_end}}"
        [[extracts]]
        path = "b.csv"
        [deduplication]
        decisions = {{ path = "d.csv" }}
        [[models]]
        name = "flat"
        laws = ["exponential"]
        formula = "1"
    """)
    with pytest.raises(InputError, match=r"a_2021\.csv: cannot read"):
        run_past_dates(study.file, date(2020, 1, 5), None, force=False)
    assert version_numbers(study.store) == [1, 2]
    first, second = (open_version(study.store, number) for number in (1, 2))
    assert first.table("exposure")["year"].unique().sort().to_list() == [2018, 2019]
    assert second.table("exposure")["year"].unique().sort().to_list() == [2019, 2020]
    assert [side.table("exposure")["deaths"].sum() for side in (first, second)] == [1, 2]
    assert first.manifest.inputs[0].path == "a_2019.csv"
    assert first.manifest.settings["extracts"][0]["as_at"] == "2019-12-31"
    before, after = (
        set(side.table("policy_lives")["source", "policy_id", "life_id"].rows()) for side in (first, second)
    )
    assert before < after
    assert len({life for *_, life in before}) == 4

    # Today's file does not exist, and is not needed.
    restored = restore_model(study.file, 1, None).by_cause[0].fits["exponential"]
    assert restored.value == pytest.approx(first.table("model_fits")["log_likelihood"].item())

    capsys.readouterr()
    run_and_summarise([study.file], day=date(2021, 7, 1))
    assert "No new version was needed: version 2" in capsys.readouterr().out
    run_and_summarise([study.file], day=date(2021, 7, 1), force=True)
    assert version_numbers(study.store) == [1, 2, 3]
