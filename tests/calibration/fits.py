"""What models publish: parameters, rates, life values, mis-estimation and tests of fit."""

from functools import cached_property, partial

import numpy as np
import polars as pl
from scipy import stats

from pipeline import api
from pipeline.fitting.data.experience import Experience
from pipeline.fitting.outputs.life_rates import life_rates
from pipeline.fitting.outputs.tables import ModelResults
from pipeline.life_tables.building import build_life_table
from pipeline.life_tables.sources import model_source
from pipeline.settings.estimates import LifeTable
from pipeline.settings.loading import make_section
from pipeline.settings.models import Model
from tests.calibration.harness import COVERS, FALSE_ALARMS, Band, Experiment
from tests.support.watched import BEARD, PERKS, watched

_YEARS = np.arange(120)
_STEPS = np.arange(0.05, 60, 0.1)
_ACCIDENT = 0.01
_AGEING = api.lifetime("gompertz", {"Intercept": -11.5, "Age": 0.105})
_BOTH_CAUSES = api.lifetime("makeham", {**_AGEING.parameters, "Makeham": np.log(_ACCIDENT)})
_TREND, _LAST_YEAR, _BORN = -0.015, 2019, 1955


class _Book:
    """A fitted book, which works out a row only when it is asked for. A `law` of None is the selected one."""

    def __init__(self, truth, spells, fitted, rows, **table):
        self.truth, self.spells, self.fitted, self._rows = truth, spells, fitted, rows
        self._table = {"name": "t", "model": "model", "interest": 0.04, "ages": [65, 120], "reserve_years": [], **table}
        self._known = {}

    def __getitem__(self, row):
        return self.once(row, lambda: self._rows[row][1](self))

    def once(self, key, work):
        if key not in self._known:
            self._known[key] = work()
        return self._known[key]

    @cached_property
    def results(self):
        return self.fitted._results

    def life_table(self, law):
        settings = make_section(LifeTable, law=law, **self._table)
        rates, facts = life_rates(self.results, settings)
        if "sex" in rates.columns:
            rates = rates.filter(sex="F")
        return build_life_table(model_source(rates, facts, self.results.model, settings, "death", None), settings)


class _Cohort:
    """Those born in one year, under Perks's law with a trend. As in a cohort table, each age has one year's rates."""

    def survival(self, age, years):
        ages = age + _YEARS
        younger = _TREND * (_BORN + ages - _LAST_YEAR) / PERKS.parameters["Age"]
        return np.cumprod([1, *PERKS.survival(ages + younger, 1)])[years]


def _covers(rows, figure, truth):
    lower, upper = rows[f"{figure}lower", f"{figure}upper"].row(0)
    return lower is not None and upper is not None and lower <= truth <= upper


def _rate(figure, age, law):
    def covers(book):
        which = {"law": law} if law else {"selected": True, "model": "model"}
        truth = book.truth.hazard(age) if figure == "hazard" else 1 - book.truth.survival(age, 1)
        return _covers(book.results.rates.filter(age=age, **which), f"{figure}_", truth)

    return COVERS, covers


def _named_q(book):
    """The interval that Perks's law has when the settings name it. If AIC selects it, it has the union instead."""
    rates = book.results.rates_on(book.results._grid, "perks").filter(age=105)
    return _covers(rates, "qx_", 1 - book.truth.survival(105, 1))


def _life_value(figure, age, law):
    def covers(book):
        built, alive = book.once(("table", law), lambda: book.life_table(law)), book.truth.survival(age, _YEARS)
        if figure == "complete_expectancy":
            return _covers(built.tables[0].filter(age=age), f"{figure}_", alive.sum() - 0.5)
        truth = alive @ 1.04**-_YEARS if figure == "annuity" else -np.diff(alive) @ 1.04 ** -_YEARS[1:]
        return _covers(built.values[0].filter(age=age, timing="annual"), f"{figure}_", truth)

    return COVERS, covers


