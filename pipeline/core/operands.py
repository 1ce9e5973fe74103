"""What an expression takes each of its operands for: a number, a date or text.

A file's columns are all text, so `term > 10` has to say that `term` is a number. And Polars answers some mismatches
without complaint, which are refused here.
"""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import polars as pl

from pipeline.core.conditions import DATE, FUNCTIONS, NUMBER, TEXT, compared_literals, tokens_of, unquoted
from pipeline.core.wording import suggestion

_INTERVAL = "interval"
_ARITHMETIC, _ORDERINGS = ("+", "-", "*", "/", "%"), ("<", "<=", ">", ">=", "between")
_COMPARISONS = ("=", "==", "<>", "!=", "in", *_ORDERINGS)
_CASTS, _CHOICES = ("cast", "try_cast"), ("", "coalesce", "nullif", "least", "greatest")
_TYPES = {NUMBER: r"\w*int\w*|double|float\d?|real|decimal|numeric", DATE: "date", TEXT: r"\w*char|text|string"}
_ISO_DATE = r"'\d{4}-\d\d-\d\d'"
_OTHER_DATE = r"'\d+[-/. ]\w+[-/. ]\d+'"


@dataclass(frozen=True)
class _Term:
    """A token, or a call with all that is in its brackets. Bare brackets are a call with no name."""

    word: str
    """In lower case."""
    kind: str | None = None
    place: int | None = None
    """Among the tokens, if it names a column."""
    inner: list["_Term"] = field(default_factory=list)


_NOTHING = _Term(",")


def conversions(expression: str, types: pl.Schema, names: Collection[str]) -> dict[int, tuple[str, str, bool]]:
    """Where the expression uses one of some columns of text as a number or a date, by the place of the token.

    Each is the column's name, the kind of value, and whether it is under `TRY_CAST`, so that other text is null.
    """
    tokens = tokens_of(expression)
    return {
        term.place: (unquoted(tokens[term.place]), kind, call == "try_cast")
        for term, kind, call in _uses(_terms(tokens, types))
        if term.place is not None and unquoted(tokens[term.place]) in names and kind in (NUMBER, DATE)
    }


def refuse_futile_comparisons(expression: str, types: pl.Schema, levels: Mapping[str, Sequence[str]]) -> None:
    """Polars would answer these without complaint, and find all rows or none."""
    for terms in _sequences(_terms(tokens_of(expression), types)):
        for left, sign, right in zip(terms, terms[1:], terms[2:], strict=False):
            kinds = {left.kind, right.kind}
            if sign.word in ("+", "-") and DATE in kinds and _INTERVAL not in kinds:
                raise ValueError(
                    "dates cannot be added or subtracted. For a time in years, write exit_age - entry_age; for days, "
                    "date_diff('day', entry_date, exit_date); and for a later date, entry_date + INTERVAL '2 years'."
                )
    for name, literal in compared_literals(expression):
        is_text = literal.startswith("'")
        if types.get(name) == pl.Date and not re.fullmatch(_ISO_DATE, literal):
            raise ValueError(f"{name} is a date. Compare it with one in quotes, such as '2019-12-31'.")
        if types.get(name) == pl.String and not is_text:
            raise ValueError(f"{name} is text. Quote the value, or write TRY_CAST({name} AS DOUBLE) for a number.")
        if name in types and types[name].is_numeric() and is_text:
            raise ValueError(f"{name} is a number. Compare it with one that has no quotes.")
        if name in levels and unquoted(literal) not in levels[name]:
            raise ValueError(f"{name} is never {literal}. {suggestion(unquoted(literal), levels[name])}")


def refuse_text_as_truth(expression: str, types: pl.Schema) -> None:
    """Polars would take only the text `true` for TRUE, and so not `Y`, `1` or `True`."""
    for terms in _sequences(_terms(tokens_of(expression), types)):
        for term, before, after in _with_neighbours(terms):
            is_compared = after[0].word in (*_COMPARISONS, "is") and after[1].word in ("true", "false")
            opens = before[0].word in ("not", "or") or (before[0].word, before[1].word) == ("when", "case")
            opens |= before[0].word == "and" and before[2].word != "between"
            is_alone = opens and after[0].word in (",", "and", "or", "then")
            is_alone |= before[0].word == "," and after[0].word in ("and", "or")
            if term.kind == TEXT and term.place is not None and (is_compared or is_alone):
                raise ValueError("it takes text as TRUE or FALSE. Quote the value that the file has, as in x = 'Y'.")


