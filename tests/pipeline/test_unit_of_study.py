"""Deaths by policy: the policies of a life die together, and every interval and test allows for it."""

import numpy as np
import polars as pl
import pytest
from polars import col
from polars.testing import assert_frame_equal

from flows.study.stored_model import restore_model
from flows.study.summary import summarise
from pipeline import api
from pipeline.core.errors import InputError
from pipeline.estimates.competing import incidence
from pipeline.estimates.counts import Counts
from pipeline.estimates.kaplan_meier import RiskSet, kaplan_meier
from pipeline.publish.gates import other_meanings
from pipeline.publish.layout import read_contents
from pipeline.report.crude import hazard_by_age, sex_ratio
from pipeline.report.fitted import FittedHazards
from pipeline.report.ratios import ratio_blocks
from pipeline.report.results import Results
from pipeline.report.workbook import report_workbook
from tests.calibration.policies import assurance_on_death
from tests.support import holders
from tests.support.studies import HEADER, PERIOD, Study, warned

BY_POLICY = f'{PERIOD}\nunit = "policy"'
BASIS = '[[expected]]\nname = "law"\ntables = "q.csv"\n'
ANALYSES = f"""
{BASIS}
[crude_rates]
[decrements]
statuses = ["death"]
axis = "age"
by = ["sex"]
[[graduations]]
name = "smooth"
[[models]]
name = "m"
laws = ["gompertz", "exponential", "perks"]
formula = "Age + sex + year"
[reserves]
path = "reserves.csv"
"""


def run(folder, rows, settings, more):
    study = Study(folder)
    study.write("q.csv", holders.table_of_rates())
    study.write("reserves.csv", "age,expectancy\n70,12\n80,7\n90,3\n")
    rows.write_csv(folder / "policies.csv")
    return study.run_settings(
        f'{settings}\n[[extracts]]\npath = "policies.csv"\nstatuses = {{ lapse = ["L"] }}\n{more}'
    )


@pytest.fixture(scope="module")
def versions(tmp_path_factory):
    """A book in which every life holds three identical policies, by life; and by policy, in partitions."""
    rows = holders.policies(holders.lives(1500), 3, one_claim=True)
    return [
        run(tmp_path_factory.mktemp("unit"), rows, settings, ANALYSES)
        for settings in (f"[study]\n{PERIOD}", f"partitions = 3\n[study]\n{BY_POLICY}")
    ]


@pytest.mark.parametrize(
    ("name", "tripled"),
    [
        ("actual_expected_summary", "^(deaths|expected_deaths|expected_deaths_initial|central_exposure)$"),
        ("crude_rates", "deaths"),
        ("kaplan_meier", "^(at_risk|deaths)$"),
        ("graduation_fits", "^$"),
        ("graduated_rates", "^(deaths|central_exposure)$"),
        ("graduation_tests", "^$"),
        ("model_fits", "^(deaths|log_likelihood)$"),
        ("model_parameters", "^$"),
        ("model_covariance", "^$"),
        ("fitted_rates", "^$"),
        ("model_residuals", "^(deaths|expected_deaths)$"),
        ("model_tests", "^$"),
        ("reserve_experience", "^(central_exposure|closures|implied_closures)$"),
    ],
)
def test_three_identical_policies_tell_no_more_than_their_life(versions, name, tripled):
    by_life, by_policy = (version.table(name) for version in versions)
    assert by_life.height > 1
    assert_frame_equal(
        by_life.with_columns(col(tripled) * 3), by_policy.select(by_life.columns), rel_tol=1e-4, abs_tol=1e-5
    )


def test_the_incidence_of_death_alone_has_the_standard_error_of_survival_by_life(versions):
    for version in versions:
        np.testing.assert_allclose(
            version.table("incidence")["std_error"], versions[0].table("kaplan_meier")["std_error"], rtol=1e-7
        )


def test_a_risk_set_of_few_lives_is_thin_however_many_policies_they_hold(tmp_path):
    rows = holders.policies(holders.lives(8, ages=(90, 91)).drop("sex"), 3)
    assert warned(run(tmp_path, rows, f"[study]\n{BY_POLICY}", ""), "thin, below 10 lives, at every age")


