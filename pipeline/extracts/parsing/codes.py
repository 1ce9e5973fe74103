"""The warning about codes for statuses and sexes that are not declared."""

from collections import Counter
from collections.abc import Callable

from pipeline.core.wording import count, listing
from pipeline.extracts.fields import Fields
from pipeline.settings.sources import PERSONAL_FIELDS

_MOST_CODES_QUOTED = 12
_SECTIONS = {"status": "statuses", "sex": "sexes"}


def count_unknown_codes(fields: Fields) -> dict[str, tuple[int, Counter[str]]]:
    """For status and sex, the rows with an unknown code, and the codes unless there are too many to quote."""
    found = {}
    for field, meanings in fields.decoded.items():
        unknown, some = 0, {}
        if meanings.has_nulls():
            codes = fields.text(field).filter(meanings.is_null() & ~fields.table.malformed).fill_null("")
            unknown, some = codes.len(), dict(codes.value_counts().head(_MOST_CODES_QUOTED + 1).rows())
        found[field] = fields.total(f"unknown {field}", {"rows": unknown})["rows"], fields.total(f"{field} codes", some)
    return found


def unknown_code_warnings(fields: Fields, name: str, is_personal: Callable[[list[str]], bool]) -> list[str]:
    """`is_personal` says whether any of some codes is also a value in a personal column."""
    warnings = []
    for field, (rows, codes) in count_unknown_codes(fields).items():
        if rows:
            risk = ", and may be deaths" if field == "status" else ""
            ranked = sorted(codes, key=lambda code: (-codes[code], code))
            quoted = f" ({listing(f'{code[:30]!r}: {codes[code]:,}' for code in ranked)})"
            warnings.append(
                f"{name}: {count(rows, 'row')} with an unknown {field}"
                f"{'' if _look_personal(codes) or is_personal(ranked) else quoted} "
                f"cannot be used{risk}. List the codes under [extracts.{_SECTIONS[field]}]."
            )
    return warnings


def has_personal_value(fields: Fields, codes: list[str]) -> bool:
    """Whether any of the codes is a value in a personal column."""
    parts = (fields.table.columns[place] for name in PERSONAL_FIELDS for place in fields.joined.get(name, ()))
    return any(text.is_in(codes).any() for text in (*map(fields.text, PERSONAL_FIELDS), *parts))


def _look_personal(codes: Counter[str]) -> bool:
    # A personal value that has slipped into the wrong column is long and rare.
    return len(codes) > _MOST_CODES_QUOTED or any(
        (len(code) > 3 and rows < 5) or sum(map(str.isdecimal, code)) >= 4 for code, rows in codes.items()
    )
