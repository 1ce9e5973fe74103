from xml.etree import ElementTree

import numpy as np
import polars as pl
import pytest
from scipy import optimize

from pipeline import api
from pipeline.core.errors import DataCheckError, InputError
from tests.support.portfolios import TRUTHS

AGES = np.arange(50.0, 100)
LOSSES = ("poisson", "weighted_absolute", "least_squares")


def gompertz_q(mode, dispersion, ages=AGES):
    return 1 - np.exp(np.exp((ages - mode) / dispersion) * (1 - np.exp(1 / dispersion)))


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("law", api.ALL_LAWS)
def test_a_table_made_from_a_law_gives_it_back(law, loss):
    truth = {term: value for term, value in TRUTHS[law][1].items() if term != "sex.M"}
    if law == "generalised_gamma":
        truth = {"Intercept": -28.5, "Scale": 9.33, "Shape": -0.29}
    table = pl.DataFrame({"age": AGES, "q": api.lifetime(law, truth).q(AGES)})
    fitted = api.fit_rates(table, laws=law, q="q", loss=loss)
    assert fitted.rates["qx"].to_list() == pytest.approx(table["q"].to_list(), rel=1e-4)
    assert fitted.lifetime(law).q(70) == pytest.approx(table["q"][20], rel=1e-4)
    assert fitted.parameters["std_error"].null_count() == len(truth)


@pytest.mark.parametrize("loss", LOSSES)
def test_each_loss_equals_a_simplex_search_on_its_definition(loss):
    random = np.random.default_rng(1)
    exposure = random.uniform(500, 3000, AGES.size)
    deaths = random.poisson(-exposure * np.log1p(-gompertz_q(85, 10)))
    deaths[0], amounts = 0, deaths * random.uniform(1, 9, AGES.size)
    crude = 1 - np.exp(-deaths / exposure)

    def curve_of_deaths(q):
        return q * np.append(1, np.cumprod(1 - q)[:-1])

    definitions = {
        "poisson": lambda q: (-exposure * np.log1p(-q) - deaths * np.log(-np.log1p(-q))).sum(),
        "weighted_absolute": lambda q: (amounts[1:] ** 0.5 * abs(1 - q[1:] / crude[1:])).sum(),
        "least_squares": lambda q: ((curve_of_deaths(q) - curve_of_deaths(crude)) ** 2).sum(),
    }
    direct = optimize.minimize(
        lambda b: definitions[loss](gompertz_q(*b)),
        [80, 9],
        method="Nelder-Mead",
        options={"xatol": 1e-9, "fatol": 1e-14},
    )
    table = pl.DataFrame({"age": AGES, "d": deaths, "e": exposure, "a": amounts})
    fitted = api.fit_rates(table, laws="gompertz", deaths="d", exposure="e", amounts="a", loss=loss)
    assert fitted.gompertz_forms["modal_age", "dispersion"].row(0) == pytest.approx(direct.x, rel=1e-6)
    assert fitted.comparison.row(0)[3] == pytest.approx(-direct.fun if loss == "poisson" else direct.fun, rel=1e-7)


def test_rows_of_one_cell_add_up_and_factors_have_standard_errors():
    table = pl.DataFrame({"age": [60, 60, 61, 60], "sex": list("FFFM"), "d": [1, 2, 1, 9], "e": [50, 30, 20, 100]})
    terms = api.fit_rates(table, "sex", "exponential", deaths="d", exposure="e").parameters
    assert terms["estimate"].to_list() == pytest.approx([np.log(0.04), np.log(9 / 4)])
    assert terms["std_error"].to_list() == pytest.approx([0.5, (1 / 4 + 1 / 9) ** 0.5])


def test_least_squares_on_am92(shared):
    ultimate = ElementTree.parse(shared / "data/xtbml/t2360.xml").findall("Table")[-1]
    table = pl.DataFrame([(int(y.get("t")), float(y.text)) for y in ultimate.iter("Y")], ["age", "q"], orient="row")
    fitted = api.fit_rates(table, laws="gompertz", q="q", loss="least_squares", ages=(40, 99))
    q = table["q"].to_numpy()
    curve = (q * np.append(1, np.cumprod(1 - q)[:-1]))[40 - 19 : 100 - 19]

    def least_squares(origin):
        def misses(b):
            survival = np.exp(np.exp((origin - b[0]) / b[1]) - np.exp((np.arange(40, 101) - b[0]) / b[1]))
            return -np.diff(survival) - curve

        return optimize.least_squares(misses, [80, 10], xtol=1e-14, ftol=1e-14, gtol=1e-14).x

    # The table starts at 19. The known figures let the law's survival start at birth; we start both together.
    assert least_squares(0) == pytest.approx((84.117, 9.586), abs=0.0005)
    assert fitted.gompertz_forms["modal_age", "dispersion"].row(0) == pytest.approx(least_squares(19), rel=1e-7)


@pytest.mark.parametrize(
    ("ages", "q", "message"),
    [
        ([60, 61], [0.1, 12.0], "above 1"),
        ([60, 61], [0.1, None], r"q must be a number of at least 0: 1 row \(2\)"),
        ([60, 60], [0.1, 0.2], "several rates"),
        ([60, 65], [0.1, 0.2], "missing before 65"),
        ([60, 61], [0.0, 0.0], "no deaths"),
    ],
)
def test_bad_tables_are_refused(ages, q, message):
    with pytest.raises(DataCheckError, match=message):
        api.fit_rates(pl.DataFrame({"age": ages, "q": q}), q="q")


def test_deaths_need_exposure():
    with pytest.raises(InputError, match="either q, or deaths and exposure"):
        api.fit_rates(pl.DataFrame({"age": [60], "d": [1]}), deaths="d")


@pytest.mark.parametrize("seed", [1, 3])
def test_every_law_settles_on_the_corner_of_the_absolute_loss(seed):
    deaths = np.random.default_rng(seed).poisson(2000 * np.exp(-10.6 + 0.1 * (AGES + 0.5)))
    table = pl.DataFrame({"age": AGES, "d": deaths, "e": 2000})
    fitted = api.fit_rates(table, deaths="d", exposure="e", loss="weighted_absolute")
    assert "failed" not in fitted.comparison["status"]