def test_the_report_draws_the_same_intervals(versions):
    def bars(version):
        results = Results(version)
        fitted = FittedHazards(results)
        charts = [hazard_by_age(results, fitted), sex_ratio(results, fitted), *ratio_blocks(results)]
        series = [one for chart in charts for one in getattr(chart, "series", ()) if one.mark == "points"]
        return np.concatenate([np.asarray(bound) for one in series for bound in (one.lower, one.upper)])

    np.testing.assert_allclose(*map(bars, versions), rtol=1e-7)
    page = (versions[1].folder / "report.html").read_text(encoding="utf-8")
    assert "Mortality experience study" in page
    assert "A/E by policies" in page
    assert "Exits by death" not in page


def test_the_summary_and_the_gates_know_the_unit(versions):
    by_life, by_policy = versions
    lines = "\n".join(summarise(by_policy).lines)
    assert "Policies studied  4,500" in lines
    assert "A/E by policies" in lines
    older = by_life.manifest.model_copy(deep=True)
    del older.settings["study"]["unit"]
    assert list(other_meanings(by_life.manifest, older)) == []
    assert list(other_meanings(by_policy.manifest, older)) == ["Its study.unit is policy, and version 1's is life."]
    columns = read_contents(by_policy, "s")["exposure"].layout.columns
    assert [(c.kind, c.is_key) for c in columns if c.name == "deaths_life_policies"] == [("number", False)]


def test_simulations_let_a_lifes_policies_die_together(versions):
    by_life, by_policy = (
        api.FittedModel(restore_model(v.folder.parents[2] / "study.toml", None, None)) for v in versions
    )
    assert_frame_equal(by_life.bootstrap(simulations=20), by_policy.bootstrap(simulations=20), rel_tol=1e-5)
    for simulate in (api.FittedModel.run_off, api.FittedModel.misestimation):
        one, other = (simulate(fit, "gompertz", interest=0.04, simulations=50) for fit in (by_life, by_policy))
        assert one["standard_deviation"][0] == pytest.approx(other["standard_deviation"][0], rel=1e-3)


def test_stored_spells_give_the_same_standard_errors_in_a_notebook(versions):
    by_life, by_policy = (api.fit_laws(version.table("spells"), "Age + sex", "gompertz") for version in versions)
    assert_frame_equal(by_life.parameters, by_policy.parameters, rel_tol=1e-4)
    one, other = (fit.run_off(interest=0.04, simulations=20).row(0)[2:] for fit in (by_life, by_policy))
    assert one == pytest.approx(other, rel=1e-4)


def test_sums_of_squares_take_the_lifes_total_in_force(study):
    # A is alone in 2015. In 2016 the life has A and B, whose 500 is capped at 300, and dies on the last day.
    version = study.run(
        "A,1950-01-01,M,2015-01-01,2016-12-31,death,K,100\nB,1950-01-01,M,2016-01-01,,in_force,K,500",
        header=HEADER + ",client_id,amount",
        study=BY_POLICY + "\namount_cap = 300",
    )
    figures = [
        f"{name}{end}" for name in ("central_exposure", "deaths") for end in ("_life_policies", "_amount_squared")
    ]
    assert version.table("exposure")[figures].rows() == [(1, 100 * 100, 0, 0), (4, 400 * 400, 4, 400 * 400)]


def test_a_second_policy_has_its_own_class_and_policy_year(study):
    rows = "A,1960-01-01,M,1995-01-01,,in_force,K,SM,25000\nB,1960-01-01,M,2019-01-01,,in_force,K,NS,2000000"
    version = study.run(
        rows,
        header=HEADER + ",client_id,smoker,amount",
        study='start = 2019-01-01\nend = 2019-12-31\nage_basis = "insuring"\nfactors = ["smoker"]\nunit = "policy"',
        more='[[expected]]\nname = "vbt"\nby = ["smoker"]\ntables = { NS = "soa:3265", SM = "soa:3267" }',
    )
    cells = version.table("actual_expected").sort("smoker")
    assert cells["smoker", "issue_age", "duration"].rows() == [("NS", 59, 1), ("SM", 35, 25)]
    assert cells["expected_deaths_amount"].sum() == pytest.approx(2525, abs=1)


