"""Estimates that assume no law: curves, crude and graduated rates, and actual over expected."""

from functools import partial

import numpy as np
import polars as pl
from polars import col
from scipy import integrate, special

from pipeline.core.timeline import TICKS_PER_YEAR, calendar_place, same_day_in
from pipeline.estimates.competing import decrement_rates, incidence
from pipeline.estimates.counts import Counts
from pipeline.estimates.crude import crude_rates
from pipeline.estimates.graduated import graduate_group
from pipeline.estimates.kaplan_meier import RiskSet, kaplan_meier
from pipeline.expected.ratios import in_age_bands, on_initial_exposure, summarise
from pipeline.expected.stage import with_expected
from pipeline.exposure.cube import build_cube
from pipeline.exposure.policy_years import in_whole_years, whole_year_cube
from pipeline.exposure.sums import summed, variance_ratios
from pipeline.life_tables.adjustment import adjusted_rates, adjusting_ratios
from pipeline.life_tables.building import build_life_table
from pipeline.life_tables.sources import Source, with_errors, with_support
from pipeline.report.crude import hazard_ratios
from pipeline.settings.estimates import Graduation, LifeTable
from pipeline.settings.expected import ActualExpected
from pipeline.settings.study import Study
from pipeline.statistics.confidence_intervals import binomial_interval, poisson_interval
from tests.calibration.harness import CAUTIOUS, COVERS, FALSE_ALARMS, Experiment
from tests.support.claim_books import perks_lives

INTERCEPT, SLOPE, LAPSE = -11.9689, 0.11464, 0.06
ESTIMATORS = ("constant_force", "actuarial", "moment", "uniform_deaths", "product_limit")
VALUES = ("Curtate expectancy", "Annuity")
TESTS = ("chi_square", "signs", "runs", "serial_correlation")


def perks(age):
    return special.expit(INTERCEPT + SLOPE * age)


def cumulative(age):
    return np.logaddexp(0, INTERCEPT + SLOPE * age) / SLOPE


def true_q(ages):
    return -np.expm1(cumulative(ages) - cumulative(ages + 1))


def true_incidence(force):
    """From age 70 to 80."""
    return integrate.quad(lambda x: force(x) * np.exp(cumulative(70) - cumulative(x) - LAPSE * (x - 70)), 70, 80)[0]


INCIDENCE = {"death": true_incidence(perks), "lapse": true_incidence(lambda _: LAPSE)}


def covered(rows, truth, lower="lower", upper="upper"):
    """The share of the rows whose interval holds the truth."""
    return float(np.mean((rows[lower].to_numpy() <= truth) & (truth <= rows[upper].to_numpy())))


def policies(random, lives, held):
    """Lives enter at 60 to 90 and are watched for two to five years. A life's policies lapse together."""
    entry = random.uniform(60, 90, lives)
    death = (np.log(np.expm1(SLOPE * (cumulative(entry) + random.standard_exponential(lives)))) - INTERCEPT) / SLOPE
    until = entry + random.uniform(2, 5, lives)
    # The product takes lapses as independent, so they are simulated only where a life has one policy.
    lapse = entry + random.exponential(1 / LAPSE, lives) if held == (1,) else np.inf
    exit, number = np.minimum(np.minimum(death, until), lapse), random.choice(held, lives)
    columns = {"entry_age": entry, "exit_age": exit, "until": until, "died": exit == death, "lapsed": exit == lapse}
    life = np.repeat(np.arange(lives), number)
    amount = random.lognormal(8, 1.2, life.size)
    rows = pl.DataFrame(columns | {"life_policies": number, "cell": np.arange(lives) % 2})[life].with_columns(
        amount=amount,
        life_amount=np.bincount(life, amount)[life],
        start=(col("entry_age") * TICKS_PER_YEAR).cast(pl.Int64),
        stop=(col("exit_age") * TICKS_PER_YEAR).cast(pl.Int64),
        dated=False,
    )
    return rows.drop("life_policies", "life_amount") if held == (1,) else rows


def risk_set_of(rows, ended):
    entry, exit = rows["entry_age"].to_numpy(), rows["exit_age"].to_numpy()
    held = [rows["life_policies"].to_numpy()] * 2 if "life_policies" in rows.columns else []
    weighted = (Counts.weighted(ages, weights) for ages, weights in zip((entry, exit), held, strict=False))
    return RiskSet(Counts.of(entry), Counts.of(exit), Counts.of(exit[ended.to_numpy()]), *weighted)


