"""What a finished run tells the actuary, read back from the stored version."""

from collections.abc import Iterator

import polars as pl

from flows.study.graduation_summary import graduation_lines
from flows.study.pension_summary import pension_lines
from flows.study.practice_summary import credibility_lines, late_headlines
from flows.study.reserve_summary import reserve_headlines
from flows.terminal.output import Summary, table_lines
from pipeline.core.statuses import DEATH
from pipeline.core.wording import count, figure, outcome_words
from pipeline.settings.study import Study
from pipeline.store.versions import Version
from pipeline.validation.rejects import count_by_rule, rejected_rows

_LAWS_SHOWN = 6


def summarise(version: Version) -> Summary:
    """The headline figures, the warnings, and where the results are."""
    manifest = version.manifest
    lines = ["", f"{manifest.name}, version {manifest.version}", "", *_headlines(version)]
    lines += reject_lines(
        version.table("rejects"), manifest.settings["study"]["decrement"], of_cells=_is_of_cells(version)
    )
    if manifest.flow == "link":
        lines += _counts(["Merged by", "Policies", "Lives"], version.table("merges_by_rule"))
    if "actual_expected_summary" in manifest.tables:
        lines += _ratios(version.table("actual_expected_summary").filter(grouping="all"), _by_life(version))
    if "glm_fits" in manifest.tables:
        from flows.study.glm_summary import glm_lines  # It imports SciPy.

        lines += glm_lines(version)
    lines += credibility_lines(version)
    if "graduated_surfaces" in manifest.tables:
        lines += graduation_lines(version)
    if "model_fits" in manifest.tables:
        named = tuple(f"{model['name']}: " for model in manifest.settings["models"] if model["selected"])
        for (name,), fits in version.table("model_fits").group_by("model", maintain_order=True):
            lines += model_lines(name, fits, is_named=f"{name}: ".startswith(named))
    lines += pension_lines(version, by_life=_by_life(version))
    reports = [f"Report:  {version.folder / name}" for name in manifest.files]
    return Summary([*lines, "", *reports, f"Results: {version.folder}"], manifest.warnings)


def _is_of_cells(version: Version) -> bool:
    return bool(version.manifest.settings.get("experience"))


def _by_life(version: Version) -> bool:
    """A manifest may be older than some of the settings, which then have their defaults."""
    return Study.model_construct(**version.manifest.settings["study"]).by_life


def _headlines(version: Version) -> list[str]:
    manifest = version.manifest
    lines = {
        "Rows read": f"{sum(file.rows for file in manifest.inputs):,}",
        "Rows rejected": f"{rejected_rows(version.table('rejects')).height:,}",
    }
    if "exposure" in manifest.tables:
        steps = {row["step"]: row for row in version.table("reconciliation").iter_rows(named=True)}
        study, totals = manifest.settings["study"], version.table("exposure").sum().row(0, named=True)
        if study["start"] and study["end"]:
            lines["Period"] = f"{study['start']} to {study['end']}"
        is_mortality, by_life = study["decrement"] == DEATH, _by_life(version)
        units = ["cells"] if _is_of_cells(version) else ["policies", "lives"][: 1 + by_life]
        lines |= {unit.capitalize(): f"{steps[unit]['records']:,}" for unit in units}
        lines[f"{units[-1].capitalize()} studied"] = f"{steps['deaths_studied']['records']:,}"
        label = "Deaths" if is_mortality else f"Exits by {study['decrement']}"
        lines[label] = f"{figure(totals['deaths'])} studied, of {figure(steps['rows_read']['deaths'])} on the rows read"
        lines["Exposure"] = f"{totals['central_exposure']:,.1f} years"
        lines |= late_headlines(version)
        exposure = "reported_exposure" if isinstance(totals.get("reported_exposure"), float) else "central_exposure"
        lines["Crude rate"] = f"{1000 * totals['deaths'] / totals[exposure]:,.2f} per 1,000 years"
        if totals.get(f"{exposure}_amount"):
            by_amount = 1000 * totals["deaths_amount"] / totals[f"{exposure}_amount"]
            lines["Crude rate"] += f"; {by_amount:,.2f} by amounts"
    if manifest.flow == "link":
        totals = version.table("policies_per_life").sum().row(0, named=True)
        lines["Policies"] = f"{totals['policies']:,}"
        lines["Lives"] = f"{totals['lives']:,}, of which {totals['lives_with_several']:,} have several policies"
    if manifest.life_ids and (previous := manifest.life_ids.carried_from):
        changes = version.table("life_changes").filter(previous_version=previous)
        merged = changes.filter(change="merge")["life_id"].n_unique()
        split = changes.filter(change="split")["previous_life_id"].n_unique()
        if changes.height:
            lines["Life ids"] = f"{count(merged, 'merge')} and {count(split, 'split')} since version {previous}"
    if "gauntlet" in manifest.tables:
        lines |= reserve_headlines(version)
    return [f"  {label:<17} {value}" for label, value in lines.items()]


