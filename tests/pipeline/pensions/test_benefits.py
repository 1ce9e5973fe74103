from itertools import product

import numpy as np
import polars as pl
import pytest

from pipeline import api
from pipeline.core.errors import DataCheckError, InputError
from pipeline.simulation.book import Book, simulate_book
from tests.support import direct_sums as direct
from tests.support.studies import lifestudy, warned

TIMINGS = ("annual", "monthly", "continuous")
TERMS = ({}, {"term": 7}, {"deferred": 5}, {"term": 60, "deferred": 3}, {"deferred": 70})
MEN, WOMEN = 0.01 * 1.1 ** np.arange(41), 0.003 * 1.11 ** np.arange(50)
"""From age 60, and from 55."""


def tables(fractional, ends):
    men, women = (np.append(q, [1.0] * ends) for q in (MEN, WOMEN))
    return [
        (api.life_table(first + np.arange(q.size), q, fractional=fractional), direct.survival_of(first, q, fractional))
        for first, q in ((60, men), (55, women))
    ]


def later(alive, age):
    return lambda years: alive(age + years) / alive(age)


@pytest.mark.parametrize("ends", [True, False])
@pytest.mark.parametrize("fractional", ["uniform", "constant_force", "balducci"])
def test_every_value_agrees_with_a_direct_sum(fractional, ends):
    (men, man), (women, woman) = tables(fractional, ends)
    for (age, second_age, interest), timing, terms in product(
        [(65, 62, 0.04), (60, 90, 0), (100, 55, -0.01)], TIMINGS, TERMS
    ):
        his, hers = later(man, age), later(woman, second_age)
        chances = {
            "joint_life_annuity": lambda t, his=his, hers=hers: his(t) * hers(t),
            "last_survivor_annuity": lambda t, his=his, hers=hers: 1 - (1 - his(t)) * (1 - hers(t)),
            "reversionary_annuity": lambda t, his=his, hers=hers: (1 - his(t)) * hers(t),
        }
        rising = {"timing": timing, "escalation": 0.03, **terms}
        found = [men.annuity(age, interest, **rising)]
        found += [getattr(men, name)(age, women, second_age, interest, **rising) for name in chances]
        assert found == pytest.approx(
            [direct.annuity(paying, interest, **rising) for paying in (his, *chances.values())], rel=1e-9, abs=1e-12
        )
        cover = {"timing": timing, **terms}
        on_death = direct.assurance(his, interest, **cover)
        assert men.assurance(age, interest, **cover) == pytest.approx(on_death, rel=1e-9, abs=1e-12)
        if "term" in terms:
            end = terms["term"] + terms.get("deferred", 0)
            maturity = his(end) * (1 + interest) ** -end
            assert men.pure_endowment(age, interest, **cover) == pytest.approx(maturity, rel=1e-9)
            assert men.endowment_assurance(age, interest, **cover) == pytest.approx(on_death + maturity, rel=1e-9)


def test_a_case_worked_by_hand_and_arrays_of_ages():
    table = api.life_table([60, 61, 62], [0.1, 0.5, 1])
    assert table.annuity([60, 61], 0.25, term=2, escalation=0.1) == pytest.approx([1 + 0.9 * 0.88, 1 + 0.5 * 0.88])
    assert table.endowment_assurance(60, 0.25, term=2) == pytest.approx(0.1 * 0.8 + 0.9 * 0.64)
    # She is alive and he is dead a year on with chance 0.9 x 0.5, and two years on with 0.45 x 1.
    assert table.reversionary_annuity([61, 62], table, 60, 0.25) == pytest.approx([0.36 + 0.288, 0.72 + 0.288])


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda t: t.annuity(60.5, 0.04), InputError, "whole ages within the table, from 60 to 61"),
        (lambda t: t.joint_life_annuity(60, t, 59, 0.04), InputError, "whole ages"),
        (lambda t: t.annuity(60, 4), InputError, "as a fraction"),
        (lambda t: t.annuity(60, 0.04, term=2.5), InputError, "whole years"),
        (lambda t: t.annuity(60, 0.04, timing="month"), InputError, "Did you mean 'monthly'"),
        (lambda t: t.pure_endowment(60, 0.04), InputError, "needs a term"),
        (lambda t: t.annuity(60, 0.01, escalation=0.05), DataCheckError, "too low to end the payments"),
        (lambda t: t.reversionary_annuity(60, t, 60, 0, escalation=0.2), DataCheckError, "too low"),
    ],
)
def test_faulty_calls(call, error, words):
    with pytest.raises(error, match=words):
        call(api.life_table([60, 61], [0.01, 0.02]))


STANDARD = """
[[experience]]
path = "cells.csv"
exposure = "central"
[[expected]]
name = "b"
tables = { M = "men.csv", F = "women.csv" }
improvement = "scale.csv"
base_year = 2010
[[life_tables]]
name = "t"
expected = "b"
birth_year = 1950
interest = 0.04
"""