def mortality(random, lives, held=(1,)):
    rows = policies(random, lives, held)
    cells = build_cube(rows, Study(), has_amounts=True, by_policy_year=False)
    risk_set = risk_set_of(rows, rows["died"])
    curve, found = kaplan_meier(risk_set.after(70)), {}
    for age in (75, 90):
        last = curve.filter(col("age") <= age).tail(1)
        found[f"Kaplan-Meier from 70 to {age}"] = last.height and covered(
            last, np.exp(cumulative(70) - cumulative(age))
        )
    return found | _crude(rows, cells, risk_set) | _decrements(rows) | _ratios(cells)


def _crude(rows, cells, risk_set):
    by_age = summed(cells, ["age"])
    cut_offs = rows.filter("died", col("until") < col("exit_age").ceil())["until"].to_numpy()
    rates, found = crude_rates(by_age, risk_set, Counts.of(cut_offs)).filter(col("age").is_between(62, 91)), {}
    for name in ESTIMATORS:
        chosen = rates.filter(estimator=name)
        truth = true_q(chosen["age"].to_numpy())
        found[f"Crude q, `{name}`"] = covered(chosen, truth, "qx_lower", "qx_upper")
        errors = np.abs(chosen["qx"].to_numpy() - truth) / np.sqrt(chosen["variance"].to_numpy() + 1e-300)
        found[f"Crude q ± 1.96 standard errors, `{name}`"] = np.mean(errors <= 1.96)
    ages, deaths, years = by_age.select("age", "deaths", "central_exposure").to_numpy().T
    lower, upper = poisson_interval(deaths, ratios=variance_ratios(by_age))
    mean = years * perks(ages + 0.5)
    found["The report's crude hazards"] = np.mean((lower <= mean) & (mean <= upper))
    one, other = (cells.filter(col("deaths") > 0, cell=cell) for cell in (0, 1))
    _, _, lower, upper = hazard_ratios(one, other)
    return found | {"The report's male over female": np.mean((lower <= 1) & (upper >= 1))}


def _decrements(rows):
    ended = {"death": rows["died"], "lapse": rows["lapsed"]}
    causes = {name: Counts.of(rows["exit_age"].filter(exits).to_numpy()) for name, exits in ended.items()}
    risk_set = risk_set_of(rows, ended["death"] | ended["lapse"])
    curves = incidence(risk_set.after(70), causes).filter(col("time") <= 80)
    rates = decrement_rates(risk_set, causes, 1).filter(col("start").is_between(62, 91))
    truths = INCIDENCE if ended["lapse"].any() else {"death": -np.expm1(cumulative(70) - cumulative(80))}
    found = {}
    for name, truth in truths.items():
        found[f"Incidence of {name} from 70 to 80"] = covered(curves.filter(decrement=name).tail(1), truth)
        chosen = rates.filter(decrement=name)
        q = true_q(chosen["start"].to_numpy()) if name == "death" else -np.expm1(-LAPSE)
        found[f"Decrement rates of {name}"] = covered(chosen, q, "qx_lower", "qx_upper")
    return found


def _ratios(cells):
    """Against a table whose force is the true one over 0.9."""
    q = 1 - (1 - true_q(cells["age"].to_numpy())) ** (1 / 0.9)
    cells = with_expected(cells.with_columns(expected_qx=q))
    total = summarise(cells, [], ActualExpected())
    found = {"A/E": covered(total, 0.9), "A/E by amounts": covered(total, 0.9, "lower_amount", "upper_amount")}
    if "deaths_life_policies" in cells.columns:
        return found
    settings, ages = (
        LifeTable(name="-", expected="-", adjustment="actual", interest=0.04, reserve_years=[]),
        np.arange(65, 111),
    )
    ratios = adjusting_ratios(cells, settings, ActualExpected())
    rates = pl.DataFrame(
        {"age": ages, **adjusted_rates(1 - (1 - true_q(ages)) ** (1 / 0.9), ratios, is_mortality=True)}
    )
    values = _values(Source(rates, [], "-", None, move_together=True), settings, true_q(ages), [65])
    return found | {f"{name}, on the adjusted table": is_covered for name, is_covered in values.items()}


def _values(source, settings, q, ages):
    """Against the values of the true q, with the last age's force held for ever."""
    built, first = build_life_table(source, settings), source.rates["age"][0]
    q, found = np.append(q, np.full(200, q[-1])), {}
    for age in ages:
        alive = np.append(1, np.cumprod(1 - q[age - first :]))
        row = built.tables[0].filter(age=age)
        found[f"Curtate expectancy at {age}"] = covered(
            row, alive.sum() - 1, "curtate_expectancy_lower", "curtate_expectancy_upper"
        )
        row = built.values[0].filter(age=age, timing="annual")
        found[f"Annuity at {age}"] = covered(
            row, alive @ 1.04 ** -np.arange(alive.size), "annuity_lower", "annuity_upper"
        )
    return found


