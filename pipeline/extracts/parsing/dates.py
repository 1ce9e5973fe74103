"""Text to dates. The order of day and month is inferred for a whole file, never row by row."""

import re
from collections import Counter
from functools import partial

import polars as pl

from pipeline.core.errors import Faults, InputError
from pipeline.core.wording import count
from pipeline.extracts.fields import Fields
from pipeline.extracts.formats.zones import eastern_midnights, zone_warnings
from pipeline.extracts.parsing.date_advice import marks_in, order_advice, report_undeclared_forms
from pipeline.extracts.parsing.day_counts import counted_dates
from pipeline.extracts.parsing.month_names import named_dates, unambiguous_dates, with_plain_names
from pipeline.extracts.parsing.months import place_in_months
from pipeline.settings.sources import COUNTED_DATES, EVERY_FIELD, DateFormat, formats_by_field, lacks_day

_TIME = (
    r"[T :]\s*\d{1,2}:\d{2}(:\d{2}([.,:]\d+)?)?\s*([AaPp]\.?[Mm]\.?)?\s*(Z|UTC|GMT|[+-]\d{2}(:?\d{2})?)?$"
    r"|[- ]\d{2}\.\d{2}\.\d{2}(\.\d+)?( [AP]M)?$"
)
_TIME_IN_FIGURES = r"^(\d{8})(-0+|T?([01]\d|2[0-3])[0-5]\d[0-5]\dZ?)$"
_ISO = r"^[0-9]{4}-[0-9]{2}-[0-9]{2}"
_YEAR_LAST = r"^\d{1,2}-\d{1,2}-\d{4}$"
_UNAMBIGUOUS = ((r"^\d{4}-\d{1,2}-\d{1,2}$", "%Y-%m-%d"), (r"^\d{8}$", "%Y%m%d"))
# Polars reads "45" under %Y as the year 45.
_FIRST_YEAR = 1000


def parse_dates(fields: Fields, names: list[str], date_format: DateFormat) -> dict[str, pl.Series]:
    """Each named field as dates; null where it is blank, a declared marker or not a real date.

    Fields that share a format share one order of day and month. See `months` for dates without a day.
    """
    if fields.table.files:
        files = fields.by_file()
        each = [parse_dates(file, names, date_format) for file in files]
        fields.marked.update({name: pl.concat(file.marked[name] for file in files) for name in files[0].marked})
        return {name: pl.concat(found[name] for found in each) for name in names}
    declared = formats_by_field(date_format)
    usual = declared.get(EVERY_FIELD)
    formats = {name: declared.get(name, usual) for name in names}
    # A field that is given to the month may hold whole dates too, written as the other fields' are.
    whole = {
        name: form if not lacks_day(form) else None if lacks_day(usual) else usual for name, form in formats.items()
    }
    texts = {name: fields.value(name) for name in names}
    dates: dict[str, pl.Series] = {}
    faults, months = Faults(), {}
    for form in dict.fromkeys(whole.values()):
        with faults.noted():
            dates |= _whole_dates(fields, {name: texts[name] for name in names if whole[name] == form}, form)
    faults.raise_all()
    for name, form in formats.items():
        if form and lacks_day(form):
            dates[name], months[name] = _with_months(fields, texts[name], dates[name], form)
    report_undeclared_forms(fields, texts, dates, declared)
    dates = {name: _without_markers(dates[name], fields, name, months.get(name)) for name in names}
    return place_in_months(fields, dates, months) if months else dates


