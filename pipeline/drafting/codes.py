"""The status and sex codes of a file, for the user to assign."""

import polars as pl
from polars import col

from pipeline.core.wording import count
from pipeline.drafting.columns import MOST_CODES, Column
from pipeline.drafting.quoting import quoted
from pipeline.drafting.vocabulary import PLAIN_WORDS
from pipeline.settings.sources import USUAL_SEX_CODES

_RARE = 5
_LONGEST_CODE = 40


def status_lines(column: Column, personal: list[Column]) -> list[str]:
    """The draft's [extracts.statuses], with nothing assigned."""
    return [
        "[extracts.statuses]",
        '# Put each code under its meaning, as in lapse = ["L", "S"]. Add any other way to leave. None is guessed,',
        "# and a row is rejected until its code is listed. Only the codes death and in_force need no line.",
        *_found(column, personal),
        "death = []",
        "in_force = []",
        "",
    ]


def sex_lines(column: Column, personal: list[Column], section: str = "extracts") -> list[str]:
    """The draft's table of sexes, or just the counts where every code is understood."""
    if column.text.drop_nulls().str.to_lowercase().is_in(list(USUAL_SEX_CODES)).all():
        return ["# The sex codes m, male, f and female need no setting.", *_found(column, personal), ""]
    return [
        f"[{section}.sexes]",
        "# Put each code under its sex. The codes m, male, f and female need no line.",
        *_found(column, personal),
        "F = []",
        "M = []",
        "",
    ]


def _found(column: Column, personal: list[Column]) -> list[str]:
    """Each code with its count, unless it could be a personal value in the wrong column."""
    counts = (
        column.text.fill_null("")
        .alias("code")
        .value_counts(name="rows")
        .group_by(folded=col("code").str.to_lowercase())
        .agg(col("code").sort_by("rows", "code").last(), col("rows").sum())
        .sort("rows", "code", descending=[True, False])
    )
    code = col("code")
    elsewhere = {
        value
        for other in personal
        for value in other.values.filter(other.values.is_in(counts["code"].implode())).unique().to_list()
    }
    is_plain = col("folded").is_in(PLAIN_WORDS) | code.str.contains(r"^(.?|-?\d{1,3})$")
    is_suspect = (
        pl.lit(counts.height > MOST_CODES)
        | ((col("rows") < _RARE) & ~code.str.contains(r"^[A-Z]{2}$"))
        | code.str.contains(r"(?s)(\d.*){4}")
        | (code.str.len_chars() > _LONGEST_CODE)
        | code.is_in(pl.Series(list(elsewhere), dtype=pl.String).implode())
    )
    shown = counts.filter(is_plain | ~is_suspect).head(MOST_CODES)
    lines = [f"# Codes found in {quoted(column.header)}:"]
    lines += [f"#   {quoted(text)}: {count(rows, 'row')}" for text, rows in shown.select("code", "rows").iter_rows()]
    if hidden := counts.height - shown.height:
        rows = column.text.len() - int(shown["rows"].sum())
        lines.append(f"#   Not shown, in case of personal data: {count(hidden, 'other value')} on {count(rows, 'row')}")
    return lines