def lapses(random, size):
    """Issued over 12 years, and watched for the last three. The shock and half the rest are on anniversaries."""
    rates = np.where(np.arange(1, 14) == 10, 0.8, 0.06)
    start, stop = same_day_in(np.array([2016, 2019]), 0)
    origin = random.integers(same_day_in(np.array(2007), 0), stop, size)
    year = np.searchsorted(1 - np.cumprod(1 - rates), random.random(size)) + 1
    issued, place = calendar_place(origin)
    opens, closes = same_day_in(issued + year - 1, place), same_day_in(issued + year, place)
    left = np.where((year == 10) | (random.random(size) < 0.5), closes, random.integers(opens, closes) + 1)
    spells = pl.DataFrame(
        {"origin": origin, "start": np.maximum(origin, start), "stop": np.minimum(left, stop), "died": left <= stop}
    ).with_columns(
        unit=pl.int_range(size),
        birth=same_day_in(issued - 40, np.minimum(place, 58)),
        amount=random.lognormal(8, 1.2, size),
        rated_age=40,
        dated=True,
        cell=0,
        system=pl.lit(0, pl.Int64),
    )
    study = Study(decrement="lapse", age_basis="insuring")
    whole = in_whole_years(spells.filter(col("start") < col("stop")), {0: [(start, stop)]}, study)
    cells = whole_year_cube(whole, study, has_amounts=True)
    truth, found = rates[cells["duration"].to_numpy() - 1], {}
    # The second basis misses the shock by a year. Its true ratio is that of the lapses expected under each.
    for name, q in (("", truth / 1.1), (", the shock a year out", np.roll(rates, 1)[cells["duration"].to_numpy() - 1])):
        compared = on_initial_exposure(with_expected(cells.with_columns(expected_qx=q)))
        total, exposed = summarise(compared, [], ActualExpected()), cells["initial_exposure"].to_numpy()
        found[f"A/E{name}"] = covered(total, exposed @ truth / (exposed @ q))
        if not name:
            found["A/E by amounts"] = covered(total, 1.1, "lower_amount", "upper_amount")
    by_age = summed(cells, ["age"])
    truth, exposed = rates[by_age["age"].to_numpy() - 40], by_age["initial_exposure"].to_numpy()
    lower, upper = binomial_interval(by_age["deaths"].to_numpy(), exposed)
    found["The report's rates by policy year"] = np.mean((lower <= truth * exposed) & (truth * exposed <= upper))
    graduated = graduate_group(by_age, Graduation(name="-"), binomial=True).frames[1]
    return found | {"Graduated q": covered(graduated, rates[graduated["age"].to_numpy() - 40], "qx_lower", "qx_upper")}


def graduation(random, hazard, youngest, years, *, valued):
    """A stationary population to age 104."""
    ages = np.arange(youngest, 105)
    force = hazard(ages + 0.5)
    exposure = np.exp(force / 2 - np.cumsum(force))
    exposure *= years / exposure.sum()
    cube = pl.DataFrame({"age": ages, "deaths": random.poisson(exposure * force), "central_exposure": exposure})
    graduated = graduate_group(cube, Graduation(name="-"))
    _, rates, tests = graduated.frames
    q = -np.expm1(-force)
    found = {"Graduated q": covered(rates, q, "qx_lower", "qx_upper")}
    for age in (100, 104):
        found[f"Graduated q at {age}"] = covered(rates.filter(age=age), q[age - youngest], "qx_lower", "qx_upper")
    if valued:
        source = Source(with_errors(with_support(rates.drop("hazard")), graduated.errors, ages.size), [], "-", None)
        found |= _values(source, LifeTable(name="-", graduation="-", interest=0.04, reserve_years=[]), q, [65, 95])
    return found | {f"Test `{name}`": p < 0.05 for name, p in tests["test", "p_value"].rows()}


