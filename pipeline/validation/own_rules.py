"""The rules that users add in the settings."""

import re

import polars as pl
from polars import col

from pipeline.errors import InputError
from pipeline.extracts.policies import factor_columns
from pipeline.extracts.text import MISSING_LEVEL
from pipeline.settings.loading import Configuration
from pipeline.settings.sources import DEATH, IDENTITY_FIELDS, IN_FORCE
from pipeline.settings.study import Settings, Study
from pipeline.timeline import exact_age, in_years
from pipeline.validation.conditions import check_condition, compared_literals, does_arithmetic_on, evaluate
from pipeline.validation.rules import Rule
from pipeline.wording import suggestion

# A blank in these says something of the policy. Elsewhere a wholly blank field is one that no extract has.
_MAY_BE_ALL_BLANK = ("exit_date", "death_date", "exit_age")


def own_rules(settings: Settings, action: str) -> list[Rule]:
    """The user's rules with this action, for rows that `with_own_rules` has marked."""
    advice = "The row meets this rule's condition under [[validation.rules]]. Correct the row, or the rule."
    rules = enumerate(settings.validation.rules)
    return [Rule(rule.name, col(_mark(number)), advice) for number, rule in rules if rule.action == action]


def with_own_rules(rows: pl.DataFrame, configuration: Configuration) -> pl.DataFrame:
    """Add a column for each of the user's rules, true where its condition holds."""
    settings = configuration.settings
    fields = _fields(settings.study)
    statuses = {DEATH, IN_FORCE, *(status for extract in settings.extracts for status in extract.statuses)}
    levels = {"sex": ["F", "M"], "status": sorted(statuses), "source": settings.sources}
    for number, rule in enumerate(settings.validation.rules):
        try:
            rows = rows.with_columns(_meets(rule.condition, rows, fields, levels).alias(_mark(number)))
        except ValueError as error:
            raise _fault(configuration, number, str(error)) from None
    return rows


def fields_given(rows: pl.DataFrame, settings: Settings) -> set[str]:
    """The fields of the user's rules that some row gives."""
    fields = _fields(settings.study)
    names = {name for rule in settings.validation.rules for name in check_condition(rule.condition)}
    given = {name for name in names if rows.select(fields[name].is_not_null().any()).item()}
    return given.union(_MAY_BE_ALL_BLANK) if rows["dated"].any() else given


def refuse_absent_fields(configuration: Configuration, given: set[str]) -> None:
    """A rule on a field that no row gives would find nothing, in silence."""
    for number, rule in enumerate(configuration.settings.validation.rules):
        for name in check_condition(rule.condition):
            if name not in given:
                words = f"no row gives {name}. Name its column under [extracts.columns], or remove the rule."
                raise _fault(configuration, number, words)


def _fault(configuration: Configuration, number: int, words: str) -> InputError:
    name = configuration.settings.validation.rules[number].name
    return InputError(f"{configuration.file}: validation.rules[{number + 1}] ({name}): {words}")


def _mark(number: int) -> str:
    return f"own_rule_{number}"


def _fields(study: Study) -> dict[str, pl.Expr]:
    def age_at(time: pl.Expr) -> pl.Expr:
        day = pl.when("dated").then(time)
        since_issue = exact_age(pl.when("dated").then(pl.coalesce("issue", "entry")), day)
        dated = pl.coalesce(exact_age(col("birth"), day), col("issue_age") + since_issue)
        return pl.when("dated").then(dated).otherwise(in_years(time))

    return {
        **{name: col(name) for name in ("source", "policy_id", "status", "sex", "amount", "issue_age")},
        **{name: col(name) for name in IDENTITY_FIELDS},
        "cause": col("cause").replace(MISSING_LEVEL, None),
        "birth_date": col("birth").cast(pl.Date),
        **{f"{time}_date": pl.when("dated").then(time).cast(pl.Date) for time in ("issue", "entry", "exit", "death")},
        "entry_age": age_at(col("entry")),
        "exit_age": age_at(pl.coalesce("exit", "death")),
        **{
            factor: col(name).replace(MISSING_LEVEL, None)
            for factor, name in zip(study.factors, factor_columns(study), strict=True)
        },
    }


def _refuse_futile_comparisons(condition: str, types: pl.Schema, levels: dict[str, list[str]]) -> None:
    """Polars would answer these without complaint, and the rule would find all rows or none."""
    if does_arithmetic_on(condition, [name for name, kind in types.items() if kind == pl.Date]):
        raise ValueError("dates cannot be added or subtracted. For a time in years, write exit_age - entry_age.")
    for name, literal in compared_literals(condition):
        is_text = literal.startswith("'")
        if types.get(name) == pl.Date and not re.fullmatch(r"'\d{4}-\d\d-\d\d'", literal):
            raise ValueError(f"{name} is a date. Compare it with one in quotes, such as '2019-12-31'.")
        if types.get(name) == pl.String and not is_text:
            raise ValueError(f"{name} is text. Quote the value, or write TRY_CAST({name} AS DOUBLE) for a number.")
        if types.get(name) == pl.Float64 and is_text:
            raise ValueError(f"{name} is a number. Compare it with one that has no quotes.")
        if name in levels and literal[1:-1].replace("''", "'") not in levels[name]:
            raise ValueError(f"{name} is never {literal}. {suggestion(literal[1:-1], levels[name])}")


def _meets(condition: str, rows: pl.DataFrame, fields: dict[str, pl.Expr], levels: dict[str, list[str]]) -> pl.Series:
    names = check_condition(condition)
    for name in names:
        if name not in fields:
            raise ValueError(
                f"'{name}' is not a field, nor listed in study.factors. {suggestion(name, fields)} "
                "Text goes in single quotes."
            )
    values = rows.select(fields[name].alias(name) for name in names)
    _refuse_futile_comparisons(condition, values.schema, levels)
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
