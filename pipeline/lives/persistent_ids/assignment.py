"""Persistent ids: life ids that are carried from one version to the next.

Deduplication numbers a partition's lives from 1, without gaps; here that number is the `life`. Across partitions a
life is known by the serial number of its `first_policy`. Its `life_id` is carried through the policies that an earlier
version also held, or else is the next that has never been given out, in the order of the first policies.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl
from polars import col

from pipeline.core.arrays import Booleans, Integers
from pipeline.core.neighbours import is_first, is_last
from pipeline.core.wording import count
from pipeline.lives.persistent_ids.previous_ids import PreviousIds
from pipeline.lives.policies.shuffle import ShuffledPolicies
from pipeline.lives.schemas import CANDIDATE_IDS, FIRST_POLICIES, LIFE_IDS
from pipeline.partitions.partition import Partition
from pipeline.partitions.sizing import refuse_unless_fits
from pipeline.store.lineage import inherited_table
from pipeline.store.manifest import LifeIdRecord
from pipeline.store.work import Work
from pipeline.tables.base import stack
from pipeline.tables.records import LifeChanges

# A row of life_changes is so much narrower than one of an extract.
_CHANGES_PER_ROW = 5


class _BitSet:
    """A set of numbers, at a bit each, that says how many of its members are below one of them."""

    def __init__(self, limit: int) -> None:
        self.words = np.zeros(limit // 64 + 1, np.uint64)

    def add(self, numbers: Integers) -> None:
        np.bitwise_or.at(self.words, numbers >> 6, self._bits(numbers))

    def __len__(self) -> int:
        return int(np.bitwise_count(self.words).sum())

    def below(self, numbers: Integers) -> Integers:
        """For members in rising order. One partition alone may have them all."""
        if numbers.size == len(self):
            return np.arange(numbers.size)
        in_word = np.bitwise_count(self.words).astype(np.int64)
        lower = np.bitwise_count(self.words[numbers >> 6] & (self._bits(numbers) - 1))
        return np.asarray((in_word.cumsum() - in_word)[numbers >> 6] + lower)

    @staticmethod
    def _bits(numbers: Integers) -> np.typing.NDArray[np.uint64]:
        return np.uint64(1) << (numbers & 63).astype(np.uint64)


def write_candidate_ids(
    partition: Partition, rows: pl.DataFrame, shuffled: ShuffledPolicies, rejected: Sequence[int] = ()
) -> int:
    """Write what `assign_persistent_ids` needs of these rows, and return their share of its `row_hashes`.

    The policies of the `rejected` lives will not be in `policy_lives`.
    """
    # Lives are numbered in the order of their first rows.
    lives = rows.select(first_policy=col("serial").filter(col("life") > col("life").cum_max().shift(fill_value=0)))
    first_policy = pl.lit(lives["first_policy"]).gather(col("life") - 1).alias("first_policy")
    traceable = (col("named") & ~col("life").is_in(rejected)).alias("traceable")
    candidates = pl.DataFrame(schema=CANDIDATE_IDS.columns)
    if rows["previous_life_id"].count():
        found = rows.lazy().filter(traceable, is_first("policy")).select("life", "previous_life_id").drop_nulls()
        life, previous_id = (column.to_numpy() for column in found.collect())
        # Sorting the pairs as single numbers is several times faster than grouping them.
        span = previous_id.max(initial=0) + 1
        pairs, policies = np.unique(life * span + previous_id, return_counts=True)
        columns = [pairs % span, lives["first_policy"].to_numpy()[pairs // span - 1], policies]
        candidates = pl.DataFrame(dict(zip(CANDIDATE_IDS.columns, columns, strict=True)))
    partition.write(CANDIDATE_IDS, candidates)
    if shuffled.all_traceable:
        partition.write(FIRST_POLICIES, lives.with_columns(traceable=True))
        return 0
    rows = rows.with_columns(first_policy, traceable)
    is_traceable = np.bincount(rows["life"].filter(rows["traceable"]) - 1, minlength=lives.height) > 0
    partition.write(FIRST_POLICIES, lives.with_columns(traceable=is_traceable))
    # One number for all the rows and their lives, in any order. A change of Polars can only make it differ.
    policy_id = pl.when("named").then("policy_id")
    hashes = rows.select(policy_id, "extract", "serial", "first_policy", "traceable", *shuffled.content).hash_rows()
    return int(hashes.to_numpy().sum(dtype=np.uint64))


def assign_persistent_ids(
    work: Work, partitions: Sequence[Partition], previous: PreviousIds, policies: int, row_hashes: int
) -> None:
    """Write `life_changes`, and each partition's `LIFE_IDS`."""
    before = previous.record
    highest = before.highest if before else 0
    contested, found = _contested_ids(work, partitions, previous) if before else ({}, 0)
    new, untraceable = _BitSet(policies), _BitSet(policies)
    for partition in partitions:
        first_policy, traceable, ids = _carried_ids(partition, contested.get(partition.number))
        new.add(first_policy[traceable & (ids == 0)])
        untraceable.add(first_policy[~traceable])

    # Nothing can recognise untraceable lives later, so their ids are good for these very rows and no others.
    fingerprint = f"{row_hashes % 2**64:016x}" if len(untraceable) else None
    is_same = before and fingerprint and before.fingerprint == fingerprint
    first = before.first_untraceable if before and is_same else highest + len(new) + 1
    changes = [inherited_table(previous.version, LifeChanges._name)] if previous.version else []
    carried_from = previous.version.manifest.version if previous.version else None
    for partition in partitions:
        first_policy, traceable, ids = _carried_ids(partition, changed := contested.pop(partition.number, None))
        is_new = traceable & (ids == 0)
        ids[is_new] = highest + 1 + new.below(first_policy[is_new])
        ids[~traceable] = first + untraceable.below(first_policy[~traceable])
        partition.write(LIFE_IDS, pl.DataFrame({"life_id": ids}))
        if changed is not None:
            life_id = ids[np.searchsorted(first_policy, changed["first_policy"].to_numpy())]
            changed = changed.with_columns(life_id=life_id, previous_version=carried_from)
            changes += [changed.filter(change).with_columns(change=pl.lit(change)) for change in ("merge", "split")]

    work.write_result(LifeChanges, stack(LifeChanges, changes).sort(LifeChanges._key))
    record = LifeIdRecord(
        carried_from=carried_from,
        highest=max(highest + len(new), first + len(untraceable) - 1),
        systems=previous.systems,
        fingerprint=fingerprint,
        first_untraceable=first,
    )
    work.put(record)
    work.warn("life_ids", [*previous.warnings, *_few_found(found, previous)])


