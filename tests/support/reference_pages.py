"""The manual's pages that are made from the code. `make docs` writes them."""

import ast
import inspect
import json
from itertools import pairwise

from pipeline.cells.stage import STEPS as CELL_STEPS
from pipeline.exposure.reconciliation import STEPS
from pipeline.settings import (
    estimates,
    expected,
    experience,
    glms,
    lives,
    models,
    pensions,
    preparation,
    publish,
    reserves,
    revaluation,
    rolling,
    schedule,
    sources,
    study,
    validation,
)
from pipeline.settings.base import Section
from pipeline.tables.catalogue import RESERVE_TABLES, TABLES
from pipeline.tables.cell_input import CellInput
from pipeline.tables.policy_input import CONFLICTING_LIFE, OPTIONAL_RULES, PolicyInput
from pipeline.validation.reserve_rules import ClaimInput, ExpectancyInput
from tests.support.studies import REPOSITORY

NOTICE = "`make docs` writes this page from the code."
BY_TABLES = ("kaplan_meier", "crude_rates", "decrement_rates", "incidence")
SECTIONS = {
    "Top level": study.Settings,
    "`[study]`": study.Study,
    "`[study.rolling]`": rolling.Rolling,
    "`[[extracts]]`": sources.Extract,
    "An extract's `revalue`": revaluation.Revalue,
    "`[[experience]]`": experience.CellFile,
    "A basis in a file of cells": experience.ExpectedColumns,
    "`[[lookups]]`": preparation.Lookup,
    "`[validation]`": validation.Validation,
    "`[[validation.rules]]`": validation.UserRule,
    "`[deduplication]`": lives.Deduplication,
    "`[kaplan_meier]`": estimates.KaplanMeier,
    "`[crude_rates]`": estimates.CrudeRates,
    "`[decrements]`": estimates.Decrements,
    "`[[graduations]]`": estimates.Graduation,
    "`[[expected]]`": expected.Expected,
    "A file of a basis": expected.TableFile,
    "`[actual_expected]`": expected.ActualExpected,
    "`[[glms]]`": glms.Glm,
    "`[[life_tables]]`": estimates.LifeTable,
    "`[[benefits]]`": pensions.Benefit,
    "`[[valuations]]`": pensions.Valuation,
    "A valuation's `before` and `after`": pensions.ValuationBasis,
    "`[[models]]`": models.Model,
    "`[reserves]`": reserves.Reserves,
    "`[reserves.field]`": reserves.ExpectancyField,
    "`[schedule]`": schedule.Schedule,
    "`[retries]`": schedule.Retries,
    "`[publish]`": publish.Publish,
}


def grid(headers, rows):
    lines = [headers, ["---"] * len(headers), *rows]
    return "\n".join("| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |" for line in lines)


def default_of(name, field):
    if field.is_required():
        return "required"
    if name == "laws":
        return '`"all"`'
    return "" if field.default in (None, [], {}) else f"`{json.dumps(field.default)}`"


def field_docstrings(section):
    """The text under each field. Pydantic can read these itself, but would then parse the source at every start."""
    found = {}
    for owner in reversed([owner for owner in section.__mro__ if issubclass(owner, Section)]):
        for field, after in pairwise(ast.parse(inspect.getsource(owner)).body[0].body):
            if isinstance(field, ast.AnnAssign) and isinstance(after, ast.Expr):
                found[field.target.id] = inspect.cleandoc(after.value.value)
    return found


def settings_page():
    parts = [
        "# Settings",
        "A study is one TOML file. It needs `name`, and `[[extracts]]`, `[reserves]` or both; or else\n"
        "`[[experience]]`. Paths start from the file's folder, and an unknown key is an error.\n"
        f"[config/](../config) has examples. {NOTICE}",
    ]
    for title, section in SECTIONS.items():
        fields, described = section.model_fields.items(), field_docstrings(section)
        rows = [[f"`{name}`", default_of(name, field), described[name]] for name, field in fields if name in described]
        parts += [f"## {title}", grid(["Key", "Default", "Meaning"], rows)]
    return "\n\n".join(parts) + "\n"


def tables_page():
    parts = [
        "# Result tables",
        "Each table is a Parquet file in the version's folder, validated before it is written. The columns ending\n"
        "`amount` or `amount_squared` are there when the extracts have amounts. Where the decrement studied is not\n"
        f"death, `deaths` and `died` refer to that decrement. `deaths` is of floats where cells give fractions.\n"
        f"{NOTICE}",
    ]
    for table in TABLES:
        rows = []
        for name, column in table.to_schema().columns.items():
            if name == table._groups_before:
                meaning = "The `by` columns" if table in RESERVE_TABLES or table._name in BY_TABLES else "The factors"
                meaning += ", and any derived variables" * (
                    table._name in ("fitted_rates", "gompertz_forms", "life_tables", "life_values", "life_reserves")
                )
                rows.append(["(your own)", "String", meaning])
            rows.append([f"`{name}`", str(column.dtype), column.description])
        parts += [f"## `{table._name}`", inspect.getdoc(table), grid(["Column", "Type", "Meaning"], rows)]
        if table._name == "reconciliation":
            parts.append(grid(["Step", "Removes"], [[f"`{step}`", text] for step, text in STEPS.items()]))
            parts.append("A study of [cells](experience.md) has these steps.")
            parts.append(grid(["Step", "Removes"], [[f"`{step}`", text] for step, text in CELL_STEPS.items()]))
    return "\n\n".join(parts) + "\n"


def contract(model):
    """Each column of an input, with the rules that test it."""
    rows = []
    for name, column in model.to_schema().columns.items():
        fields = ", ".join(f"`{field}`" for field in column.title.split(", ")) if column.title else "(worked out)"
        rules = [rule for rule in model._rules if {name, f"{name}_given"} & set(rule.condition.meta.root_names())]
        checks = ", ".join(f"`{rule.name}`" for rule in rules if column.title)
        rows.append([fields, f"`{name}`", str(column.dtype), column.description, checks])
    return grid(["Field", "Column", "Type", "Meaning", "Checks"], rows)


def rules_page():
    parts = [
        "# Rejected rows",
        "A row that breaks a rule is left out of the study, and listed in `rejects` once for each rule. Above\n"
        "`max_rejected` the run stops with status 3, prints a summary by rule and writes\n"
        "`<store>/<name>/rejects.csv`. Policies and reserves are each held to that share. Every run gives the\n"
        "shares of dead and living rows rejected, because losing one more often than the other biases the rates.\n"
        f"{NOTICE}",
        "Each kind of input is a Pandera model, whose columns, types and rules are below. A missing column or a\n"
        "wrong type stops the run. No message quotes a value from a row.",
    ]
    for title, model, later_rules in (
        ("Policies", PolicyInput, [*OPTIONAL_RULES.values(), CONFLICTING_LIFE]),
        ("Cells", CellInput, []),
        ("Expectancy tables", ExpectancyInput, []),
        ("Claims", ClaimInput, []),
    ):
        rules = [[f"`{rule.name}`", rule.advice] for rule in (*model._rules, *later_rules)]
        parts += [f"## {title}", f"The model is `{model.__module__}.{model.__name__}`.\n{inspect.getdoc(model)}"]
        parts += [contract(model), grid(["Rule", "Cause and remedy"], rules)]
    return "\n\n".join(parts) + "\n"


PAGES = {"settings.md": settings_page, "tables.md": tables_page, "rejects.md": rules_page}

if __name__ == "__main__":
    for name, page in PAGES.items():
        (REPOSITORY / "docs" / name).write_text(page(), encoding="utf-8")