def _accident_assurance(book):
    """The deaths by accident in each year are its constant force times the years lived."""
    lived = book.truth.survival(65, _STEPS) / 10
    values = book.once(("table", None), lambda: book.life_table(None)).values[0]
    return _covers(values.filter(age=65, timing="annual"), "assurance_", _ACCIDENT * lived @ 1.04 ** -np.ceil(_STEPS))


def _misestimation(low, high, band, law):
    def covers(book):
        found = book.once(("risk", law), lambda: book.fitted.misestimation(law, interest=0.04).row(0, named=True))
        ages = book.spells.filter(~pl.col("died"))["exit_age"].to_numpy()
        grid = np.linspace(ages.min(), ages.max(), 60)[:, None]
        annuities = (book.truth.survival(grid, _STEPS) * (grid + _STEPS < 120)) @ 1.04**-_STEPS / 10
        return found[f"percentile_{low}"] <= np.interp(ages, grid[:, 0], annuities).sum() <= found[f"percentile_{high}"]

    return band, covers


def _parameter(law, term, truth):
    return COVERS, lambda book: _covers(book.results.parameters.filter(law=law, term=term), "", truth)


def _fires(table, **where):
    def fires(book):
        p_values = getattr(book.results, table).filter(**where)["p_value"]
        return bool((p_values < 0.05).any())

    return FALSE_ALARMS, fires


def _whole_chi_square(law):
    def fires(book):
        fit = book.results.comparison.filter(law=law).row(0, named=True)
        ages = book.results.residuals.filter(law=law, dimension="age").height
        return stats.chi2.sf(fit["chi_square"], ages - 2) < 0.05

    return FALSE_ALARMS, fires


def _values(name, law, *, inside=75, beyond=100):
    return {
        f"{name}: hazard at {inside}": _rate("hazard", inside, law),
        f"{name}: q at {inside}": _rate("qx", inside, law),
        f"{name}: q at {beyond}, extrapolated": _rate("qx", beyond, law),
        f"{name}: expectancy at 65": _life_value("complete_expectancy", 65, law),
        f"{name}: annuity at 65": _life_value("annuity", 65, law),
    }


def _risk(name, law):
    return {
        f"{name}: mis-estimation, 5% to 95%": _misestimation("5", "95", Band(0.86, 0.94), law),
        f"{name}: mis-estimation, 0.5% to 99.5%": _misestimation("0_5", "99_5", Band(0.975, 1), law),
    }


