"""A version as the report may see it, and the choices that its selectors offer."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import PureWindowsPath
from typing import Any, NamedTuple

import polars as pl
from polars import col

from pipeline.core.arrays import split
from pipeline.core.statuses import DEATH
from pipeline.fitting.schemas import SUM_OF_CAUSES
from pipeline.report.figures import cell_name, law_name
from pipeline.settings.study import Study
from pipeline.store.manifest import InputRecord
from pipeline.store.versions import Version
from pipeline.tables.base import declared_columns, has_figure
from pipeline.tables.catalogue import TABLES

AGGREGATES = {table._name: table for table in TABLES if table._aggregate}
MOST_GROUPS = 24
MOST_LEVELS = 12
_MOST_FITS = 48
_MOST_FITTED_POINTS = 30_000

Levels = Mapping[str, Any]


class Fit(NamedTuple):
    """A law that has rates in a model."""

    model: str
    law: str
    label: str
    selected: bool


class Results:
    """The manifest and aggregate tables. Nothing else in the report opens a file of the store."""

    def __init__(self, version: Version) -> None:
        self.version, self.manifest, self.settings = version, version.manifest, version.manifest.settings
        self.study: dict[str, Any] = self.settings["study"]
        self._tables: dict[str, pl.DataFrame] = {}
        self._sums: dict[tuple[str, ...], dict[tuple[Any, ...], pl.DataFrame]] = {}
        self.is_mortality = self.study["decrement"] == DEATH
        self.lives = "lives" if Study.model_construct(**self.study).by_life else "policies"
        self.deaths = "Deaths" if self.is_mortality else f"Exits by {self.study['decrement']}"
        self.everyone = f"All {self.lives}"
        self.is_of_cells = bool(self.settings.get("experience"))
        self.own_bases = {name for file in self.settings.get("experience", []) for name in file["expected"]}

    def has(self, name: str) -> bool:
        """Whether the version has this aggregate table, with any rows."""
        return name in AGGREGATES and name in self.manifest.tables and self.manifest.tables[name].rows > 0

    def table(self, name: str) -> pl.DataFrame:
        """An aggregate table."""
        if name not in self._tables:
            self._tables[name] = self.version.table(AGGREGATES[name]._name)
        return self._tables[name]

    def rows(self, name: str, **where: Any) -> list[dict[str, Any]]:
        """The matching rows of a table, or none if the version lacks it."""
        return within(self.table(name), where).to_dicts() if self.has(name) else []

    def group_columns(self, name: str) -> list[str]:
        """A table's factors or `by` columns, with sex."""
        declared = set(declared_columns(AGGREGATES[name], self.table(name).schema)) - {"sex", "reserve_group"}
        return [column for column in self.table(name).columns if column not in declared]

    @property
    def files(self) -> list[InputRecord]:
        """Every file that the run read, once each."""
        return list({(file.source, file.sha256): file for file in self.manifest.files_read}.values())

    def short_name(self, source: str) -> str:
        """An input's name without its folders, unless another has that name too."""
        names = {file.source: PureWindowsPath(file.source).name for file in self.manifest.inputs}
        return names[source] if list(names.values()).count(names.get(source, "")) == 1 else source

    @property
    def age_title(self) -> str:
        basis = self.study["age_basis"]
        return (
            f"{basis.capitalize()} age (years)" if basis in ("insuring", "fiscal") else f"Age {basis} birthday (years)"
        )

    @cached_property
    def has_bands(self) -> bool:
        """Whether the exposure has bands of ages, or an open group."""
        return self.has("exposure") and has_figure(self.table("exposure").schema, "age_width")

    @cached_property
    def by_single_age(self) -> pl.DataFrame:
        """The exposure with each band shared evenly among its ages, and an open group left out."""
        cells = self.table("exposure")
        if not self.has_bands:
            return cells
        return (
            cells.drop_nulls("age_width")
            .with_columns(
                col("deaths", "central_exposure") / col("age_width"),
                age=pl.int_ranges("age", col("age") + col("age_width")),
            )
            .explode("age")
        )

    @cached_property
    def levels(self) -> dict[str, list[str]]:
        """For sex and each factor that varies, its levels from the most exposed to the least."""
        if not self.has("exposure"):
            return {}
        exposure, found = self.table("exposure"), {}
        for name in ("sex", *self.study["factors"]):
            if exposure[name].n_unique() > 1:
                sums = self.experience({}, name).drop_nulls()
                found[name] = sums.sort("central_exposure", name, descending=[True, False])[name].to_list()
        return found

    @cached_property
    def groups(self) -> list[Levels]:
        """Everyone, then the most exposed levels of each factor."""
        most = min(MOST_LEVELS, max(2, MOST_GROUPS // max(len(self.levels) - 1, 1)))
        chosen = [{name: level} for name, levels in self.levels.items() for level in sorted(levels[:most])]
        return [{}, *chosen[: MOST_GROUPS + 2]]

    def instead_of(self, levels: Levels) -> str:
        """The caption of a chart that cannot be narrowed to the chosen group."""
        return f"{self.everyone}, not only {cell_name(levels)}"

    def experience(self, levels: Levels, by: str) -> pl.DataFrame:
        """A group's deaths and central exposure by one column. The groups of a factor share one pass over the cells."""
        if (keys := (*levels, by)) not in self._sums:
            figures = pl.selectors.numeric() & pl.selectors.matches("^(deaths|central_exposure(_life_policies)?)$")
            cells = self.table("exposure")
            if by == "age" and self.has_bands:
                # A band is drawn at its middle. An open group has none.
                cells = cells.with_columns(col("age") + (col("age_width") - 1) / 2).drop_nulls("age")
            self._sums[keys] = split(totals(cells.select(*keys, figures), keys), keys[:-1])
        groups = self._sums[keys]
        return groups.get(tuple(levels.values()), next(iter(groups.values())).clear())

    def model_of(self, name: str) -> dict[str, Any]:
        """The settings of a model, or of the model that a cause belongs to."""
        models: list[dict[str, Any]] = sorted(self.settings["models"], key=lambda model: model["name"] != name)
        return next(model for model in models if f"{name}: ".startswith(f"{model['name']}: "))

    @cached_property
    def fits(self) -> list[Fit]:
        """Each model's selected law, then its others by AIC. With very many, the worst of each are left out."""
        if not self.has("model_fits"):
            return []
        solved = self.table("model_fits").filter(col("status") != "failed")
        models = solved.partition_by("model", maintain_order=True)
        ages = self.table("exposure")["age"].n_unique()
        most = min(_MOST_FITS, _MOST_FITTED_POINTS // (ages * len(self.groups)))
        fits = [
            Fit(model, law, f"{model}: " * (len(models) > 1) + law_name(law), selected)
            for laws in models
            for model, law, selected in laws.sort(~col("selected"), "aic", maintain_order=True)
            .head(max(most // len(models), 1))
            .select("model", "law", "selected")
            .iter_rows()
        ][:most]
        by_cause = [model["name"] for model in self.settings["models"] if model["by_cause"]]
        added = self.table("fitted_rates").filter(law=SUM_OF_CAUSES)["model"] if by_cause else ()
        return fits + [Fit(name, SUM_OF_CAUSES, f"{name}: sum of causes", True) for name in by_cause if name in added]

    @cached_property
    def bases(self) -> list[str]:
        """The expected bases that cover any exposure."""
        return [row["basis"] for row in self.rows("actual_expected_summary", grouping="all")]

    @cached_property
    def ratios_are_binomial(self) -> bool:
        """Whether actual over expected is on initial exposure. A version may be older than that."""
        return any(row.get("estimator") == "actuarial" for row in self.rows("actual_expected_summary", grouping="all"))

    @cached_property
    def reserve_groups(self) -> Sequence[Levels]:
        """The first groups of the reserves."""
        if not self.has("gauntlet"):
            return []
        by = self.settings["reserves"]["by"]
        return self.table("gauntlet").select(by).unique(maintain_order=True).head(MOST_GROUPS).to_dicts() or [{}]

    def selectors(self) -> dict[str, tuple[str, list[str]]]:
        """The label and options of each selector that has a choice to offer."""
        offered = {
            "fit": ("Law", [fit.label + " (selected)" * fit.selected for fit in self.fits]),
            "group": ("Group", [cell_name(levels, self.everyone) for levels in self.groups]),
            "basis": ("Basis", self.bases),
            "reserve": ("Group", [cell_name(levels) for levels in self.reserve_groups]),
        }
        return {name: selector for name, selector in offered.items() if len(selector[1]) > 1}


def within(frame: pl.DataFrame, levels: Levels) -> pl.DataFrame:
    """The rows that have these levels."""
    return frame.filter(col(name).eq_missing(level) for name, level in levels.items()) if levels else frame


def totals(cells: pl.DataFrame, by: Sequence[str]) -> pl.DataFrame:
    """Deaths and exposure, expected or actual, added up within some columns and sorted by them."""
    figures = pl.selectors.numeric() & pl.selectors.contains("deaths", "exposure")
    sums = cells.group_by(by).agg(figures.sum()).sort(by)
    # The order of addition varies, and its last bits could otherwise decide how a half is rounded.
    return sums.with_columns(pl.selectors.float().round_sig_figs(10))
