"""What holds a version back, and the record of who let it through."""

import getpass
from datetime import UTC, date, datetime

import polars as pl
import pytest
from polars import col

from flows.prefect.secret_blocks import publish_with_secrets
from pipeline.core.errors import InputError, PublishError
from pipeline.publish.destination import find_destination
from pipeline.publish.gates import failed_fits
from pipeline.publish.layout import Content
from pipeline.publish.publication import Publication
from tests.support.pricing import scaled, with_factor

RATES = ("fitted_rates", "graduated_rates", "life_tables", "life_values", "gauntlet", "gauntlet_rates")


def held(store, *tables, **changes):
    """Why a run's version is held. Nothing of it may have reached the database."""
    before = store.shown()
    with pytest.raises(PublishError, match="awaits approval") as fault:
        store.run(*tables, **changes)
    assert type(fault.value) is PublishError
    assert store.shown() == before == [n for (n,) in store.database.sql("SELECT max(version) FROM fitted_rates")]
    return "\n".join(line.strip() for line in str(fault.value).splitlines()[1:-1])


def with_qx(qx, where=True):
    return lambda rows: rows.with_columns(qx=pl.when(where).then(qx).otherwise(0.01))


@pytest.fixture
def gated(sqlite_store):
    sqlite_store.configure("tolerance = 0.05")
    sqlite_store.run(RATES)
    return sqlite_store


def test_a_move_is_held_until_approved_and_all_is_logged(store, capsys):
    started = datetime.now(UTC).replace(microsecond=0)
    store.configure("tolerance = 0.05")
    store.run(fitted_rates=with_qx(0.01))
    store.run(fitted_rates=with_qx(0.0105))
    reason = held(store, fitted_rates=with_qx(0.0111, (col("age") == 75) & (col("sex") == "M")))
    assert reason == (
        "fitted_rates of basic: qx moved by more than 5% in 1 of 20 cells, "
        "most from 0.0105 to 0.0111 for sex = M, age = 75."
    )
    with pytest.raises(PublishError, match="--version 3 --approve"):
        store.publish(version=3)
    store.publish(version=3, approve="Late deaths; O'Brien's 100% sure")
    assert store.shown() == [3] and "Approved and published version 3" in capsys.readouterr().out

    log = store.log()
    assert log["action", "version", "previous_version", "detail"].rows() == [
        ("published", 1, None, None),
        ("published", 2, 1, None),
        ("held", 3, 2, reason),
        ("approved", 3, 2, f"Late deaths; O'Brien's 100% sure [{reason}]"),
        ("published", 3, 2, None),
    ]
    assert all(actor.startswith(f"{getpass.getuser()}@") for actor in log["actor"])
    assert all(started <= datetime.fromisoformat(moment) <= datetime.now(UTC) for moment in log["recorded_at"])
    assert set(log["database_user"]) == {"publisher" if store.database.url.startswith("postgres") else None}


@pytest.mark.parametrize("options", [{"approve": "fine"}, {"approve": " ", "version": 1}])
def test_an_approval_needs_a_version_and_a_reason(sqlite_store, options):
    with pytest.raises(InputError, match="names its version and its reason"):
        sqlite_store.publish(**options)


def test_every_kind_of_rate_is_watched(gated):
    for table, rate in (
        ("fitted_rates", "hazard"),
        ("graduated_rates", "qx"),
        ("life_tables", "qx"),
        ("life_tables", "complete_expectancy"),
        ("life_values", "annuity_value"),
        ("gauntlet", "hazard"),
        ("gauntlet_rates", "qx"),
    ):
        reason = held(gated, RATES, **{table: scaled(rate, 0.94)})
        assert reason.startswith(table) and f": {rate} moved" in reason and "\n" not in reason


def test_moves_from_zero_and_to_null_are_held(sqlite_store):
    sqlite_store.configure("tolerance = 100")
    sqlite_store.run(fitted_rates=scaled("qx", 0))
    sqlite_store.run(fitted_rates=scaled("qx", 0))
    assert "most from 0 to 1e-09" in held(sqlite_store, fitted_rates=with_qx(1e-9))
    blank = pl.lit(None, pl.Float64)
    assert "to null" in held(sqlite_store, fitted_rates=lambda rows: rows.with_columns(qx=0.0, hazard=blank))


def test_only_the_selected_law_is_compared_whichever_it_is(gated):
    gated.run(RATES, fitted_rates=lambda rows: rows.with_columns(qx=pl.when("selected").then("qx").otherwise(0.9)))
    gated.run(RATES, fitted_rates=lambda rows: rows.filter("selected").with_columns(law=pl.lit("makeham")))
    swapped = {"selected": ~col("selected"), "qx": pl.when("selected").then("qx").otherwise(0.9)}
    assert "to 0.9" in held(gated, RATES, fitted_rates=lambda rows: rows.with_columns(**swapped))


