"""Which lives of one version are which of the other.

A family is a set of lives of the two versions that are joined by the policies they share: nearly always one life of
each. Going by policies rather than along the life ids makes the versions in between irrelevant. In every table here,
`side` is -1 for version A and 1 for version B, so that a sum weighted by it is a change.
"""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import duckdb
import numpy as np
import polars as pl

from pipeline.core.database import connect, fetch, view_parquet
from pipeline.core.errors import InputError, InternalCheckError, LifestudyError
from pipeline.lives.deduplication.graph import components
from pipeline.lives.persistent_ids.systems import pair_systems
from pipeline.settings.resources import in_bytes
from pipeline.store.manifest import file_hash
from pipeline.store.versions import Version

SIDES = {"a": -1, "b": 1}

_LINKS = """
CREATE VIEW policies AS
SELECT side, system, comparable, policy_id, life_id, has_policy_id
FROM (SELECT -1 AS side, * FROM policy_lives_a UNION ALL BY NAME SELECT 1 AS side, * FROM policy_lives_b)
LEFT JOIN sources USING (side, source);

CREATE TABLE policy_counts AS
WITH numbered AS (
    SELECT system FROM policies WHERE has_policy_id GROUP BY system HAVING min(side) < max(side)
)
SELECT side, life_id, count(*) AS policies,
    bool_and(has_policy_id AND coalesce(comparable OR system IN (FROM numbered), false)) AS traceable
FROM policies GROUP BY side, life_id;

CREATE TABLE links AS
SELECT a.life_id AS a, b.life_id AS b, count(*) AS policies
FROM policies a JOIN policies b USING (system, policy_id)
WHERE a.side = -1 AND b.side = 1 AND a.has_policy_id AND b.has_policy_id GROUP BY ALL;
"""

# An id also persists where rows without policy ids are read again unchanged, or a life's policies are replaced in turn.
_LINKS_BY_ID = """
INSERT INTO links
SELECT life_id, life_id, min(policies) FROM policy_counts
WHERE life_id NOT IN (SELECT a FROM links UNION ALL SELECT b FROM links) GROUP BY life_id HAVING count(*) = 2
"""

_TANGLED = """
SELECT a, b FROM links
WHERE a IN (SELECT a FROM links GROUP BY a HAVING count(*) > 1)
    OR b IN (SELECT b FROM links GROUP BY b HAVING count(*) > 1)
"""

_FAMILIES = """
CREATE TABLE members AS
WITH joined AS MATERIALIZED (
    SELECT a, b, policies, coalesce(family, a) AS family FROM links LEFT JOIN tangles USING (a, b)
), linked AS (
    SELECT -1 AS side, a AS life_id, family, sum(policies) AS shared FROM joined GROUP BY ALL
    UNION ALL SELECT 1, b, family, sum(policies) FROM joined GROUP BY ALL
)
SELECT side, life_id, coalesce(family, -side * life_id) AS family, policies, traceable,
    shared IS DISTINCT FROM policies AS has_other_policies
FROM policy_counts LEFT JOIN linked USING (side, life_id);

CREATE TABLE families AS
SELECT family, count(*) FILTER (side = -1) AS lives_a, count(*) FILTER (side = 1) AS lives_b,
    sum(side * policies)::BIGINT AS more_policies, bool_or(has_other_policies) AS has_other_policies,
    CASE WHEN min(side) < max(side) THEN NULL
        WHEN NOT bool_and(traceable) THEN 'untraced_lives'
        WHEN min(side) = 1 THEN 'lives_added' ELSE 'lives_gone' END AS unmatched
FROM members GROUP BY family;

DROP TABLE links;
DROP TABLE policy_counts;
"""

_RESTATED = """
CREATE TABLE restated AS
SELECT DISTINCT family FROM ({rows}) JOIN members USING (side, life_id)
GROUP BY family, policy_id, as_at, restated HAVING min(side) = max(side)
"""

_COUNTS = """
SELECT line, sum(lives)::BIGINT AS lives, sum(policies)::BIGINT AS policies FROM (
    SELECT unmatched AS line, lives_b - lives_a AS lives, more_policies AS policies
    FROM families WHERE unmatched IS NOT NULL
    UNION ALL SELECT 'merged_lives', 1 - lives_a, 0 FROM families WHERE lives_a > 1
    UNION ALL SELECT 'split_lives', lives_b - 1, 0 FROM families WHERE lives_b > 1
    UNION ALL SELECT 'changed_policies', 0, more_policies FROM families WHERE unmatched IS NULL AND has_other_policies
    UNION ALL SELECT 'version_a', count(DISTINCT life_id), count(*) FROM policy_lives_a
    UNION ALL SELECT 'version_b', count(DISTINCT life_id), count(*) FROM policy_lives_b
) GROUP BY line
"""
_COUNT_LINES = ("lives_gone", "merged_lives", "split_lives", "changed_policies", "untraced_lives", "lives_added")


