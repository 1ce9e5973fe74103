"""Life ids that last from one version to the next.

Matching numbers a part's lives from 1, without gaps; here that number is the `life`. Across parts a life is known
by its `founder`, the serial number of its first policy. Its `life_id` is inherited through the policies that an
earlier version also held, or else is the next that has never been given out, in the order of the founders.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl
from polars import col

from pipeline.core.arrays import Booleans, Integers
from pipeline.core.wording import count
from pipeline.lives.persistent_ids.previous_ids import Inheritance
from pipeline.lives.policies.shuffle import Gathering
from pipeline.partitions.partition import Partition
from pipeline.partitions.sizing import refuse_unless_fits
from pipeline.store.lineage import inherited_table
from pipeline.store.manifest import LifeIdRecord
from pipeline.store.work import Work
from pipeline.tables.base import stack
from pipeline.tables.records import LifeChanges

# A row of life_changes is so much narrower than one of an extract.
_CHANGES_PER_ROW = 5


class _Ranks:
    """A set of numbers, at a bit each, that says how many of its members are below one of them."""

    def __init__(self, limit: int) -> None:
        self.words = np.zeros(limit // 64 + 1, np.uint64)

    def add(self, numbers: Integers) -> None:
        np.bitwise_or.at(self.words, numbers >> 6, self._bits(numbers))

    def __len__(self) -> int:
        return int(np.bitwise_count(self.words).sum())

    def below(self, numbers: Integers) -> Integers:
        in_word = np.bitwise_count(self.words).astype(np.int64)
        lower = np.bitwise_count(self.words[numbers >> 6] & (self._bits(numbers) - 1))
        return np.asarray((in_word.cumsum() - in_word)[numbers >> 6] + lower)

    @staticmethod
    def _bits(numbers: Integers) -> np.typing.NDArray[np.uint64]:
        return np.uint64(1) << (numbers & 63).astype(np.uint64)


def keep_claims(partition: Partition, rows: pl.DataFrame, gathering: Gathering, rejected: Sequence[int] = ()) -> int:
    """Write what `assign_persistent_ids` needs of these rows, and return their share of the fingerprint.

    The policies of the `rejected` lives will not be in `policy_lives`.
    """
    life = rows["life"].to_numpy()
    traceable = rows.select(col("named") & ~col("life").is_in(rejected)).to_series()
    # Lives are numbered in the order of their first rows.
    founder = rows["serial"].to_numpy()[np.diff(np.maximum.accumulate(life), prepend=0) > 0]
    is_traceable = np.bincount(life[traceable.to_numpy()] - 1, minlength=founder.size) > 0
    partition.write("founders", pl.DataFrame({"founder": founder, "traceable": is_traceable}))
    rows = rows.with_columns(founder=founder[life - 1], traceable=traceable)
    held = rows.select("previous_life_id", "founder", "traceable").filter("traceable").drop_nulls()
    partition.write("claims", held.group_by("previous_life_id", "founder").agg(policies=pl.len()))
    if gathering.all_named and partition.settings.deduplication.conflicts != "reject":
        return 0
    # One number for all the rows and their lives, in any order. A change of Polars can only make it differ.
    own_id = pl.when("named").then("policy_id")
    hashes = rows.select(own_id, "extract", "serial", "founder", "traceable", *gathering.content).hash_rows()
    return int(hashes.to_numpy().sum(dtype=np.uint64))


def assign_persistent_ids(
    work: Work, partitions: Sequence[Partition], inheritance: Inheritance, policies: int, fingerprints: Sequence[int]
) -> None:
    """Write `life_changes`, and each part's `life_ids`, which `life_ids_of` reads."""
    before = inheritance.before
    highest = before.highest if before else 0
    contested, found = _contested_claims(work, partitions, inheritance)
    shares = {number: own for (number,), own in contested.partition_by("partition", as_dict=True).items()}
    contested = contested.clear()
    new, untraceable = _Ranks(policies), _Ranks(policies)
    for partition in partitions:
        founder, traceable, ids = _inherited(partition, shares.get(partition.number, contested))
        new.add(founder[traceable & (ids == 0)])
        untraceable.add(founder[~traceable])

    # Nothing can recognise untraceable lives later, so their ids are good for these very rows and no others.
    fingerprint = f"{sum(fingerprints) % 2**64:016x}" if len(untraceable) else None
    is_same = before and fingerprint and before.fingerprint == fingerprint
    first = before.first_untraceable if before and is_same else highest + len(new) + 1
    changes = []
    for partition in partitions:
        own = shares.pop(partition.number, contested)
        founder, traceable, ids = _inherited(partition, own)
        is_new = traceable & (ids == 0)
        ids[is_new] = highest + 1 + new.below(founder[is_new])
        ids[~traceable] = first + untraceable.below(founder[~traceable])
        partition.write("life_ids", pl.DataFrame({"life_id": ids}))
        own = own.with_columns(life_id=ids[np.searchsorted(founder, own["founder"].to_numpy())])
        changes += [own.filter(change).with_columns(change=pl.lit(change)) for change in ("merge", "split")]

    _write_changes(work, inheritance, changes)
    record = LifeIdRecord(
        carried_from=inheritance.previous.manifest.version if inheritance.previous else None,
        highest=max(highest + len(new), first + len(untraceable) - 1),
        systems=inheritance.systems,
        fingerprint=fingerprint,
        first_untraceable=first,
    )
    work.put(record)
    work.warn("life_ids", [*inheritance.warnings, *_few_found(found, inheritance)])