def _whole_dates(fields: Fields, texts: dict[str, pl.Series], date_format: str | None) -> dict[str, pl.Series]:
    """Fields that share a format which has a day, or have none."""
    # Each spelling is parsed once, and found again by its number.
    kind = pl.Categorical(pl.Categories.random())
    coded, names = pl.DataFrame(texts).select(pl.all().cast(kind)), ", ".join(texts)
    spellings = _readings(kind.categories.to_series())
    is_iso = pl.col("text").str.contains(_ISO) & (not (date_format or "").startswith("%Y-%d"))
    # ISO dates are accepted beside another format, unless that too begins with the year. So are named months.
    iso = pl.when(is_iso | pl.col("is_named")).then("standard")
    if date_format is None:
        # Times are left out of the counts, or they would grow with the file.
        either = spellings.filter(pl.coalesce("day_first", "month_first").is_not_null())
        seen = dict.fromkeys(either["tidy"].unique(), 1)
        marks = fields.total(f"marks of {names}", marks_in(either["text"]))
        order = fields.infer(f"dates of {names}", seen, partial(_infer_order, fields, marks), "day_first")
        spellings = spellings.with_columns(written=pl.coalesce("standard", order))
    elif date_format in COUNTED_DATES:
        in_every_row = partial(_in_every_row, fields, f"scale of {names}")
        counted = counted_dates(spellings["text"], date_format, in_every_row)
        spellings = spellings.with_columns(written=pl.coalesce(pl.lit(counted), iso))
    else:
        spellings = _with_declared(spellings, fields, date_format, iso)
    spellings = spellings.with_columns(
        pl.when(pl.col(name).dt.year() >= _FIRST_YEAR).then(name) for name in ("standard", "written")
    )
    faults, dates, at_midnight = Faults(), {}, eastern_midnights(spellings["text"])
    for name, text in texts.items():
        is_stored = fields.positions.get(name) in fields.table.stored_dates
        midnights = int(at_midnight.gather(coded[name].to_physical()).sum()) if at_midnight.any() else 0
        times = fields.total(f"times of {name}", {"midnights": midnights, "all": text.count()})
        fields.warnings.extend(zone_warnings(fields.table.name, [(name, times["midnights"], times["all"])]))
        with faults.noted():
            known = spellings["standard"] if is_stored else _in_century(spellings, fields, name, text)
            dates[name] = known.gather(coded[name].to_physical()).alias(name)
    faults.raise_all()
    return dates


def _readings(text: pl.Series) -> pl.DataFrame:
    """Each spelling's `text` and `tidy` text, with its date in a `standard` form, `day_first` and `month_first`."""
    spellings = text.to_frame("text")
    if text.str.contains(f"{_ISO}$").all():
        no_order = dict.fromkeys(("day_first", "month_first"), pl.lit(None, pl.Date))
        standard = pl.col("text").str.to_date("%Y-%m-%d", strict=False, cache=False)
        return spellings.with_columns(tidy="text", is_named=False, standard=standard, **no_order)
    spellings = _with_tidy(text)
    named = [unambiguous_dates(pl.col("tidy"))] if spellings["is_named"].any() else []
    return spellings.with_columns(standard=pl.coalesce(*(_parse(*form) for form in _UNAMBIGUOUS), *named), **_orders())


def _with_months(fields: Fields, text: pl.Series, dates: pl.Series, date_format: str) -> tuple[pl.Series, pl.Series]:
    """The field's whole dates with the first day of each month that it gives, and which rows are such months."""
    name = text.name
    iso = pl.when(pl.col("text").str.contains(r"^\d{4}-\d\d$")).then(_declared("%Y-%m"))
    otherwise = pl.coalesce(iso, *(named_dates(pl.col("tidy"), order) for order in ("%b%Y", "%Y%b")))
    spellings = _with_declared(_with_tidy(text.drop_nulls().unique()), fields, date_format, otherwise)
    spellings = spellings.with_columns(pl.when(pl.col("written").dt.year() >= _FIRST_YEAR).then("written"))
    firsts = _in_century(spellings, fields, name, text)
    months = text.replace_strict(spellings["text"], firsts, default=None, return_dtype=pl.Date).cast(pl.Date)
    # A spreadsheet or database stores a month as its first day.
    if fields.positions.get(name) in fields.table.stored_dates:
        unmarked = _without_markers(dates, fields, name, None)
        if _in_every_row(fields, f"first days of {name}", (unmarked.dt.day() == 1).all()):
            months = months.fill_null(unmarked)
    return months.fill_null(dates), months.is_not_null()


def _with_declared(spellings: pl.DataFrame, fields: Fields, date_format: str, otherwise: pl.Expr) -> pl.DataFrame:
    """Add each `text` as it is `written` with a four-digit year, and as it is when that is `short`."""
    short = {"short": _declared(date_format)} if "%y" in date_format else {}
    if short and "%j" not in date_format and spellings["is_named"].any():
        short["short"] = pl.coalesce(short["short"], named_dates(pl.col("tidy"), date_format))
    # Polars would read the year of Sep-2017 under "%B %Y" as negative.
    written = pl.coalesce(pl.when("is_named").then(otherwise), _declared(date_format.replace("%y", "%Y")), otherwise)
    try:
        spellings, is_invalid = spellings.with_columns(written=written, **short), False
    except pl.exceptions.PolarsError:
        is_invalid = True
    if fields.total(f"date format {date_format}", {"invalid": is_invalid})["invalid"]:
        raise InputError(f"{fields.table.name}: date_format '{date_format}' is not valid. Write it like \"%d/%m/%Y\".")
    return spellings