@contextmanager
def matched_lives(a: Version, b: Version) -> Iterator[duckdb.DuckDBPyConnection]:
    """A connection with the tables `members` and `families`. It spills into a folder that only its owner can open."""
    with tempfile.TemporaryDirectory(prefix="lifestudy-diff-") as spill, connect(Path(spill)) as connection:
        connection.execute("SET preserve_insertion_order = false")
        if limits := [in_bytes(size) for version in (a, b) if (size := version.manifest.settings.get("memory_limit"))]:
            # The rest is for the libraries, and for what DuckDB does not count.
            connection.execute(f"SET memory_limit = '{min(limits) // 2}B'")
        view_both(connection, "policy_lives", a, b)
        connection.register("sources", _sources(a, b))
        try:
            connection.execute(_LINKS)
            if a.manifest.life_ids and b.manifest.life_ids:
                connection.execute(_LINKS_BY_ID)
            connection.register("tangles", _with_family(fetch(connection, _TANGLED)))
            connection.execute(_FAMILIES)
            yield connection
        except (duckdb.IOException, duckdb.OutOfMemoryException) as error:
            raise LifestudyError(
                f"The lives could not be compared: {str(error).splitlines()[0]}. Check the free space in "
                f"{Path(spill).parent}, or set TMPDIR to a larger disk."
            ) from None


def view_both(connection: duckdb.DuckDBPyConnection, table: str, a: Version, b: Version) -> None:
    """Show a table of each version as `<table>_a` and `<table>_b`."""
    for letter, version in zip(SIDES, (a, b), strict=True):
        view_parquet(connection, f"{table}_{letter}", unchanged_path(version, table))


def find_restated(connection: duckdb.DuckDBPyConnection, a: Version, b: Version) -> None:
    """Make the table `restated`, of the families with a restatement that only one version has."""
    rows = ["SELECT 0 AS side, 0 AS life_id, '' AS policy_id, '' AS as_at, '' AS restated WHERE false"]
    for (letter, side), version in zip(SIDES.items(), (a, b), strict=True):
        if "restatements" in version.manifest.tables:
            view_parquet(connection, f"restatements_{letter}", unchanged_path(version, "restatements"))
            rows.append(f"SELECT {side}, life_id, policy_id, as_at, restated FROM restatements_{letter}")
    connection.execute(_RESTATED.format(rows=" UNION ALL ".join(rows)))


def unchanged_path(version: Version, table: str) -> Path:
    """Where a table lies, once it is known to be as it was written."""
    path = version.table_path(table)
    if file_hash(path) != version.manifest.tables[table].sha256:
        raise InputError(f"{path} has changed since it was written, so it cannot be compared. Restore it.")
    return path


def count_lives(connection: duckdb.DuckDBPyConnection) -> pl.DataFrame:
    """A bridge of the accepted lives and policies, whether or not a study observes them."""
    lines = pl.DataFrame({"line": ["version_a", *_COUNT_LINES, "version_b"]})
    counts = lines.join(fetch(connection, _COUNTS), on="line", maintain_order="left")
    if counts.head(-1).drop("line").sum().row(0) != counts.row(-1)[1:]:
        raise InternalCheckError("The changes in lives and policies do not add up to those of `policy_lives`.")
    return counts


def _sources(a: Version, b: Version) -> pl.DataFrame:
    """Each source's system, numbered alike in both. It is `comparable` if the other version plainly lacks it."""
    before, after = (version.manifest.life_ids.systems if version.manifest.life_ids else [] for version in (a, b))
    paired, _ = pair_systems(before, dict(enumerate(after)))
    only_a = [source for system in before for source in system.sources if source not in paired]
    only_b = set(range(len(after))) - set(paired.values())
    rows = [(-1, source, system, False) for source, system in paired.items()]
    rows += [(-1, source, -1, bool(after) and not only_b) for source in only_a]
    rows += [
        (1, source, number, number in only_b and bool(before) and not only_a)
        for number, system in enumerate(after)
        for source in system.sources
    ]
    schema = {"side": pl.Int64, "source": pl.String, "system": pl.Int64, "comparable": pl.Boolean}
    return pl.DataFrame(rows, schema=schema, orient="row")


def _with_family(links: pl.DataFrame) -> pl.DataFrame:
    """Name each connected set of links after its lowest life in version A."""
    lives, ends = np.unique(np.stack([links["a"].to_numpy(), -links["b"].to_numpy()]), return_inverse=True)
    family = components(pl.DataFrame({"policy": ends[0], "other": ends[1]}), lives.size)[ends[0]]
    return links.with_columns(family=pl.col("a").min().over(pl.lit(family)))
