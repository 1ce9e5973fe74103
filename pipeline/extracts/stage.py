"""The step that reads every extract into one frame of typed rows."""

import polars as pl

from pipeline.errors import DataCheckError, Faults, InputError
from pipeline.extracts.files import read_file
from pipeline.extracts.policies import decode, parse_policies
from pipeline.extracts.text import Fields, match_fields, wanted_headers
from pipeline.partitions.parts import note_parts
from pipeline.settings.sources import EXTRACT_FIELDS, PERSONAL_FIELDS, Extract
from pipeline.settings.study import Settings
from pipeline.store.work import Work
from pipeline.wording import count, listing

_MOST_CODES_QUOTED = 12


def read_extracts(work: Work) -> None:
    """Write `rows`: every row of every extract, with the number of its `extract` and of its `system`."""
    settings = work.settings
    factors = settings.study.factors
    frames, records, warnings = [], [], []
    readings: dict[object, str] = {}
    systems: dict[str | int, int] = {}
    faults = Faults()
    for number, (extract, name) in enumerate(zip(settings.extracts, settings.sources, strict=True)):
        with faults.noted():
            file = read_file(extract, work.configuration.locate, wanted_headers(extract, (*EXTRACT_FIELDS, *factors)))
            fields = match_fields(file.table, extract, EXTRACT_FIELDS, factors)
            warnings += _unknown_codes(fields, extract, name)
            rows = parse_policies(fields, extract, settings.study)
            if rows.is_empty():
                raise DataCheckError(f"{name} has a header but no rows. Export it again, or leave it out.")
            part = (extract.sheet, extract.range, extract.member, sorted(fields.positions.items()), extract.constants)
            reading = (file.sha256, str(part), extract.as_at)
            if readings.setdefault(reading, name) != name:
                raise InputError(f"{name} is a copy of {readings[reading]} and would count twice. Remove one.")
            system = systems.setdefault(extract.system or number, len(systems))
            frames.append(rows.with_columns(extract=pl.lit(number, pl.Int64), system=pl.lit(system, pl.Int64)))
            records.append(file.record(name, extract))
            warnings += fields.doubts
    work.warn("extracts", warnings)
    faults.raise_all()
    _refuse_unlike_extracts(frames, settings)
    (block,) = note_parts(work, "blocks", [sum(frame.height for frame in frames)])
    block.write("rows", pl.concat(frames, how="diagonal"))
    work.note("extracts", records)
    work.note("has_amounts", frames[0]["has_amount"][0])
    work.note("has_causes", all(frame["has_cause"][0] for frame in frames))
    work.note("has_issue_ages", any(frame["dated"][0] and not frame["has_birth"][0] for frame in frames))


def _unknown_codes(fields: Fields, extract: Extract, name: str) -> list[str]:
    warnings = []
    for field, section, codes in (("status", "statuses", extract.status_codes), ("sex", "sexes", extract.sex_codes)):
        text = fields.text(field)
        unknown = text.filter(decode(text, codes).is_null() & ~fields.table.malformed).fill_null("")
        if field in fields and unknown.len():
            risk = ", and may be deaths" if field == "status" else ""
            warnings.append(
                f"{name}: {count(unknown.len(), 'row')} with an unknown {field}{_quote(unknown, fields)} "
                f"cannot be used{risk}. List the codes under [extracts.{section}]."
            )
    return warnings


def _quote(codes: pl.Series, fields: Fields) -> str:
    """The codes and their counts, unless they could be personal values in the wrong column."""
    counts = codes.alias("code").value_counts().sort("count", "code", descending=[True, False])
    found = counts["code"]
    if (
        found.len() > _MOST_CODES_QUOTED
        # A personal value that has slipped into the wrong column is long and rare.
        or ((found.str.len_chars() > 3) & (counts["count"] < 5)).any()
        or found.str.contains(r"\d.*\d.*\d.*\d").any()
        or any(fields.text(name).is_in(found.implode()).any() for name in PERSONAL_FIELDS)
    ):
        return ""
    return f" ({listing(f'{code[:30]!r}: {rows:,}' for code, rows in counts.iter_rows())})"


def _refuse_unlike_extracts(frames: list[pl.DataFrame], settings: Settings) -> None:
    firsts = pl.concat((frame.head(1) for frame in frames), how="diagonal")
    firsts = firsts.with_columns(name=pl.Series(settings.sources))
    for field, example in (("sex", '"M"'), ("amount", "0")):
        if firsts[f"has_{field}"].n_unique() > 1:
            raise InputError(
                f"{listing(firsts.filter(~pl.col(f'has_{field}'))['name'])}: no column gives {field}, though "
                f"other extracts have it. Name it under `columns`, or set a constant: {field} = {example}."
            )
    for _, system in firsts.group_by("system"):
        if system["has_policy_id"].n_unique() > 1:
            raise InputError(
                f"{listing(system.filter(~pl.col('has_policy_id'))['name'])}: no column gives policy_id, though "
                "other extracts of its system have it, so a policy in both would count twice. Name it under `columns`."
            )
        if system.n_unique(["dated", "has_birth"]) > 1:
            raise InputError(
                f"{listing(system['name'])} name one system, but only some have dates, so their rows "
                "cannot be put on one timeline. Give them all dates, or separate systems."
            )