def _mortality_rows(*, is_large, has_lapses):
    """With many deaths an exact interval is no longer cautious, so one that is too wide must fail."""
    decrements, exact = ("death", "lapse")[: 1 + has_lapses], COVERS if is_large else CAUTIOUS
    rows = dict.fromkeys(["Kaplan-Meier from 70 to 75", "Kaplan-Meier from 70 to 90"], COVERS)
    rows |= {f"Crude q, `{name}`": exact for name in ESTIMATORS}
    rows |= {f"Crude q ± 1.96 standard errors, `{name}`": COVERS for name in ESTIMATORS if is_large and has_lapses}
    rows |= dict.fromkeys(["The report's crude hazards", "The report's male over female"], exact)
    rows |= {f"Incidence of {name} from 70 to 80": COVERS for name in decrements}
    rows |= {f"Decrement rates of {name}": exact for name in decrements}
    adjusted = [f"{name} at 65, on the adjusted table" for name in VALUES if has_lapses]
    return rows | {"A/E": exact if has_lapses else COVERS} | dict.fromkeys(["A/E by amounts", *adjusted], COVERS)


def _graduation(book, *truth, tested=False):
    rows = dict.fromkeys(["Graduated q", "Graduated q at 100", "Graduated q at 104"], COVERS)
    rows |= {f"Test `{name}`": FALSE_ALARMS for name in TESTS if tested}
    rows |= {f"{name} at {age}": COVERS for age in (65, 95) for name in VALUES if tested}
    return Experiment(book, lambda random: graduation(random, *truth, valued=tested), rows)


def _humped(age):
    return special.expit(-11 + 0.105 * age) + 0.0004 + 0.001 * np.exp(-(((age - 25) / 5) ** 2))


def _lapse_rows(exact):
    """Where the basis has the wrong shape, the interval is a bound on the exact one, and so wider."""
    rows = {"A/E": exact, "A/E by amounts": COVERS, "A/E, the shock a year out": CAUTIOUS}
    return rows | {"The report's rates by policy year": exact, "Graduated q": COVERS}


def _curve(random):
    entry, exit, died = perks_lives(random, 2000, 70, 90)
    curve = kaplan_meier(RiskSet.of(entry, exit, died, 75)).filter(col("age") <= 85).tail(1)
    return {"Kaplan-Meier from 75 to 85": covered(curve, np.exp(cumulative(75) - cumulative(85)))}


def _cells(random):
    """Against a table whose force is the true one over 0.9."""
    ages, years = np.arange(60, 100), np.full(40, 100.0)
    deaths = random.poisson(years * (cumulative(ages + 1) - cumulative(ages)))
    cells = {"age": ages, "deaths": deaths, "central_exposure": years, "initial_exposure": years + deaths / 2}
    cells = with_expected(pl.DataFrame(cells | {"expected_qx": 1 - (1 - true_q(ages)) ** (1 / 0.9)}))
    return {"A/E in bands of five ages": covered(summarise(in_age_bands(cells, 5), ["age"], ActualExpected()), 0.9)}


EXPERIMENTS = [
    Experiment("Perks, cells of 4,000 years", _cells, {"A/E in bands of five ages": COVERS}, quick=True),
    Experiment("Perks, 2,000 lives", _curve, {"Kaplan-Meier from 75 to 85": COVERS}, quick=True),
    Experiment("Perks, 800 lives", partial(mortality, lives=800), _mortality_rows(is_large=False, has_lapses=True)),
    Experiment(
        "Perks, 20,000 lives", partial(mortality, lives=20_000), _mortality_rows(is_large=True, has_lapses=True)
    ),
    Experiment(
        "Perks, 1,000 lives by policy, with 1 to 6 each",
        partial(mortality, lives=1000, held=(1, 1, 1, 2, 6)),
        _mortality_rows(is_large=False, has_lapses=False),
    ),
    Experiment(
        "Perks, 10,000 lives by policy, with 3 each",
        partial(mortality, lives=10_000, held=(3,)),
        _mortality_rows(is_large=True, has_lapses=False),
    ),
    Experiment("A shock lapse, 600 policies", partial(lapses, size=600), _lapse_rows(CAUTIOUS)),
    Experiment("A shock lapse, 20,000 policies", partial(lapses, size=20_000), _lapse_rows(COVERS)),
    _graduation("Perks, 5,000 years", perks, 60, 5e3, tested=True),
    _graduation("Perks, 100,000 years", perks, 60, 1e5, tested=True),
    _graduation("Gompertz, 100,000 years", lambda age: np.exp(-11 + 0.1 * age), 60, 1e5),
    _graduation(
        "Beard with a plateau of 0.5, 20,000 years", lambda age: special.expit(-12.3 + 0.13 * age) / 2, 60, 2e4
    ),
    _graduation(
        "Makeham from 50, 1,000,000 years", lambda age: 0.002 + np.exp(-11.5 + 0.105 * age), 50, 1e6, tested=True
    ),
    _graduation("An accident hump, 1,000,000 years", _humped, 20, 1e6),
]
