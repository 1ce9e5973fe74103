import numpy as np
import polars as pl
import pytest
from polars import col
from scipy.integrate import quad
from scipy.special import logit

from pipeline import api
from pipeline.core.errors import DataCheckError, InputError
from pipeline.life_tables.closing import Closing
from pipeline.settings.estimates import LifeTable
from pipeline.settings.loading import load_configuration
from pipeline.simulation.book import Book, simulate_book
from tests.calibration.extrapolation import book, built, fitted, is_warned
from tests.support.studies import PERIOD, Study, warned

LAWS = ["gompertz", "perks", "lognormal", "exponential"]
SOURCES = f"""
[[models]]
name = "laws"
laws = {LAWS}
formula = "Age"
rate_ages = [55, 120]
[[graduations]]
name = "smooth"
by = []
[[expected]]
name = "standard"
tables = "standard.csv"
"""
BLEND = 'closing = "standard_table"\nclosing_table = "standard"'
TABLES = {
    "plain": 'model = "laws"\nlaw = "gompertz"',
    "blended": f'model = "laws"\nlaw = "gompertz"\n{BLEND}\nclosing_age = 74\nclosing_years = 3',
    "default": f'model = "laws"\n{BLEND}',
    "window": f'model = "laws"\n{BLEND}\nages = [80, 90]',
    "late": f'model = "laws"\n{BLEND}\nclosing_age = 105',
    "logistic": 'model = "laws"\nlaw = "gompertz"\nclosing = "logistic"\nclosing_age = 75',
    "graduated": 'graduation = "smooth"',
    "graduated and blended": f'graduation = "smooth"\n{BLEND}',
    "given": 'expected = "standard"',
}
STANDARD = {age: 0.01 * np.exp(0.1 * (age - 60)) for age in range(50, 111)}
YOUNG = book(np.random.default_rng(1), 6000, 55, 72)


def life_tables(tables):
    return "".join(f'[[life_tables]]\nname = "{name}"\ninterest = 0.04\n{lines}\n' for name, lines in tables.items())


def run(folder, spells, more, study=""):
    if "status" not in spells.columns:
        spells = spells.with_columns(status=pl.when("died").then(pl.lit("death")).otherwise(pl.lit("in_force")))
    place = Study(folder)
    place.write("standard.csv", "age,qx\n" + "".join(f"{age},{-np.expm1(-mu)}\n" for age, mu in STANDARD.items()))
    extract = 'statuses = { lapse = ["lapse"] }'
    return place.run(spells.write_csv().encode(), study=study, extract=extract, more=more)


@pytest.fixture(scope="module")
def young(tmp_path_factory):
    return run(tmp_path_factory.mktemp("young"), YOUNG, SOURCES + life_tables(TABLES))


def forces(version, name):
    return {age: -np.log1p(-q) for age, q in version.table("life_tables").filter(life_table=name)["age", "qx"].rows()}


def at_65(version, name):
    return version.table("life_values").filter(life_table=name, age=65, timing="annual").row(0, named=True)


def payments(q):
    """Each year's annuity payment and death benefit, discounted. The last rate holds for 3,000 years."""
    q = np.append(q, np.full(3000, q[-1]))
    alive = np.append(1, np.cumprod((1 - q) / 1.04)[:-1])
    return alive, alive * q / 1.04


def test_shares_are_those_of_the_payments_after_the_last_age_observed(young):
    for name in ("plain", "graduated"):
        table = young.table("life_tables").filter(col("age") >= 65, life_table=name)
        assert table.filter(~col("extrapolated"))["age"].to_list() == list(range(65, 77))
        annuity, assurance = payments(table["qx"].to_numpy())
        assert at_65(young, name)["annuity_extrapolated_share"] == pytest.approx(annuity[12:].sum() / annuity.sum())
        assert at_65(young, name)["assurance_extrapolated_share"] == pytest.approx(
            assurance[12:].sum() / assurance.sum()
        )
    table = young.table("life_tables").filter(life_table="plain")
    to_live = dict(table["age", "years_to_live"].rows())
    shares = dict(table["age", "complete_expectancy_extrapolated_share"].rows())
    assert (shares[65], shares[77]) == pytest.approx((to_live[77] / to_live[65], 1))


def test_the_range_is_over_the_laws_within_four_of_the_lowest_aic(young):
    close = young.table("model_fits").filter(col("aic") <= col("aic").min() + 4)["law"].to_list()
    assert close == LAWS[:3]
    rates = young.table("fitted_rates").filter(col("age") >= 65)
    values = [payments(rates.filter(law=law)["qx"].to_numpy())[0].sum() for law in close]
    row = at_65(young, "plain")
    assert (row["annuity_min_over_laws"], row["annuity_max_over_laws"]) == pytest.approx((min(values), max(values)))
    assert at_65(young, "graduated")["annuity_min_over_laws"] is None
    assert young.table("life_tables").filter(life_table="given")["extrapolated"].is_null().all()


