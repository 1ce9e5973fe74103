"""A study of policies, and a study of its exported cells, give the same results."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from pipeline.changes.comparison import compare_versions
from pipeline.core.errors import InputError
from pipeline.simulation.book import Book, simulate_book
from tests.support.studies import PERIOD, Study, lifestudy

ANALYSES = """
[crude_rates]
[[graduations]]
name = "smooth"
[[expected]]
name = "table"
tables = "q.csv"
[actual_expected]
groupings = [["sex", "region"], ["year"], ["age_band"]]
[[life_tables]]
name = "adjusted"
expected = "table"
adjustment = "credibility"
weighting = "amounts"
"""
MODEL = '[[models]]\nname = "basic"\nlaws = ["gompertz"]\nformula = "Age + sex"\n'
SAME = ("actual_expected_summary", "graduated_rates", "graduation_fits", "graduation_tests", "life_tables")
ULTIMATE = "".join(f"{age},,,{min(0.005 * 1.1 ** (age - 60), 0.6)}\n" for age in range(50, 115))
SELECT = "".join(f",{age},{year},{0.002 * year * 1.1 ** (age - 60)}\n" for age in range(50, 100) for year in (1, 2))
BY_YEAR = 'age_basis = "insuring"\npolicy_years = true'


@pytest.fixture(scope="module")
def book():
    return simulate_book(Book(lives=1500))


def run_policies(study, book, lines, select="", more=""):
    study.write("q.csv", "age,issue_age,duration,qx\n" + ULTIMATE + select)
    book.write_csv(study.folder / "policies.csv")
    head = f'[study]\n{PERIOD}\nfactors = ["region"]\n{lines}\n'
    extract = '[[extracts]]\npath = "policies.csv"\nstatuses = { lapse = ["lapse"] }\n'
    return head, study.run_settings(head + extract + ANALYSES + more)


def cells_at(*paths):
    return "".join(f"[[experience]]\npath = '{path}'\n" for path in paths)


def assert_same(ours, theirs, tables):
    for name in tables:
        assert theirs.table(name).height
        assert_frame_equal(ours.table(name), theirs.table(name), rel_tol=1e-6, abs_tol=1e-9)


@pytest.mark.parametrize(
    ("lines", "select", "table"),
    [
        ('age_basis = "nearest"\nmin_age = 60\nmax_age = 95', "", "exposure"),
        ('unit = "policy"', "", "exposure"),
        pytest.param('age_basis = "insuring"\nselect_years = 2', SELECT, "exposure", marks=pytest.mark.trial),
        (f'decrement = "lapse"\n{BY_YEAR}', SELECT, "whole_policy_years"),
    ],
    ids=["lives", "policies", "select", "lapses"],
)
def test_exported_cells_give_the_same_ratios_graduation_and_intervals(study, book, lines, select, table):
    is_lapse = "lapse" in lines
    book = book.with_columns(pl.col("status").replace("death", "lapse")) if is_lapse else book
    head, policies = run_policies(study, book, lines, select, MODEL)
    cells = study.run_settings(head + cells_at(policies.table_path(table)) + ANALYSES + MODEL)
    assert_frame_equal(cells.table("exposure"), policies.table(table), check_exact=True)
    assert_same(cells, policies, SAME)
    assert cells.table("actual_expected_summary")["lower_amount"].count()
    crude = policies.table("crude_rates").filter(pl.col("estimator").is_in(["constant_force", "actuarial"]))
    assert_frame_equal(cells.table("crude_rates"), crude)
    if not is_lapse:
        # Grouping loses the exact ages, which moves an estimate by a small part of its standard error.
        ours, theirs = (version.table("model_parameters") for version in (cells, policies))
        assert ((ours["estimate"] - theirs["estimate"]).abs() < 0.2 * theirs["std_error"]).all()
        assert ours["std_error"].to_list() == pytest.approx(theirs["std_error"].to_list(), rel=0.02)
        bridge = compare_versions(policies, cells, ["bridge"]).parts["bridge"]
        assert bridge["central_exposure"][1:-1].abs().sum() == 0


@pytest.mark.trial
def test_two_offices_pool_to_the_whole_book(tmp_path, book):
    paths = []
    for office, rows in book.group_by(pl.col("true_life") % 2):
        (folder := tmp_path / f"office{office[0]}").mkdir()
        _, version = run_policies(study := Study(folder), rows, "")
        shown = lifestudy("show", study.file, "exposure", "--format", "csv").stdout
        paths.append(study.write("exposure.csv", shown) if paths else version.table_path("exposure"))
    head, whole = run_policies(study := Study(tmp_path), book, "")
    pooled = study.run_settings(head + cells_at(*paths) + ANALYSES)
    assert_same(pooled, whole, ("exposure", *SAME))
    assert not any("approximate" in warning for warning in pooled.manifest.warnings)


@pytest.mark.parametrize(
    ("lines", "message"),
    [pytest.param("", "no duration", marks=pytest.mark.trial), ("select_years = 1", "pool policy years from 2")],
)
def test_a_select_table_is_refused_where_the_export_cannot_carry_it(study, book, lines, message):
    head, policies = run_policies(study, book.head(300), lines, SELECT)
    settings = head + cells_at(policies.table_path("exposure")) + ANALYSES
    with pytest.raises(InputError, match=f"{message}.*ultimate = true"):
        study.run_settings(settings)
    version = study.run_settings(settings.replace('tables = "q.csv"', 'tables = "q.csv"\nultimate = true'))
    assert version.table("actual_expected")["deaths"].sum() == policies.table("exposure")["deaths"].sum()
