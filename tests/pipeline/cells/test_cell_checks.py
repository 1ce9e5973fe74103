"""Files of cells that would add up to wrong figures."""

import re

import pytest

from pipeline.core.errors import DataCheckError, InputError
from tests.pipeline.cells.test_cell_reader import read  # noqa: F401
from tests.support.studies import warned

AGES = range(60, 65)
ONLY_DEATHS = {"exposure": None}


def by(column, *groups):
    """Each group is its value, and the multiples of the deaths and exposure that it has at each age."""
    rows = (f"{name},{age},{d * (age - 50)},{e * (200 - age)}\n" for name, d, e in groups for age in AGES)
    return f"{column},age,deaths,exposure\n{''.join(rows)}"


def run(study, lines="", file="", **files):
    sections = []
    for name, text in files.items():
        study.write(f"{name}.csv", text)
        kind = 'exposure = "central"' * ("exposure" in text)
        sections.append(f'[[experience]]\npath = "{name}.csv"\n{kind}\n{file}\n')
    return study.run_settings(f"[study]\n{lines}\n{''.join(sections)}")


@pytest.mark.parametrize("factors", ["", 'factors = ["Sales Region"]'])
def test_totals_in_any_column_stop_a_study_and_the_advice_works(study, factors):
    text = by("Sales Region", ("north", 1, 10), ("", 2, 15), ("All regions", 3, 25))
    with pytest.raises(DataCheckError, match="'All regions' add up the others") as caught:
        run(study, factors, cells=text)
    advice = re.search(r"set (where = .*) under", str(caught.value))[1]
    assert run(study, f"{factors}\n{advice}", cells=text).table("exposure")["deaths"].sum() == 3 * 60


@pytest.mark.parametrize(
    ("groups", "words"),
    [
        ([("Wales", 1, 10), ("England", 2, 15), ("England and Wales", 3, 25)], "'England and Wales' are added"),
        ([("north", 1, 10), ("south", 2, 15), ("", 3, 25)], "is blank are added"),
        ([("north", 1, 10), ("Total", 3, 25)], "'Total' are added"),
        ([("cancer", 1, 10), ("heart", 2, 10)], "same central exposure as each of 5 rows (6, 7, 8"),
        ([("north", 1, 10), ("south", 2, 15), ("north", 1, 10)], "each of 5 rows (11, 12, 13"),
        ([("north", 1, 10), ("south", 2, 15), ("west", 4, 25)], None),
    ],
)
def test_rows_that_may_count_twice_get_a_warning(read, groups, words):  # noqa: F811
    assert [words in warning for warning in read(by("group", *groups)).warnings] == [True] * bool(words)


def test_a_level_called_all_is_no_total_where_it_stands_alone(read):  # noqa: F811
    assert not read("smoker,age,deaths,exposure\nAll,17,1,500\nS,18,1,100\nN,18,1,400\n", factors=["smoker"]).warnings


def test_exports_of_overlapping_periods_get_a_warning_and_the_advice_works(read):  # noqa: F811
    first, second = by("year", (2017, 1, 10), (2018, 1, 11)), by("year", (2018, 1.1, 11.001), (2019, 1, 12))
    (warning,) = read(first, second).warnings
    assert warning.startswith("0.csv and 1.csv have the same exposure in nearly every cell of 2018,")
    assert not read(first, (second, {"where": {"year": 2019}})).warnings
    assert not read(first, by("year", (2018, 1, 12))).warnings


def test_figures_beside_a_pattern_are_not_lost_in_silence(read):  # noqa: F811
    deaths = ("age,Male,Female,Not stated,Total,Note\n60,1,2,4,7,x\n", {"columns": {"deaths": "{sex}"}} | ONLY_DEATHS)
    (warning,) = read(deaths, "age,sex,exposure\n60,M,100\n60,F,100\n").warnings
    assert "finds no sex in their names: 'Not stated'. If any holds deaths" in warning


def half(figure, column, values, size):
    return f"{column},age,{figure}\n" + "".join(
        f"{value},{age},{size + age + 9 * n}\n" for n, value in enumerate(values) for age in AGES
    )


def test_a_year_that_one_sex_lacks_in_the_deaths_stops_the_run(study):
    groups = ["2018,F", "2018,M", "2019,M", "2019,F"]
    files = {"d": half("deaths", "year,sex", groups[:3], 0), "e": half("exposure", "year,sex", groups, 5000)}
    with pytest.raises(DataCheckError, match="deaths for year = 2019, sex = F"):
        run(study, **files)
    assert run(study, "where = \"NOT (year = 2019 AND sex = 'F')\"", **files).table("exposure").height == 15


def test_deaths_and_exposure_of_different_regions_or_years_get_a_warning(study):
    files = {"d": half("deaths", "region", "NSW", 0), "e": half("exposure", "Region", "ns", 5000)}
    assert warned(run(study, **files), "deaths but no exposure where region is 'W'")
    assert not warned(run(study, file='where = { region = ["n", "s"] }', **files), "region")
    years = {"d1": half("deaths", "year", [2018, 2019], 0), "d2": half("deaths", "year", [2018], 30)}
    years |= {f"e{n}": half("exposure", "year", [2018, 2019], 5000 * n) for n in (1, 2)}
    assert warned(run(study, **years), "2019 is in 1 file of deaths, but in 2 of exposure")


def test_rejects_are_judged_within_the_studys_years(study):
    rows = [f"{year},{sex},60,10,1000" for year in range(1990, 2020) for sex in "MF"]
    last_year, header = "start = 2019-01-01", "year,sex,age,deaths,exposure\n"
    with pytest.raises(DataCheckError, match=r"loses 50\.00% of deaths"):
        run(study, last_year, cells=header + "\n".join(rows).replace("2019,F", "2019,Fem"))
    early_blanks = "\n".join(row.replace(",10,", ",.,") if row < "2000" else row for row in rows)
    assert warned(run(study, last_year, cells=header + early_blanks), "loses 0.00% of deaths")


def test_a_band_is_not_stretched_over_rows_that_are_left_out(study):
    text, to_next = "age,deaths,exposure\n60,1,90\n65,2,80\n70,3,70\n75,4,60\n", 'age_width = "to_next"'
    with pytest.raises(InputError, match="band from 65 ends"):
        run(study, 'where = "age < 70"', to_next, cells=text)
    assert run(study, "max_age = 70", to_next, cells=text).table("exposure")["age_width"].to_list() == [5, 5]


def test_a_dropped_open_group_and_figures_in_the_wrong_unit_get_warnings(study):
    text = "age,deaths,exposure,deaths_amount,exposure_amount\n80-84,900,15.5,100,0\n85+,50,0.4,1,1\n"
    version = run(study, "max_age = 110", cells=text)
    for words in ("85+, with 50 deaths, is not studied", "more deaths than years", "deaths have an amount"):
        assert warned(version, words)
