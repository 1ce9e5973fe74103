"""The part of SQL that users write: expressions about one row, with no way to reach anything else."""

import re
from collections.abc import Iterator

import polars as pl

from pipeline.core.wording import suggestion

NUMBER, DATE, TEXT = "number", "date", "text"
FUNCTIONS: dict[str, tuple[str | None, str | None]] = {
    **dict.fromkeys(("abs", "ceil", "floor", "round", "ln", "exp", "sqrt", "power", "mod"), (NUMBER, NUMBER)),
    **dict.fromkeys(("least", "greatest", "coalesce", "nullif", "cast", "try_cast"), (None, None)),
    **dict.fromkeys(("year", "quarter", "month", "day", "date_part", "extract", "date_diff"), (DATE, NUMBER)),
    **dict.fromkeys(("lower", "upper", "trim", "left", "right", "substr", "substring"), (TEXT, TEXT)),
    **dict.fromkeys(("concat", "replace", "split_part", "starts_with", "ends_with"), (TEXT, TEXT)),
    "length": (TEXT, NUMBER),
    "strftime": (DATE, TEXT),
}
"""What each takes and gives, where that is fixed."""
OPERATOR_WORDS = ("and", "or", "not", "in", "is", "between", "like", "ilike", "case", "when", "then", "else")
_SIZED_TYPES = ("decimal", "numeric", "varchar")
_QUERY_WORDS = ("select", "from", "with", "table", "values", "over", "union", "join")
_EXAMPLES = {
    "condition": "amount > 100000 AND sex = 'F'",
    "expression": "CASE WHEN amount < 5000 THEN 'small' ELSE 'large' END",
}

# No comment, escape or prefixed string is a token, so Polars cannot see code where this sees quoted text.
_TOKEN = re.compile(
    r"""\s+ | (?<![\w'"])(?:'(?:[^'\\]|'')*' | "(?:[^"\\]|"")*")
    | (?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?!\w) | [^\W\d]\w* | \|\| | :: | [<>=!]+ | (?!--|/\*)[-+*/%(),]""",
    re.VERBOSE,
)


def check_condition(condition: str) -> list[str]:
    """The names of the fields that a condition uses. A `ValueError` says what is wrong with it."""
    return check_expression(condition, "condition")


def check_expression(expression: str, noun: str = "expression") -> list[str]:
    """The same, for an expression of any type."""
    tokens = tokens_of(expression)
    words = ["("] * 3 + [token.lower() for token in tokens]
    depth = 0
    for place, token in enumerate(tokens):
        earlier = words[place : place + 3]
        depth += (token == "(") - (token == ")")
        if depth < 0:
            break
        is_operator = token.lower() == "from" and (earlier[:2] == ["extract", "("] or earlier[2] == "distinct")
        if token.lower() in _QUERY_WORDS and not is_operator:
            raise ValueError(
                f"the {noun} is about one row, so it cannot use {token.upper()}. "
                "If that is a column's name, put it in double quotes"
            )
        is_call = token == "(" and re.match(r"""[\w"']""", earlier[2])
        if is_call and earlier[2] not in (*FUNCTIONS, *OPERATOR_WORDS, *_SIZED_TYPES, "from"):
            name = tokens[place - 1]
            raise ValueError(f"'{name}' is not a function that the {noun} can use. {suggestion(name, FUNCTIONS)}")
    if depth:
        raise ValueError("its brackets do not pair up; correct them")
    try:
        names = pl.sql_expr(f"({expression})").meta.root_names()
    except pl.exceptions.PolarsError as error:
        # No data have been read, so the reason for refusing a function's arguments can be passed on.
        reason = str(error).partition("\n")[0]
        detail = f" ({reason})" if reason.partition(" ")[0].lower() in FUNCTIONS else ""
        raise ValueError(
            f'it is not an SQL {noun}{detail}; write it like "{_EXAMPLES[noun]}", with any name that has spaces in '
            "double quotes"
        ) from None
    if not names:
        raise ValueError("it uses no field, so it is the same for every row; write fields without quotes")
    return sorted(set(names))


def compared_literals(condition: str) -> Iterator[tuple[str, str]]:
    """Each name with a literal that it is directly compared with, text still in its quotes."""
    tokens = tokens_of(condition)
    # One letter for each token, so that a pattern can find the comparisons.
    shape = "".join(map(_letter, tokens))
    for match in re.finditer(r"(?<![|:])N(?:=-?L|!?BL&L|!?I\((?:L,)*L\))(?![|:])|(?<![|:])L=N(?![|:(])", shape):
        name = unquoted(tokens[shape.index("N", match.start())])
        yield from ((name, tokens[place]) for place in range(*match.span()) if shape[place] == "L")


def _letter(token: str) -> str:
    if re.match(r"['\d.]", token):
        return "L"
    if token[0] in "<>=!":
        return "="
    letters = {"not": "!", "between": "B", "and": "&", "in": "I"}
    return letters.get(token.lower(), "N" if re.match(r'[\w"]', token) else token[0])


def unquoted(token: str) -> str:
    """A name or text without its quotes."""
    return token[1:-1].replace(2 * token[0], token[0]) if token[0] in "'\"" else token


def evaluate(expression: str, fields: pl.DataFrame) -> pl.Series:
    """The expression's value on each row."""
    check_expression(expression)
    # Unlike `sql_expr`, a query knows the columns' types, and so reads '2019-12-31' beside a date as a date.
    return fields.sql(f"SELECT ({expression}) AS outcome FROM self").to_series()


def tokens_of(expression: str) -> list[str]:
    """Its words, literals and signs, in order."""
    tokens, position = [], 0
    while position < len(expression):
        token = _TOKEN.match(expression, position)
        if token is None:
            raise ValueError(
                f"it cannot be read from character {position + 1}; close every quote, put a space before it, "
                "and leave out comments, semicolons and backslashes"
            )
        tokens.append(token.group())
        position = token.end()
    return [token for token in tokens if not token.isspace()]
