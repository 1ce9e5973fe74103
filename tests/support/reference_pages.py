"""The manual's pages that are made from the code. `make docs` writes them."""

import inspect
import json

from pipeline.exposure.reconciliation import STEPS
from pipeline.settings import (
    estimates,
    expected,
    lives,
    models,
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
from pipeline.tables.catalogue import TABLES
from pipeline.tables.policy_input import CONFLICTING_LIFE, POLICY_RULES
from pipeline.tables.reserves import RESERVE_TABLES
from pipeline.validation.reserve_rules import CLAIM_RULES, EXPECTANCY_RULES
from tests.support.studies import REPOSITORY

NOTICE = "`make docs` writes this page from the code."
BY_TABLES = ("kaplan_meier", "crude_rates", "decrement_rates", "incidence")
SECTIONS = {
    "Top level": study.Settings,
    "`[study]`": study.Study,
    "`[study.rolling]`": rolling.Rolling,
    "`[[extracts]]`": sources.Extract,
    "An extract's `revalue`": revaluation.Revalue,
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
    "`[[life_tables]]`": estimates.LifeTable,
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


def settings_page():
    parts = [
        "# Settings",
        "A study is one TOML file. It needs `name`, and `[[extracts]]`, `[reserves]` or both. Paths start from the\n"
        f"file's folder, and an unknown key is an error. [config/](../config) has examples.\n{NOTICE}",
    ]
    for title, section in SECTIONS.items():
        fields = section.model_fields.items()
        rows = [
            [f"`{name}`", default_of(name, field), field.description] for name, field in fields if field.description
        ]
        parts += [f"## {title}", grid(["Key", "Default", "Meaning"], rows)]
    return "\n\n".join(parts) + "\n"


def tables_page():
    parts = [
        "# Result tables",
        "Each table is a Parquet file in the version's folder, validated before it is written. The columns ending\n"
        "`amount` or `amount_squared` are there when the extracts have amounts. Where the decrement studied is not\n"
        f"death, `deaths` and `died` refer to that decrement. {NOTICE}",
    ]
    for table in TABLES:
        rows = []
        for name, column in table.to_schema().columns.items():
            if name == table._groups_before:
                own = "The `by` columns" if table in RESERVE_TABLES or table._name in BY_TABLES else "The factors"
                own += ", and any derived variables" * (
                    table._name in ("fitted_rates", "gompertz_forms", "life_tables", "life_values", "life_reserves")
                )
                rows.append(["(your own)", "String", own])
            rows.append([f"`{name}`", str(column.dtype), column.description])
        parts += [f"## `{table._name}`", inspect.getdoc(table), grid(["Column", "Type", "Meaning"], rows)]
        if table._name == "reconciliation":
            parts.append(grid(["Step", "Removes"], [[f"`{step}`", text] for step, text in STEPS.items()]))
    return "\n\n".join(parts) + "\n"


def rules_page():
    parts = [
        "# Rejected rows",
        "A row that breaks a rule is left out of the study, and listed in `rejects` once for each rule. Above\n"
        "`max_rejected` the run stops with status 3, prints a summary by rule and writes\n"
        "`<store>/<name>/rejects.csv`. Policies and reserves are each held to that share. Every run gives the\n"
        "shares of dead and living rows rejected, because losing one more often than the other biases the rates.\n"
        f"{NOTICE}",
    ]
    for title, rules in (
        ("Policies", (*POLICY_RULES, CONFLICTING_LIFE)),
        ("Expectancy tables", EXPECTANCY_RULES),
        ("Claims", CLAIM_RULES),
    ):
        parts += [
            f"## {title}",
            grid(["Rule", "Cause and remedy"], [[f"`{rule.name}`", rule.advice] for rule in rules]),
        ]
    return "\n\n".join(parts) + "\n"


PAGES = {"settings.md": settings_page, "tables.md": tables_page, "rejects.md": rules_page}

if __name__ == "__main__":
    for name, page in PAGES.items():
        (REPOSITORY / "docs" / name).write_text(page(), encoding="utf-8")
