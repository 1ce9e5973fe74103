"""The data set has `transport()`'s rows, as unformatted days. ReadStat wrote it, and .U and .N were set in it."""

from datetime import date

import pandas as pd
import pyreadstat
import pytest

from pipeline.core.errors import InputError
from pipeline.extracts.sources.reader import read_file
from pipeline.settings.sources import Source
from tests.support.studies import LENIENT, REPOSITORY, warned

DATA_SET = REPOSITORY / "tests" / "fixtures" / "policies.sas7bdat.gz"


def days(*day):
    return float((date(*day) - date(1960, 1, 1)).days)


def transport(folder):
    """A death, a survivor, and the special missing values .U and .N in place of a date of death."""
    frame = pd.DataFrame(
        {
            "policy_id": ["007  ", "7", "8", "9"],
            "birth_date": days(1950, 3, 25) * 86_400 + 3600,
            "entry_date": days(2015, 3, 25),
            "death_date": [days(2017, 3, 24), None, 2.0**40, 2.0**44],
            "exit_date": days(9999, 12, 31) * 86_400,
            "region": "Zürich",
        }
    )
    formats = {"birth_date": "E8601DN10.", "entry_date": "WORDDATE18.", "death_date": "DATE9.", "exit_date": "DTDATE9."}
    pyreadstat.write_xport(frame, folder / "p.xpt", variable_format=formats)
    content = (folder / "p.xpt").read_bytes()
    return content.replace(b"K\x10" + bytes(6), b"U" + bytes(7)).replace(b"L\x10" + bytes(6), b"N" + bytes(7))


def rows(study, content, **settings):
    study.write("p", content)
    return read_file(Source(path="p", **settings), study.folder.joinpath, ()).table.frame().rows()


def test_dates_follow_their_formats_and_special_missing_values_are_no_blanks(study):
    expected = [
        (policy, "1950-03-25", "2015-03-25", death, "9999-12-31", "Zürich")
        for policy, death in (("007", "2017-03-24"), ("7", None), ("8", ".U"), ("9", ".N"))
    ]
    assert rows(study, transport(study.folder)) == expected


def test_a_death_on_an_unknown_date_is_rejected_and_a_declared_code_means_none(study):
    extract = 'date_format = "sas"\nnone_markers = [".N", 9999-12-31]'
    version = study.run(DATA_SET.read_bytes(), extract=extract, more=LENIENT)
    assert sorted(version.table("spells")["entry_age", "died"].rows()) == [(65, False), (65, False), (65, True)]
    assert version.table("rejects")["row", "rule"].rows() == [(3, "impossible_death_date")]
    assert warned(version, "death_date has special missing values (.U) on 1 row")


def test_text_in_a_code_page_is_western_or_has_its_encoding_by_any_name(study):
    content = transport(study.folder).replace("Zürich".encode(), "Zürich ".encode("cp1252"))
    assert rows(study, content)[0][-1] == "Zürich"
    with pytest.raises(InputError, match='encoding = "cp850" for MS-DOS'):
        rows(study, content.replace(b"Z\xfcrich", "Zürich".encode("cp850")))
    for encoding in ("cp1252", "latin-1", "iso8859_15"):
        assert rows(study, content, encoding=encoding)[0][-1] == "Zürich"


def test_a_transport_file_cut_between_its_records_is_refused(study):
    with pytest.raises(InputError, match="cut short"):
        rows(study, transport(study.folder)[:-80])
