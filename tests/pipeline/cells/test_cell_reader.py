"""Files of cells to typed, checked and summed cells."""

import polars as pl
import pytest

from pipeline.cells import reading
from pipeline.cells import rows as cell_rows
from pipeline.cells.pooling import read_cells
from pipeline.core.errors import DataCheckError, InputError
from pipeline.extracts.sources import batches
from pipeline.settings.experience import CellFile


@pytest.fixture
def read(tmp_path):
    """Each file is its text, or its text and settings. Exposure is central unless they say otherwise."""

    def read(*files, factors=()):
        sections = []
        for number, file in enumerate(files):
            text, settings = (file, {}) if isinstance(file, str) else file
            (tmp_path / f"{number}.csv").write_text(text, encoding="utf-8")
            sections.append(CellFile.model_validate({"path": f"{number}.csv", "exposure": "central"} | settings))
        return read_cells(sections, factors, lambda path: tmp_path / path)

    return read


def rows(cells, *names):
    return cells.frame.select(names).rows()


def by_age(*ages):
    return "age,deaths,exposure\n" + "".join(f"{age},1,100\n" for age in ages)


@pytest.mark.parametrize(("kind", "central", "initial"), [("central", 300, 302.25), ("initial", 297.75, 300)])
def test_rows_add_and_the_other_exposure_differs_by_half_the_deaths(read, kind, central, initial):
    cells = read(("age,office,deaths,exposure\n60,a,1.5,100\n60.0,b,3,200\n", {"exposure": kind}))
    assert rows(cells, "age", "deaths", "central_exposure", "initial_exposure") == [(60, 4.5, central, initial)]
    assert cells.approximated == [{"central": "initial", "initial": "central"}[kind]]


def test_the_kind_of_exposure_is_never_guessed(read):
    with pytest.raises(InputError, match='Set exposure = "central"'):
        read((by_age(60), {"exposure": None}))


def test_deaths_and_exposure_in_two_files_with_sexes_or_years_side_by_side(read):
    deaths = "Deaths\n\n  Year  Age  Female  Male  Total\n  2018  60  1  2  3\n  2019  60  3  4  7\n"
    exposure = "Age;Sex;E 2018;E 2019\n60;f;10,5;30\n60;m;20;40\n"
    cells = read((deaths, {"columns": {"deaths": "{sex}"}}), (exposure, {"columns": {"exposure": "E {year}"}}))
    assert rows(cells, "sex", "year", "deaths", "central_exposure", "initial_exposure") == [
        ("F", 2018, 1, 10.5, 11),
        ("F", 2019, 3, 30, 31.5),
        ("M", 2018, 2, 20, 21),
        ("M", 2019, 4, 40, 42),
    ]


def test_one_long_file_gives_both_figures(read):
    text = "age,measure,value\n60,Deaths,2\n60,Population,100\n"
    halves = [
        (text, {"columns": {field: "value"}, "where": {"measure": value}})
        for field, value in (("deaths", "deaths"), ("exposure", "Population"))
    ]
    cells = read(*halves)
    assert rows(cells, "deaths", "central_exposure") == [(2, 100)]
    assert cells.totals["deaths read"] == 2


@pytest.mark.parametrize(
    ("ages", "settings", "widths"),
    [
        (["<1", "1-4", "5–9", "10+"], {}, [1, 4, 5, None]),
        (["0-1", "1-4", "5-9"], {}, [1, 4, 5]),
        (["60-65", "65-70", "70 and over"], {}, [5, 5, None]),
        ([60, 65, 70], {"age_width": 5}, [5, 5, 5]),
        ([60, 65, 70], {"age_width": 1}, [1, 1, 1]),
        ([60, 65, 70], {"age_width": 5, "open_age": 70}, [5, 5, None]),
        ([0, 1, 5, 10], {"age_width": "to_next"}, [1, 4, 5, None]),
        ([60, 61, 62, 64, 65], {}, [1] * 5),
    ],
)
def test_ages_in_bands(read, ages, settings, widths):
    assert read((by_age(*ages), settings)).frame["age_width"].to_list() == widths


@pytest.mark.parametrize(
    ("ages", "advice"),
    [([60, 65, 70], "age_width = 5"), ([0, 1, 5, 10], "to_next"), ([*range(60, 86), 90, 95], "age_width")],
)
def test_bare_ages_in_steps_are_ambiguous(read, ages, advice):
    with pytest.raises(InputError, match=advice):
        read(by_age(*ages))


