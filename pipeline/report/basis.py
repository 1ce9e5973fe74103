"""The section that lets an auditor repeat the run: conventions, settings and hashes."""

import json
from collections.abc import Iterator
from typing import Any

from pipeline.report.blocks import Column, Grid, Pairs, Section, verbatim
from pipeline.report.figures import whole
from pipeline.report.results import Results

_LONGEST_SETTING = 600
_MOST_SETTINGS = 600


def basis_section(results: Results) -> Section:
    """Everything here comes from the manifest."""
    manifest, code = results.manifest, results.manifest.code
    settings = list(flat_settings(results.settings))
    hashed = [Column("Rows", "rows", whole), Column("SHA-256", "sha256", verbatim)]
    run = [
        ("Run", f"{manifest.flow}, at {manifest.created_at:%Y-%m-%d %H:%M:%S} UTC"),
        ("Code", f"Lifestudy {code.version}, whose source has the SHA-256 {code.sha256}"),
        ("Libraries", ", ".join(f"{name} {number}" for name, number in code.libraries.items())),
    ]
    return Section(
        "Basis",
        [
            Pairs(title="Conventions", wide=True, items=[*_conventions(results), *run]),
            Pairs(
                title="Settings",
                note="With their defaults; empty ones are left out. The manifest has every setting in full.",
                wide=True,
                verbatim=True,
                items=[(key, _shortened(value)) for key, value in settings[:_MOST_SETTINGS]],
            ),
            Grid(
                title="Files read",
                wide=True,
                rows=[file.model_dump() for file in results.files],
                columns=[Column("File", "source"), Column("Bytes", "bytes", whole), *hashed],
            ),
            Grid(
                title="Tables stored",
                note="The same files, settings and code give the same tables. Life ids also depend on past versions.",
                wide=True,
                rows=[table.model_dump() | {"name": name} for name, table in manifest.tables.items()],
                columns=[Column("Table", "name"), *hashed],
            ),
        ],
    )


def flat_settings(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    """Each setting that has a value, by its dotted key."""
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from flat_settings(inner, f"{key}.{name}" if key else name)
    elif isinstance(value, list) and any(isinstance(entry, dict) for entry in value):
        for number, entry in enumerate(value, 1):
            yield from flat_settings(entry, f"{key}[{number}]")
    # No `by` is a choice, where the default is by sex.
    elif value is not None and (value != [] or key.endswith(".by")):
        yield key, json.dumps(value, ensure_ascii=False)


def _shortened(value: str) -> str:
    return value if len(value) <= _LONGEST_SETTING else value[:_LONGEST_SETTING] + "…"


def _conventions(results: Results) -> Iterator[tuple[str, str]]:
    if results.is_of_cells:
        ages = results.age_title.removesuffix(" (years)")
        yield "Ages", f"{ages}, as the cells give it. A band's rate is the central rate over its ages."
        yield "Unit", "Cells of deaths and exposure, added up as they are. Nothing is known of the lives in them."
        yield "Exposure", "As given. Where only one kind is, initial exposure is about central plus half the deaths."
    elif results.has("exposure"):
        if results.table("exposure")["year"].count():
            days = (
                "The study's first and last days are both observed. An exit by the decrement studied is exposed "
                "through its day; any other stops as its day begins, unless the extract's exit_day includes it."
            )
            yield "Days", days
        ages = results.age_title.removesuffix(" (years)")
        yield "Ages", f"{ages} in exposure, crude rates and A/E. Kaplan-Meier curves and models use exact age."
        unit = "A life is exposed on the union of its policies' cover, and dies once, on its earliest date of death."
        if results.lives != "lives":
            unit = (
                "Each policy keeps its own amount, factors and policy year. A death ends all of a life's policies, "
                "and counts on each. Confidence intervals, tests and AIC allow for their dying together."
            )
        if results.settings["deduplication"]["method"] == "none":
            unit += " No matching rule was applied, so someone with several policies may count as several lives."
        yield "Unit", unit if results.is_mortality else "Each policy is studied on its own, not merged into a life."
        yield "Exposure", "Central: the age gained under observation, from entry. A gap in cover is not exposure."
    if results.bases:
        expected = "Initial exposure × q" if results.ratios_are_binomial else "Central exposure × −ln(1 − q)"
        expected += ", or as the files give them" * bool(results.own_bases)
        yield "Expected", f"{expected}. Confidence intervals by amounts allow for their spread."
    if results.has("model_fits"):
        likelihood = "Poisson maximum likelihood" if results.is_of_cells else "Maximum likelihood with late entry"
        yield "Models", f"{likelihood}. AIC counts every parameter, even one at its boundary."
    if results.has("gauntlet"):
        yield "Reserves", "One constant hazard between each pair of knots reproduces the expectancies exactly."
