"""GLMs in whole studies of policies, against the truth that their deaths were drawn from."""

import numpy as np
import polars as pl
import pytest
from polars import col
from polars.testing import assert_frame_equal

from flows.steps import all_steps
from pipeline.core.errors import InputError
from pipeline.glms.forces import fitted_glm, log_forces
from pipeline.settings.loading import load_configuration
from pipeline.store.work import work_folder
from tests.support import glm_books as truth
from tests.support.glm_books import book, glm, run_book
from tests.support.studies import Study, lifestudy, warned

FULL = glm(
    "sex + region + amount_band + duration + season",
    "amount_bands = [10000]\nbands = { duration = [2, 3] }",
    "full",
)
OTHERS = (
    glm("sex", name="plain")
    + glm("sex + region + age + year", 'weighting = "amounts"\nsplines = { age = 3 }\nheld_out_share = 0.25', "money")
    + glm("sex * region", "held_out_years = 2019", "early")
)
GROUPINGS = (
    '[actual_expected]\ngroupings = [["amount_band"], ["sex", "amount_band"], ["size"]]\namount_bands = [5000, 1e4]\n'
)
SIZE = (
    """factors = ["region", "size"]\n[study.derived]\nsize = "CASE WHEN amount < 5000 THEN 'small' ELSE 'large' END" """
)


@pytest.fixture(scope="module")
def policies():
    return book(20_000, seed=1)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory, policies):
    study = Study(tmp_path_factory.mktemp("glms"))
    plain = run_book(study, policies, "", lines=SIZE)
    return study, plain, run_book(study, policies, FULL + OTHERS + GROUPINGS, lines=SIZE)


def test_relativities_a_select_effect_and_a_winter_peak_are_recovered(fitted):
    rows = fitted[2].table("glm_parameters").filter(model="full")
    wave = truth.HEIGHT * np.exp(2j * np.pi * truth.PEAK)
    logarithms = np.log([1, truth.MALE, truth.SOUTH, truth.LARGE, *truth.SELECT])
    assert rows["term"].to_list() == [
        *("Intercept", "sex.M", "region.south", "amount_band.10000 and over", "duration.1", "duration.2"),
        *("season.cos", "season.sin"),
    ]
    assert (np.abs(rows["estimate"] - np.array([*logarithms, wave.real, wave.imag])) < 3 * rows["std_error"]).all()
    assert rows["std_error"].max() < 0.1
    season = fitted[2].table("glm_seasons").row(0, named=True)
    assert season["height"] == pytest.approx(truth.HEIGHT, abs=0.07) and season["peak_day"].endswith("January")
    assert season["peak_lower"] < season["peak"] < season["peak_upper"] < season["peak_lower"] + 0.1


def test_every_other_result_is_unchanged(fitted):
    study, plain, version = fitted
    for name in plain.manifest.tables.keys() - {"actual_expected_summary"}:
        assert_frame_equal(plain.table(name), version.table(name))
    assert study.ran == ["hash_inputs", "compare_with_expected", "fit_glms", "write_version"]


def test_one_factor_gives_the_ratios_of_actual_over_expected(fitted):
    ratios = fitted[1].table("actual_expected_summary").filter(grouping="sex").sort("sex")
    rows = fitted[2].table("glm_parameters").filter(model="plain")
    (women, men), deaths = ratios["ratio"], ratios["deaths"].to_numpy()
    assert rows["estimate"].to_list() == pytest.approx(np.log([women, men / women]), abs=1e-9)
    assert rows["std_error"].to_list() == pytest.approx(np.sqrt(np.cumsum(1 / deaths)), rel=1e-8)


def test_no_death_is_lost_and_each_level_fitted_has_a_ratio_of_one(fitted, policies):
    compared, dead = fitted[2].table("glm_actual_expected"), policies.filter(status="death")
    totals = compared.group_by("model", "dimension").agg(col("deaths").sum())
    assert set(totals.filter(col("model") != "early")["deaths"]) == {dead.height}
    by_month = compared.filter(model="full", dimension="season")
    assert by_month["deaths"].to_list() == np.bincount(dead["exit_date"].dt.month())[1:].tolist()
    by_band = compared.filter(model="full", dimension="amount_band")["level", "deaths"].rows()
    small = (dead["amount"] < 10_000).sum()
    assert by_band == [("under 10000", small), ("10000 and over", dead.height - small)]
    in_formula = compared.filter(col("dimension").is_in(["all", "sex"]), sample="fitted")
    assert in_formula["ratio"].to_numpy() == pytest.approx(1, abs=1e-8)


