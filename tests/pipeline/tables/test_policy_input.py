import subprocess
import sys

import polars as pl
import pytest
from pandera.errors import SchemaErrors

from pipeline.core.errors import InternalCheckError
from pipeline.extracts.schemas import ROWS
from pipeline.tables.policy_input import POLICY_RULES, PolicyInput
from pipeline.tables.rules import Rule, find_breaches
from tests.support.studies import REPOSITORY

SCHEMA = {**ROWS.columns, "mixed_people": pl.Boolean, "last_day": pl.Int64}
FLAGS = {name: False for name, kind in SCHEMA.items() if kind == pl.Boolean}
FLAGS |= dict.fromkeys(("dated", "has_birth", "has_entry", "birth_given", "entry_given"), True)
GOOD = {**FLAGS, "surname": "Quill", "birth": 0, "entry": 15_000, "status": "in_force"}


def rows(*changes):
    return pl.DataFrame([GOOD | change for change in changes], SCHEMA)


def test_breaches_come_in_order_of_row_and_then_of_rule():
    breaches = PolicyInput.breaches(rows({"status": None, "malformed": True}, {}, {"entry": -1}))
    assert breaches.rows() == [(0, "wrong_field_count"), (0, "unknown_status"), (2, "entry_before_birth")]


def test_a_death_age_that_cannot_be_parsed_still_contradicts_a_survivors_status():
    breaches = PolicyInput.breaches(rows({"dated": False, "death_given": True}))
    assert breaches["rule"].to_list() == ["impossible_death_date", "death_contradicts_status", "missing_exit_age"]


def test_the_model_applies_every_rule_by_itself_and_its_report_quotes_no_value():
    assert [check.name for check in PolicyInput.to_schema().checks] == [rule.name for rule in POLICY_RULES]
    PolicyInput.validate(rows({}))
    with pytest.raises(SchemaErrors, match="entry_before_birth") as raised:
        PolicyInput.validate(rows({"entry": -1}), lazy=True)
    assert "Quill" not in f"{raised.value} {raised.value.failure_cases.rows()}"


@pytest.mark.parametrize(
    ("spoil", "fault"),
    [
        (lambda frame: frame.drop("amount"), r"amount \(missing\)"),
        (lambda frame: frame.with_columns(birth="surname"), r"birth \(dtype"),
        (lambda frame: frame.with_columns(has_sex=1), r"has_sex \(dtype"),
        (lambda frame: frame.drop("exit_given"), r"exit_given \(missing\)"),
    ],
)
def test_a_missing_column_or_a_wrong_type_fails_without_quoting_a_value(spoil, fault):
    with pytest.raises(InternalCheckError, match=fault) as raised:
        PolicyInput.breaches(spoil(rows({"entry": -1})))
    assert "Quill" not in str(raised.value) and raised.value.__context__ is None


def test_a_rule_that_applies_to_no_row_is_not_evaluated():
    unworkable = pl.col("surname").cast(pl.Int64) > 0
    assert find_breaches(rows({}), [Rule("numbered", unworkable, "", pl.col("is_list"))]).is_empty()
    with pytest.raises(InternalCheckError, match="numbered") as raised:
        find_breaches(rows({}), [Rule("numbered", unworkable, "")])
    assert "Quill" not in str(raised.value)


def test_rules_and_their_settings_are_declared_without_importing_pandera():
    code = "import sys, pipeline.tables.rules, pipeline.settings.validation; sys.exit('pandera' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], cwd=REPOSITORY, check=True)
