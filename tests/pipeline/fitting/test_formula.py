"""The formula parser, against `formulaic`."""

import subprocess
import sys

import numpy as np
import pytest
from formulaic import Formula

from pipeline.core.formula import expand_formula
from pipeline.laws.catalogue import build_laws
from pipeline.laws.names import LAW_NAMES


def by_formulaic(text):
    terms = (tuple(factor.expr for factor in term.factors if factor.expr != "1") for term in Formula(text))
    return [names for names in terms if names]


def random_formula(random, depth):
    kind = random.random() if depth else 0
    if kind < 0.1:
        return random.choice(["Age", "sex", "region", "a_1", "Makeham", "in", "`two words`", "`2`", "é.1"])
    if kind < 0.4:
        return random.choice(["({})", "[{}]", "({})^2", "({}) ** 3"]).format(random_formula(random, depth - 1))
    operator = random.choice([" + ", "+", "*", " * ", ":", " - ", " + -"])
    return random_formula(random, depth - 1) + operator + random_formula(random, depth - 1)


def test_random_formulas_have_the_terms_that_formulaic_gives_in_its_order():
    random = np.random.default_rng(1)
    for text in (random_formula(random, 3) for _ in range(300)):
        assert expand_formula(text) == by_formulaic(text), text


@pytest.mark.parametrize(
    "text",
    ["", "1", "~ a", "-a + b", "0 + a + 1", "a - 0", "a:(1 + b)", "(a + b) / c * d", "a + b %in% (c + d)", "(-a + b)"],
)
def test_intercepts_and_nesting_are_read_as_formulaic_reads_them(text):
    assert expand_formula(text) == by_formulaic(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *((text, "cannot read") for text in ("a +", "a b", "(a", "a)", "a * * * b", "a^b", "a^0", "`a", "(" * 5000)),
        *((text, "not a plain name") for text in ("log(a)", "2:a", "{a + 1}", "__import__('os')", "'a'", ".")),
        *((text, "several parts") for text in ("y ~ a", "a | b")),
        *((text, "has an intercept") for text in ("0 + a", "a - 1")),
    ],
    ids=lambda value: value[:20],
)
def test_a_wrong_formula_is_refused_with_its_reason(text, message):
    with pytest.raises(ValueError, match=message):
        expand_formula(text)


def test_settings_know_every_law_without_importing_scipy_or_pandas():
    assert tuple(build_laws()) == LAW_NAMES
    script = (
        "import sys; from pipeline.settings.models import Model; Model(name='m', formula='Age * (sex + `a b`)');"
        "assert not {'scipy', 'pandas'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
