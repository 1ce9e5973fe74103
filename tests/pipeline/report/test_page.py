import html
import json
import re
import shutil
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy.stats import binomtest

from flows.study.link import run_link
from pipeline.report.blocks import thinned
from pipeline.report.figures import coefficient, fixed, p_value, percent, significant
from pipeline.report.page import report_page
from pipeline.report.results import Results
from pipeline.settings.loading import load_configuration
from pipeline.simulation.book import Book, simulate_book
from pipeline.store.versions import Version, open_version
from pipeline.tables.catalogue import TABLES
from tests.support.studies import HEADER, LENIENT, PERIOD

ALIVE = "1,1950-01-01,F,2015-01-01,,in_force"
DEAD = "2,1940-01-01,M,2015-01-01,2016-01-01,death"
MODEL = '[[models]]\nname = "m"\nlaws = ["gompertz", "pareto"]\n'


def words_of(page):
    """The text of the page, without its scripts and styles."""
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", page[page.index("<main>") : page.index("</main>")])).split())


def series_of(page, title):
    number = int(re.search(f'aria-label="{title}" data-chart="(\\d+)"', page)[1])
    return json.loads(re.search(r'id="charts">(.*?)</script>', page)[1])[number]["series"]


@pytest.mark.parametrize(
    ("rows", "options", "shown", "absent"),
    [
        (ALIVE, {"more": MODEL}, "Deaths 0 of 0", "Crude hazard"),
        (DEAD, {}, "Lives 1 from 1 row Deaths 1", "Models"),
        ("0,3,death\n0,9.5,in_force", {"header": "entry_age,exit_age,status", "more": MODEL}, "Failed", "Male"),
        (
            f"{ALIVE}\n{DEAD.replace('death', 'L')}",
            {
                "study": f'{PERIOD}\ndecrement = "lapse"',
                "extract": 'statuses = { lapse = ["L"] }',
                "more": '[decrements]\nstatuses = ["lapse"]',
            },
            "Policies 2 from 2 rows Exits by lapse 1",
            "Deaths",
        ),
    ],
    ids=["no deaths", "one life", "no sex or dates, and a failed fit", "lapses"],
)
def test_sparse_studies(study, rows, options, shown, absent):
    words = words_of(report_page(study.run(rows, **options), None))
    assert shown in words
    assert absent not in words
    assert not re.search(r"\b(nan|inf|None)\b", words.replace("Selected law None", ""))


def test_linked_records_need_no_charts(study):
    study.write("people.csv", "policy_id,client_id\n1,A7\n2,A7\n3,B9\n")
    configuration = load_configuration(study.configure('[[extracts]]\npath = "people.csv"'))
    page = report_page(open_version(configuration.study_folder, run_link(configuration)), None)
    assert "Policies 3 Lives 2 Lives with several 1" in words_of(page)
    assert len(page) < 50_000


def test_hundreds_of_levels_leave_the_page_small(study):
    book = simulate_book(Book(lives=3000)).with_columns(region=pl.int_range(pl.len()) % 400)
    version = study.run(
        book.write_csv().encode(), study=f'{PERIOD}\nfactors = ["region"]', more='[kaplan_meier]\nby = ["region"]'
    )
    page = report_page(version, None)
    assert page.count("<option>") == 15
    assert re.search(r"Of \d{3} groups, the largest are shown", page)
    assert len(page) < 2_600_000


def test_it_needs_only_aggregate_tables_and_is_the_same_anywhere(awkward, tmp_path):
    version = awkward.version
    copy = shutil.copytree(version.folder, tmp_path / "work")
    for table in TABLES:
        if not table._aggregate and table._name in version.manifest.tables:
            (copy / f"{table._name}.parquet").unlink()
    page = report_page(Version(copy, version.manifest), None)
    assert page == report_page(version, None)
    assert "Copyright 2012" in page
    assert "Permission is hereby granted" in page