def tidied(text: pl.Series) -> pl.Series:
    """Without any time, with hyphens between the parts, and with any month's name in one spelling."""
    return _with_tidy(text)["tidy"]


def _with_tidy(text: pl.Series) -> pl.DataFrame:
    """Each `text`, that text `tidy`, and whether it `is_named`: whether it has a month's name or other word."""
    tidy = text.str.replace(_TIME, "").str.replace_all(r"[/.,\s]+", "-")
    is_named = pl.repeat(False, text.len(), eager=True)
    # With times there can be as many spellings as rows, so the usual ones are spared.
    unusual = (~tidy.str.contains(r"^([0-9]{1,4}-[0-9]{1,2}-[0-9]{1,4}|[0-9]{1,8})$")).arg_true()
    if unusual.len():
        plain = tidy.gather(unusual).str.replace(_TIME_IN_FIGURES, "$1")
        plain = with_plain_names(plain)
        tidy, is_named = tidy.scatter(unusual, plain), is_named.scatter(unusual, plain.str.contains("[A-Za-z]{3}"))
    return pl.DataFrame({"text": text, "tidy": tidy, "is_named": is_named})


def _in_every_row(fields: Fields, topic: str, holds: bool) -> bool:
    return fields.infer(topic, {"other": not holds}, lambda seen: not seen["other"], holds)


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
    if lacks_day(date_format):
        texts, date_format = [text + "|1" for text in texts], f"{date_format}|%d"
    return pl.coalesce(text.str.to_date(date_format, strict=False) for text in texts)


def _in_century(spellings: pl.DataFrame, fields: Fields, name: str, text: pl.Series) -> pl.Series:
    """Each spelling's date, with a two-digit year placed in this field's hundred years."""
    starts = fields.source.century_start
    if "short" not in spellings or not fields.total(f"century of {name}", {"dates": text.count()})["dates"]:
        return spellings["written"]
    if (start := starts.get(name, starts.get(EVERY_FIELD))) is None:
        raise InputError(f'{fields.table.name}: century_start has no year for {name}. Add one, or "*" for the rest.')
    year = start + (pl.col("short").dt.year() - start) % 100
    placed = pl.format("{}-{}", year, pl.col("short").dt.to_string("%m-%d")).str.to_date("%Y-%m-%d", strict=False)
    return spellings.select(pl.coalesce("written", placed)).to_series()


def _without_markers(dates: pl.Series, fields: Fields, name: str, is_month: pl.Series | None) -> pl.Series:
    markers = pl.Series(fields.markers(name), dtype=pl.String).str.to_date("%Y-%m-%d", strict=False).drop_nulls()
    if markers.is_empty():
        return dates
    marked = dates.is_in(markers.implode())
    if is_month is not None:
        marked |= is_month & dates.is_in(markers.dt.month_start().implode())
    fields.marked[name] = marked.fill_null(False)
    return pl.select(pl.when(~fields.marked[name]).then(dates)).to_series()


def _parse(shape: str, date_format: str) -> pl.Expr:
    tidy = pl.col("tidy")
    return pl.when(tidy.str.contains(shape)).then(tidy).str.to_date(date_format, strict=False, cache=False)


def _orders() -> dict[str, pl.Expr]:
    return {"day_first": _parse(_YEAR_LAST, "%d-%m-%Y"), "month_first": _parse(_YEAR_LAST, "%m-%d-%Y")}


def _infer_order(fields: Fields, marks: Counter[str], seen: Counter[str]) -> str:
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
            fields.warnings.append(
                f"{name}: dates are read {order.replace('_', '-')} on the evidence of only "
                f"{count(int(deciding), 'date')}, which could be mistyped. Set date_format to be sure."
            )
        return order
    if not needs_day_first and not (day_first != month_first).any():
        return "day_first"
    if needs_day_first:
        raise InputError(
            f"{name}: some dates can only be day-first and others only month-first. If whole columns differ, give "
            "date_format by field. If rows do, export it again: one format would swap the days and months of some. "
            f"If only a few are mistyped, a format will reject them. {order_advice(marks)}"
        )
    raise InputError(f"{name}: every date can be read as day-first or as month-first. {order_advice(marks)}")