def test_cells_that_appear_or_vanish_are_held(gated):
    def without_79(rows):
        return rows.filter(col("age") < 79)

    assert held(gated, RATES, fitted_rates=without_79) == (
        "fitted_rates of basic: 2 rates vanished, the first for sex = F, age = 79."
    )
    assert "gauntlet: 3 rates vanished" in held(gated, [name for name in RATES if name != "gauntlet"])
    by_duration = held(gated, RATES, fitted_rates=lambda rows: rows.with_columns(axis=pl.lit("duration")))
    assert "20 rates vanished" in by_duration and "20 rates appeared" in by_duration
    gated.configure("tolerance = 0.05\nmax_changed_cells = 0.1")
    assert "40 rates appeared" in held(gated, RATES, fitted_rates=with_factor("old"))
    gated.run(RATES, fitted_rates=without_79)
    gated.configure("tolerance = 0.05\nmax_changed_cells = 1")
    assert "interest = 0.4," in held(gated, RATES, life_values=scaled("interest", 10))


def test_factors_are_matched_as_the_database_names_them(sqlite_store):
    def split(*names, factor=1.0):
        return lambda rows: scaled("qx", factor)(rows).with_columns(pl.lit("a").alias(name) for name in names)

    sqlite_store.configure("tolerance = 0.05")
    sqlite_store.run(fitted_rates=split("Zone", "version"))
    sqlite_store.run(fitted_rates=split("zone", "version"))
    assert "20 of 20 cells" in held(sqlite_store, fitted_rates=split("zone", "version", factor=2))
    assert "20 rates vanished" in held(sqlite_store, fitted_rates=split("version"))


def test_a_failed_selected_fit_is_held_even_at_first(sqlite_store, study):
    rows = "1,1940-01-01,F,2015-01-01,,in_force\n2,1941-01-01,M,2015-01-01,,in_force"
    models = '[[models]]\nname = "basic"\nlaws = ["gompertz"]\n'
    assert study.run(rows, more=models).table("model_fits")["status"].to_list() == ["failed"]
    with pytest.raises(PublishError, match="selected fit of model basic failed"):
        sqlite_store.publish()
    assert sqlite_store.database.sql("SELECT * FROM lifestudy_versions") == []
    sqlite_store.publish(version=1, approve="Only the exposure is wanted")
    assert sqlite_store.shown("exposure") == [1]


def test_a_failed_graduation_is_held(gated):
    failed = held(gated, RATES, graduation_fits=lambda rows: rows.with_columns(status=pl.lit("failed")))
    assert failed.startswith("Graduation smooth failed")


@pytest.mark.parametrize(
    ("fits", "failed"),
    [
        ([("m", "boundary", True, 5), ("m", "failed", False, 5)], 0),
        ([("m", "converged", False, 5), ("m", "failed", False, 5)], 1),
        ([("m: a", "converged", True, 5), ("m: b", "failed", False, 0)], 0),
        ([("m: a", "converged", True, 5), ("m: b", "failed", False, 1)], 1),
        ([("m: a", "failed", False, 0), ("m: b", "failed", False, 0)], 2),
    ],
)
def test_which_fits_count_as_failed(fits, failed):
    rows = pl.DataFrame(fits, ["model", "status", "selected", "deaths"], orient="row")
    assert len(list(failed_fits({"model_fits": Content(None, rows)}, {"models": [{"name": "m"}]}))) == failed


def test_a_rollback_needs_no_approval_and_no_run_undoes_it(gated):
    gated.publish(version=gated.add(RATES, fitted_rates=scaled("qx", 2)), approve="A mistake")
    gated.publish(version=1)
    for attempt in (lambda: publish_with_secrets(gated.configuration, 2), gated.publish, lambda: gated.run(RATES)):
        with pytest.raises(PublishError, match="rolled back to version 1 at"):
            attempt()
        assert gated.shown() == [1]
    gated.publish(version=3)
    gated.run(RATES)
    assert gated.shown() == [4]
    with pytest.raises(PublishError, match="already been replaced by version 4"):
        publish_with_secrets(gated.configuration, 3)


def test_an_older_period_or_another_flow_is_held_without_any_tolerance(sqlite_store):
    sqlite_store.run()
    assert held(sqlite_store, edit=lambda m: m["settings"]["study"].update(end="2018-12-31")) == (
        "Its period ends on 2018-12-31, before version 1's 2019-12-31."
    )
    assert "as at 2020-03-31" in held(
        sqlite_store, edit=lambda m: m["settings"]["extracts"][0].update(as_at="2020-03-31")
    )
    for key, value in (("decrement", "lapse"), ("age_basis", "next")):
        assert f"{key} is {value}," in held(sqlite_store, edit=lambda m: m["settings"]["study"].update({key: value}))  # noqa: B023
    assert "made by link" in held(sqlite_store, ["exposure"], edit=lambda m: m.update(flow="link"))
    sqlite_store.run(edit=lambda m: m["settings"]["study"].update(end="2020-12-31"), fitted_rates=scaled("qx", 2))
    assert sqlite_store.shown() == [7]


def test_a_backfill_with_no_period_is_known_by_its_run_date(sqlite_store):
    configuration = sqlite_store.configuration
    destination = find_destination(configuration, None, str)
    actions = [
        Publication(configuration, sqlite_store.add(), date(2024, month, 1)).publish(destination).action
        for month in (5, 6, 3)
    ]
    assert actions == ["published", "published", "held"]
    with pytest.raises(PublishError, match="run for 2024-03-01, before version 2's 2024-06-01"):
        sqlite_store.publish()
