"""The settings that merge policies into lives."""

import re
from typing import Annotated, Literal, Self, get_args

from pydantic import Field, field_validator, model_validator

from pipeline.settings.base import Code, Section
from pipeline.settings.sources import Source

BuiltInRule = Literal[
    "national_id",
    "client_id",
    "name_and_postcode",
    "initial_and_postcode",
    "swapped_names_and_postcode",
    "mistyped_surname_and_postcode",
]
IdentityField = Literal["forename", "surname", "postcode", "national_id", "client_id"]
MUST_LINK = "must_link"
PROBABILISTIC = "probabilistic"
DECISION_FIELDS = ("source", "policy_id", "other_source", "other_policy_id", "decision")


class Deduplication(Section):
    """How policies become lives."""

    method: Literal["rules", "probabilistic", "none"] = "rules"
    """`"probabilistic"` adds Splink's links to those of the rules. `"none"` applies no rule."""
    conflicts: Literal["earliest_death", "reject"] = "earliest_death"
    """What becomes of a life whose rows disagree about its death."""
    identical_rows: Literal["keep", "drop"] = "keep"
    """Whether identical rows without a policy id are different people."""
    placeholders: list[Code] = []
    """Your own stand-ins for an unknown id, name or postcode. They never match."""
    rules_off: list[BuiltInRule] = []
    """The built-in matching rules not to apply."""
    added_rules: dict[str, Annotated[list[IdentityField], Field(min_length=1)]] = {}
    """`name = ["field", ...]`: policies that agree on these fields, birth date and sex are one life."""
    max_policies_per_life: int = Field(100, ge=2)
    """A larger life stops the run, as it usually comes of a dummy value that strangers share."""
    decisions: Source | None = None
    """A file of pairs of policies that must, or must not, be one life: `{ path = "decisions.csv" }`."""
    threshold: float = Field(0.9, gt=0, lt=1)
    """The match probability from which the probabilistic method links two policies."""
    seed: int = Field(1, ge=0, lt=2**31)
    """Chooses the pairs of records that the probabilistic method samples."""

    @field_validator("added_rules")
    @classmethod
    def _usable_names(cls, rules: dict[str, list[IdentityField]]) -> dict[str, list[IdentityField]]:
        for name, fields in rules.items():
            if name in (*get_args(BuiltInRule), MUST_LINK, PROBABILISTIC):
                raise ValueError(f"'{name}' is the name of a built-in rule; choose another")
            if not re.fullmatch(r"\w+", name):
                raise ValueError(f"'{name}' cannot name a rule; use letters, digits and underscores")
            if len(set(fields)) < len(fields):
                raise ValueError(f"'{name}' lists a field twice; remove one")
        return rules

    @model_validator(mode="after")
    def _usable_together(self) -> Self:
        if self.method == "none" and self.added_rules:
            raise ValueError('method = "none" applies no rule; remove it, or remove added_rules')
        if self.decisions:
            self.decisions.refuse_unknown_fields(DECISION_FIELDS, "decisions", "the columns of a decisions file")
        return self