_BEARD_ROWS = {
    **{f"Beard: `{term}`": _parameter("beard", term, value) for term, value in BEARD.parameters.items()},
    **_values("Beard", "beard"),
    "Beard: assurance at 65": _life_value("assurance", 65, "beard"),
    "Beard: annuity at 85": _life_value("annuity", 85, "beard"),
    **_risk("Beard", "beard"),
}
_BOUNDARY_ROWS = {
    "Beard: q at 100, extrapolated": _rate("qx", 100, "beard"),
    "Beard: annuity at 65": _life_value("annuity", 65, "beard"),
}
_PERKS_ROWS = {
    "Perks: `Age`": _parameter("perks", "Age", PERKS.parameters["Age"]),
    "Perks: `sex.M`": _parameter("perks", "sex.M", 0),
    "Perks: q at 75": _rate("qx", 75, "perks"),
    "Perks: q at 105, extrapolated": _rate("qx", 105, "perks"),
    "Beard: `Beard`": _parameter("beard", "Beard", 0),
    "Beard: q at 105, extrapolated": _rate("qx", 105, "beard"),
    "Makeham-Perks: q at 50, extrapolated": _rate("qx", 50, "makeham_perks"),
    **_values("Selected law", None, beyond=105),
    **_risk("Selected law", None),
    "p-value of `sex.M`": _fires("parameters", law="perks", term="sex.M"),
    "p-value of `Beard`": _fires("parameters", law="beard", term="Beard"),
    **{
        f"Test `{test}`": _fires("tests", law="perks", test=test)
        for test in ("chi_square", "signs", "runs", "serial_correlation")
    },
    "Likelihood ratio, Perks in Beard": _fires("tests", law="beard", against="perks"),
    "Likelihood ratio at a boundary, Perks in Makeham-Perks": _fires("tests", law="makeham_perks", against="perks"),
    "χ² of `model_fits`, on the ages less two": _whole_chi_square("perks"),
}
_LARGE_PERKS_ROWS = {
    **_PERKS_ROWS,
    "Perks, named in the settings: q at 105, extrapolated": (COVERS, _named_q),
    "Selected law: assurance at 65": _life_value("assurance", 65, None),
    "Selected law: annuity at 85": _life_value("annuity", 85, None),
}
_YOUNG_ROWS = _values("Selected law", None, inside=65, beyond=90)
_CAUSE_ROWS = {
    "Sum of causes: q at 75": _rate("qx", 75, None),
    "Sum of causes: annuity at 65": _life_value("annuity", 65, None),
    "Assurance at 65 that pays on one cause": (COVERS, _accident_assurance),
    **_risk("Sum of causes", None),
}
_COHORT_ROWS = {
    "Perks: `year`": _parameter("perks", "year", _TREND),
    f"Born in {_BORN}: expectancy at 65": _life_value("complete_expectancy", 65, None),
    f"Born in {_BORN}: annuity at 65": _life_value("annuity", 65, None),
}


def _beard(lives, random):
    spells = watched(BEARD, lives, (60, 85), random)
    return _Book(BEARD, spells, api.fit_laws(spells, laws="beard", rate_ages=[75, 100]), _BEARD_ROWS)


def _leans_to_beard(spells):
    """Whether the likelihood rises with e^ρ from the Gompertz fit. This spares fitting most such books."""
    entry, exit, died = (spells[name].to_numpy() for name in spells.columns)
    entry, exit, slope = entry - 80, exit - 80, 0.1
    for _ in range(4):
        at_exit, at_entry = np.exp(slope * exit), np.exp(slope * entry)
        total, first, second = ((at_exit * exit**n - at_entry * entry**n).sum() for n in range(3))
        score, information = exit[died].mean() + 1 / slope - first / total, 1 / slope**2 + second / total
        slope += score / (information - (first / total) ** 2)
    level = died.sum() * slope / total
    return level * (at_exit**2 - at_entry**2).sum() / (2 * slope) > at_exit[died].sum()


def _at_boundary(random):
    while True:
        if not _leans_to_beard(spells := watched(BEARD, 5000, (60, 85), random)):
            fitted = api.fit_laws(spells, laws="beard", rate_ages=[100, 101])
            if fitted._results.by_cause[0].fits["beard"].status == "boundary":
                return _Book(BEARD, spells, fitted, _BOUNDARY_ROWS)


def _perks(lives, rows, random):
    spells = watched(PERKS, lives, (60, 95), random).with_columns(sex=random.choice(["F", "M"], lives))
    laws = ["gompertz", "perks", "beard", "makeham_perks"]
    return _Book(PERKS, spells, api.fit_laws(spells, "Age + sex", laws, rate_ages=[50, 105]), rows)


def _young(random):
    spells = watched(PERKS, 6000, (55, 72), random)
    return _Book(PERKS, spells, api.fit_laws(spells, rate_ages=[65, 90]), _YOUNG_ROWS)


