"""An SQL expression's value on a chunk's columns."""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import replace

import polars as pl

from pipeline.core.conditions import NUMBER, compared_literals, evaluate, tokens_of, unquoted
from pipeline.core.operands import conversions, refuse_futile_comparisons, refuse_text_as_truth
from pipeline.extracts.preparation.columns import Column, plain_column
from pipeline.extracts.preparation.findings import Findings
from pipeline.extracts.text import MISSING_LEVEL


def compute(
    expression: str, columns: Mapping[str, Column], levels: Mapping[str, Sequence[str]], findings: Findings, key: str
) -> Column:
    """The value from the columns that it names. `levels` are those of fields, and `key` is its place in the settings.

    A `ValueError` says what is wrong with the expression, whatever the rows hold.
    """
    typed, values = _with_types(expression, columns, findings, key)
    known = {name: found for name, column in columns.items() if (found := levels.get(column.field_name or ""))}
    refuse_futile_comparisons(typed, values.schema, known)
    refuse_text_as_truth(typed, values.schema)
    _check_literals(typed, values, findings, key)
    # The cells of such a row may be in the wrong columns, and it is rejected whatever they give.
    if (malformed := findings.rows["malformed"]).any():
        values = values.select(pl.when(~pl.lit(malformed)).then(pl.all()).name.keep())
    if (nothing := _try(typed, values.clear())) is None or nothing.dtype == pl.Duration:
        raise ValueError(
            "it does not suit its columns' types. Write CAST(x AS DOUBLE) to use text as a number, CAST(x AS DATE) "
            "to use it as a date, and CAST(x AS VARCHAR) to use either as text."
        )
    if (outcome := _try(typed, values)) is None:
        place = bisect_left(range(values.height), True, key=lambda last: _try(typed, values[: last + 1]) is None)
        findings.refuse_first(place, f"has a value that {key} cannot convert. Write TRY_CAST to take it as a blank.")
        outcome = nothing.clear(values.height)
    quoted = [unquoted(token) for token in tokens_of(expression) if token.startswith("'")]
    return replace(
        plain_column(outcome.fill_nan(None) if outcome.dtype.is_float() else outcome),
        outcomes=frozenset(name for column in columns.values() for name in column.outcomes),
        personal=tuple(pair for column in columns.values() for pair in column.personal),
        literals=" ".join([*quoted, *(column.literals for column in columns.values())]),
    )


def _with_types(
    expression: str, columns: Mapping[str, Column], findings: Findings, key: str
) -> tuple[str, pl.DataFrame]:
    """The expression and its columns, with text read as a number or a date at each place that uses it so."""
    values = {name: column.values for name, column in columns.items()}
    types = pl.Schema({name: series.dtype for name, series in values.items()})
    needed = conversions(expression, types, [name for name, column in columns.items() if column.convert])
    tokens = tokens_of(expression)
    for place, (name, kind, is_lenient) in needed.items():
        convert = columns[name].convert
        assert convert is not None
        converted = convert(kind)
        values[f"{name}, as a {kind},"] = converted.values
        tokens[place] = '"{}, as a {},"'.format(name.replace('"', '""'), kind)
        if not is_lenient:
            this, other, setting = (
                ("DOUBLE", "DATE", "decimal") if kind == NUMBER else ("DATE", "DOUBLE", "date_format")
            )
            findings.refuse(
                converted.unread,
                f"where {name} is not a {kind}, as {key} needs. Correct them, set {setting}, or write "
                f'TRY_CAST("{name}" AS {this}) to take them as blanks. If it is no {kind} at all, compare it with '
                f'quoted text, or write CAST("{name}" AS {other}).',
            )
    return " ".join(tokens), pl.DataFrame(values)


def _check_literals(expression: str, values: pl.DataFrame, findings: Findings, key: str) -> None:
    quoted: dict[str, list[str]] = {}
    for name, literal in compared_literals(expression):
        if values.schema.get(name) == pl.String:
            quoted.setdefault(name, []).append(unquoted(literal))
    for name, texts in quoted.items():
        if MISSING_LEVEL in texts:
            raise ValueError(f"a blank is null here, and not '{MISSING_LEVEL}'. Write {name} IS NULL, or IS NOT NULL.")
        findings.warn(
            values[name].str.to_lowercase().is_in([text.lower() for text in texts]) & ~values[name].is_in(texts),
            f"where {name} differs only in case from the text in {key}, and so does not equal it. If they are the "
            f'same, compare lower("{name}") with text in lower case.',
        )


def _try(expression: str, values: pl.DataFrame) -> pl.Series | None:
    """None if Polars fails, since its message may quote the data."""
    try:
        return evaluate(expression, values)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
        return None
