"""Several files of cells as one table, with both kinds of exposure."""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path

import polars as pl
from polars import col

from pipeline.cells.agreement import CheckedFile, agreed_figures, agreed_keys
from pipeline.cells.layout import EXPOSURES, find_layout, headers_wanted
from pipeline.cells.reading import KEYS, FileReader
from pipeline.cells.repeats import repeated_files, repeated_rows, total_rows
from pipeline.cells.small_files import stray_columns
from pipeline.core.arrays import frame_of
from pipeline.core.errors import Faults, InputError
from pipeline.exposure.sums import summed
from pipeline.extracts.sources.reader import read_file
from pipeline.extracts.spooling import work_spool
from pipeline.settings.experience import CELL_FIELDS, WEIGHTS, CellFile
from pipeline.store.manifest import InputRecord
from pipeline.store.work import Work

GIVEN = "given_exposure"
"""Beside the figures, the exposure as the files give it. Where that is 0, the other kind is only half the deaths."""


@dataclass(frozen=True)
class Cells:
    """The accepted rows of some files, added up. No limit of ages or years has been applied."""

    frame: pl.DataFrame
    """One row per `sex`, `factor_0`…, `year`, `age`, `age_width`, `duration` and `issue_age`, in that order.

    A key that is not given is null, as is the width of an open group. The figures are named as in `exposure`, with
    the files' own bases as `expected_figure` names them. A cell may have deaths and no exposure.
    """
    factors: Sequence[str]
    files: list[CheckedFile]
    records: list[InputRecord]
    keys: list[str]
    """Those of sex, year, duration and issue age that every file gives."""
    approximated: list[str]
    """The kinds of exposure that were worked out from the other, in any file."""
    warnings: list[str]

    @property
    def labels(self) -> pl.DataFrame:
        """The factors of each row of the frame, under their names."""
        columns = [self.frame[f"factor_{number}"].alias(name) for number, name in enumerate(self.factors)]
        return frame_of(columns, self.frame.height)

    @property
    def rejects(self) -> pl.DataFrame:
        """One row per rule broken, as in the table `rejects`. The rules are `CELL_RULES`."""
        return pl.concat(
            file.content.rejects.select(pl.lit(file.name).alias("source"), pl.all()) for file in self.files
        )

    @property
    def totals(self) -> Counter[str]:
        """As for one file."""
        totals: Counter[str] = Counter()
        for file in self.files:
            totals.update(file.content.totals)
        return totals


def read_cells(
    files: Sequence[CellFile],
    factors: Sequence[str] = (),
    locate: Callable[[str], Path] = Path,
    work: Work | None = None,
    by_name: Sequence[str] = CELL_FIELDS,
) -> Cells:
    """Read, check and add up some files. With a study's `work`, they are prepared as its settings say.

    A factor takes precedence over a field of its name, so that `sex` or `year` can be read as plain text. Only
    the fields `by_name` are found without being named under `columns`.
    """
    names = work.settings.sources if work else [file.name or file.path for file in files]
    given = [name for name in factors if not work or name not in work.settings.added_columns]
    others = work.settings.names_read if work else []
    bases = list(dict.fromkeys(name for file in files for name in file.expected))
    checked, records, faults = [], [], Faults()
    readings: dict[object, str] = {}
    for file, name in zip(files, names, strict=True):
        with faults.noted(), work_spool(work) if work else nullcontext() as spool:
            # Rows are split into columns only as their chunk is added up.
            whole = read_file(
                file,
                locate,
                headers_wanted(file, [*given, *others]),
                spool and replace(spool, spare=0, spare_as_bytes=2 * spool.spare),
            )
            layout = find_layout(whole.heading, file, given, bases, by_name)
            places = [
                (layout.fields.positions | b.positions).get(f) for b in layout.blocks for f in layout.figures.values()
            ]
            if (reading := str((whole.sha256, file.sheet, file.range, file.member, file.where, places))) in readings:
                raise InputError(f"{name} is a copy of {readings[reading]} and would count twice. Remove one.")
            readings[reading] = name
            content, rows = FileReader(file, name, layout, factors, work).read(whole)
            checked.append(CheckedFile(name, layout, content))
            records.append(whole.record(name, file, rows))
            del whole
    faults.raise_all()
    warnings = list(dict.fromkeys(warning for file in checked for warning in file.content.warnings))
    keys, figures = agreed_keys(checked, warnings), agreed_figures(checked, bases, warnings)
    groups = ["sex", *(f"factor_{number}" for number in range(len(factors)))]
    for read in checked:
        if read.content.rows is not None:
            warnings += stray_columns(read.content.rows, read.layout)
            warnings += [*total_rows(read, in_study=bool(work)), *repeated_rows(read, groups)]
    warnings += repeated_files(checked, groups)
    absent = [pl.lit(None, pl.Int64).alias(key) for key in ("duration", "issue_age") if key not in keys]
    frames = [
        _completed(file, checked, figures).with_columns(absent).select(*groups, *KEYS, *figures, GIVEN)
        for file in checked
    ]
    frame = summed(pl.concat(frames), [*groups, *KEYS]) if len(frames) > 1 else frames[0]
    lacking = [
        kind
        for kind in EXPOSURES
        if any(file.layout.exposures and kind not in file.layout.exposures for file in checked)
    ]
    return Cells(frame, factors, checked, records, keys, lacking, warnings)


def _completed(file: CheckedFile, files: Sequence[CheckedFile], figures: Sequence[str]) -> pl.DataFrame:
    """The file's share of each figure. Initial exposure is taken as central exposure and half the deaths."""
    cells = file.content.cells
    # Deaths alone belong with the files of exposure alone, which are all of one kind.
    kinds = file.layout.exposures or next(f.layout.exposures for f in files if f.layout.is_half and f.layout.exposures)
    shares: dict[str, pl.Expr] = {}

    def given(figure: str, weight: str) -> pl.Expr:
        # In a study by life, each life is one policy.
        name = figure if weight == "_life_policies" and figure + weight not in cells.columns else figure + weight
        return col(name) if name in cells.columns else pl.lit(0.0)

    for weight in (weight for weight in WEIGHTS if f"deaths{weight}" in figures):
        shares[f"deaths{weight}"] = deaths = given("deaths", weight)
        for kind, sign in zip(EXPOSURES, (-1, 1), strict=True):
            other = given(f"{kinds[0]}_exposure", weight) + sign * deaths / 2
            shares[f"{kind}_exposure{weight}"] = given(f"{kind}_exposure", weight) if kind in kinds else other
    shares[GIVEN] = given(f"{kinds[-1]}_exposure", "")
    return cells.with_columns(**shares, **{name: given(name, "") for name in figures if name not in shares})
