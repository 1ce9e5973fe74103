"""The rules against stock Splink on one simulated book. The argument is the number of policies."""

import sys
import time

from pipeline.lives.deduplication.matching import match_lives
from pipeline.settings.lives import Deduplication
from pipeline.simulation.book import Book, simulate_book
from tests.benchmarks.peers.stock_splink import BLOCKS, TRAINING, stock_lives
from tests.support.linkage import as_rows, score


def main(policies=1_200_000):
    book = simulate_book(Book(lives=round(policies / 1.2), duplicates=0.2))
    rows = as_rows(book)
    methods = {
        "Rules": lambda: match_lives(rows, Deduplication()).lives["life_id"],
        "Stock Splink": lambda: stock_lives(book, BLOCKS, TRAINING),
    }
    seconds = {}
    for name, method in methods.items():
        started = time.perf_counter()
        lives = method()
        seconds[name] = time.perf_counter() - started
        f1 = score(lives, book["true_life"]).f1
        print(f"{name}: {book.height:,} policies in {seconds[name]:.2f} s, F1 {f1:.4f}", flush=True)
    share = seconds["Rules"] / seconds["Stock Splink"]
    print(f"The rules take {share:.3f} of Splink's time; the target is 0.1 at most")
    return share > 0.1


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
