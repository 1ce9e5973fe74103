"""Splink as its own library sets it up: stock comparisons, trained without labels, on the fields as given."""

import sys

import duckdb
import polars as pl
from splink import DuckDBAPI, Linker, SettingsCreator, block_on
from splink import comparison_library as compare

THRESHOLD = 0.9
# For the simulated book. These are tight, and so quick: looser ones would flatter us.
BLOCKS = [("national_id",), ("birth_date", "postcode"), ("birth_date", "surname"), ("postcode", "surname")]
TRAINING = [("birth_date", "postcode"), ("national_id",)]
COMPARISONS = {
    "forename": compare.NameComparison("forename"),
    "surname": compare.NameComparison("surname"),
    "birth_date": compare.DateOfBirthComparison("birth_date", input_is_string=False),
    "postcode": compare.DamerauLevenshteinAtThresholds("postcode", [1, 2]),
    "national_id": compare.DamerauLevenshteinAtThresholds("national_id", [1, 2]),
    "sex": compare.ExactMatch("sex"),
}


def stock_lives(book, blocks, training):
    """A cluster for each row. `blocks` and `training` list the fields on which compared pairs must agree."""
    fields = [field for field in COMPARISONS if field in book]
    settings = SettingsCreator(
        link_type="dedupe_only",
        comparisons=[COMPARISONS[field] for field in fields],
        blocking_rules_to_generate_predictions=[block_on(*block) for block in blocks],
    )
    with duckdb.connect() as connection:
        connection.execute("SET enable_progress_bar = false")
        connection.register("given", book.select(*fields, unique_id=pl.int_range(pl.len())))
        connection.execute("CREATE TABLE people AS FROM given")
        linker = Linker(DuckDBAPI(connection).register("people"), settings, log_level="ERROR")
        certain = [block_on("birth_date", "postcode", "surname"), block_on("birth_date", "postcode", "forename")]
        linker.training.estimate_probability_two_random_records_match(certain, recall=0.8)
        linker.training.estimate_u_using_random_sampling(max_pairs=1e6, seed=1)
        for block in training:
            linker.training.estimate_parameters_using_expectation_maximisation(block_on(*block))
        pairs = linker.inference.predict(threshold_match_probability=THRESHOLD)
        clusters = linker.clustering.cluster_pairwise_predictions_at_threshold(pairs, THRESHOLD)
        return connection.sql(f"SELECT cluster_id FROM {clusters.physical_name} ORDER BY unique_id").pl().to_series()


if __name__ == "__main__":
    from timing import timed

    extract, out = sys.argv[1:]
    policies = pl.read_csv(extract, columns=list(COMPARISONS), schema_overrides={"birth_date": pl.Date})
    timed(lambda: stock_lives(policies, BLOCKS, TRAINING), lambda lives: lives.to_frame().write_parquet(out))
