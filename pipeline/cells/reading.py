"""One file of cells, parsed, checked and added up in chunks, with the same result as if it were read whole."""

from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial

import polars as pl
from polars import col

from pipeline.cells import small_files
from pipeline.cells.ages import refuse_nested_ages, refuse_uncertain_ends, with_widths
from pipeline.cells.layout import Layout
from pipeline.cells.preparation import prepare
from pipeline.cells.rows import chosen_rows, parse_figures, parse_keys
from pipeline.core.errors import DataCheckError
from pipeline.exposure.sums import added_up, summed
from pipeline.extracts.parsing.format_inference import Choices, ChunkInference, FileInference
from pipeline.extracts.preparation.findings import Findings, word_findings
from pipeline.extracts.sources.batches import Batch, TextFile
from pipeline.extracts.sources.reader import InputFile
from pipeline.extracts.text import TextTable
from pipeline.partitions.sizing import refuse_unless_fits, rows_that_fit, threads
from pipeline.settings.experience import CellFile
from pipeline.store.work import Work
from pipeline.tables.cell_input import CellInput
from pipeline.tables.rules import Rule
from pipeline.validation.user_rules import user_rules

KEYS = ("year", "age", "age_width", "duration", "issue_age")
"""After sex and the factors, these tell cells apart."""
# A fixed size, so that sums run in the same order under any memory limit.
_VALUES_PER_CHUNK = 6_000_000
_LEAST = {f"least_{kind}": kind for kind in ("deaths", "exposure", "expected")}
_MOST_THREADS = 4
# The memory of a chunk, and of a cell at the hungriest later step, in rows of an extract.
_ROWS_PER_THREAD, _ROWS_PER_CELL = 500_000, 0.5


@dataclass(frozen=True)
class FileCells:
    """What a file, or a chunk of it, holds."""

    cells: pl.DataFrame
    """The figures of its accepted rows, added up."""
    rejects: pl.DataFrame
    """One row per `row` and `rule` broken, with whether any `died` in it."""
    unread: pl.DataFrame
    """Where a file of only deaths or only exposure has a figure that cannot be read: its `row`, `age` and `year`."""
    totals: Counter[str]
    """The rows, deaths and exposure that are `read`, `selected` and `accepted`, under keys such as `rows read`."""
    pooled_duration: int | None
    """The least duration that stands for all later ones too."""
    rejected: pl.DataFrame
    """The `row`, `age`, `year`, `deaths` and `exposure` of rejected rows. A figure that cannot be read is 0."""
    rows: pl.DataFrame | None
    """In a small file, the accepted rows, with the columns that `labels_of` names."""
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Chunk:
    content: FileCells
    rows: int
    inference: ChunkInference
    findings: list[Findings]
    ages: list[int]
    """Where bands run to the next age, those of all its rows, accepted or not."""