def test_rejects_are_counted_by_rule_and_a_version_without_the_counts_is_still_reported(study):
    version = study.run(f"{ALIVE}\n3,,X,2015-01-01,2016-01-01,death\n4,,F,2015-01-01,,in_force", more=LENIENT)
    assert version.table("rejects_by_rule").rows() == [
        ("policies.csv", "missing_birth_date", 2, 1, 1),
        ("policies.csv", "unknown_sex", 1, 1, 0),
    ]
    assert re.search(r"Missing birth date policies.csv [^\d]+ 2 1 1", words_of(report_page(version, None)))
    tables = {name: table for name, table in version.manifest.tables.items() if name != "rejects_by_rule"}
    older = replace(version, manifest=version.manifest.model_copy(update={"tables": tables}))
    assert "Missing birth date" not in words_of(report_page(older, None))


def test_changes_since_the_last_version(study):
    first = study.run(ALIVE)
    second = study.run(f"{ALIVE}\n{DEAD}", study=f"{PERIOD}\nmin_age = 60")
    words = words_of(report_page(second, first))
    assert "Lives 1 2 +1 Deaths 0 1 +1 Exposure 5.00 6.00 +1.00" in words
    assert "Changed input files: policies.csv. Changed settings: study.min_age. Unchanged: code." in words
    assert "No headline figure moved" in words_of(report_page(second, second))
    (first.folder / "exposure.parquet").unlink()
    assert "cannot be compared" in words_of(report_page(second, first))


def test_figures_that_come_go_or_leave_something_out_are_flagged(study):
    study.write("table.csv", "age,qx\n" + "".join(f"{age},0.1\n" for age in range(60, 76)))
    rows = f"{ALIVE},500\n{DEAD},700\n3,1950-01-01,F,2015-01-01,2016-06-01,death,876.5"
    first, second = (
        study.run(
            rows,
            header=f"{HEADER},amount",
            study=f"{PERIOD}\namount_cap = 900",
            more=f'[[expected]]\nname = "{name}"\ntables = "table.csv"',
        )
        for name in ("old", "other")
    )
    page = report_page(second, first)
    words = words_of(page)
    assert re.search(r"lives on other – ([\d.]+%) new .* lives on old \1 – gone", words)
    assert "on other amounts capped at 900 without 1 of the deaths" in words
    # The one death that is left would give away its amount.
    assert "876.5" not in json.dumps(series_of(page, "A/E by year"))


def test_the_table_and_the_ratio_of_the_sexes_follow_the_group(awkward):
    version = awkward.version
    page, cells = report_page(version, None), version.table("actual_expected").filter(region="=1+1")
    deaths, expected = cells["deaths"].sum(), cells["expected_deaths"].sum()
    assert re.search(f": region =1\\+1 [^.]+ region =1\\+1 {deaths} {expected:.1f} ", words_of(page))
    group = Results(version).groups.index({"region": "=1+1"})
    (ratio,) = (drawn for drawn in series_of(page, "Male over female hazard") if drawn["when"] == {"group": [group]})
    age = ratio["x"][0] if isinstance(ratio["x"], list) else ratio["x"]
    men, women = (cells.filter(sex=sex, age=age)["deaths", "central_exposure"].sum().row(0) for sex in "MF")
    assert ratio["y"][0] == pytest.approx(men[0] / men[1] / (women[0] / women[1]), rel=1e-3)


def test_each_fit_has_life_expectancies_without_a_life_table(awkward):
    terms = dict(awkward.version.table("model_parameters").filter(law="gompertz")["term", "estimate"].rows())
    intercept, slope, ages = terms["Intercept"] + terms["region.=1+1"], terms["Age"], np.linspace(80, 91, 1101)
    alive = np.exp((np.exp(intercept + slope * 80) - np.exp(intercept + slope * ages)) / slope)
    words = words_of(report_page(awkward.version, None))
    found = re.search(r"to age 91: Gompertz .*? region =1\+1 ([\d.]+) [\d. ]+ ([\d.]+%)", words)
    assert (float(found[1]), found[2]) == (pytest.approx(np.trapezoid(alive, ages), abs=0.015), f"{alive[-1]:.1%}")
    assert "annuity values, add [[life_tables]]" in words