def test_what_is_held_out_is_not_fitted(fitted, policies):
    totals = fitted[2].table("glm_actual_expected").filter(dimension="all", sample="held_out")
    dead = policies.filter(status="death")
    held = dict(totals["model", "deaths"].rows())
    assert held["early"] == (dead["exit_date"].dt.year() == 2019).sum()
    assert held["money"] / dead.height == pytest.approx(0.25, abs=0.02)
    assert fitted[2].table("glm_fits").filter(model="early")["deaths"][0] == dead.height - held["early"]


def test_actual_over_expected_by_amount_band_is_that_by_the_same_derived_factor(fitted):
    summary = fitted[2].table("actual_expected_summary")
    bands, sizes = summary.filter(grouping="amount_band"), summary.filter(grouping="size")
    assert bands["amount_band"].to_list() == ["under 5000", "5000 to under 10000", "10000 and over"]
    figures = ["deaths", "expected_deaths", "ratio_amount", "lower_amount"]
    assert bands.select(figures).row(0) == pytest.approx(sizes.filter(size="small").select(figures).row(0))
    assert bands["expected_deaths"].sum() == pytest.approx(summary.filter(grouping="all")["expected_deaths"][0])
    assert summary.filter(grouping="sex, amount_band").height == 6


def test_they_are_printed_reported_compared_and_published(fitted):
    study, _, version = fitted
    page = (version.folder / "report.html").read_text("utf-8")
    assert all(words in page for words in ("Relativities: full", "Analysis of deviance: money", "A/E by amount band"))
    printed = lifestudy("run", study.file, "--direct").stdout
    assert "GLM full" in printed and "Held out" in printed and "January" in printed
    assert "glm_parameters" in lifestudy("diff", study.file, 1, 2).stdout
    assert lifestudy("publish", study.file, "--to", f"sqlite:///{study.folder}/out.db").returncode == 0


def test_partitions_change_nothing(study, policies):
    more = glm("amount_band + duration", "held_out_share = 0.3")
    one, several = (run_book(study, policies[:3000], more, top=f"partitions = {n}") for n in (1, 3))
    for name in ("glm_parameters", "glm_actual_expected"):
        assert_frame_equal(one.table(name), several.table(name), rel_tol=1e-8)
    assert one.table("glm_relativities").filter(term="amount_band").height == 4


def test_holding_every_policy_twice_adds_no_information(study, policies):
    once = policies[:2000].with_columns(client_id=col("policy_id") + 5_070_000)
    twice = pl.concat([once, once.with_columns(col("policy_id") + 10**6)])
    lives, by_policy = (run_book(study, twice, glm("sex"), lines=f'unit = "{unit}"') for unit in ("life", "policy"))
    assert by_policy.table("glm_fits")["deaths"][0] == 2 * lives.table("glm_fits")["deaths"][0]
    assert_frame_equal(lives.table("glm_parameters"), by_policy.table("glm_parameters"))
    assert_frame_equal(*(version.table("glm_deviance").drop("deviance") for version in (lives, by_policy)))


def test_a_shock_lapse_is_fitted_on_whole_policy_years(study):
    # Of 100 policies, 10 lapse in their first year, and 72 of the 90 at the end of their second. Another 50 are
    # observed for only half of their first year, and would dilute its rate.
    exits = ["2016-09-01"] * 10 + ["2018-02-27"] * 72 + [None] * 68
    policies = pl.DataFrame({"exit_date": exits, "entry_date": ["2016-03-01"] * 100 + ["2019-07-01"] * 50})
    policies = policies.with_row_index("policy_id").with_columns(
        birth_date=pl.lit("1960-07-15"),
        sex=pl.lit("F"),
        region=pl.lit("north"),
        status=pl.when(col("exit_date").is_null()).then(pl.lit("in_force")).otherwise(pl.lit("L")),
    )
    more = glm("duration", 'categorical = ["duration"]')
    lapses = 'statuses = { lapse = ["L"] }'
    version = run_book(study, policies, more, lines='decrement = "lapse"', extract=lapses, q=lambda age: 0.05)
    rows = version.table("glm_relativities")
    forces = -np.log(0.95) * rows["relativity"][0] * rows["relativity"][1:3].to_numpy()
    assert -np.expm1(-forces) == pytest.approx([0.1, 0.8])
    assert rows["relativity"][3] is None and warned(version, "no deaths for duration 3")
    assert warned(version, "wholly in the observed period. That leaves out 0 of 82 exits")
    assert version.table("glm_fits")["family"][0] == "binomial" and "whole_policy_years" not in version.manifest.tables


