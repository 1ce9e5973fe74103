"""Pairwise accuracy of both methods and stock Splink. Arguments choose among the data sets; the default is all."""

import sys

from tests.benchmarks.peers.stock_splink import stock_lives
from tests.support.linkage import febrl, historical, score, score_method
from tests.support.messy_book import messy_book
from tests.support.studies import REPOSITORY

SHARED = REPOSITORY.parent / "shared"
BOOKS = {
    "historical_50k": lambda: historical(SHARED),
    "febrl2": lambda: febrl(SHARED),
    "households": lambda: messy_book(40_000, seed=1),
    "mistyped_households": lambda: messy_book(40_000, seed=1, mistyped_forenames=0.01, mistyped_births=0.01),
}
TRAINING = [("birth_date", "postcode"), ("forename", "surname", "postcode"), ("birth_date", "forename", "surname")]


def main(names):
    for name in names or BOOKS:
        book = BOOKS[name]()
        blocks = [("birth_date",), ("postcode",), ("forename", "surname")]
        blocks += [("national_id",)] if "national_id" in book else []
        scores = {method: score_method(book, method=method) for method in ("rules", "probabilistic")}
        scores["stock Splink"] = score(stock_lives(book, blocks, TRAINING), book["true_life"])
        print(f"{name}, {book.height:,} rows")
        for method, (precision, recall, f1) in scores.items():
            print(f"  {method:14} precision {precision:.5f}  recall {recall:.5f}  F1 {f1:.5f}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
