"""The ages at which each group's spells start and end, counted in every partition of the lives and added up."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

import polars as pl
from polars import col

from pipeline.core.errors import InputError
from pipeline.estimates.counts import Counts
from pipeline.exposure.stage import with_factors
from pipeline.lives.schemas import CELLS
from pipeline.partitions.mapping import each_partition
from pipeline.partitions.partition import Partition, partitions_of
from pipeline.partitions.sizing import BYTES_PER_ROW, rows_that_fit
from pipeline.store.work import Work

# Measured with all ages in one group, while they are added up and while a curve is made of them.
BYTES_PER_AGE = 60

Labels = dict[str, str | None]
Selection = Callable[[Partition], pl.DataFrame]
"""Gives a partition's spells with their `cell`, and columns of ages in which nulls are passed over.

If it keeps `life_policies`, the `entries` and `exits` are also counted with that weight, as `RiskSet` takes them.
"""


def life_policies_of(spells: pl.DataFrame) -> list[str]:
    """That column's name, if these spells' deaths are counted by policy."""
    return ["life_policies"] * ("life_policies" in spells.columns)


def cells_by(work: Work, by: Sequence[str]) -> list[tuple[Labels, pl.Series]]:
    """Each combination of levels, in order, with its cells."""
    cells = with_factors(work.read(CELLS).select(col("cell").alias("^cell")), work, "^cell")
    groups = cells.partition_by(by, as_dict=True) if by else {(): cells}
    return [(dict(zip(by, levels, strict=True)), groups[levels]["^cell"]) for levels in sorted(groups)]


def labelled(frame: pl.DataFrame, labels: Labels, **more: str) -> pl.DataFrame:
    """A group's rows of a result."""
    return frame.with_columns(pl.lit(value, pl.String).alias(name) for name, value in (labels | more).items())


def count_ages(work: Work, by: Sequence[str], select: Selection) -> list[tuple[Labels, dict[str, Counts]]]:
    """For each group that has spells, in order, the counts of each column selected."""
    groups = cells_by(work, by)
    numbered = pl.concat(cells.to_frame().with_columns(group=number) for number, (_, cells) in enumerate(groups))
    group_of_cell = numbered.sort("^cell")["group"]
    most = rows_that_fit(work.settings) * BYTES_PER_ROW // BYTES_PER_AGE
    held: dict[int, dict[str, list[Counts]]] = defaultdict(lambda: defaultdict(list))
    distinct = waiting = 0
    partitions = partitions_of(work, "lives")
    for counted in each_partition(_count_groups, partitions, select=select, group_of_cell=group_of_cell):
        for group, name, counts in counted:
            held[group][name].append(counts)
            waiting += counts.ages.size
        # Adding only when the counts have doubled keeps the time linear, even if no two ages are equal.
        if waiting > distinct or distinct + waiting > most:
            distinct, waiting = _add_up(held), 0
            if work.settings.memory_limit and distinct > most:
                raise InputError(
                    f"{work.configuration.file}: the lives enter and leave at over {most:,} distinct ages, counted "
                    f'within each group. Those do not fit in memory_limit = "{work.settings.memory_limit}". Round '
                    "the extract's ages to four decimals, name fewer factors in `by`, or raise the limit."
                )
    _add_up(held)
    return [(groups[group][0], {name: added for name, [added] in held[group].items()}) for group in sorted(held)]


def _add_up(held: dict[int, dict[str, list[Counts]]]) -> int:
    """Leave one set of counts in each list, and return the number of their ages."""
    lists = [several for columns in held.values() for several in columns.values()]
    for several in lists:
        several[:] = [Counts.added(several)]
    return sum(several[0].ages.size for several in lists)


def _count_groups(partition: Partition, select: Selection, group_of_cell: pl.Series) -> list[tuple[int, str, Counts]]:
    spells = select(partition)
    groups = spells.drop("cell").with_columns(group_of_cell.gather(spells["cell"]))
    by_group = groups.partition_by("group", as_dict=True, include_key=False)
    return [(group, name, counts) for (group,), rows in by_group.items() for name, counts in _counts(rows)]


def _counts(spells: pl.DataFrame) -> Iterator[tuple[str, Counts]]:
    for column in spells:
        if column.name != "life_policies":
            yield column.name, Counts.of(column.drop_nulls().to_numpy())
            continue
        for name in ("entries", "exits"):
            yield f"weighted_{name}", Counts.weighted(spells[name].to_numpy(), column.cast(pl.Int64).to_numpy())
