"""The best precision that any rule could have on the simulated households, beside what the rules have.

The ideal rule sees through every title, swap and misspelling, and joins all records with one full forename or one
national id. That leaves fragments of lives which share a birth date, sex, postcode and initial. It classes each pair of
fragments by all that it can see of them and their neighbours, is told how often each class is one life, and joins the
safest classes until it has the recall. It is scored on the book that it learnt from, which can only flatter it.
"""

import polars as pl
from polars import col

from tests.support.linkage import score_method
from tests.support.messy_book import TWINS, messy_book

HOUSEHOLDS, RECALL = 1_000_000, 0.995
PLACE = ["birth_date", "sex", "postcode", "initial"]


def fragments_of_lives(book):
    """One row for each set of records that a full forename or a national id proves to be of one life."""
    named, numbered = col("named"), col("numbered")
    records = book.with_columns(
        initial=col("true_forename").str.head(1),
        named=~(col("forename").str.ends_with(".") | col("surname").str.ends_with(".")),
        numbered=col("national_id").is_not_null(),
    )
    by_name = named | (numbered & (named & numbered).any().over("true_life"))
    fragment = pl.when(by_name).then(pl.lit("name")).when(numbered).then(pl.lit("id")).otherwise("policy_id")
    fragments = records.group_by(*PLACE, "true_life", fragment=fragment).agg(named.any(), numbered.any(), size=pl.len())
    fragments = fragments.with_columns(look=pl.format("{} {} {}", named, numbered, "size"))
    return fragments.with_columns(neighbours=col("look").sort().str.join(";").over(PLACE)).with_row_index()


def best_precision(book, recall):
    fragments = fragments_of_lives(book)
    pairs, same = col("size") * col("size_right"), col("true_life") == col("true_life_right")
    classes = (
        fragments.join(fragments, on=PLACE)
        .filter(col("index") < col("index_right"))
        .group_by("neighbours", pl.min_horizontal("look", "look_right"), other=pl.max_horizontal("look", "look_right"))
        .agg(right=pairs.filter(same).sum(), wrong=pairs.filter(~same).sum())
        .filter(col("right") > 0)
        .sort(col("wrong") / col("right"))
    )
    proved = (fragments["size"] * (fragments["size"] - 1) // 2).sum()
    needed = recall * (proved + classes["right"].sum())
    taken = ((needed - proved - col("right").cum_sum() + col("right")) / col("right")).clip(0, 1)
    return needed / (needed + classes.select((taken * col("wrong")).sum()).item())


def main():
    for twins in (TWINS, TWINS / 2, TWINS / 5, 0):
        book = messy_book(HOUSEHOLDS, seed=2, twins=twins)
        precision, recall, _ = score_method(book)
        print(
            f"twins in {twins:.1%} of households: the rules have precision {precision:.5f} at recall {recall:.5f}; "
            f"the ideal rule {best_precision(book, RECALL):.5f} at {RECALL}",
            flush=True,
        )


if __name__ == "__main__":
    main()
