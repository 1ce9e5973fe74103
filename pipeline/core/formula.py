"""A model formula, which is never evaluated as code."""

import re
from dataclasses import dataclass
from functools import lru_cache

INTERCEPT = "Intercept"
AGE = "Age"
PARAMETER_WORDS = (
    *(AGE, "Makeham", "Beard", "Scale", "Shape"),
    *("Oldest", "AgeGradientYoungest", "AgeGradientOldest", "Constant", "Linear", "Quadratic"),
)
_NAME = " *[A-Za-z][A-Za-z0-9_]* *"
_PLAIN = re.compile(f"{_NAME}([+*:]{_NAME})*")


@dataclass(frozen=True)
class Term:
    """Variables that, multiplied together, add to one of a law's parameters."""

    parameter: str
    variables: tuple[str, ...]


@lru_cache
def parse_formula(text: str) -> tuple[Term, ...]:
    """The terms with a variable in them. A law's own parameters are always fitted, written or not."""
    terms = []
    for names in plain_products(text) if _PLAIN.fullmatch(text) else any_products(text):
        parameters = [name for name in names if name in PARAMETER_WORDS]
        if len(parameters) > 1:
            raise ValueError(f"'{':'.join(names)}' in the formula joins two of a law's parameters; keep one")
        if variables := tuple(name for name in names if name not in parameters):
            terms.append(Term(parameters[0] if parameters else INTERCEPT, variables))
    return tuple(terms)


def plain_products(text: str) -> list[tuple[str, ...]]:
    """What `any_products` gives for names joined by +, * and :, without its half a second of imports."""
    products: list[tuple[str, ...]] = []
    for summand in text.replace(" ", "").split("+"):
        own: list[tuple[str, ...]] = []
        for factor in summand.split("*"):
            names = tuple(factor.split(":"))
            own += [names, *(earlier + names for earlier in own)]
            own = _distinct(own)
        products += own
    return sorted(_distinct(products), key=len)


def _distinct(products: list[tuple[str, ...]]) -> list[tuple[str, ...]]:
    firsts: dict[frozenset[str], tuple[str, ...]] = {}
    for names in products:
        firsts.setdefault(frozenset(names), tuple(dict.fromkeys(names)))
    return list(firsts.values())


def any_products(text: str) -> list[tuple[str, ...]]:
    """The names in each term but the intercept, as `formulaic` reads them."""
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    try:
        parsed = Formula(text)
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"cannot read the formula '{text}': {reason} Write it like 'Age * sex + region'.") from None
    if not isinstance(parsed, SimpleFormula):
        raise ValueError(f"the formula '{text}' has several parts; write only what would follow '~'")
    products = [[factor for factor in term.factors if factor.expr != "1"] for term in parsed]
    if [] not in products:
        raise ValueError("every law has an intercept; take '0 +' or '- 1' out of the formula")
    for factor in (factor for factors in products for factor in factors):
        if factor.eval_method.value != "lookup":
            raise ValueError(
                f"'{factor.expr}' in the formula is not a plain name. Use `baselines` and `numeric` in "
                "place of functions, and put a name with spaces between backticks."
            )
    return [tuple(factor.expr for factor in factors) for factors in products if factors]


def variables_of(terms: tuple[Term, ...]) -> list[str]:
    """The variables, in the order that they first appear."""
    return list(dict.fromkeys(name for term in terms for name in term.variables))
