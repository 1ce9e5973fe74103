"""What a file's numbers mean where its words leave room for doubt: their unit, their measure and their years."""

import re
from pathlib import PurePath

import polars as pl
from polars import col

from pipeline.core.errors import InputError
from pipeline.expected.published.headings import unit_in_titles
from pipeline.expected.published.layout import RATE_FIELDS, Layout
from pipeline.settings.expected import UNITS, TableFile

# No mortality improves by a tenth a year at most ages, and nothing halves every year.
_DOUBTFUL_IMPROVEMENT, _IMPOSSIBLE_IMPROVEMENT = 0.1, 0.5
_CENTRAL_RATES_PASS_1 = 90
_UNIT_WORDS = {
    "percent": "in percent",
    "per_thousand": "per thousand",
    "per_10000": "per 10,000",
    "per_100000": "per 100,000",
}
_FORCES = 'measure = "force" if each holds through its year of age, or measure = "force_at_age" if it is at exact age x'


def _stop_or_warn(layout: Layout, doubt: str, taken: str) -> None:
    """A plain column of rates has a documented meaning, so a doubt about it is a warning. A grid has none."""
    if layout.across or len(layout.rates) > 1:
        raise InputError(f"{layout.fields.table.name}: {doubt}")
    layout.fields.warnings.append(f"{layout.fields.table.name}: {taken}, but {doubt}")


def measure_of(layout: Layout, choice: TableFile) -> str:
    """`probability`, `central_rate`, `force` or `force_at_age`."""
    if choice.measure:
        return choice.measure
    headed = next(filter(None, (layout.headings[n].measure for n in layout.rates)), None)
    titles = " ".join(layout.titles).casefold()
    # The Human Mortality Database's title for its central rates.
    if headed in (None, "rate") and layout.rates and re.search(r"death rates \((period|cohort) \d+x\d+\)", titles):
        headed = "central_rate"
    measure = RATE_FIELDS[layout.named] if layout.named in ("qx", "mx", "mux") else headed
    if measure == "probability" and headed in ("central_rate", "force", "some_force"):
        kind = "central_rate" if headed == "central_rate" else "force"
        layout.fields.warnings.append(
            f"{choice.path}: the column '{layout.label(layout.rates[0])}' is read as probabilities, but its heading "
            f"or title is that of {kind.replace('_', ' ')}s, which are larger. If it holds those, set "
            f'measure = "{kind}". To confirm that it holds probabilities, set measure = "probability".'
        )
    if measure == "some_force":
        if headed != "force":
            layout.fields.warnings.append(
                f"{choice.path}: each force is taken to hold through its year of age. A force at exact age x would "
                f"give about 5% more deaths at older ages. Set {_FORCES}."
            )
        return "force"
    if measure in ("probability", "central_rate", "force"):
        return measure
    if found := re.search(r"central (\w+ )?rates?|\bm ?\(?x\b\)?|forces? of mortality|hazards?", titles):
        kinds = _FORCES if re.match("force|hazard", found[0]) else 'measure = "central_rate" if they are those'
        doubt = f'the title speaks of {found[0]}. Set {kinds}; or measure = "probability" if they are q.'
        _stop_or_warn(layout, doubt, "the rates are read as probabilities")
    return "probability"


def year_basis_of(layout: Layout, choice: TableFile) -> str:
    """`calendar` or `birth`, for a table that has several years."""
    if choice.year_basis:
        return choice.year_basis
    place, titles = layout.fields.positions.get("year"), " ".join(layout.titles).casefold()
    if (place is not None and layout.headings[place].role == "birth_year") or re.search(r"\(cohort \d+x\d+\)", titles):
        return "birth"
    places = {layout.fields.positions.get("age", 0), *layout.rates, *[place] * (place is not None)}
    headers = " ".join(header for n, header in enumerate(layout.fields.table.headers) if n in places)
    words = f"{titles} {headers} {PurePath(choice.path).name} {choice.sheet or ''}".casefold()
    if found := re.search(r"cohort|(?<!at )birth(?!day)|\bborn\b|generation|\byob\b", words):
        doubt = (
            f"its title, header or name has the word '{found[0]}'. Set year_basis = \"birth\" if its years are "
            'years of birth, or year_basis = "calendar" if they are those in which the rates apply.'
        )
        _stop_or_warn(layout, doubt, "the years are read as calendar years")
    return "calendar"


def stated_unit(layout: Layout) -> str | None:
    """The unit that the headings give, or else the titles."""
    units = {layout.headings[n].unit for n in layout.rates} - {None}
    if len(units) > 1:
        raise InputError(f"{layout.fields.table.name}: the columns of rates are in different units. Bring them to one.")
    return units.pop() if units else unit_in_titles(layout.titles)


def unit_of(layout: Layout, choice: TableFile, rows: pl.DataFrame, measure: str | None) -> str:
    """The unit of rates that carry no sign of their own. A scale has no `measure`.

    A heading's unit is believed where the rates could not be fractions. Elsewhere it may only be how a spreadsheet
    shows them.
    """
    sizes = rows["rate"].abs().drop_nulls()
    if choice.unit or not (sizes > 0).any():
        return choice.unit or "fraction"
    largest, usual = sizes.to_numpy().max(), sizes.filter(sizes > 0).to_frame().median().item()
    if measure is None:
        is_large = largest >= 1 or usual > _DOUBTFUL_IMPROVEMENT
    elif measure == "probability":
        is_large = largest > 1
    else:
        is_large = usual > 1 or rows.select(((col("rate") > 1) & (col("age") < _CENTRAL_RATES_PASS_1)).any()).item()
    stated, is_headed = stated_unit(layout), any(layout.headings[n].unit for n in layout.rates)
    if stated and (is_large or (is_headed and not layout.named and stated != "percent")):
        return stated
    as_written = 'unit = "fraction" if they are as written'
    if stated and largest < 1:
        doubt = f'the file says {_UNIT_WORDS[stated]}. Set unit = "{stated}" if they are, or {as_written}.'
        if is_headed and not layout.named:
            raise InputError(f"{choice.path}: the rates could be fractions, but {doubt}")
        layout.fields.warnings.append(f"{choice.path}: the rates are read as fractions, but {doubt}")
    elif is_large and measure is None:
        doubt = (
            f"{choice.path}: as written, the scale improves rates by about {usual:.0%} a year, and by up to "
            f'{largest:.0%}. Set unit = "percent" if its rates are in percent, or {as_written}. If they are factors '
            "such as 0.99, replace each with 1 less the factor."
        )
        if largest >= 1:
            doubt = doubt.replace(f", or {as_written}", "")
        if largest >= 1 or usual > _IMPOSSIBLE_IMPROVEMENT:
            raise InputError(doubt)
        layout.fields.warnings.append(doubt)
    elif is_large and measure != "probability":
        raise InputError(f"{choice.path}: the rates reach {largest:g}. {unit_advice(largest)} Or set {as_written}.")
    return "fraction"


def unit_advice(largest: float) -> str:
    """The units in which a number could be a rate."""
    fitting = [f'unit = "{unit}" if they are {words}' for unit, words in _UNIT_WORDS.items() if largest <= UNITS[unit]]
    return f"Set {', or '.join(fitting)}." if fitting else "Give rates, and not numbers of lives."
