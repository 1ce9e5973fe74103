"""Worked cases. Unless a case says otherwise, every life is born on 1 January 1950, and so is 65 as 2015 opens."""

import polars as pl
import pytest
from pytest import approx

from pipeline.changes import bridge
from pipeline.changes.comparison import compare_versions
from pipeline.core.errors import InputError, InternalCheckError
from pipeline.store.manifest import file_hash
from tests.support.studies import Study

HEADER = "policy_id,client_id,birth_date,sex,entry_date,exit_date,status,amount"
LAPSES = 'statuses = { lapse = ["lapse"] }'
ROLLED = "start = 2016-01-01\nend = 2020-12-31"


def row(policy, exit="", status="in_force", *, client=None, entry="2010-01-01", born="1950-01-01", amount=10):
    return f"{policy},{client or policy},{born},F,{entry},{exit},{status},{amount}"


def run(study, /, *rows, **settings):
    return study.run("\n".join(rows), header=HEADER, extract=settings.pop("extract", LAPSES), **settings)


def compare(a, b):
    return compare_versions(a, b, ["bridge", "lives"])


def lines(comparison, figures=("deaths", "central_exposure")):
    rows = comparison.parts["bridge"].select("line", *figures).rows()
    return {line: approx(tuple(values), abs=1e-9) for line, *values in rows if any(values)}


def notes(comparison):
    return " ".join(comparison.notes)


@pytest.fixture(scope="module")
def rolled(tmp_path_factory):
    study = Study(tmp_path_factory.mktemp("rolled"))
    same = [row("steady"), row("early", "2015-12-31", "death")]
    a = run(
        study,
        *same,
        row("late"),
        row("mistaken", "2017-12-31", "death"),
        row("moved", "2019-12-31", "death"),
        row("lapsed"),
        row("raised"),
        row("gone"),
        row("twin1"),
        row("twin2", amount=5),
        row("next"),
    )
    b = run(
        study,
        *same,
        row("late", "2018-12-31", "death"),
        row("mistaken"),
        row("moved", "2020-12-31", "death"),
        row("lapsed", "2018-01-01", "lapse"),
        row("raised", amount=12),
        row("twin1", "2018-12-31", "death"),
        row("twin2", client="twin1", amount=5),
        row("next", "2020-01-01", "death"),
        row("added", entry="2019-01-01"),
        study=ROLLED,
    )
    return a, b


def test_a_year_rolls_with_one_change_of_each_kind(rolled):
    # A: nine lives for 5 years, `early` for 1 and `mistaken` for 3. The shared years are 2016 to 2019.
    # 2020: steady, mistaken, moved, raised and added for the year, and `next` for one day of 366.
    found = compare(*rolled)
    assert lines(found) == {
        "version_a": (3, 49),
        "dropped_period": (-1, -11),
        "lives_gone": (0, -4),
        "merged_lives": (0, -4),  # The twins were counted twice for four years.
        "late_reported_deaths": (2, -2),  # `late` and the merged twins each lose 2019.
        "withdrawn_deaths": (-1, 2),
        "redated_deaths": (-1, 0),  # It comes back in the new period.
        "corrected_cover": (0, -2),
        "lives_added": (0, 1),
        "new_period": (2, 5 + 1 / 366),
        "version_b": (4, 34 + 1 / 366),
    }
    by_amount = lines(found, ("deaths_amount", "central_exposure_amount"))
    assert "merged_lives" not in by_amount
    assert by_amount["late_reported_deaths"] == (10 + 15, -10 - 15)
    assert by_amount["corrected_amounts"] == (0, 2 * 4)
    assert found.parts["lives"].rows() == [
        ("version_a", 11, 11),
        ("lives_gone", -1, -1),
        ("merged_lives", -1, 0),
        ("lives_added", 1, 1),
        ("version_b", 10, 11),
    ]


def test_a_version_does_not_differ_from_itself(rolled):
    found = compare(rolled[0], rolled[0])
    assert lines(found) == {"version_a": (3, 49), "version_b": (3, 49)}


