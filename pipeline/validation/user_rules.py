"""The rules that users add in the settings."""

import polars as pl
from polars import col

from pipeline.core.conditions import check_condition, evaluate
from pipeline.core.errors import InputError
from pipeline.core.operands import refuse_futile_comparisons
from pipeline.core.wording import suggestion
from pipeline.extracts.policies import factor_columns
from pipeline.extracts.preparation.fields import field_levels, field_values
from pipeline.extracts.text import MISSING_LEVEL
from pipeline.settings.loading import Configuration
from pipeline.settings.study import Settings, Study
from pipeline.settings.validation import UserRule, rule_mark
from pipeline.tables.rules import Rule
from pipeline.validation.verdicts import beside

# A blank in these says something of the policy. Elsewhere a wholly blank field is one that no extract has.
_MAY_BE_ALL_BLANK = ("exit_date", "death_date", "exit_age")


def user_rules(settings: Settings, action: str) -> list[Rule]:
    """The user's rules with this action, for rows that `with_user_rules` has marked."""
    advice = "The row meets this rule's condition under [[validation.rules]]. Correct the row, or the rule."
    rules = enumerate(settings.validation.rules)
    return [Rule(rule.name, col(rule_mark(number)), advice) for number, rule in rules if rule.action == action]


def with_user_rules(rows: pl.DataFrame, configuration: Configuration) -> pl.DataFrame:
    """Add a column for each of the user's rules, true where its condition holds."""
    settings = configuration.settings
    for number, rule in _rules_on_fields(settings):
        try:
            rows = beside(rows, _meets(rule.condition, rows, settings).to_frame(rule_mark(number)))
        except ValueError as error:
            raise _fault(configuration, number, str(error)) from None
    return rows


def fields_given(rows: pl.DataFrame, settings: Settings) -> set[str]:
    """The fields of the user's rules that some row gives."""
    names = {name for _, rule in _rules_on_fields(settings) for name in check_condition(rule.condition)}
    given = {name for name in names if rows.select(_fields(settings.study)[name].is_not_null().any()).item()}
    return given.union(_MAY_BE_ALL_BLANK) if rows["dated"].any() else given


def refuse_absent_fields(configuration: Configuration, given: set[str]) -> None:
    """A rule on a field that no row gives would find nothing, in silence."""
    for number, rule in _rules_on_fields(configuration.settings):
        for name in check_condition(rule.condition):
            if name not in given:
                words = f"no row gives {name}. Name its column under [extracts.columns], or remove the rule."
                raise _fault(configuration, number, words)


def _fault(configuration: Configuration, number: int, words: str) -> InputError:
    name = configuration.settings.validation.rules[number].name
    return InputError(f"{configuration.file}: validation.rules[{number + 1}] ({name}): {words}")


def _rules_on_fields(settings: Settings) -> list[tuple[int, UserRule]]:
    """Preparation has marked the rows for the others."""
    marked = settings.rules_on_added_columns
    return [(number, rule) for number, rule in enumerate(settings.validation.rules) if number not in marked]


def _fields(study: Study) -> dict[str, pl.Expr]:
    factors = zip(study.factors, factor_columns(study), strict=True)
    levels = {factor: col(name).replace(MISSING_LEVEL, None) for factor, name in factors}
    return {"source": col("source"), **field_values(), **levels}


def _meets(condition: str, rows: pl.DataFrame, settings: Settings) -> pl.Series:
    fields, names = _fields(settings.study), check_condition(condition)
    for name in names:
        if name not in fields:
            raise ValueError(
                f"'{name}' is not a field, a factor or a derived column. {suggestion(name, fields)} "
                "Text goes in single quotes."
            )
    values = rows.select(fields[name].alias(name) for name in names)
    refuse_futile_comparisons(condition, values.schema, field_levels(settings))
    try:
        outcome = evaluate(condition, values)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
        # Polars' own message may quote the data.
        raise ValueError(
            "the condition does not suit its fields' types or values. Compare dates with '2019-12-31' and text "
            "with quoted text. Factors are text: for a number, write TRY_CAST(factor AS DOUBLE)."
        ) from None
    if outcome.dtype != pl.Boolean or outcome.len() != rows.height:
        raise ValueError("the condition is not true or false of each row. Make it a comparison, such as amount > 0.")
    return outcome.fill_null(False)
