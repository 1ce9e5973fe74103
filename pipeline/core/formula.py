"""The parser of model formulas, in Wilkinson's notation as `formulaic` reads it. Nothing is evaluated as code.

That library is not used because it imports pandas and SciPy, which takes longer than fitting sixteen laws.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain

INTERCEPT = "Intercept"
AGE = "Age"
PARAMETER_WORDS = (
    *(AGE, "Makeham", "Beard", "Scale", "Shape"),
    *("Oldest", "AgeGradientYoungest", "AgeGradientOldest", "Constant", "Linear", "Quadratic"),
)

Products = list[tuple[str, ...]]
"""Terms in order, each as the names that it multiplies. The intercept is the name "1"."""

_QUOTED = r"`(?:\\.|[^`\\])+`"
_CODE = r"""[\w.]+\((?:[^()]|\([^()]*\))*\)|\{[^}]*\}|"[^"]*"|'[^']*'"""
_TOKEN = re.compile(rf"{_QUOTED}|{_CODE}|[\w.]+|%[^%]+%|\*\s*\*|\S")
_NOT_A_NAME = re.compile(rf"{_CODE}|[0-9.]+")
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "%in%": 2, ":": 3, "^": 4}
_SPELLINGS = {"**": "^", "%**%": "^"} | {f"%{operator}%": operator for operator in "+-*/:^"}
_BRACKETS = {"(": ")", "[": "]"}


@dataclass(frozen=True)
class Term:
    """Variables that, multiplied together, add to one of a law's parameters."""

    parameter: str
    variables: tuple[str, ...]


@lru_cache
def parse_formula(text: str) -> tuple[Term, ...]:
    """The terms with a variable in them. A law's parameters are always fitted, written or not."""
    terms = []
    for names in expand_formula(text):
        parameters = [name for name in names if name in PARAMETER_WORDS]
        if len(parameters) > 1:
            raise ValueError(f"'{':'.join(names)}' in the formula joins two of a law's parameters; keep one")
        if variables := tuple(name for name in names if name not in parameters):
            terms.append(Term(parameters[0] if parameters else INTERCEPT, variables))
    return tuple(terms)


def expand_formula(text: str) -> Products:
    """Every term but the intercept, with those of fewer names first."""
    tokens = _TOKEN.findall(text.strip().removeprefix("~"))
    if "~" in tokens or "|" in tokens:
        raise ValueError(f"the formula '{text}' has several parts; write only what would follow '~'")
    try:
        products = _expression(_with_signs_merged(["1", "+", *tokens] if tokens else ["1"]), closing="")
    except (SyntaxError, RecursionError) as error:
        raise ValueError(f"cannot read the formula '{text}': {error}. Write it like 'Age * sex + region'.") from None
    if ("1",) not in products:
        raise ValueError("every law has an intercept; take '0 +' or '- 1' out of the formula")
    products = [tuple(name for name in names if name != "1") for names in products if names != ("1",)]
    for name in chain(*products):
        if _NOT_A_NAME.fullmatch(name) and f"`{name}`" not in tokens:
            raise ValueError(
                f"'{name}' in the formula is not a plain name. Use `baselines` and `numeric` in "
                "place of functions, and put a name with spaces between backticks."
            )
    return sorted(_distinct(products), key=len)


def _with_signs_merged(tokens: list[str]) -> list[str]:
    """The tokens and an empty one for the end, with 0 as -1 and each run of signs as one."""
    merged: list[str] = []
    for written in tokens:
        for token in ("-", "1") if written == "0" else (_SPELLINGS.get(re.sub(r"\s", "", written), written),):
            if token in ("+", "-") and merged[-1] in ("+", "-"):
                merged[-1] = "+" if token == merged[-1] else "-"
            else:
                merged.append(token)
    return [*merged, ""]


def _expression(tokens: list[str], closing: str) -> Products:
    """Take tokens from the front of the list, through the one that closes the expression."""
    products = _operations([] if tokens[0] in ("+", "-") else _operand(tokens), tokens, 1)
    if (token := tokens.pop(0)) != closing:
        raise SyntaxError(f"'{token}' is out of place" if token else f"a '{closing}' is missing")
    return products


def _operand(tokens: list[str]) -> Products:
    token = tokens.pop(0)
    if token in _BRACKETS:
        return _expression(tokens, _BRACKETS[token])
    if not re.fullmatch(rf"{_QUOTED}|{_CODE}|[\w.]+", token):
        raise SyntaxError(f"'{token}' is out of place" if token else "it ends too soon")
    return [(token[1:-1] if token[0] == "`" else token,)]


def _operations(left: Products, tokens: list[str], least: int) -> Products:
    """Apply the operators that follow, for as long as they have at least this precedence."""
    while _PRECEDENCE.get(operator := tokens[0], 0) >= least:
        del tokens[0]
        right = _operations(_operand(tokens), tokens, _PRECEDENCE[operator] + (operator != "^"))
        left = _distinct(_apply(operator, left, right))
    return left


def _apply(operator: str, left: Products, right: Products) -> Products:
    crossed = [one + other for one in left for other in right]
    match operator:
        case "+":
            return left + right
        case "-":
            return [names for names in left if set(names) not in map(set, right)]
        case ":":
            return crossed
        case "*":
            return left + right + crossed
        case "/":
            return left + [sum(left, ()) + names for names in right]
        case "%in%":
            return _apply("/", right, left)
    if not right or not re.fullmatch("[1-9][0-9]*", power := ":".join(right[0])):
        raise SyntaxError("a power must be a whole number above 0")
    products = left
    for _ in range(min(int(power) - 1, len(left))):
        products = _distinct(_apply(":", products, left))
    return products


def _distinct(products: Iterable[tuple[str, ...]]) -> Products:
    firsts: dict[frozenset[str], tuple[str, ...]] = {}
    for names in products:
        firsts.setdefault(frozenset(names), tuple(dict.fromkeys(names)))
    return list(firsts.values())


def variables_of(terms: tuple[Term, ...]) -> list[str]:
    """The variables, in the order that they first appear."""
    return list(dict.fromkeys(name for term in terms for name in term.variables))