def test_a_fit_by_duration_lies_over_the_policy_years(study):
    rows = f"{ALIVE}\n{DEAD}".replace("2016-01-01", "2016-07-01")
    model = '[[models]]\nname = "m"\nlaws = ["exponential"]\nformula = "Age"\naxis = "duration"'
    page = report_page(study.run(rows, study=f"{PERIOD}\nselect_years = 2", more=model), None)
    fit = series_of(page, "Crude hazard by policy year")[-1]
    assert (fit["x"], fit["y"]) == (["1", "2", "3+"], pytest.approx([1 / 6.5] * 3, rel=1e-3))
    assert "Life expectancy" not in page


def test_a_reserve_refresh_tells_how_its_hazards_moved(study):
    versions = []
    for rows in ("0,11\n1,10", "0,11\n1,12.5"):
        study.write("reserves.csv", f"age,expectancy\n{rows}\n")
        versions.append(study.run_settings('[reserves]\npath = "reserves.csv"'))
    words = words_of(report_page(versions[1], versions[0]))
    assert "1 reserve hazard moved, the most by −20.0% at 1. 1 reserve step moved up from zero." in words


def test_causes_are_added_up_for_the_chart(study):
    rows = [f"{n},1940-01-01,M,2015-01-01,2015-07-01,death,{'ab'[n % 3 > 0]}" for n in range(9)]
    model = '[[models]]\nname = "m"\nlaws = ["exponential"]\nformula = "Age"\nby_cause = true'
    page = report_page(study.run("\n".join(rows), header=f"{HEADER},cause", more=model), None)
    crude, fit = series_of(page, "Crude and fitted hazard")
    assert fit["name"] == "m: sum of causes"
    assert fit["y"] == crude["y"] == [pytest.approx(365 / 182, rel=1e-3)]


def test_the_ratio_of_the_sexes_has_exact_confidence_intervals(study):
    rows = ["M,70,70.5,death"] * 6 + ["F,70,70.5,death"] * 2 + ["F,70,71,in_force"] * 5
    page = report_page(study.run("\n".join(rows), header="sex,entry_age,exit_age,status"), None)
    (ratio,) = series_of(page, "Male over female hazard")
    # Men have 6 deaths in 3 years, and women 2 in 6.
    odds = [2 * share / (1 - share) for share in binomtest(6, 8).proportion_ci()]
    assert ratio["y"] + ratio["lower"] + ratio["upper"] == pytest.approx([6, *odds], rel=1e-3)


def test_a_thinned_curve_keeps_its_ends_and_its_shape():
    ages = np.sort(np.random.default_rng(1).normal(80, 8, 100_000))
    curve = pl.DataFrame({"age": ages, "survival": np.linspace(1, 0, ages.size)})
    kept = thinned(curve, "age")
    assert kept.height <= 240
    assert (kept.row(0), kept.row(-1)) == (curve.row(0), curve.row(-1))
    assert kept["survival"].diff().abs().max() < 0.01


def test_rounding():
    assert [fixed(1)(n) for n in (-0.04, -1234.56, None, float("-inf"))] == ["0.0", "−1,234.6", "–", "−∞"]
    assert [significant(3)(n) for n in (0.012345, 1234.5, 0, 1e12)] == ["0.0123", "1,234", "0", "1.00e+12"]
    assert [coefficient(0.12), coefficient(0.0000123456), percent(0.9424), p_value(1e-9)] == [
        *("0.12000", "0.0000123", "94.2%", "<0.001")
    ]