def test_a_young_book_is_warned_until_it_takes_the_advice(young):
    found = {name: [w for w in young.manifest.warnings if w.startswith(f"Life table {name} rests")] for name in TABLES}
    assert {name for name, warnings in found.items() if warnings} == {"plain", "late", "logistic", "graduated"}
    assert "extrapolated" in found["plain"][0]
    assert 'set closing = "standard_table"' in found["plain"][0]
    assert "fit about as well" in found["plain"][0]
    assert "Remove closing_age" in found["late"][0]
    page = (young.folder / "report.html").read_text(encoding="utf-8")
    assert "Life table plain: extrapolation in the annuity-due of 1 a year at 4%" in page
    assert f"{at_65(young, 'plain')['annuity_max_over_laws']:.3f}" in page


def test_a_few_old_lives_do_not_silence_the_warning_and_ample_ones_do():
    rng = np.random.default_rng(2)
    table = built(fitted(pl.concat([YOUNG, book(rng, 10, 95, 100)]), "gompertz"))
    assert table.values[0].filter(age=65, timing="annual")["annuity_extrapolated_share"].item() < 0.01
    assert is_warned(table)
    assert "a curve of another shape" in table.warnings[-1]
    ample = fitted(book(rng, 6000, 60, 96), LAWS)
    assert not is_warned(built(ample))
    assert "in the closing of the table" in built(ample, ages=[60, 85]).warnings[-1]


def test_a_blend_fades_the_last_ratio_into_the_standard(young):
    plain, blended = forces(young, "plain"), forces(young, "blended")
    ratio = plain[73] / STANDARD[73]
    tail = {age: STANDARD[age] * ratio ** {74: 0.75, 75: 0.5, 76: 0.25}.get(age, 0) for age in range(74, 111)}
    assert blended == pytest.approx({age: plain[age] for age in range(55, 74)} | tail)
    rows = young.table("life_tables").filter("extrapolated", life_table="blended")
    assert rows["age", "closing", "closing_age"].row(0) == (74, "standard_table", 74)
    assert at_65(young, "blended")["annuity_value"] == pytest.approx(
        payments(-np.expm1(-np.array([blended[age] for age in range(65, 111)])))[0].sum()
    )


def test_the_default_closing_age_leaves_under_thirty_deaths_and_ages_only_choose_rows(young):
    deaths = young.table("exposure").group_by("age").agg(pl.sum("deaths"))
    first = min(age for age in range(55, 78) if deaths.filter(col("age") >= age)["deaths"].sum() < 30)
    tables = young.table("life_tables")
    assert set(tables.filter(life_table="graduated and blended")["closing_age"]) == {first}
    assert forces(young, "graduated and blended")[100] == pytest.approx(STANDARD[100])
    window, whole = (tables.filter(life_table=name)["age", "complete_expectancy"] for name in ("window", "default"))
    assert window.equals(whole.filter(col("age").is_between(80, 90)))


def test_a_logistic_tail_continues_the_last_twenty_ages(young):
    plain, closed = forces(young, "plain"), forces(young, "logistic")
    slope = np.polyfit(range(55, 75), logit([plain[age] for age in range(55, 75)]), 1)[0]
    assert np.diff(logit([closed[age] for age in range(74, 121)])) == pytest.approx(slope)
    assert closed[74] == plain[74]
    with pytest.raises(DataCheckError, match="needs a force that rises"):
        built(fitted(YOUNG.with_columns(died=col("died") & (col("exit_age") < 62)), "gompertz"), closing="logistic")


@pytest.mark.parametrize("fractional", ["uniform", "constant_force", "balducci"])
def test_many_sets_of_rates_are_valued_as_each_is_alone(fractional):
    ages, sets = np.arange(60, 64), np.array([[0.1, 0.2, 0.3, 0.4], [0.1, 1, 0.3, 0], [0.1, 0.2, 0.3, 0]])
    closing = Closing(LifeTable(name="t", gauntlet=True, fractional=fractional), ages, ages)
    values = closing.valuation(sets).benefits(0, "continuous")["annuity"].value
    alone = [api.life_table(ages, q, fractional=fractional).table["complete_expectancy"][0] for q in sets[:2]]
    assert values[:2, 0] == pytest.approx(alone)
    assert np.isinf(closing.valuation(sets).benefits(0, "annual")["annuity"].value[2]).all()