def life_ids_of(partition: Partition, lives: pl.Series) -> pl.Series:
    """The `life_id` of each of a part's numbered lives."""
    return partition.read("life_ids")["life_id"].gather(lives - 1)


def _contested_claims(
    work: Work, partitions: Sequence[Partition], inheritance: Inheritance
) -> tuple[pl.DataFrame, int]:
    """The claims on an id that has others, or by a life that has others; and the number of policies found again.

    An id follows most of its policies. A life offered several `wins` the one that brings most, then the oldest. An
    id that it leaves goes to the next claim, unless that life has a better.
    """
    claimants, found = np.zeros(inheritance.before.highest + 1 if inheritance.before else 0, np.uint8), 0
    for partition in partitions:
        claims = partition.read("claims")
        ids, times = claims["previous_life_id"].value_counts().to_numpy().T
        claimants[ids] = np.minimum(claimants[ids] + times, 2)
        found += int(claims["policies"].sum())
    marked = (
        claims.with_columns(
            partition=partition.number,
            merge=col("founder").is_duplicated(),
            split=claimants[claims["previous_life_id"]] > 1,
        )
        for partition, claims in ((partition, partition.read("claims")) for partition in partitions)
    )
    contested = pl.concat(claims.filter(col("merge") | col("split")) for claims in marked)
    listed = int(contested["merge"].sum()) + int(contested["split"].sum())
    listed += inheritance.previous.manifest.tables[LifeChanges._name].rows if inheritance.previous else 0
    what = f"life_changes would have {listed:,} rows, as so many lives have merged or split since the first version"
    refuse_unless_fits(work, listed / _CHANGES_PER_ROW, what, "Give the study another `name` to start its ids afresh")
    contested = contested.sort("policies", "previous_life_id", "founder", descending=[True, False, False])
    return contested.with_columns(wins=_winners(contested)), found


def _winners(claims: pl.DataFrame) -> Booleans:
    """Taking the claims in order, those whose id is still free and whose life still has none."""
    wins = np.zeros(claims.height, bool)
    sides = col("previous_life_id"), col("founder")
    waiting = claims.select(*sides).with_row_index()
    while waiting.height:
        waiting = waiting.with_columns(won=pl.all_horizontal(side.is_first_distinct() for side in sides))
        wins[waiting.filter("won")["index"].to_numpy()] = True
        waiting = waiting.filter(~side.is_in(side.filter("won").implode()) for side in sides)
    return wins


def _inherited(partition: Partition, contested: pl.DataFrame) -> tuple[Integers, Booleans, Integers]:
    """Each life's founder, whether it is traceable, and the id that it inherits or else 0."""
    founder, traceable = (column.to_numpy() for column in partition.read("founders"))
    heirs = partition.read("claims").join(
        contested.filter(~col("wins")), on=["previous_life_id", "founder"], how="anti"
    )
    heirs = heirs.sort("founder")
    ids = np.zeros(founder.size, np.int64)
    ids[np.searchsorted(founder, heirs["founder"].to_numpy())] = heirs["previous_life_id"].to_numpy()
    return founder, traceable, ids


def _write_changes(work: Work, inheritance: Inheritance, latest: list[pl.DataFrame]) -> None:
    frames = []
    if previous := inheritance.previous:
        frames = [own.with_columns(previous_version=previous.manifest.version) for own in latest]
        frames.insert(0, inherited_table(previous, LifeChanges._name))
    work.write_result(LifeChanges, stack(LifeChanges, frames).sort(LifeChanges._key))


def _few_found(found: int, inheritance: Inheritance) -> list[str]:
    if inheritance.previous is None or 2 * found >= inheritance.policies:
        return []
    return [
        f"Found only {found:,} of the {count(inheritance.policies, 'policy', 'policies')} of "
        f"{inheritance.previous.folder.name} again, so few life ids are carried. If this is the same book, check that "
        "each `system` and the spelling of the policy ids are as they were."
    ]