@dataclass(frozen=True)
class FileReader:
    """Reads one file. Without a study's `work` there is no preparation."""

    file: CellFile
    name: str
    layout: Layout
    factors: Sequence[str]
    """All the study's, including those that preparation adds."""
    work: Work | None = None

    @property
    def groups(self) -> list[str]:
        return ["sex", *(f"factor_{number}" for number in range(len(self.factors)))]

    def read(self, whole: InputFile) -> tuple[FileCells, list[int]]:
        """Its content, and the number of rows in each file that its path matches."""
        places, parts = zip(*((n, part) for n, file in enumerate(whole.files) for part in _cut(file)), strict=True)
        (cells, chunks), inference = self._read_all(parts, {}), FileInference()
        if not any(chunk.rows for chunk in chunks):
            raise DataCheckError(f"{self.name} has a header but no rows. Export it again, or leave it out.")
        for part, chunk in zip(parts, chunks, strict=True):
            inference.add(part.heading.name, chunk.inference.frame())
        # Parsing no rows with the counts of all chunks gives the whole file's errors, warnings and choices.
        warnings = list(self.layout.fields.warnings)
        chosen_rows(replace(self.layout.fields, inference=inference), self.file, is_whole=True)
        _, on_settings = self._typed(whole.heading, inference, warnings)
        if any(inference.choices[key] != choice for chunk in chunks for key, choice in chunk.inference.choices.items()):
            del cells
            cells, chunks = self._read_all(parts, inference.choices)
        rows = [0] * len(whole.files)
        for place, chunk in zip(places, chunks, strict=True):
            rows[place] += chunk.rows
        if self.work:
            found = (findings.found for chunk in chunks for findings in chunk.findings)
            warnings += word_findings(found, self.name, self.work.settings.study, is_list=False)
            warnings += [warning for findings in on_settings for warning in findings.on_settings]
        refuse_uncertain_ends(cells["age"], {age for chunk in chunks for age in chunk.ages}, self.name)
        return self._as_one(cells, [chunk.content for chunk in chunks], list(dict.fromkeys(warnings))), rows

    def _read_all(self, parts: Sequence[TextFile], choices: Choices) -> tuple[pl.DataFrame, list[_Chunk]]:
        """The cells of all the chunks, which are added up as they come; and the chunks without theirs."""
        chunks: list[_Chunk] = []
        is_small = sum(batch.rows for part in parts for batch in part.batches) <= small_files.MOST_ROWS

        def without_cells(chunk: _Chunk) -> pl.DataFrame:
            chunks.append(replace(chunk, content=replace(chunk.content, cells=chunk.content.cells.clear())))
            return chunk.content.cells

        fitting = (
            min(threads(self.work.settings), rows_that_fit(self.work.settings) // _ROWS_PER_THREAD) if self.work else 1
        )
        pool = ThreadPoolExecutor(max(1, min(fitting, _MOST_THREADS)))
        try:
            read = map(without_cells, pool.map(partial(self._read_chunk, choices=choices, is_small=is_small), parts))
            return added_up(read, partial(check_size, self.work), [*self.groups, *KEYS, "age_label"]), chunks
        finally:
            pool.shutdown(cancel_futures=True)

    def _as_one(self, cells: pl.DataFrame, parts: list[FileCells], warnings: list[str]) -> FileCells:
        has_labels, cells = cells["age_label"].count(), with_widths(cells, self.layout, self.file)
        # Two labels may mean the same ages.
        cells = summed(cells, [*self.groups, *KEYS]) if has_labels else cells
        refuse_nested_ages(cells, [*self.groups, "year", "duration", "issue_age"], self.name)
        totals: Counter[str] = Counter()
        for part in parts:
            totals.update(part.totals)
        names = ("rejects", "unread", "rejected")
        rejects, unread, rejected = (pl.concat(getattr(part, name) for part in parts) for name in names)
        kept = [part.rows for part in parts if part.rows is not None]
        pooled = min((part.pooled_duration for part in parts if part.pooled_duration), default=None)
        return FileCells(cells, rejects, unread, totals, pooled, rejected, pl.concat(kept) if kept else None, warnings)

    def _typed(
        self, table: TextTable, inference: ChunkInference | FileInference, warnings: list[str]
    ) -> tuple[pl.DataFrame, list[Findings]]:
        """One row for each row and block."""
        layout, frames, findings = self.layout, [], []
        common = replace(layout.fields, table=table, inference=inference, warnings=warnings)
        levels = {f"factor_{self.factors.index(name)}": common.levels(name) for name in layout.factors}
        for number, block in enumerate(layout.blocks):
            fields = replace(layout.fields_of(table, block, number), inference=inference, warnings=warnings)
            rows = parse_keys(fields, layout, self.file, in_study=bool(self.work))
            rows = rows.hstack(parse_figures(fields, layout, self.file))
            rows = rows.with_columns(**levels, included=True).rechunk()
            if self.work:
                rows, found = prepare(rows, fields, layout, self.work, self.name)
                findings.append(replace(found, rows=rows.clear()))
            frames.append(rows)
        return pl.concat(frames), findings

    def _read_chunk(self, part: TextFile, choices: Choices, is_small: bool) -> _Chunk:
        table, inference = part.table(), ChunkInference(dict(choices))
        size, table = table.rows.len(), replace(table, rows=table.rows + part.rows_before)
        if self.file.where:
            table = table.where(chosen_rows(replace(self.layout.fields, table=table, inference=inference), self.file))
        rows, findings = self._typed(table, inference, [])
        labels = small_files.label_text(table, self.layout) if is_small else None
        del table
        totals = Counter({"rows read": size}) + self._totals(rows, "read", count_rows=False)
        ages = rows["age"].drop_nulls().unique().to_list() if self.file.age_width == "to_next" else []
        if not rows["included"].all():
            rows = rows.filter(col("included") | col("malformed"))
        totals.update(self._totals(rows, "selected"))
        selected, (rows, rejects, unread) = rows, self._checked(rows)
        rejected = self._rejected(selected if rejects.height else selected.clear(), rejects)
        del selected
        totals.update(self._totals(rows, "accepted"))
        pooled = None
        if self.layout.has("duration"):
            is_pooled = col("is_pooled") | (col("issue_age").is_null() & self.layout.has("issue_age"))
            pooled = rows.select(col("duration").filter(is_pooled).min()).item()
            rows = rows.with_columns(pl.when(~col("is_pooled")).then("issue_age"))
        keys = [*self.groups, *KEYS, "age_label"]
        cells = summed(rows.select(*keys, *self.layout.figures), keys)
        kept = (
            None
            if labels is None
            else rows.select("row", *keys, *self.layout.figures).join(labels, "row", maintain_order="left")
        )
        return _Chunk(
            FileCells(cells, rejects, unread, totals, pooled, rejected, kept), size, inference, findings, ages
        )

    def _rejected(self, rows: pl.DataFrame, rejects: pl.DataFrame) -> pl.DataFrame:
        def figure(name: str) -> pl.Expr:
            return pl.when(~col("malformed")).then(name if name in self.layout.figures else 0.0).clip(0).fill_null(0)

        return rows.filter(col("row").is_in(rejects["row"].implode())).select(
            "row",
            pl.when(~col("malformed")).then(col("age", "year")),
            deaths=figure("deaths"),
            exposure=figure(f"{''.join(self.layout.exposures[-1:])}_exposure"),
        )

    def _checked(self, rows: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame, pl.DataFrame]:
        """The accepted rows, the rejects, and the figures that are `unread`."""
        added_rules: list[Rule] = user_rules(self.work.settings, "reject") if self.work else []
        is_unread = pl.any_horizontal((col(name) < 0).fill_null(True) for name in _LEAST) & self.layout.is_half
        is_unread &= ~col("malformed")
        # Rejecting such a row would leave the other half of its cell in the study, so it is judged with the whole.
        unread = rows.filter(is_unread).select("row", "age", "year")
        if unread.height:
            names = [*self.layout.figures, *_LEAST]
            rows = rows.with_columns(pl.when(is_unread).then(0.0).otherwise(name).alias(name) for name in names)
        breaches = CellInput.breaches(rows.drop(self.layout.figures).rename(_LEAST), added_rules)
        rejects = breaches.select(rows["row"].gather(breaches["position"]), "rule").unique(maintain_order=True)
        if rejects.is_empty():
            return rows, rejects.with_columns(died=pl.lit(None, pl.Boolean)), unread
        is_rejected = col("row").is_in(rejects["row"].implode())
        deaths = pl.when(~col("malformed")).then("deaths" if "deaths" in self.layout.figures else 0.0)
        died = (
            rows.filter(is_rejected)
            .select("row", died=deaths > 0)
            .group_by("row")
            .agg(col("died").any(ignore_nulls=False))
        )
        rejects = rejects.join(died, "row", "left", maintain_order="left").sort("row", maintain_order=True)
        return rows.filter(~is_rejected), rejects, unread.filter(~is_rejected)

    def _totals(self, rows: pl.DataFrame, stage: str, *, count_rows: bool = True) -> Counter[str]:
        """Figures that cannot be read add nothing."""
        names = {"deaths": "deaths", "exposure": f"{''.join(self.layout.exposures[:1])}_exposure"}
        totals: Counter[str] = Counter()
        for kind, name in names.items():
            if name in self.layout.figures:
                usable = rows[name].set(rows["malformed"], None) if rows["malformed"].any() else rows[name]
                totals[f"{kind} {stage}"] = usable.clip(0).fill_null(0).to_numpy().sum().item()
        if count_rows:
            totals[f"rows {stage}"] = rows["row"].n_unique() if len(self.layout.blocks) > 1 else rows.height
        return totals


def check_size(work: Work | None, cells: int) -> None:
    """Stop if so many cells are more than a study's memory limit allows."""
    if work:
        what = f"the files add up to {cells:,} or more cells of age, calendar year, policy year, sex and factors"
        refuse_unless_fits(work, cells * _ROWS_PER_CELL, what, "Use fewer factors, group their levels")


def _cut(file: TextFile) -> Iterator[TextFile]:
    """At least one chunk, which may have no rows."""
    run: list[Batch] = []
    for batch in file.batches:
        if sum(earlier.rows for earlier in run) * max(len(file.heading.headers), 10) >= _VALUES_PER_CHUNK:
            yield replace(file, batches=tuple(run))
            run = []
        run.append(batch)
    yield replace(file, batches=tuple(run))