def life_ids_of(partition: Partition, lives: pl.Series) -> pl.Series:
    """The `life_id` of each of a partition's numbered lives."""
    return partition.read(LIFE_IDS)["life_id"].gather(lives - 1)


def _contested_ids(
    work: Work, partitions: Sequence[Partition], previous: PreviousIds
) -> tuple[dict[int, pl.DataFrame], int]:
    """By partition, the candidate ids of the lives that merged or split; and the number of policies found again.

    An id follows most of its policies. A life with several candidates `wins` the one that brings most, then the
    oldest. An id that it leaves goes to the next life, unless that has a better.
    """
    lives_of_id, found = np.zeros(previous.record.highest + 1 if previous.record else 0, np.uint8), 0
    for partition in partitions:
        candidates = partition.read(CANDIDATE_IDS)
        ids, times = np.unique(candidates["previous_life_id"].to_numpy(), return_counts=True)
        lives_of_id[ids] = np.minimum(lives_of_id[ids] + times, 2)
        found += int(candidates["policies"].sum())

    def changed(partition: Partition) -> pl.DataFrame:
        candidates = partition.read(CANDIDATE_IDS)
        merge = ~(is_first("first_policy") & is_last("first_policy"))
        marked = candidates.with_columns(merge=merge, split=lives_of_id[candidates["previous_life_id"].to_numpy()] > 1)
        return marked.filter(col("merge") | col("split")).with_columns(partition=partition.number)

    contested = pl.concat(map(changed, partitions))
    listed = int(contested["merge"].sum()) + int(contested["split"].sum())
    listed += previous.version.manifest.tables[LifeChanges._name].rows if previous.version else 0
    what = f"life_changes would have {listed:,} rows, as so many lives have merged or split since the first version"
    refuse_unless_fits(work, listed / _CHANGES_PER_ROW, what, "Give the study another `name` to start its ids afresh")
    contested = contested.sort("policies", "previous_life_id", "first_policy", descending=[True, False, False])
    groups = contested.with_columns(wins=_winners(contested)).group_by("partition")
    return {number: group for (number,), group in groups}, found


def _winners(candidates: pl.DataFrame) -> Booleans:
    """Taking the candidates in order, those whose id is still free and whose life still has none."""
    wins = np.zeros(candidates.height, bool)
    sides = col("previous_life_id"), col("first_policy")
    waiting = candidates.select(*sides).with_row_index()
    while waiting.height:
        waiting = waiting.with_columns(won=pl.all_horizontal(side.is_first_distinct() for side in sides))
        wins[waiting.filter("won")["index"].to_numpy()] = True
        waiting = waiting.filter(~side.is_in(side.filter("won").implode()) for side in sides)
    return wins


def _carried_ids(partition: Partition, contested: pl.DataFrame | None) -> tuple[Integers, Booleans, Integers]:
    """Each life's first policy, whether it is traceable, and the id that is carried to it or else 0."""
    first_policy, traceable = (column.to_numpy() for column in partition.read(FIRST_POLICIES))
    carried = partition.read(CANDIDATE_IDS)
    if contested is not None:
        losers = contested.filter(~col("wins"))
        carried = carried.join(losers, on=["previous_life_id", "first_policy"], how="anti", maintain_order="left")
    ids = np.zeros(first_policy.size, np.int64)
    ids[np.searchsorted(first_policy, carried["first_policy"].to_numpy())] = carried["previous_life_id"].to_numpy()
    return first_policy, traceable, ids


def _few_found(found: int, previous: PreviousIds) -> list[str]:
    if previous.version is None or 2 * found >= previous.policies:
        return []
    return [
        f"Found only {found:,} of the {count(previous.policies, 'policy', 'policies')} of "
        f"{previous.version.folder.name} again, so few life ids are carried. If this is the same book, check that "
        "each `system` and the spelling of the policy ids are as they were."
    ]
