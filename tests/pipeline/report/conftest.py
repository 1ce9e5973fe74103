import polars as pl
import pytest

from pipeline.simulation.book import Book, simulate_book, standard_table
from tests.support.studies import PERIOD, Study


@pytest.fixture(scope="session")
def awkward_levels():
    return ["</script><b>x", "=1+1", "<r><t>x</t></r>", "%{x} &amp; $y$", "https://example.org/a"]


@pytest.fixture(scope="session")
def awkward(tmp_path_factory, awkward_levels):
    """A study whose levels and names would be markup, a formula or a link, if they did not stay text."""
    study = Study(tmp_path_factory.mktemp("awkward"))
    book = simulate_book(Book(lives=1500, entry_ages=(78, 88), bad_rows=4))
    book = book.with_columns(pl.col("region").replace(sorted(book["region"].drop_nulls().unique()), awkward_levels))
    study.write("standard.csv", standard_table(1).filter(sex="F").write_csv())
    study.version = study.run(
        book.write_csv().encode(),
        study=f'{PERIOD}\nmin_age = 80\nmax_age = 90\nfactors = ["region"]',
        more="""
        [kaplan_meier]
        by = ["region"]
        [[models]]
        name = "<i>model"
        laws = ["gompertz", "makeham"]
        formula = "Age + region"
        [[expected]]
        name = "=2+2<img src=x>"
        tables = "standard.csv"
        """,
    )
    return study
