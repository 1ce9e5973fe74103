"""The fields that are read only on request, since a file's column or a factor may have the same name."""

from typing import TYPE_CHECKING

from pipeline.core.statuses import DEATH
from pipeline.settings.sources import OPTIONAL_FIELDS, RATING_FIELDS, Extract

if TYPE_CHECKING:
    from pipeline.settings.study import Settings, Study


def asked_of(extract: Extract, study: "Study") -> list[str]:
    """Those that a setting needs, and those that are mapped and are not factors."""
    needed = {
        "rating": extract.rating_unit or extract.ratings,
        "flat_extra": extract.flat_extra_unit,
        "reported_date": study.late_reporting,
    }
    mapped = {*extract.columns, *extract.constants} - {*study.factors, "reported_date"}
    return [field for field in OPTIONAL_FIELDS if field in mapped or needed.get(field)]


def fields_read(settings: "Settings") -> list[str]:
    """Those that the study's rows carry. They all concern deaths, so no other study reads them."""
    asked = {field for extract in settings.extracts for field in asked_of(extract, settings.study)}
    return [field for field in OPTIONAL_FIELDS if field in asked and settings.study.decrement == DEATH]


def check_optional_fields(settings: "Settings") -> None:
    """A `ValueError` names the extract that cannot give what the study needs."""
    study, read = settings.study, fields_read(settings)
    if study.late_reporting and study.decrement != DEATH:
        raise ValueError(f"study.late_reporting is for deaths, and this study is of {study.decrement}; remove it")
    for number, extract in enumerate(settings.extracts, 1):
        where = f"extracts[{number}] ({extract.path})"
        for field in (name for name in RATING_FIELDS if name in read and extract.kind != "exits"):
            if field not in asked_of(extract, study):
                raise ValueError(
                    f"{where}: other extracts give {field}, and this one does not. Name its column under `columns` "
                    f'or, if all its policies are standard, set a blank one under `constants`: {field} = ""'
                )
        if "claim_amount" in read and extract.revalue:
            raise ValueError(f"{where}: claim amounts are as they were paid, and revalued amounts are not; keep one")
        if study.late_reporting and extract.leavers:
            raise ValueError(f"{where}: those who leave a list have no reported_date; remove study.late_reporting")