def test_an_assurance_pays_on_death_alone_unless_told(tmp_path):
    rng = np.random.default_rng(3)
    spells = book(rng, 3000, 60, 90)
    lapse = (spells["entry_age"] + rng.exponential(15, spells.height) + 0.01).round(2)
    status = np.where(lapse < spells["exit_age"], "lapse", np.where(spells["died"], "death", "in_force"))
    spells = spells.with_columns(exit_age=pl.min_horizontal("exit_age", lapse), status=status).drop("died")
    model = '[[models]]\nname = "m"\nlaws = "gompertz"\nformula = "Age"\ndecrements = ["death", "lapse"]\n'
    tables = {"death": 'model = "m"', "both": 'model = "m"\npays_on = ["death", "lapse"]'}
    version = run(tmp_path, spells, model + life_tables(tables))
    terms = version.table("model_parameters")
    (a, b), (c, d) = (terms.filter(model=f"m: {name}")["estimate"] for name in ("death", "lapse"))

    def in_force(x, t):
        return np.exp(-np.exp(a + b * x) * np.expm1(b * t) / b - np.exp(c + d * x) * np.expm1(d * t) / d)

    def values(x):
        deaths = [quad(lambda t: in_force(x, t) * np.exp(a + b * (x + t)), k, k + 1)[0] for k in range(55)]
        return deaths @ 1.04 ** -np.arange(1, 56), in_force(x, np.arange(55)) @ 1.04 ** -np.arange(55)

    death, both = at_65(version, "death"), at_65(version, "both")
    assert (death["assurance_value"], death["annuity_value"]) == pytest.approx(values(65), rel=1e-4)
    assert both["assurance_value"] == pytest.approx(1 - 0.04 / 1.04 * both["annuity_value"])
    assert (death["decrement"], both["decrement"]) == ("death", "death, lapse")
    reserve = version.table("life_reserves").filter(life_table="death", age=65, timing="annual", after_years=10)
    expected = values(75)[0] - death["level_premium"] * values(75)[1]
    assert reserve["net_reserve"].item() == pytest.approx(expected, rel=1e-4)
    assert not warned(version, "implausible")


def test_a_cohort_is_labelled_and_marked_and_a_factor_keeps_its_name(tmp_path):
    name = "annuity_extrapolated_share"
    models = (
        '[[models]]\nname = "c"\nlaws = "gompertz"\nformula = "Age + birth_cohort"\n'
        "rates_at = { birth_cohort = [1935, 1950] }\n"
        f'[[models]]\nname = "f"\nlaws = "gompertz"\nformula = "Age + {name}"\n'
    )
    version = Study(tmp_path).run(
        simulate_book(Book(lives=3000)).rename({"region": name}).write_csv().encode(),
        study=f'{PERIOD}\nfactors = ["{name}"]',
        more=models + life_tables({"cohort": 'model = "c"', "factor": 'model = "f"'}),
    )
    rows = version.table("life_tables").filter(life_table="cohort")
    assert set(rows["projection", "year", "birth_cohort"].rows()) == {
        ("cohort", 1935, "1935"),
        ("cohort", 1950, "1950"),
    }
    for table in (rows, version.table("fitted_rates").filter(model="c")):
        # Those born in 1950 were from 64 to 69 in the years 2015 to 2019.
        assert table.filter(~col("extrapolated"), birth_cohort="1950")["age"].to_list() == list(range(64, 70))
    values = version.table("life_values")
    assert values.schema[name] == pl.String
    assert values.filter(life_table="cohort")[name].is_null().all()
    assert values.filter(life_table="factor")[name].n_unique() > 1


def test_an_issue_age_is_observed_at_only_some_ages():
    spells = book(np.random.default_rng(4), 3000, 60, 90).filter(col("entry_age").floor() != 75)
    options = {"rates_at": {"issue_age": [50, 70, 75]}, "rate_ages": [50, 100]}
    rates = api.fit_laws(spells, "Age + issue_age", "gompertz", **options).rates.filter(~col("extrapolated"))
    # Nobody entered at 75, which takes the ages of 74 and 76.
    assert rates["issue_age", "age"].rows() == [
        *(("70", age) for age in range(70, 76)),
        *(("75", age) for age in range(74, 82)),
    ]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ('model = "laws"\nclosing = "standard_table"', "need each other"),
        ('model = "laws"\nclosing = "standard_table"\nclosing_table = "standart"', "standard"),
        ('model = "laws"\nclosing_age = 90', "closing_age needs"),
        ('model = "laws"\nclosing_years = 5', "closing_years needs"),
        ('expected = "standard"\nclosing = "logistic"', "applies to a model or a graduation"),
        ('model = "laws"\npays_on = "death"', "one kind of exit"),
        ('model = "d"\nclosing = "logistic"\n[[models]]\nname = "d"\naxis = "duration"', "one decrement by age"),
    ],
)
def test_settings_that_contradict_each_other_are_refused(tmp_path, lines, message):
    file = Study(tmp_path).configure(f'[[extracts]]\npath = "p.csv"\n{SOURCES}{life_tables({"t": lines})}')
    with pytest.raises(InputError, match=message):
        load_configuration(file)


def test_a_closing_that_cannot_join_says_why():
    results = fitted(YOUNG, "gompertz")
    with pytest.raises(InputError, match="Set closing_age from 57 to"):
        built(results, closing="logistic", closing_age=50)


def test_bands_of_ages_support_a_table_to_their_last_year(tmp_path):
    study = Study(tmp_path)
    study.write("c.csv", "age,deaths,exposure\n60-69,1000,90000\n70-79,2400,70000\n80-89,3300,35000\n90+,1100,4000")
    tables = {"plain": 'model = "m"', "closed": 'model = "m"\nclosing = "logistic"'}
    version = study.run_settings(
        '[[experience]]\npath = "c.csv"\nexposure = "central"\n'
        '[[models]]\nname = "m"\nlaws = "gompertz"\nformula = "Age"\n' + life_tables(tables)
    )
    for name in tables:
        assert version.table("life_tables").filter("extrapolated", life_table=name)["age"].min() == 90