def reject_lines(rejects: pl.DataFrame, decrement: str, *, of_cells: bool = False) -> list[str]:
    """The rejected rows by rule, with and without the decrement. A row of cells is neither dead nor alive."""
    if of_cells:
        return _counts(["Rejected for", "Rows"], count_by_rule(rejects)["rule", "rows"])
    words = outcome_words(decrement)
    headers = ["Rejected for", "Rows", words.ended.capitalize(), words.other.capitalize()]
    return _counts(headers, count_by_rule(rejects)["rule", "rows", "dead", "alive"])


def _counts(headers: list[str], counts: pl.DataFrame) -> list[str]:
    rows = [(label, *(f"{number:,}" for number in numbers)) for label, *numbers in counts.rows()]
    return ["", *table_lines(headers, rows, "  ")] if rows else []


def _ratios(totals: pl.DataFrame, by_life: bool) -> Iterator[str]:
    def with_interval(row: dict[str, float | None], suffix: str) -> str | None:
        ratio, lower, upper = (row.get(name + suffix) for name in ("ratio", "lower", "upper"))
        interval = "" if lower is None else f" ({lower:.1%} to {upper:.1%})"
        return None if ratio is None else f"{ratio:.1%}{interval}"

    if totals.height:
        is_initial = "estimator" in totals.columns and totals["estimator"][0] == "actuarial"
        counts = ["Exits", "Expected on initial exposure"] if is_initial else ["Deaths", "Expected"]
        headers = ["Basis", *counts, "A/E by lives" if by_life else "A/E by policies"]
        suffixes = ["", "_amount"] if "ratio_amount" in totals.columns else [""]
        rows = [
            [row["basis"], figure(row["deaths"]), f"{row['expected_deaths']:,.1f}"]
            + [with_interval(row, suffix) for suffix in suffixes]
            for row in totals.iter_rows(named=True)
        ]
        yield ""
        yield from table_lines(headers + ["A/E by amounts"] * ("_amount" in suffixes), rows, "  ")


def model_lines(name: str, fits: pl.DataFrame, *, is_named: bool) -> Iterator[str]:
    """A model's best laws. Unless the settings name one, a law of lower AIC is passed over only for being a step."""
    selected = fits.filter("selected")["law"]
    best = fits.sort("aic", nulls_last=True, maintain_order=True)
    choice = "no law is selected" if selected.is_empty() else f"the best law is {selected[0]}"
    if is_named and selected.len() and selected[0] != best["law"][0]:
        choice = f"the settings select {selected[0]}; the best law is {best['law'][0]}"
    yield f"\n  Model {name}: {choice}"
    columns = best.head(_LAWS_SHOWN).select("law", "status", "parameters", "aic", "gain_over_gompertz", "chi_square")
    rows = [(*row[:3], *(None if n is None else f"{n:,.1f}" for n in row[3:])) for row in columns.rows()]
    yield from table_lines(["Law", "Status", "Parameters", "AIC", "Gain over Gompertz", "Chi-square"], rows, "    ")
    if best.height > _LAWS_SHOWN:
        yield f"    and {best.height - _LAWS_SHOWN} more in model_fits"
