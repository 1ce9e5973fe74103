"""Text to dates. The order of day and month is settled for a whole file, never row by row."""

import re
from collections import Counter
from functools import partial

import polars as pl

from pipeline.errors import Faults, InputError
from pipeline.extracts.day_counts import counted_dates
from pipeline.extracts.text import Fields
from pipeline.extracts.zones import eastern_midnights, zone_doubts
from pipeline.settings.sources import COUNTED_DATES, EVERY_FIELD
from pipeline.wording import count

_TIME = (
    r"[T :]\s*\d{1,2}:\d{2}(:\d{2}([.,:]\d+)?)?\s*([AaPp]\.?[Mm]\.?)?\s*(Z|UTC|GMT|[+-]\d{2}(:?\d{2})?)?$"
    r"|[- ]\d{2}\.\d{2}\.\d{2}(\.\d+)?( [AP]M)?$"
)
# What other spellings have beyond a usual one, and what to keep of each.
_ORNAMENTS = (
    (r"^(\d{8})(-0+|T?([01]\d|2[0-3])[0-5]\d[0-5]\dZ?)$", "$1"),
    (r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*-", ""),
    (r"(?i)(\d)(st|nd|rd|th)-(of-)?", "${1}-"),
    (r"(?i)sept\b", "Sep"),
    (r"^\d[A-Za-z]{3}\d{4}$", "0$0"),
)
_YEAR_LAST = r"^\d{1,2}-\d{1,2}-\d{4}$"
_UNAMBIGUOUS = (
    (r"^\d{4}-\d{1,2}-\d{1,2}$", "%Y-%m-%d"),
    (r"^\d{8}$", "%Y%m%d"),
    (r"^\d{1,2}-[A-Za-z]{3,9}-\d{4}$", "%d-%B-%Y"),
    (r"^\d{2}[A-Za-z]{3}\d{4}$", "%d%b%Y"),
    (r"^[A-Za-z]{3,9}-\d{1,2}-\d{4}$", "%B-%d-%Y"),
    (r"^\d{4}-[A-Za-z]{3,9}-\d{1,2}$", "%Y-%B-%d"),
)
_UNDECLARED_FORMS = (
    (r"^(1[89]|2[01])\d\d[.,]\d+$", 'holds decimal years. Set date_format = "decimal_year".'),
    (
        r"^[1-7]\d{4}([.,]\d+)?$",
        'holds counts of days, which do not say when they start. Set date_format = "excel", "excel_1904" or "sas".',
    ),
    (
        r"^\d\d?([/. -]\d\d?[/. -]|[/. -]?[A-Za-z]{3,9}[/. -]?)\d\d($|[ T:])",
        'has two-digit years. Export four-digit years, or set a date_format such as "%d/%m/%y" and century_start, '
        "the earliest year that they can mean.",
    ),
)
# Polars reads "45" under %Y as the year 45.
_FIRST_YEAR = 1000


def parse_dates(fields: Fields, names: list[str], date_format: str | None) -> dict[str, pl.Series]:
    """Each named field as dates; null where it is blank, a declared marker or not a real date."""
    if fields.table.files:
        parts = fields.by_file()
        each = [parse_dates(part, names, date_format) for part in parts]
        fields.marked.update({name: pl.concat(part.marked[name] for part in parts) for name in parts[0].marked})
        return {name: pl.concat(own[name] for own in each) for name in names}
    texts = {name: fields.value(name) for name in names}
    # Each spelling is parsed once, and found again by its number.
    kind = pl.Categorical(pl.Categories.random())
    coded = pl.DataFrame(texts).select(pl.all().cast(kind))
    spellings = kind.categories.to_series().to_frame("text")
    spellings = spellings.with_columns(tidy=_tidied(spellings["text"])).with_columns(
        standard=pl.coalesce(_parse(*form) for form in _UNAMBIGUOUS),
        **_orders(),
    )
    is_iso = pl.col("text").str.contains(r"^\d{4}-\d{2}-\d{2}") & (not (date_format or "").startswith("%Y-%d"))
    # ISO dates stand beside another format, unless that too begins with the year.
    iso, short = pl.when(is_iso).then("standard"), pl.lit(None, pl.Date)
    if date_format is None:
        # Times are left out of the evidence, or it would grow with the file.
        either = spellings.filter(pl.coalesce("day_first", "month_first").is_not_null())["tidy"].unique()
        order = fields.settle("dates", dict.fromkeys(either, 1), partial(_settle_order, fields), "day_first")
        written = pl.coalesce("standard", order)
    elif date_format in COUNTED_DATES:
        counted = counted_dates(spellings["text"], date_format, partial(_in_every_row, fields))
        written = pl.coalesce(pl.lit(counted), iso)
    else:
        written = pl.coalesce(_declared(date_format.replace("%y", "%Y")), iso)
        short = _declared(date_format) if "%y" in date_format else short
    try:
        spellings, is_invalid = spellings.with_columns(written=written, short=short), False
    except pl.exceptions.PolarsError:
        is_invalid = True
    if fields.total("date format", {"invalid": is_invalid})["invalid"]:
        raise InputError(f"{fields.table.name}: date_format '{date_format}' is not valid. Write it like \"%d/%m/%Y\".")
    spellings = spellings.with_columns(
        pl.when(pl.col(name).dt.year() >= _FIRST_YEAR).then(name) for name in ("standard", "written")
    )
    faults, dates, at_midnight = Faults(), {}, eastern_midnights(spellings["text"])
    for name, text in texts.items():
        is_stored = fields.positions.get(name) in fields.table.stored_dates
        midnights = int(at_midnight.gather(coded[name].to_physical()).sum()) if at_midnight.any() else 0
        seen = fields.total(f"times of {name}", {"midnights": midnights, "all": text.count()})
        fields.doubts.extend(zone_doubts(fields.table.name, name, seen["midnights"], seen["all"]))
        with faults.noted():
            known = spellings["standard"] if is_stored else _in_century(spellings, fields, name, text)
            dates[name] = known.gather(coded[name].to_physical()).alias(name)
            _refuse_undeclared_form(text, dates[name], fields, name)
            dates[name] = _without_markers(dates[name], fields, name)
    faults.raise_all()
    return dates


def _tidied(text: pl.Series) -> pl.Series:
    """Without any time, and with hyphens between the parts."""
    tidy = text.str.replace(_TIME, "").str.replace_all(r"[/.,\s]+", "-")
    # With times there can be as many spellings as rows, so the usual ones are spared.
    unusual = (~tidy.str.contains(r"^[0-9]{1,4}-[0-9]{1,2}-[0-9]{1,4}$")).arg_true()
    plain = tidy.gather(unusual)
    for ornament, kept in _ORNAMENTS:
        plain = plain.str.replace(ornament, kept)
    return tidy.scatter(unusual, plain)


def _in_every_row(fields: Fields, holds: bool) -> bool:
    return fields.settle("scale of years", {"other": not holds}, lambda seen: not seen["other"], holds)


def _declared(date_format: str) -> pl.Expr:
    texts = [pl.col("text"), pl.col("text").str.replace(_TIME, "")]
    if re.fullmatch("(%[Yymdj])+", date_format):
        # pandas writes whole numbers with a decimal point in a column that has blanks, as that of deaths has.
        texts[0] = texts[0].str.replace(r"\.0+$", "")
        # Without separators only the length shows where each part ends. A stored number loses a leading zero.
        length = sum({"Y": 4, "j": 3}.get(code, 2) for code in date_format[1::2])
        texts = [
            text if date_format.startswith("%Y") else text.str.replace(rf"^\d{{{length - 1}}}$", "0$0")
            for text in texts
        ]
        texts = [pl.when(text.str.len_bytes() == length).then(text) for text in texts]
    return pl.coalesce(text.str.to_date(date_format, strict=False) for text in texts)


def _in_century(spellings: pl.DataFrame, fields: Fields, name: str, text: pl.Series) -> pl.Series:
    """Each spelling's date, with a two-digit year placed in this field's hundred years."""
    starts = fields.source.century_start
    if not starts or not fields.total(f"century of {name}", {"dates": text.count()})["dates"]:
        return spellings["written"]
    if (start := starts.get(name, starts.get(EVERY_FIELD))) is None:
        raise InputError(f'{fields.table.name}: century_start has no year for {name}. Add one, or "*" for the rest.')
    year = start + (pl.col("short").dt.year() - start) % 100
    placed = pl.format("{}-{}", year, pl.col("short").dt.to_string("%m-%d")).str.to_date("%Y-%m-%d", strict=False)
    return spellings.select(pl.coalesce("written", placed)).to_series()


def _without_markers(dates: pl.Series, fields: Fields, name: str) -> pl.Series:
    markers = pl.Series(fields.markers(name), dtype=pl.String).str.to_date("%Y-%m-%d", strict=False).drop_nulls()
    if markers.is_empty():
        return dates
    fields.marked[name] = dates.is_in(markers.implode()).fill_null(False)
    return pl.select(pl.when(~fields.marked[name]).then(dates)).to_series()


def _refuse_undeclared_form(text: pl.Series, dates: pl.Series, fields: Fields, name: str) -> None:
    """A column that is mostly in a form that needs a setting is a fault of the settings, and not of its rows."""
    unread = text.filter(dates.is_null()).drop_nulls() if dates.count() < text.count() else None
    seen = {} if unread is None else {shape: int(unread.str.contains(shape).sum()) for shape, _ in _UNDECLARED_FORMS}

    def judge(seen: Counter[str]) -> None:
        for shape, advice in _UNDECLARED_FORMS:
            if 2 * seen[shape] > seen["all"]:
                raise InputError(f"{fields.table.name}: {name} {advice}")

    fields.settle(f"forms of {name}", seen | {"all": text.count()}, judge, None)


def _parse(shape: str, date_format: str) -> pl.Expr:
    tidy = pl.col("tidy")
    return pl.when(tidy.str.contains(shape)).then(tidy.str.to_date(date_format, strict=False))


def _orders() -> dict[str, pl.Expr]:
    return {"day_first": _parse(_YEAR_LAST, "%d-%m-%Y"), "month_first": _parse(_YEAR_LAST, "%m-%d-%Y")}


def _settle_order(fields: Fields, seen: Counter[str]) -> str:
    if not seen:
        return "day_first"
    name, spellings = fields.table.name, pl.Series("tidy", list(seen), pl.String).to_frame()
    day_first, month_first = spellings.select(**_orders())
    needs_day_first = (day_first.is_not_null() & month_first.is_null()).any()
    needs_month_first = (month_first.is_not_null() & day_first.is_null()).any()
    if needs_day_first != needs_month_first:
        order = "day_first" if needs_day_first else "month_first"
        deciding = (day_first.is_null() != month_first.is_null()).sum()
        if deciding * 4 < (day_first != month_first).sum():
            fields.doubts.append(
                f"{name}: dates are read {order.replace('_', '-')} on the evidence of only "
                f"{count(int(deciding), 'date')}, which could be mistyped. Set date_format to be sure."
            )
        return order
    if not needs_day_first and not (day_first != month_first).any():
        return "day_first"
    cause = (
        "some dates can only be day-first and others only month-first"
        if needs_day_first
        else "every date can be read as day-first or as month-first"
    )
    raise InputError(f'{name}: {cause}. Set its date_format, such as "%d/%m/%Y" or "%m/%d/%Y".')