def _causes(lives, random):
    spells, accident = watched(_AGEING, lives, (60, 90), random), random.exponential(1 / _ACCIDENT, lives)
    accident_age = pl.col("entry_age") + accident
    is_accident = accident_age < pl.col("exit_age")
    spells = spells.with_columns(
        exit_age=pl.min_horizontal("exit_age", accident_age),
        died=pl.col("died") | is_accident,
        cause=pl.when(is_accident).then(pl.lit("accident")).when("died").then(pl.lit("ageing")),
    )
    fitted = api.fit_laws(spells, laws="gompertz", cause="cause", rate_ages=[75, 76])
    return _Book(_BOTH_CAUSES, spells, fitted, _CAUSE_ROWS, pays_on="accident")


def _trend(lives, random):
    """Lives watched for five calendar years. Times are days, and the trend steps on each 1 January."""
    years = np.arange(_LAST_YEAR - 4, _LAST_YEAR + 2)
    days = years.astype(str).astype("datetime64[D]").astype(np.int64)
    birth = days[0] - random.integers(60 * 365.25, 95 * 365.25, lives)
    stop, died = np.full(lives, days[-1]), np.zeros(lives, dtype=bool)
    for year, first, end in zip(years, days, days[1:], strict=False):
        younger = _TREND * (year - _LAST_YEAR) / PERKS.parameters["Age"]
        death = first + np.ceil(365.25 * PERKS.simulate((first - birth) / 365.25 + younger, seed=random))
        dies = ~died & (death <= end)
        stop[dies], died[dies] = death[dies], True
    spells = pl.DataFrame({"birth": birth, "start": days[0], "stop": stop, "died": died}).with_columns(
        entry_age=(pl.col("start") - pl.col("birth")) / 365.25,
        exit_age=(pl.col("stop") - pl.col("birth")) / 365.25,
        cause=pl.when("died").then(0),
        cell=0,
        dated=True,
    )
    experience = Experience(lambda work, _: iter([work(spells)]), pl.DataFrame(height=1), ["death"], lives, True, False)
    model = make_section(Model, name="model", formula="Age + year", laws=["gompertz", "perks"])
    return _Book(_Cohort(), spells, api.FittedModel(ModelResults(experience, model)), _COHORT_ROWS, birth_year=_BORN)


def _grouped(years, random):
    ages = np.arange(60, 91)
    exposure, q = (
        years * BEARD.survival(60, ages - 60) / BEARD.survival(60, ages - 60).sum(),
        1 - BEARD.survival(ages, 1),
    )
    cells = pl.DataFrame({"age": ages, "deaths": random.poisson(-exposure * np.log1p(-q)), "exposure": exposure})
    rates = api.fit_rates(cells, laws="beard", deaths="deaths", exposure="exposure").rates
    return {f"`fit-rates`: q at {age}": _covers(rates.filter(age=age), "qx_", q[age - 60]) for age in (75, 90)}


def _experiment(book, simulate, rows):
    return Experiment(book, simulate, {row: band for row, (band, _) in rows.items()})


EXPERIMENTS = [
    _experiment("Beard; 5,000 lives at 60-85", partial(_beard, 5000), _BEARD_ROWS),
    _experiment("The same, where the fit is `boundary`", _at_boundary, _BOUNDARY_ROWS),
    _experiment("Perks; 6,000 lives at 55-72; all 16 laws", _young, _YOUNG_ROWS),
    *(
        _experiment(f"Perks; {lives:,} lives at 60-95; four laws", partial(_perks, lives, rows), rows)
        for lives, rows in ((1000, _PERKS_ROWS), (30_000, _LARGE_PERKS_ROWS))
    ),
    *(_experiment(f"Two causes; {lives:,} lives", partial(_causes, lives), _CAUSE_ROWS) for lives in (1000, 10_000)),
    *(
        _experiment(f"Perks with a trend; {lives:,} lives; two laws", partial(_trend, lives), _COHORT_ROWS)
        for lives in (2000, 30_000)
    ),
    *(
        Experiment(
            f"Beard; cells of {years:,} years",
            partial(_grouped, years),
            {f"`fit-rates`: q at {age}": COVERS for age in (75, 90)},
        )
        for years in (10_000, 1_000_000)
    ),
]