def _terms(tokens: Sequence[str], types: pl.Schema) -> list[_Term]:
    stack: list[list[_Term]] = [[]]
    for place, token in enumerate(tokens):
        word, terms = token.lower(), stack[-1]
        last = terms[-1] if terms else _NOTHING
        if word == "(":
            stack.append([])
        elif word == ")":
            inner, terms = stack.pop(), stack[-1]
            name = terms.pop().word if terms and terms[-1].word in FUNCTIONS else ""
            terms.append(_call(name, inner))
        elif last.word == "::":
            terms[-2:] = [_call("cast", [terms[-2], _Term("as"), _Term(word)])]
        elif last.word in ("date", "interval") and re.match(r"['\d]", word):
            terms[-1] = _Term(word, DATE if last.word == "date" else _INTERVAL)
        elif last.kind == _INTERVAL and re.fullmatch("(year|month|week|day)s?", word):
            continue
        elif re.match(r"['\d.]", word):
            terms.append(_Term(word, TEXT if word[0] == "'" else NUMBER))
        elif unquoted(token) in types and last.word != "as" and [*tokens, ""][place + 1].lower() != "from":
            terms.append(_Term(word, _kind_of(types[unquoted(token)]), place))
        else:
            terms.append(_Term(word))
    return stack[0]


def _kind_of(kind: pl.DataType) -> str | None:
    return NUMBER if kind.is_numeric() else DATE if kind.is_temporal() else TEXT if kind == pl.String else None


def _call(name: str, inner: list[_Term]) -> _Term:
    if name in _CASTS:
        target = next((term.word for before, term in pairwise(inner) if before.word == "as"), "")
        kind = next((kind for kind, pattern in _TYPES.items() if re.fullmatch(pattern, target)), None)
    elif name in _CHOICES:
        words, kinds = {term.word for term in inner}, {term.kind for term in inner}
        if _INTERVAL in kinds:
            kinds.add(DATE)
        elif words.intersection(_ARITHMETIC):
            kinds.add(NUMBER)
        is_single = words.isdisjoint(("case", "is", *_COMPARISONS))
        kind = next((kind for kind in (DATE, NUMBER, TEXT) if is_single and kind in kinds), None)
    else:
        kind = FUNCTIONS[name][1]
    return _Term(f"{name}(", kind, inner=inner)


def _sequences(terms: list[_Term]) -> Iterator[list[_Term]]:
    yield terms
    for term in terms:
        yield from _sequences(term.inner)


def _with_neighbours(terms: list[_Term]) -> Iterator[tuple[_Term, list[_Term], list[_Term]]]:
    """Each term with the three before it and the three after it, the nearest first."""
    padded = [*[_NOTHING] * 3, *terms, *[_NOTHING] * 3]
    for place, term in enumerate(terms):
        yield term, padded[place : place + 3][::-1], padded[place + 4 : place + 7]


def _is_result(before: list[_Term], after: list[_Term]) -> bool:
    """Whether the term between them is the whole of a branch of a CASE."""
    return before[0].word in ("then", "else") and after[0].word in ("when", "else", "end")


def _uses(terms: list[_Term], call: str = "", taken: str | None = None) -> Iterator[tuple[_Term, str | None, str]]:
    """Each term with what it is taken for, and the function that it is in. `taken` is what that function takes."""
    results = [term for term, before, after in _with_neighbours(terms) if _is_result(before, after)]
    for term, before, after in _with_neighbours(terms):
        is_argument = before[0].word in (",", "from") and after[0].word in (",", "as")
        kind = taken if is_argument else _taken_beside(before, after)
        if _is_result(before, after):
            kind = _compared_with(results, is_ordered=False)
        yield term, kind, call if is_argument else ""
        if term.inner:
            name = term.word.removesuffix("(")
            yield from _uses(term.inner, name, _taken_by(name, term, kind))


def _taken_by(name: str, call: _Term, outer: str | None) -> str | None:
    if name in _CASTS:
        return call.kind
    if name in _CHOICES:
        return _compared_with(call.inner, is_ordered=False) or outer or (NUMBER if name in _CHOICES[3:] else None)
    return FUNCTIONS[name][0]


def _taken_beside(before: list[_Term], after: list[_Term]) -> str | None:
    after = after[1:] if after[0].word == "not" else after
    for sign, other, *_ in (before, after):
        if sign.word == "||":
            return TEXT
        if sign.word in _ARITHMETIC:
            return DATE if other.kind == _INTERVAL else NUMBER
    if before[0].word == "case" and after[0].word == "when":
        return _compared_with([after[1]], is_ordered=False)
    if before[0].word == "and" and before[2].word == "between":
        return _compared_with([before[1]], is_ordered=True)
    for sign, other, *_ in (after, before):
        if sign.word in _COMPARISONS:
            return _compared_with(other.inner if sign.word == "in" else [other], is_ordered=sign.word in _ORDERINGS)
    return None


def _compared_with(others: list[_Term], *, is_ordered: bool) -> str | None:
    if any(other.kind in (DATE, _INTERVAL) or re.fullmatch(_ISO_DATE, other.word) for other in others):
        return DATE
    if any(other.kind == NUMBER or other.word == "-" for other in others):
        return NUMBER
    if is_ordered and re.fullmatch(_OTHER_DATE, others[0].word):
        return DATE
    # As text, 9 would come after 10, so only words in quotes are put in alphabetical order.
    return NUMBER if is_ordered and not re.match(r"'.*[^\d.']", others[0].word) else None
