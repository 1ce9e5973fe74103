"""The book and the study that the benchmarks time."""

from datetime import date

import polars as pl
from polars import col

from pipeline.simulation.book import Book, simulate_book

START, END = date(2013, 1, 1), date(2019, 12, 31)
POLICIES = 1_200_000


def write_book(path, policies):
    """Policies of five-sixths as many lives, written a batch at a time. Returns the first batch's true lives."""
    truth = None
    with path.open("wb") as file:
        for batch, done in enumerate(range(0, policies, POLICIES)):
            lives = round(min(POLICIES, policies - done) / 1.2)
            rows = simulate_book(Book(lives=lives, seed=batch + 1, start=START, end=END))
            truth = truth if batch else rows["true_life"]
            # Ids in no order, as in a real extract: multiplying by a number prime to the modulus repeats none.
            number = (pl.int_range(pl.len()) + 2 * done) * 7_654_321 % 10**10
            rows.drop("true_life").with_columns(
                policy_id="P" + number.cast(pl.String).str.zfill(10),
                national_id=col("national_id").str.replace("QQ1", f"QQ{batch + 10}", literal=True),
            ).write_csv(file, include_header=not batch)
    return truth


def write_settings(folder, name, extract, formula="Age + sex", top=""):
    path = folder / f"{name}.toml"
    path.write_text(
        f'name = "{name}"\n{top}\n[study]\nstart = {START}\nend = {END}\nfactors = ["region"]\n'
        f'[[extracts]]\npath = "{extract.name}"\nmax_megabytes = 16384\n'
        f'[[models]]\nname = "basic"\nlaws = "all"\nformula = "{formula}"\n'
    )
    return path
