"""Dates that name their month, in any usual spelling, brought to one: `4-Sep-2017`, `Sep-4-17`, `Sep-2017`."""

import re

import polars as pl

# English, then French, German, Spanish, Italian, Portuguese and Dutch, as a spreadsheet in each writes them.
_SPELLINGS = {
    "Jan": "january janv janvier januar jän jänner ene enero gen gennaio janeiro januari",
    "Feb": "february febr févr fevr fév février fevrier februar febrero febbraio fev fevereiro februari",
    "Mar": "march mars mär märz mrz marzo março mrt maart",
    "Apr": "april avr avril abr abril aprile",
    "May": "mai mayo mag maggio maio mei",
    "Jun": "june juin juni junio giu giugno junho",
    "Jul": "july juil juillet juli julio lug luglio julho",
    "Aug": "august août aout ago agosto augustus",
    "Sep": "sept september septembre septiembre set settembre setembro",
    "Oct": "october octobre okt oktober octubre ott ottobre out outubro",
    "Nov": "november novembre noviembre novembro",
    "Dec": "december déc décembre decembre dez dezember dic diciembre dicembre dezembro",
}
_MONTHS = {word: month for month, words in _SPELLINGS.items() for word in (month.lower(), *words.split())}
MONTH_NAME = f"(?i:{'|'.join(sorted(_MONTHS, key=len, reverse=True))})"
"""A pattern for any of the names."""
_SHORT = f"(?i-u:{'|'.join(_SPELLINGS)})"
_NO_PART = (
    r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*-",
    r"^the-|-at$",
)
_SHAPES = {"d": r"\d{1,2}", "b": "[A-Za-z]{3}", "Y": r"\d{4}", "y": r"\d\d"}


def with_plain_names(text: pl.Series) -> pl.Series:
    """Text with hyphens between its parts and no time, less any weekday or ordinal, and with `Sep` for `sept`."""
    is_unbroken = pl.first().str.contains(rf"^[0-9][0-9]{_SHORT}[0-9]+$")
    broken = pl.concat_str(*(pl.first().str.slice(*part) for part in ((0, 2), (2, 3), (5,))), separator="-")
    # The two usual forms, 4-Sep-2017 and 04SEP2017, are spared the search.
    plain = text.to_frame().select(pl.when(is_unbroken).then(broken).otherwise(pl.first())).to_series()
    others = (~plain.str.contains(rf"^[0-9]+-{_SHORT}-[0-9]+$")).arg_true()
    return plain.scatter(others, _respelt(text.gather(others))) if others.len() else plain


def _respelt(text: pl.Series) -> pl.Series:
    plain = pl.first().str.to_lowercase().str.replace_all("['’]", "-")
    for pattern in _NO_PART:
        plain = plain.str.replace_all(pattern, "")
    plain = plain.str.replace(r"(\d)(st|nd|rd|th|er)", "${1}-").str.replace_all("-(of|de)-", "-")
    parts = text.to_frame().select(plain.str.extract_groups(r"^([\d-]*)(\pL+)([\d-]*)$").alias("parts")).unnest("parts")
    month = pl.col("2").replace_strict(_MONTHS, default=None, return_dtype=pl.String)
    joined = pl.concat_str("1", month, "3", separator="-").str.replace_all("--+", "-").str.strip_chars("-")
    # A weekday may stand before a date in figures too.
    return parts.select(pl.coalesce(joined, pl.lit(text).str.replace(f"(?i){_NO_PART[0]}", ""))).to_series()


def named_dates(plain: pl.Expr, date_format: str) -> pl.Expr:
    """Such text as dates, with its day, month and year in the order of a format. A month alone gives its first day."""
    codes = re.findall("%-?([deYymbBh])", date_format.replace("%F", "%Y%m%d"))
    parts = ["b" if code in "mBh" else code.replace("e", "d") for code in codes]
    fitting: pl.Expr = pl.when(plain.str.contains(f"^{'-'.join(_SHAPES[part] for part in parts)}$")).then(plain)
    if "d" not in parts:
        fitting, parts = fitting + "-1", [*parts, "d"]
    return fitting.str.to_date("-".join(f"%{part}" for part in parts), strict=False, cache=False)


def unambiguous_dates(plain: pl.Expr) -> pl.Expr:
    """Such text as dates, if its year has four digits."""
    return pl.coalesce(named_dates(plain, order) for order in ("%d%b%Y", "%b%d%Y", "%Y%b%d"))