def test_a_line_that_is_wrong_stops_the_bridge(rolled, monkeypatch):
    honest = bridge.changes_by_cause
    monkeypatch.setattr(
        bridge, "changes_by_cause", lambda *a, **k: honest(*a, **k).filter(pl.col("line") != "corrected_cover")
    )
    with pytest.raises(InternalCheckError, match="central_exposure"):
        compare(*rolled)


def test_versions_without_entry_days_still_compare(study):
    a = run(study, row("steady"), row("late"))
    path = a.folder / "spells.parquet"
    older = a.table("spells").drop("entry_day")
    path.unlink()
    older.write_parquet(path)
    with pytest.raises(InputError, match="has changed since it was written"):
        compare(a, a)
    a.manifest.tables["spells"].sha256 = file_hash(path)

    rows = row("steady"), row("late", "2018-12-31", "death")
    longer = run(study, *rows, study="start = 2015-01-01\nend = 2020-12-31")
    # Nothing of A has to be cut, so the bridge is whole.
    found = compare(a, longer)
    assert lines(found) == {
        "version_a": (0, 10),
        "late_reported_deaths": (1, -1),
        "new_period": (0, 1),
        "version_b": (1, 10),
    }
    later = run(study, *rows, study=ROLLED)
    found = compare(a, later)
    assert lines(found) == {
        "version_a": (0, 10),
        "dropped_period": (0, -2),
        "not_separable": (1, -1),
        "new_period": (0, 1),
        "version_b": (1, 8),
    }
    assert "Only whole calendar years" in notes(found)


def test_versions_that_are_not_neighbours_ignore_those_between(study):
    # Between them, `away` loses its life id, and the other two merge and part again.
    a = run(study, row("one"), row("two"), row("away"))
    run(study, row("one"), row("two", client="one"))
    c = run(study, row("one"), row("two"), row("away", "2018-12-31", "death"))
    found = compare(a, c)
    assert lines(found) == {"version_a": (0, 15), "late_reported_deaths": (1, -1), "version_b": (1, 14)}


def test_lives_that_swap_policies_are_merged_and_then_split(study):
    a = run(study, row("p", client="x"), row("q", client="x"), row("r", "2016-12-31", "death", client="y"))
    b = run(study, row("p", client="x"), row("q", client="y"), row("r", "2016-12-31", "death", client="y"))
    # As one life, each version would have 2 years and the death, in place of 7 years.
    found = compare(a, b)
    assert lines(found) == {"version_a": (1, 7), "merged_lives": (0, -5), "split_lives": (0, 5), "version_b": (1, 7)}


def test_lapses_are_by_policy_and_another_decrement_is_not_explained(study):
    by_lapse = 'start = 2015-01-01\nend = 2019-12-31\ndecrement = "lapse"'
    kept = row("first", "2015-12-31", "lapse", client="x"), row("third", client="x"), row("own")
    a = run(study, *kept, row("second", client="x", amount=7), row("apart"), study=by_lapse)
    rows = (
        *kept,
        row("second", "2017-12-31", "lapse", client="x", amount=7),
        row("apart", client="x"),  # A merge changes nothing by policy.
        row("found", "2016-12-31", "lapse", client="own"),  # Not a late lapse: A never had the policy.
    )
    b = run(study, *rows, study=by_lapse)
    found = compare(a, b)
    assert lines(found) == {
        "version_a": (1, 21),
        "late_reported_deaths": (1, -2),
        "changed_policies": (1, 2),
        "version_b": (3, 21),
    }
    assert lines(found, ["deaths_amount", "central_exposure_amount"])["late_reported_deaths"] == (7, -14)
    by_death = run(study, *rows)
    found = compare(b, by_death)
    assert lines(found) == {"version_a": (3, 21), "not_separable": (-3, -11), "version_b": (0, 10)}
    assert "A studies lapse and B studies death" in notes(found)


def test_without_dates_there_are_ages_and_no_periods(study):
    header = "policy_id,entry_age,exit_age,status"
    a = study.run("1,60,70,in_force\n2,61.5,75,death\n3,60,72,in_force", header=header, study="")
    b = study.run("1,60,68.25,death\n2,61.5,75,death\n3,60,73,in_force", header=header, study="min_age = 62")
    found = compare(a, b)
    assert lines(found) == {
        "version_a": (1, 35.5),
        "dropped_ages": (0, -4.5),
        "late_reported_deaths": (1, -1.75),
        "corrected_cover": (0, 1),
        "version_b": (2, 30.25),
    }