def test_lapses_with_no_whole_policy_year_fail_with_a_reason(study, policies):
    recent = policies.filter(col("entry_date").dt.year() == 2018)[:200].with_columns(
        entry_date=pl.date(2019, 3, 1), exit_date=pl.when(status="death").then(pl.date(2019, 6, 1))
    )
    recent = recent.with_columns(col("status").replace("death", "L"))
    more, lapses = glm("duration + amount_band"), 'statuses = { lapse = ["L"] }'
    version = run_book(study, recent, more, lines='decrement = "lapse"', extract=lapses)
    assert version.table("glm_fits")["status"][0] == "failed" and warned(version, "100% of the exposure")


def test_ratings_claims_and_late_reports_reach_the_finer_cells(study, policies):
    delay = pl.duration(days=col("policy_id") % 200)
    rows = policies[:3000].with_columns(
        reported_date=col("exit_date") + delay, rated=1 + col("policy_id") % 2, paid=col("amount") * 0.9
    )
    is_known = col("reported_date") <= truth.END
    rows = rows.with_columns(
        pl.when(is_known).then(col("exit_date", "reported_date", "paid")),
        status=pl.when(is_known).then(pl.lit("death")).otherwise(pl.lit("in_force")),
    )
    more = glm("1", 'weighting = "amounts"\nheld_out_share = 1e-9') + glm("season", name="monthly")
    extract = f'as_at = {truth.END}\ncolumns = {{ rating = "rated", claim_amount = "paid" }}'
    version = run_book(study, rows, more, lines='late_reporting = true\nunit = "policy"', extract=extract)
    total = version.table("actual_expected_summary").filter(grouping="all").row(0, named=True)
    assert version.table("glm_relativities")["relativity"][0] == pytest.approx(total["ratio_amount"])
    monthly = version.table("glm_actual_expected").filter(model="monthly", dimension="season")
    relativities = version.table("glm_relativities").filter(model="monthly")["relativity"]
    assert (monthly["expected"] / relativities[1:] / relativities[0]).sum() == pytest.approx(total["expected_deaths"])


def test_factors_take_precedence_over_variables_of_the_same_name(study, policies):
    named = policies[:1000].with_columns(season="region", amount_band="sex")
    more = glm("season + amount_band") + '[actual_expected]\ngroupings = [["amount_band"]]'
    version = run_book(study, named, more, lines='factors = ["season", "amount_band"]')
    assert version.table("glm_parameters")["term"].to_list() == ["Intercept", "season.south", "amount_band.M"]
    assert version.table("actual_expected_summary")["amount_band"].to_list() == [None, "F", "M"]


def test_later_steps_can_have_the_force_in_any_cells(fitted):
    study, _, version = fitted
    configuration = load_configuration(study.file)
    cells = pl.DataFrame({"age": [70, 70, 100, 70], "duration": [1, 30, 3, 3], "region": ["north"] * 3 + ["west"]})
    cells = cells.with_columns(sex=pl.lit("M"), amount_band=pl.lit("under 10000"))
    with work_folder(configuration) as work:
        for step in all_steps(configuration.settings)[:-1]:
            step.run(work)
        plain, full = (log_forces(work, fitted_glm(work, name), cells) for name in ("plain", "full"))
        with pytest.raises(InputError, match="varies by year"):
            log_forces(work, fitted_glm(work, "money"), cells)
    men = fitted[1].table("actual_expected_summary").filter(grouping="sex", sex="M").row(0, named=True)
    basis = -np.log1p(-truth.table_q(cells["age"].to_numpy()))
    assert np.exp(plain.estimate) == pytest.approx(basis * men["ratio"])
    assert (plain.factor**2).sum(axis=1) == pytest.approx(1 / men["deaths"])
    beta = dict(version.table("glm_parameters").filter(model="full")["term", "estimate"].rows())
    over_the_year = np.i0(np.hypot(beta["season.cos"], beta["season.sin"]))
    ultimate = basis[1] * np.exp(beta["Intercept"] + beta["sex.M"]) * over_the_year
    assert np.exp(full.estimate[:2]) == pytest.approx([ultimate * np.exp(beta["duration.1"]), ultimate], rel=1e-3)
    assert np.isnan(full.estimate[3]) and full.extrapolated[:3].tolist() == [False, False, True]
