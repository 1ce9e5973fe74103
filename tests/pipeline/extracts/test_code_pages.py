import re
from pathlib import Path

import polars as pl
import pytest

from pipeline.core.errors import InputError
from pipeline.extracts.sources import batches
from pipeline.extracts.sources.reader import read_file
from pipeline.settings.sources import Source
from tests.pipeline.extracts.reading import assert_read_as_clean
from tests.support.samples import CLEAN, REGION
from tests.support.studies import warned

WESTERN = [
    "Zoé Müller Françoise Muñoz Gonçalves Conceição Øster Åsa Mäkelä Hämäläinen Guðrún Sæþór Weiß Lœuillet",
    "MÜLLER GARÇON ÉLODIE O’Brien D´Angelo L’Haÿ-les-Roses CONCEIÇÃO",
    "£1200 €950 1\u00a0200 0–4 Nº 1ª m² “Süd” „Süd“ «Été» à ½ 5µg 20°C £pa",
]
OTHERS = [
    ("cp1250", "Wałęsa Dąbrowski Łukasz Wiśniewski Żak Kraków"),
    ("mac_roman", "Zoé Müller Françoise Muñoz Hélène"),
    ("cp850", "Zoé Müller Françoise Muñoz Hélène"),
    ("cp850", "André Jäger Köln"),
    ("cp1251", "Иванов Петрова Москва"),
    ("cp1253", "Παπαδόπουλος Αθήνα"),
    ("cp1255", "כהן לוי"),
    ("cp932", "佐藤 鈴木 東京"),
    ("gbk", "男 女"),
    ("cp949", "김민준 서울"),
]


def read(folder, content, path="a.csv", **settings):
    (folder / "a.csv").write_bytes(content)
    table = read_file(Source(path=path, **settings), lambda name: Path(folder, name), {"id"}).table
    return table.columns[1].to_list(), table.warnings


def saved(words, encoding):
    return "".join(f"{n};{word}\r\n" for n, word in zip(["id", *range(99)], ["name", *words])).encode(encoding)  # noqa: B905


def test_a_study_reads_windows_1252_and_its_warning_gives_the_setting(study):
    version = study.run(CLEAN.encode("cp1252"), study=REGION)
    assert "Zürich" in version.table("exposure")["region"]
    (warning,) = (warning for warning in version.manifest.warnings if "Windows-1252" in warning)
    setting = re.search(r'encoding = "\w+"', warning)[0]
    assert_read_as_clean(study, CLEAN.encode("cp1252"), setting)
    assert not warned(study.run(CLEAN.encode("cp1252"), study=REGION, extract=setting), "encoding")


@pytest.mark.parametrize("word", " ".join(WESTERN).split(" "))
def test_no_western_word_is_taken_for_another_code_page(tmp_path, word):
    values, (warning,) = read(tmp_path, saved([word], "cp1252"))
    assert values == [word]
    assert "`encoding`" in warning


@pytest.mark.parametrize(("encoding", "text"), OTHERS)
def test_another_code_page_is_refused_and_offered(tmp_path, encoding, text):
    content = saved(text.split(), encoding)
    with pytest.raises(InputError, match=rf'line 2 is not UTF-8.*encoding = "{encoding}"') as refusal:
        read(tmp_path, content)
    assert str(refusal.value).isascii()
    assert read(tmp_path, content, encoding=encoding) == (text.split(), ())


@pytest.mark.parametrize("size", [1, 7, 1 << 20])
def test_the_verdict_does_not_depend_on_where_buffers_end(tmp_path, monkeypatch, size):
    monkeypatch.setattr(batches, "BATCH_BYTES", size)
    words = ["Ash", *WESTERN[0].split()]
    assert read(tmp_path, saved(words, "utf-8")) == (words, ())
    assert read(tmp_path, saved(words, "cp1252"))[0] == words
    with pytest.raises(InputError, match="Cyrillic"):
        read(tmp_path, saved(["Ash", "Иванов"], "cp1251"))


def test_two_encodings_in_one_file_are_refused(tmp_path):
    content = saved(["Zoé"], "utf-8") + "2;Müller\n".encode("cp1252")
    with pytest.raises(InputError, match=r'line 3 is not UTF-8 text, though other.*encoding = "latin-1"'):
        read(tmp_path, content)
    assert read(tmp_path, content, encoding="latin-1")[0][1] == "Müller"
    # A byte-order mark takes precedence over `encoding`, so that is not advised.
    with pytest.raises(InputError, match=r"line 3 is not UTF-8 text, though the file begins.*Export it again"):
        read(tmp_path, b"\xef\xbb\xbf" + content)


def test_utf_8_under_a_setting_left_from_last_year_gets_a_warning(tmp_path):
    assert "looks like UTF-8" in read(tmp_path, saved(["Zoé"], "utf-8"), encoding="cp1252")[1][0]


def test_utf_16_without_its_mark_is_not_taken_for_a_code_page(tmp_path):
    with pytest.raises(InputError, match="utf-16-le"):
        read(tmp_path, saved(["Zoé", "Łukasz"], "utf-16-le"))


def test_the_files_of_a_pattern_share_one_warning(tmp_path):
    (tmp_path / "b.csv").write_bytes(saved(["Müller"], "cp1252"))
    (tmp_path / "c.csv").write_bytes(saved(["Åsa"], "utf-8"))
    values, (warning,) = read(tmp_path, saved(["Zoé"], "cp1252"), "*.csv")
    assert values == ["Zoé", "Müller", "Åsa"]
    assert re.match(r"a\.csv(,| and) b\.csv: this is not UTF-8", warning)


def test_every_kind_of_file_in_a_study_is_read_so_and_warned_of(study):
    files = {
        "list.csv": "Liste arrêtée\n\npolicy_id;birth_date;entry_date;town\n"
        "É1;1 sept. 1950;1 Jan 2010;Genève\nÉ2;2 août 1945;1 Jan 2010;Genève\n",
        "exits.csv": "policy_id\texit_date\tstatus\nÉ1\tSept. 3rd, 2019\tDécédé\n",
        "towns.csv": "Ville,Région\nGenève,Léman\n",
        "table.csv": "Table révisée\nage,qx\n" + "".join(f"{age},0.02\n" for age in range(60, 90)),
        "decisions.csv": "source,policy_id,other_source,other_policy_id,decision\n"
        "list.csv,É1,list.csv,É2,must_not_link\n",
    }
    for name, text in files.items():
        study.write(name, text.encode("cp1252"))
    version = study.run_settings("""
        study = { start = 2019-01-01, end = 2019-12-31, factors = ["region"] }
        lookups = [{ path = "towns.csv", on = { town = "Ville" }, columns = { region = "Région" } }]
        expected = [{ name = "flat", tables = "table.csv" }]
        deduplication.decisions.path = "decisions.csv"
        extracts = [
            { path = "list.csv", kind = "in_force", system = "a", as_at = 2018-12-31 },
            { path = "exits.csv", kind = "exits", system = "a", as_at = 2019-12-31, statuses.death = ["Décédé"] },
        ]
    """)
    totals = version.table("exposure").group_by("region").agg(pl.sum("deaths", "central_exposure"))
    assert totals.rows() == [("Léman", 1, pytest.approx(1 + 246 / 365, abs=0.005))]
    assert [name for name in files if not warned(version, f"{name}: this is not UTF-8")] == []