def write_standard(study):
    study.write("cells.csv", "sex,year,age,deaths,exposure\nM,2015,70,20,1000\nF,2015,70,15,1000\n")
    study.write("scale.csv", "age,rate\n60,0.01\n")
    for name, first, q in (("men", 60, MEN), ("women", 55, WOMEN)):
        study.write(f"{name}.csv", pl.DataFrame({"age": first + np.arange(q.size), "qx": q}).write_csv())


def test_a_spouse_has_the_other_sex_and_a_year_of_birth_of_her_own(study):
    write_standard(study)
    benefit = '[[benefits]]\nname = "s"\nlife_table = "t"\nkind = "reversionary_annuity"\nescalation = 0.02\n'
    version = study.run_settings(STANDARD + benefit + "age_difference = { M = -3, F = 2 }")
    values = version.table("benefit_values")

    def cohort(first, q, born):
        return direct.survival_of(first, q * 0.99 ** (born + first + np.arange(q.size) - 2010))

    his, hers = later(cohort(60, MEN, 1950), 65), later(cohort(55, WOMEN, 1953), 62)
    row = values.filter(sex="M", age=65, timing="monthly").row(0, named=True)
    whole = direct.annuity(lambda t: (1 - his(t)) * hers(t), 0.04, "monthly", escalation=0.02)
    # His table ends at 100, so all from 101 is its closing.
    closing = direct.annuity(lambda t: (1 - his(t)) * hers(t) * (t >= 36), 0.04, "monthly", escalation=0.02)
    assert (row["second_age"], row["lower"]) == (62, None)
    assert (row["value"], row["extrapolated_share"]) == pytest.approx((whole, closing / whole), rel=1e-9)
    # A husband two years older must be from 60 to 100.
    assert values.filter(sex="F")["age"].unique().sort().to_list() == list(range(58, 99))
    assert "Benefit s" in (version.folder / "report.html").read_text(encoding="utf-8")

    study.run_settings(STANDARD + benefit + "age_difference = { M = -4, F = 2 }")
    printed = lifestudy("diff", study.file, 1, 2, "--part", "benefit_values", "--format", "csv").stdout
    moved = pl.read_csv(printed.encode()).filter(age=65, timing="annual")
    assert dict(moved.select("sex", pl.col("value_change").sign()).rows()) == {"F": 0, "M": 1}


def test_a_model_s_whole_life_values_are_reproduced_with_their_intervals_and_shares(study):
    more = """
        [[models]]
        name = "m"
        laws = ["perks", "beard"]
        formula = "Age + sex"
        decrements = ["death", "lapse"]
        [[life_tables]]
        name = "t"
        model = "m"
        interest = 0.04
        [[benefits]]
        name = "life"
        life_table = "t"
        [[benefits]]
        name = "cover"
        life_table = "t"
        kind = "term_assurance"
        term = 200
        [[benefits]]
        name = "one"
        life_table = "t"
        term = 1
    """
    book = simulate_book(Book(lives=2500, duplicates=0)).with_row_index("n")
    lapsed = (pl.col("n") % 3 == 0) & (pl.col("status") == "death")
    book = book.with_columns(status=pl.when(lapsed).then(pl.lit("lapse")).otherwise("status")).drop("n")
    version = study.run(book.write_csv().encode(), extract='statuses = { lapse = ["lapse"] }', more=more)
    keys, values = ["sex", "timing", "age"], version.table("benefit_values").filter(pl.col("age") <= 90)
    whole = version.table("life_values").filter(pl.col("age") <= 90).sort(keys)
    for benefit, name in (("life", "annuity"), ("cover", "assurance")):
        rows = values.filter(pl.col("timing") != "monthly", benefit=benefit).sort(keys)
        for figure in ("value", "lower", "upper", "extrapolated_share", "min_over_laws", "max_over_laws"):
            assert rows[figure].to_numpy() == pytest.approx(whole[f"{name}_{figure}"].to_numpy(), rel=1e-6), figure
    assert values.filter(benefit="one", timing="annual")["lower", "value", "upper"].unique().rows() == [(1, 1, 1)]


def test_a_second_life_without_rates_is_reported(study):
    write_standard(study)
    settings = STANDARD.replace(', F = "women.csv"', "") + '[[benefits]]\nname = "j"\nlife_table = "t"\n'
    version = study.run_settings(settings + 'kind = "joint_life_annuity"')
    assert warned(version, "Benefit j leaves out 'sex = M', for whose second lives")
    assert (
        study.run_settings(settings + 'kind = "joint_life_annuity"\nsecond_sex = "same"').table("benefit_values").height
    )


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ('life_table = "u"', "no life table named 'u'"),
        ('life_table = "t"\nkind = "term_assurance"', "needs a term"),
        ('life_table = "t"\nage_difference = -3', "need a kind on two lives"),
        ('life_table = "t"\nkind = "pure_endowment"\nterm = 5\nescalation = 0.03', "applies to annuities"),
    ],
)
def test_faulty_settings(study, keys, words):
    with pytest.raises(InputError, match=words):
        study.run_settings(f'{STANDARD}[[benefits]]\nname = "x"\n{keys}')