def test_a_subtotal_band_is_not_counted_twice(read):
    with pytest.raises(DataCheckError, match="60-64 and 60-69 overlap"):
        read(by_age("60-64", "65-69", "60-69", "70-74"))


def test_each_bad_row_is_rejected_by_name_and_its_deaths_are_counted(read):
    text = (
        "age,year,sex,duration,issue_age,deaths,exposure\n60,2019,M,1,60,1,10\nold,2019,M,1,60,2,10\n"
        "60,2015-2019,M,1,60,0,10\n60,2019,U,1,60,4,10\n60,2019,M,1-2,60,0,10\n60,2019,M,1,60-64,0,10\n"
        "60,2019,M,1,60,,10\n60,2019,M,1,60,8,-1\n60,2019,M,1\n61,2019,M,2,60,,\n"
    )
    cells = read(text)
    assert cells.rejects.select("row", "rule", "died").rows() == [
        (2, "bad_age", True),
        (3, "bad_year", False),
        (4, "unknown_sex", True),
        (5, "bad_duration", False),
        (6, "bad_issue_age", False),
        (7, "bad_deaths", None),
        (8, "bad_exposure", True),
        (9, "wrong_field_count", None),
    ]
    assert (cells.totals["deaths read"], cells.totals["deaths accepted"], cells.totals["rows accepted"]) == (15, 1, 2)


def test_the_advice_on_blanks_bands_and_durations_works(read):
    text = "Duration,issue_age,age,deaths,exposure\n1-2,60,60,,10\n"
    settings = {"blanks_are_zero": True, "columns": {"duration_band": "Duration"}}
    assert rows(read((text, settings), factors=["duration_band"]), "factor_0", "deaths") == [("1-2", 0)]
    text = "duration,issue_age,deaths,exposure\n0,60,1,10\n1,60,1,10\n"
    with pytest.raises(InputError, match="first_duration = 0"):
        read(text)
    assert rows(read((text, {"first_duration": 0})), "age", "duration") == [(60, 1), (61, 2)]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ([by_age(60), "age,Death Count,exposure\n60,1,10\n"], "1.csv: no column gives deaths"),
        ([by_age(60), by_age(60)], "1.csv is a copy of 0.csv"),
        ([by_age(60), "age,sex,deaths,exposure\n60,M,1,10\n"], "0.csv: no column gives sex"),
        ([("age,F,M,exposure\n60,1,1,10\n", {"columns": {"deaths": "{sex}"}})], "once for each sex"),
        ([(by_age(60), {"where": {"age": 61}})], "no row has age = '61'"),
        ([by_age(60), ("age,deaths,exposure,e\n60,1,10,1\n", {"expected": {"b": "e"}})], "cover each cell once"),
    ],
)
def test_files_that_cannot_be_added_up_are_refused(read, files, message):
    with pytest.raises(InputError, match=message):
        read(*files)


@pytest.mark.parametrize(("rest", "total"), [("2.25", 22.5), ("1.500", 15), ("NULL", 0), ("inf", 0)])
def test_a_long_column_is_not_judged_by_its_first_rows_alone(read, monkeypatch, rest, total):
    monkeypatch.setattr(cell_rows, "_SAMPLE", 3)
    cells = read("age,deaths,exposure\n" + "60,1,0.5\n" * 10 + f"61,1,{rest}\n" * 10)
    assert cells.frame["central_exposure"].sum() == 5 + total
    assert cells.rejects.height == 10 * (not total)


def test_chunks_take_the_whole_files_decimal_mark(read, monkeypatch):
    text = "age;deaths;exposure\n" + "60;1;1.500\n" * 40 + "61;2;2,25\n" * 60
    whole = read(text).frame
    monkeypatch.setattr(cell_rows, "_SAMPLE", 3)
    monkeypatch.setattr(batches, "BATCH_BYTES", 400)
    monkeypatch.setattr(reading, "_VALUES_PER_CHUNK", 100)
    assert read(text).frame.equals(whole)
    assert whole.select(pl.col("central_exposure")).rows() == [(60_000,), (135,)]


def test_outside_a_study_the_ages_may_be_months(read):
    assert rows(read(by_age(239, 240)), "age", "age_width") == [(239, 1), (240, 1)]
