"""The settings of row checks and screens."""

from typing import Literal

from pydantic import Field, field_validator

from pipeline.settings.base import Section, refuse_repeats
from pipeline.settings.preparation import Condition


class UserRule(Section):
    """A rule of the user's for the rows of extracts."""

    name: str = Field(pattern=r"^\w[\w -]{0,79}$")
    """What `rejects` and `data_quality` call the rule."""
    condition: Condition
    """An SQL condition on fields and factors that is true of the faulty rows, such as `"entry_age < 18"`."""
    action: Literal["warn", "reject"] = "warn"
    """`"reject"` leaves those rows out of the study, and counts them towards `max_rejected`."""

    @field_validator("name")
    @classmethod
    def _not_built_in(cls, name: str) -> str:
        # This imports Pandera, which settings without such rules need not wait for.
        from pipeline.tables.policy_input import CONFLICTING_LIFE, POLICY_RULES

        if name.casefold() in (rule.name for rule in (*POLICY_RULES, CONFLICTING_LIFE)):
            raise ValueError(f"'{name}' is the name of a built-in rule; choose another")
        return name


def rule_mark(number: int) -> str:
    """The column that is true of the rows which a rule finds."""
    return f"user_rule_{number}"


class Validation(Section):
    """How much bad input is tolerated."""

    max_rejected: float = Field(0.05, ge=0, le=1)
    """The share of rows that may be rejected. Above it the run stops with status 3."""
    rules: list[UserRule] = []
    """Your own rules for the rows of extracts, each under `[[validation.rules]]`."""

    @field_validator("rules")
    @classmethod
    def _named_once(cls, rules: list[UserRule]) -> list[UserRule]:
        refuse_repeats((rule.name for rule in rules), "the name")
        return rules