def test_without_policy_ids_only_the_periods_are_told_apart(study):
    header, alive = "birth_date,entry_date,exit_date,status", "1950-01-01,2010-01-01,,in_force"
    a = study.run(f"{alive}\n{alive}", header=header)
    unchanged = study.run(f"{alive}\n{alive}", header=header, study=ROLLED)
    found = compare(a, unchanged)
    assert set(lines(found)) == {"version_a", "dropped_period", "new_period", "version_b"}
    assert not notes(found)
    # Version B has ids, but A has none to find them by: its lives are not called added.
    b = run(study, row("steady"), row("late", "2018-12-31", "death"), study=ROLLED)
    found = compare(a, b)
    assert lines(found) == {
        "version_a": (0, 10),
        "dropped_period": (0, -2),
        "untraced_lives": (1, -1),
        "new_period": (0, 1),
        "version_b": (1, 8),
    }
    assert "cannot be followed" in notes(found)
    assert "Only one version has amounts" in notes(found)


def test_a_cap_and_an_extracts_own_limit(study):
    a = run(study, row("large", amount=100), extract="as_at = 2018-12-31")
    b = run(study, row("large", amount=100), study="start = 2015-01-01\nend = 2019-12-31\namount_cap = 30")
    found = compare(a, b)
    assert lines(found, ["central_exposure_amount"]) == {
        "version_a": (400,),
        "corrected_cover": (30,),
        "corrected_amounts": (-280,),
        "version_b": (150,),
    }
    assert "as_at" in notes(found)


def test_periods_with_no_day_in_common(study):
    a = run(study, row("steady"))
    b = run(study, row("steady", "2021-12-31", "death"), study="start = 2020-01-01\nend = 2022-12-31")
    found = compare(a, b)
    assert lines(found) == {"version_a": (0, 5), "dropped_period": (0, -5), "new_period": (1, 2), "version_b": (1, 2)}


def test_a_merge_alone_corrects_no_amount_and_lost_dates_report_no_death(study):
    rows = [row(n, "2021-01-01", "death", client=f"C{n // 2}", amount=(200_000 + 3719 * n) / 100) for n in range(200)]
    a = run(study, *rows, more='[deduplication]\nmethod = "none"')
    b = run(study, *rows)
    assert compare(a, b).parts["bridge"].filter(pl.col("lives_affected") > 0)["line"].to_list() == ["merged_lives"]
    found = compare(
        a, study.run("0,60,71,death\n1,60,71,death", header="policy_id,entry_age,exit_age,status", study="")
    )
    assert lines(found) == {
        "version_a": (0, 1000),
        "not_separable": (2, 22 - 1000),
        "version_b": (2, 22),
    }
    assert "Only one version has dates" in notes(found)


def test_restatements_by_a_later_extract_are_a_cause(study):
    def version(years):
        extracts = "".join(
            f'[[extracts]]\npath = "{year}.csv"\nsystem = "one"\nas_at = {year}-12-31\n{LAPSES}\n' for year in years
        )
        return study.run_settings(f"[study]\nstart = 2015-01-01\nend = {years[-1]}-12-31\n{extracts}")

    study.write("2015.csv", "\n".join([HEADER, row("denied", "2015-12-31", "death"), row("late"), row("steady")]))
    later = [row("denied", "2015-01-01", "lapse"), row("late", "2015-12-31", "death"), row("steady", amount=20)]
    for year in (2016, 2017):
        study.write(f"{year}.csv", "\n".join([HEADER, *later]))
    first, second, third = version([2015]), version([2015, 2016]), version([2015, 2016, 2017])
    assert lines(compare(first, second)) == {
        "version_a": (1, 3),
        "restatements": (-1, -1),
        "late_reported_deaths": (1, 0),
        "new_period": (0, 1),
        "version_b": (1, 3),
    }
    assert lines(compare(second, third)).keys() == {"version_a", "new_period", "version_b"}
