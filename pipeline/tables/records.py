"""Tables that account for the input."""

from pipeline.tables.base import Table, column, nullable

MOVEMENTS = ("opening", "new", "reinstated", "amount_changed", "exit", "unexplained", "closing")
"""Those of `roll_forward`, in order."""
_SOURCE = "The input file, by its name or path in the settings"
_ROW = "The row in that file; the first below the header is 1"
_POLICY_ID = "The policy's id, or else its row number"
_LIFE_ID = "The life's persistent id, which lasts from version to version"


class Rejects(Table):
    """One row per rule that an input row failed."""

    _name = "rejects"
    _aggregate = False
    _key = ("source", "row", "rule")

    source: str = column(_SOURCE)
    row: int = column(_ROW, ge=1)
    rule: str = column("The rule broken")
    died: bool = nullable("Whether the row reports the decrement studied; null if unknown")


class RejectsByRule(Table):
    """One row per input file and rule that any of its rows failed. A row that failed two rules counts under both."""

    _name = "rejects_by_rule"
    _key = ("source", "rule")

    source: str = column(_SOURCE)
    rule: str = column("The rule broken")
    records: int = column("Rows that broke it", ge=1)
    dead: int = column("Those that report the decrement studied", ge=0)
    alive: int = column("Those that do not. The rest are of unknown status, or are reserves", ge=0)


class Reconciliation(Table):
    """One row per step from rows read to deaths studied, in order; in a reserve refresh, to knots."""

    _name = "reconciliation"
    _key = ("step",)
    _occasional = ("noted",)

    step: str = column("The step")
    records: int = column("Rows, policies, lives or knots left after the step", ge=0)
    deaths: int = nullable("Deaths left after the step; null for reserves", ge=0)
    records_removed: int = column("Records that the step set aside or merged", ge=0)
    deaths_removed: int = nullable("Deaths that the step set aside or merged; negative if it adds some")
    description: str = column("What the step removes")
    noted: int | None = nullable("Policies that the step reports; there with extracts of several dates", ge=0)


class RollForward(Table):
    """One row per calendar year and movement of the policies in force. A year's other rows add up to its closing."""

    _name = "roll_forward"
    _key = ("year", "movement", "status")

    year: int = column("Calendar year, cut to the study's start and end")
    movement: str = column("`opening`, `new`, `reinstated`, `amount_changed`, `exit`, `unexplained` or `closing`")
    status: str = nullable("The kind of exit; `in_force` where cover simply ends")
    policies: int = column("Policies; negative for those that leave")
    amount: float | None = column("Their amount, likewise")


class DataQuality(Table):
    """One row per finding of a screen in an extract. It is empty when nothing was found."""

    _name = "data_quality"
    _key = ("source", "screen", "subject")

    source: str = column("The extract, by its name or path in the settings")
    screen: str = column("The screen; `own_rule` for a warning rule in the settings")
    subject: str = column("The field concerned, or `rows`, or the rule's name")
    records: int = column("Rows concerned; for a screen of months, rows under cover in them", ge=0)
    deaths: int = column("Those rows that report the decrement studied; for a screen of months, in them", ge=0)
    finding: str = column("What was found")
    advice: str = column("Why it matters, and the remedy")


class PolicyLives(Table):
    """One row per accepted policy. Each but the first of a life names the policy that it matched."""

    _name = "policy_lives"
    _aggregate = False
    _key = ("source", "policy_id")

    source: str = column("The first extract that holds the policy")
    policy_id: str = column(_POLICY_ID)
    life_id: int = column(_LIFE_ID, ge=1)
    rule: str = nullable("The matching rule that merged the policy into the life")
    matched_source: str = nullable("The extract of the policy that it matched")
    matched_policy_id: str = nullable("The policy that it matched")
    has_policy_id: bool = column("False where `policy_id` is a row number, which carries no life id")


class Conflicts(Table):
    """One row per disagreement between an input row and the rest of its life."""

    _name = "conflicts"
    _aggregate = False
    _key = ("source", "row", "conflict")

    life_id: int = column(_LIFE_ID, ge=1)
    source: str = column(_SOURCE)
    row: int = column(_ROW, ge=1)
    policy_id: str = column(_POLICY_ID)
    conflict: str = column("The kind of disagreement")


class Restatements(Table):
    """One row per input row whose exit a later extract replaced, or that changes the values of earlier days."""

    _name = "restatements"
    _aggregate = False
    _key = ("source", "row")

    life_id: int = column(_LIFE_ID, ge=1)
    source: str = column(_SOURCE)
    row: int = column(_ROW, ge=1)
    policy_id: str = column(_POLICY_ID)
    as_at: str = nullable("The date of the row's extract")
    restated: str = column("`death`, another `exit`, or the `values` of amount and factors")


class LifeChanges(Table):
    """One row per earlier life and later life that share policies in a merge or split, in this version or before."""

    _name = "life_changes"
    _aggregate = False
    _key = ("previous_version", "change", "previous_life_id", "life_id")

    previous_version: int = column("The last version before the change", ge=1)
    change: str = column("`merge` or `split`", isin=["merge", "split"])
    previous_life_id: int = column("The life's id in that version", ge=1)
    life_id: int = column("The id of the life that then took the policies", ge=1)
    policies: int = column("The policies that the two share", ge=1)


class PoliciesPerLife(Table):
    """One row per band of a life's total amount that has any lives."""

    _name = "policies_per_life"
    _key = ("amount_from",)

    amount_from: float = nullable("The least amount in the band; null for lives without one", ge=0)
    amount_to: float = nullable("The amount that starts the next band", gt=0)
    lives: int = column("Lives, whether or not the study observes them", ge=1)
    policies: int = column("Their policies", ge=1)
    policies_per_life: float = column("The mean number of policies", ge=1)
    lives_with_several: int = column("Lives with more than one policy", ge=0)
    most_policies: int = column("The most policies that one life has", ge=1)


class MergesByRule(Table):
    """One row per matching rule that merged any policy, commonest first."""

    _name = "merges_by_rule"
    _key = ("rule",)

    rule: str = column("The rule, as in `policy_lives`")
    merges: int = column("Policies that it joined to a life. Over all rules, these are policies less lives", ge=1)
    lives: int = column("Lives in which it made a merge", ge=1)
