"""The life ids that an earlier version gave to policies, brought to the partitions that hold those policies now."""

from dataclasses import dataclass

import polars as pl
from polars import col

from pipeline.core.errors import InternalCheckError
from pipeline.lives.persistent_ids.systems import pair_systems
from pipeline.lives.schemas import PREVIOUS_IDS
from pipeline.partitions.mapping import map_partitions
from pipeline.partitions.partition import Partition, partitions_of, record_partitions
from pipeline.partitions.shuffle import clear, shuffle, shuffled_to
from pipeline.partitions.sizing import rows_per_partition
from pipeline.store.lineage import inherited_path, latest_with_lives
from pipeline.store.manifest import LifeIdRecord, SystemRecord
from pipeline.store.records import Record
from pipeline.store.versions import Version, open_version
from pipeline.store.work import Work
from pipeline.tables.records import PolicyLives
from pipeline.validation.partitioning import partition_of_policy
from pipeline.validation.records import ExtractDates

# A row of policy_lives is so much narrower than one of an extract.
_IDS_PER_ROW = 4


class CarryIdsFrom(Record):
    """The version whose life ids are to be carried on, in place of the latest."""

    version: int


@dataclass(frozen=True)
class PreviousIds:
    """Today's systems, and the version whose life ids are carried on, if there is one."""

    systems: list[SystemRecord]
    version: Version | None = None
    record: LifeIdRecord | None = None
    policies: int = 0
    """How many of that version's policies had policy ids."""
    warnings: tuple[str, ...] = ()


def shuffle_previous_ids(work: Work) -> PreviousIds:
    """Shuffle the earlier version's policies to the partitions of `policies`."""
    folder, chosen = work.configuration.study_folder, work.find(CarryIdsFrom)
    systems = _systems(work)
    previous = open_version(folder, chosen.version) if chosen else latest_with_lives(folder)
    record_partitions(work, "previous_ids", [])
    if previous is None or (before := previous.manifest.life_ids) is None:
        return PreviousIds(list(systems.values()))
    paired, warnings = pair_systems(before.systems, systems)
    path = inherited_path(previous, PolicyLives._name)
    size = _IDS_PER_ROW * rows_per_partition(work.settings)
    count = -(-previous.manifest.tables[PolicyLives._name].rows // size)
    chunks = record_partitions(work, "previous_ids", [rows_per_partition(work.settings)] * count)
    clear(PREVIOUS_IDS, chunks)
    counts = map_partitions(_shuffle_ids, chunks, path=str(path), size=size, paired=paired)
    return PreviousIds(list(systems.values()), previous, before, sum(counts), tuple(warnings))


def with_previous_ids(partition: Partition, rows: pl.DataFrame) -> pl.DataFrame:
    """Add `previous_life_id`, which is null unless the earlier version held the policy under its policy id."""
    keys = ["system", "policy_id"]
    chunks = (shuffled_to(partition, PREVIOUS_IDS, [chunk]) for chunk in partitions_of(partition.work, "previous_ids"))
    # If the ids have been respelt, a whole earlier book can fall in one partition's range.
    earlier = [
        chunk.join(rows.select(keys), on=keys, how="semi") if chunk.height > 2 * rows.height else chunk
        for chunk in chunks
        if chunk.height
    ]
    if not earlier:
        return rows.with_columns(previous_life_id=pl.lit(None, pl.Int64))
    # An inner join and a scatter take half the time of a left join that keeps the order.
    found = rows.lazy().with_row_index().filter("named").join(pl.concat(earlier).lazy(), on=keys)
    positions, life_ids = found.select("index", "previous_life_id").collect()
    previous_life_id = life_ids.clear(rows.height).scatter(positions, life_ids)
    if previous_life_id.count() < positions.len():
        raise InternalCheckError("The earlier version's policy_lives has a policy id twice in one system.")
    return rows.with_columns(previous_life_id)


def _shuffle_ids(chunk: Partition, path: str, size: int, paired: dict[str, int]) -> int:
    stored = pl.scan_parquet(path, glob=False, hive_partitioning=False).slice(chunk.number * size, size)
    system = col("source").replace_strict(paired, default=None, return_dtype=pl.Int64)
    earlier = stored.filter("has_policy_id").select("policy_id", system=system, previous_life_id="life_id").collect()
    known = earlier.drop_nulls("system")
    shuffle(chunk, PREVIOUS_IDS, known, partition_of_policy(chunk.work, known), 1)
    return earlier.height


def _systems(work: Work) -> dict[int, SystemRecord]:
    """Those with accepted rows."""
    systems: dict[int, SystemRecord] = {}
    for system, extract in sorted({(date.system, date.extract) for date in work.get(ExtractDates).dates}):
        record = SystemRecord(name=work.settings.extracts[extract].system, sources=[])
        systems.setdefault(system, record).sources.append(work.settings.sources[extract])
    return systems
