"""Text to numbers. The decimal mark is inferred for a whole column, never row by row."""

from collections import Counter
from functools import partial
from typing import Literal

import polars as pl

from pipeline.core.errors import InputError
from pipeline.core.wording import count
from pipeline.extracts.fields import Fields

_AGES = ("age", "entry_age", "exit_age", "issue_age")
_CURRENCIES = "$£€¥"


def parse_numbers(fields: Fields, name: str, *, thousands: bool) -> pl.Series:
    """A field as finite numbers; null where it is blank or not one.

    `thousands` says whether values can be large enough for a thousands separator. Ages cannot.
    """
    if fields.table.files:
        return pl.concat(parse_numbers(file, name, thousands=thousands) for file in fields.by_file())
    every = fields.value(name) if fields.markers(name) else fields.text(name)
    numbers = _finite(every)
    # Only what is no number can be a word for a blank.
    every = fields.value(name) if numbers.count() < every.count() and not fields.markers(name) else every
    if fields.positions.get(name) in fields.table.stored_numbers or name in fields.source.constants:
        return numbers
    # Most values are plain, and have no other reading. Only the rest are looked at closely.
    decimals = every.str.len_bytes() - every.str.find(".", literal=True) - 1
    is_plain = (numbers.is_not_null() & decimals.ne_missing(3)) | every.is_null()
    has_point = is_plain & decimals.is_not_null()
    others = (~is_plain).arg_true()
    text = _without_signs(every.gather(others), fields, name, thousands)
    readings = {mark: _read(text, mark, thousands) for mark in fields.source.decimal or ".,"}
    if (mark := fields.source.decimal) is None:
        with_point, with_comma = readings.values()
        either = fields.table.rows.gather(others).filter(with_point != with_comma)
        has_plain_whole = (is_plain & ~has_point & (numbers != 0)).any()
        seen = {
            "point": int((with_point.is_not_null() & with_comma.is_null()).sum()) + int(has_point.sum()),
            "comma": int((with_comma.is_not_null() & with_point.is_null()).sum()),
            "either": either.len(),
            "any comma": text.str.contains(",", literal=True).any(),
            "round": thousands and text.str.contains(r"^[1-9]\d{0,2}\.\d\d0$").any(),
            "whole": thousands and (has_plain_whole or text.str.contains(r"^[1-9]\d*$").any()),
            **{str(row): 1 for row in either.head(1)},
        }
        mark = fields.infer(f"decimal mark of {name}", seen, partial(_infer_mark, fields, name), ".")
    return (numbers if mark == "." else numbers.set(has_point, None)).scatter(others, readings[mark])


def _without_signs(text: pl.Series, fields: Fields, name: str, thousands: bool) -> pl.Series:
    text = text.str.replace("^\u2212", "-")
    if name in _AGES:
        open_ended = fields.total(f"open {name}", {"rows": int(text.str.contains(r"^\d+ ?\+$").sum())})["rows"]
        text = text.str.replace(r"^(\d+) ?\+$", "$1")
        if open_ended and name != "age":
            fields.warnings.append(
                f"{fields.table.name}: {name} is open-ended, like 110+, on {count(open_ended, 'row')}, and "
                "is read as that age. Set max_age below it, or those exits will heap there."
            )
    if not thousands:
        return text
    used = {sign: text.str.contains(sign, literal=True).any() for sign in _CURRENCIES}
    seen = fields.total(f"currencies of {name}", used)
    if len(signs := [sign for sign in _CURRENCIES if seen[sign]]) > 1:
        raise InputError(f"{fields.table.name}: {name} mixes {' and '.join(signs)}. Convert it to one currency.")
    # Excel's accounting format shows zero as a sign and a dash.
    text = text.str.replace(rf"^([{_CURRENCIES}]\s*-|-\s*[{_CURRENCIES}])$", "0") if signs else text
    # Accounts write a negative number in brackets, or with its sign last.
    text = text.str.strip_chars(f"{_CURRENCIES} \u00a0")
    return text.str.replace(rf"^(?:\([{_CURRENCIES}]?(\d[^()]*)\)|(\d.*)-|-[{_CURRENCIES}](\d.*))$", "-$1$2$3")


def _infer_mark(fields: Fields, name: str, seen: Counter[str]) -> Literal[".", ","]:
    needs_point, needs_comma = seen["point"], seen["comma"]
    if not seen["either"]:
        # No value has two readings, so a stray one in the rarer form is rejected and not misread.
        return "," if needs_comma > needs_point else "."
    # One mistyped value must not divide a whole column by a thousand, so clear values must outnumber unclear ones.
    if bool(needs_point) != bool(needs_comma) and needs_point + needs_comma >= seen["either"]:
        return "." if needs_point else ","
    # What writes 1.2 as 1.200 would write 950 as 950.000, so beside 950 the point may well separate thousands.
    is_ambiguous = seen["any comma"] or (seen["round"] and seen["whole"])
    if fields.table.delimiter == "," and not needs_comma and (needs_point or not is_ambiguous):
        return "."
    raise InputError(
        f"{fields.table.name}: {name} in row {min(int(row) for row in seen if row.isdigit())} has two readings, as "
        'its mark may separate thousands or decimals. Set decimal = "." or decimal = ",".'
    )


def _read(text: pl.Series, mark: str, thousands: bool) -> pl.Series:
    other = "," if mark == "." else "."
    value = pl.first()
    if thousands:
        separator = f"[{other}' \u00a0\u202f]"
        grouped = value.str.contains(rf"^[+-]?[1-9]\d{{0,2}}({separator}\d{{3}})+([{mark}]\d*)?$")
        value = pl.when(grouped).then(value.str.replace_all(separator, "")).otherwise(value)
    plain = pl.when(~value.str.contains(other, literal=True)).then(value.str.replace(mark, ".", literal=True))
    return _finite(text.to_frame().select(plain).to_series())


def _finite(text: pl.Series) -> pl.Series:
    numbers = text.cast(pl.Float64, strict=False)
    return numbers if (is_finite := numbers.is_finite()).all() else numbers.set(~is_finite.fill_null(False), None)