@pytest.mark.parametrize("name", ["central_exposure_life_policies", "deaths_life_policies", "life_policies"])
def test_a_factor_may_have_the_name_of_a_column_that_the_study_lacks(tmp_path, name):
    rows = holders.policies(holders.lives(60), 1).with_columns(col("amount").alias(name))
    more = f'{BASIS}[actual_expected]\ngroupings = [["{name}"]]\n[crude_rates]\nby = ["{name}"]'
    version = run(tmp_path, rows, f'[study]\n{PERIOD}\nfactors = ["{name}"]', more)
    for table in ("spells", "exposure", "actual_expected", "crude_rates"):
        assert set(version.table(table)[name]) == {"1000", "2000", "9000"}
    columns = read_contents(version, "s")["exposure"].layout.columns
    assert [(c.kind, c.is_key) for c in columns if c.name == name] == [("text", True)]
    assert report_workbook(version, None)
    with pytest.raises(InputError, match=f"'{name}' names a result column where unit"):
        run(tmp_path, rows, f'[study]\n{BY_POLICY}\nfactors = ["{name}"]', more)


def test_a_model_of_deaths_and_lapses_respects_lives(tmp_path):
    people = holders.lives(3000)
    rows = holders.policies(people, 3, one_claim=True)
    # Policies lapse independently, at a force of 0.05, while their life is alive. A death ends those left.
    lapse = col("entry_date") + pl.duration(
        days=pl.Series(np.random.default_rng(2).exponential(7305, rows.height)).cast(int)
    )
    lapses = (lapse < col("exit_date").max().over("client_id").fill_null(pl.date(2020, 1, 1))) & ~col(
        "policy_id"
    ).str.ends_with("-0")
    rows = rows.with_columns(
        exit_date=pl.when(lapses).then(lapse).otherwise("exit_date"),
        status=pl.when(lapses).then(pl.lit("L")).otherwise("status"),
    )
    model = '[[models]]\nname = "{}"\nlaws = ["gompertz"]\nformula = "Age"\ndecrements = {}\n'
    models = model.format("lives", []) + model.format("both", ["death", "lapse"]) + model.format("lapse", ["lapse"])
    version = run(tmp_path, rows, f"[study]\n{PERIOD}", models)
    at_80 = version.table("fitted_rates").filter(age=80)
    hazards = dict(at_80["model", "hazard"].rows())
    widths = dict(at_80.select("model", (col("hazard_upper") / col("hazard_lower")).log()).rows())
    assert hazards["both: death"] == pytest.approx(holders.hazard(80), rel=0.07)
    # Lives that keep unequal numbers of policies weigh unequally, which costs a little precision.
    assert 1 < widths["both: death"] / widths["lives"] < 1.05
    assert version.table("model_tests").filter(model="both: death", test="chi_square")["p_value"].item() > 0.01
    ratios = dict(version.table("model_fits")["model", "variance_ratio"].rows())
    assert ratios["both: lapse"] == 1
    assert 2.7 < ratios["both: death"] < 3

    fitted = api.FittedModel(restore_model(tmp_path / "study.toml", None, "both"))
    liability = fitted.run_off(interest=0.04, simulations=100).row(0, named=True)
    assert abs(liability["mean"] - liability["best_estimate"]) < 3 * liability["standard_deviation"] / 10


def test_an_assurance_on_three_policies_that_may_lapse_pays_on_death_alone(tmp_path):
    rows = holders.policies(holders.lives(8000, ages=(68, 92)), 3)
    days = pl.Series(np.random.default_rng(2).exponential(365.25 / 0.05, rows.height)).cast(int)
    lapse = col("entry_date") + pl.duration(days=days + 1)
    lapses = lapse <= col("exit_date").fill_null(pl.date(2019, 12, 31))
    rows = rows.with_columns(
        exit_date=pl.when(lapses).then(lapse).otherwise("exit_date"),
        status=pl.when(lapses).then(pl.lit("L")).otherwise("status"),
    )
    more = '[[models]]\nname = "m"\nlaws = ["gompertz"]\nformula = "Age"\ndecrements = ["death", "lapse"]\n'
    more += '[[life_tables]]\nname = "t"\nmodel = "m"\ninterest = 0.04'
    values = run(tmp_path, rows, f"[study]\n{PERIOD}", more).table("life_values")
    found = values.filter(age=70, timing="continuous").row(0, named=True)
    assert assurance_on_death("continuous") == pytest.approx(0.438, abs=5e-4)
    assert found["assurance_lower"] < 0.438 < found["assurance_upper"] < found["assurance_lower"] + 0.03
    # Paid on lapse too, it would be this.
    assert 1 - np.log(1.04) * found["annuity_value"] == pytest.approx(0.75, abs=0.01)


def mixed_book(random, size):
    """Each life's entry and exit ages, whether it died, and its policies: men hold 1, 2 or 8, and women 1."""
    entry, is_male = random.uniform(70, 90, size), np.arange(size) % 2 == 1
    years = holders.lifetimes(random, entry)
    held = np.where(is_male, random.choice([1, 2, 8], size), 1)
    columns = {"entry_age": entry, "exit_age": entry + np.minimum(years, 5), "died": years < 5, "life_policies": held}
    people = pl.DataFrame(columns).with_columns(sex=np.where(is_male, "M", "F"), life_id=np.arange(size))
    return people[np.repeat(np.arange(size), held)]


def risk_set_of(spells, exit, ended):
    entry, held = spells["entry_age"].to_numpy(), spells["life_policies"].to_numpy()
    weighted = (Counts.weighted(ages, held) for ages in (entry, exit))
    return RiskSet(Counts.of(entry), Counts.of(exit), Counts.of(exit[ended]), *weighted).after(75)


def test_curves_have_the_spread_that_their_standard_errors_state():
    random, found = np.random.default_rng(3), []
    for _ in range(400):
        spells = mixed_book(random, 600)
        entry, exit, died = (spells[name].to_numpy() for name in ("entry_age", "exit_age", "died"))
        survival = kaplan_meier(risk_set_of(spells, exit, died)).filter(col("age") <= 82)[-1]
        lapse = entry + random.exponential(10, entry.size)
        lapsed, exit = lapse < exit, np.minimum(lapse, exit)
        # A lapse lowers the number in force on the life's other policies, so their spells are cut there.
        pairs = spells.select("life_id", "entry_age", exit=exit)
        pairs = pairs.join(pairs, "life_id").select("entry_age", exit=pl.min_horizontal("exit", "exit_right"))
        causes = {"death": Counts.of(exit[died & ~lapsed]), "lapse": Counts.of(exit[lapsed])}
        counts = (entry, exit, exit[died | lapsed], *(column.to_numpy() for column in pairs))
        curves = incidence(RiskSet(*map(Counts.of, counts)).after(75), causes).filter(col("time") <= 82)
        ends = curves.group_by("decrement", maintain_order=True).last()["incidence", "std_error"].rows()
        found.append([survival["survival", "std_error"].row(0), *ends])
    estimates, errors = np.array(found).T
    # From 400 books, a standard deviation is known to 3.5%.
    np.testing.assert_allclose(errors.mean(axis=1), estimates.std(axis=1), rtol=0.1)


def test_each_level_of_a_fit_is_as_uncertain_as_its_own_lives_make_it():
    # Men hold 8 policies and women 1. One ratio for all would make the women's intervals nearly three times too wide.
    people = mixed_book(np.random.default_rng(4), 1200).unique("life_id", maintain_order=True).drop("life_policies")
    held = people.with_columns(life_policies=pl.when(sex="M").then(8).otherwise(1))
    held = held[np.repeat(np.arange(held.height), held["life_policies"])]
    by_life, by_policy = (api.fit_laws(spells, "Age * sex", "gompertz") for spells in (people, held))
    assert_frame_equal(by_life.rates, by_policy.rates, rel_tol=1e-4)


def test_intervals_cover_the_truth_with_a_mixed_number_of_policies(tmp_path):
    people = holders.lives(20_000).with_columns(book=pl.int_range(pl.len()) % 100)
    rows = holders.policies(people, pl.Series(np.random.default_rng(5).choice([1, 1, 1, 2, 6], people.height)))
    more = f'{BASIS}[actual_expected]\ngroupings = [["book"]]\n[crude_rates]\nby = ["sex"]\n'
    more += '[[models]]\nname = "m"\nlaws = ["gompertz"]\nformula = "Age + book"'
    version = run(tmp_path, rows, f'[study]\n{BY_POLICY}\nfactors = ["book"]', more)
    books = version.table("actual_expected_summary").filter(grouping="book")
    # Of 100 books, 95 ± 2 should be covered. Taking policies as independent would cover about 68.
    for suffix in ("", "_amount"):
        assert 0.9 <= ((books["lower" + suffix] < 1) & (books["upper" + suffix] > 1)).mean() < 0.995
    fitted, truth = version.table("fitted_rates").filter(age=82), holders.hazard(82)
    assert 0.9 <= ((fitted["hazard_lower"] < truth) & (fitted["hazard_upper"] > truth)).mean() < 0.995
    rates = version.table("crude_rates").filter(col("age").is_between(72, 92))
    truth = -np.expm1(-holders.integrated(rates["age"], rates["age"] + 1))
    assert ((rates["qx"] - truth) / rates["variance"].sqrt()).std() == pytest.approx(1, abs=0.25)
