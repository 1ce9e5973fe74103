"""Age ratings, annuities and assurances, and the liability of those in force.

A level is one column of text in these tables, so that no factor's name can clash with theirs.
"""

from pipeline.tables.base import Table, column, nullable


class AgeRatings(Table):
    """One row per basis and level of its `by`. A rating is in years added to the age: lighter mortality is negative."""

    _name = "age_ratings"
    _key = ("basis", "level")

    basis: str = column(
        "The expected basis, with its multiplier and improvement, and without any age_rating of its own"
    )
    level: str = column("As the settings write it; `*` is one rating for everyone")
    deaths: int = column("Those that the basis covers", ge=0)
    age_rating: float = nullable("The rating at which actual over expected is 1; null if none is within 20 years")
    lower: float = nullable("Lower end of its confidence interval; null if that is not within 20 years")
    upper: float = nullable("Upper end, likewise")
    age_rating_amount: float | None = nullable("By amount")
    lower_amount: float | None = nullable("By amount, from the sums of squared amounts")
    upper_amount: float | None = nullable("By amount, likewise")


class BenefitValues(Table):
    """One row per benefit, risk cell, age, rate of interest and timing. Each is the value of 1, or of 1 a year."""

    _name = "benefit_values"
    _key = ("benefit", "sex", "level", "age", "interest", "timing")

    benefit: str = column("The benefit's name")
    kind: str = column("Its kind")
    life_table: str = column("The first life's table")
    second_life_table: str = nullable("The second life's, if there is one")
    sex: str = nullable("The first life's; null if the table does not differ by sex", isin=["F", "M"])
    level: str = nullable("The cell's other levels, as `size = small, region = north`; null if it has none")
    age: int = column("The first life's age", ge=0)
    second_age: int = nullable("The second life's", ge=0)
    term: int = nullable("The years of payment or cover after the deferment; null for life", ge=1)
    deferred: int = column("The years of deferment", ge=0)
    escalation: float = column("The yearly increase")
    interest: float = column("The yearly rate of interest")
    timing: str = column("`annual` or `monthly`: annuities in advance, assurances at the period's end; or `continuous`")
    value: float = column("The expected present value", ge=0)
    lower: float = nullable(
        "Lower end of its 95% confidence interval; null on two lives, or if the table has none", ge=0
    )
    upper: float = nullable("Upper end, likewise; null too if infinite", ge=0)
    extrapolated_share: float = nullable("The share that falls at extrapolated ages or in the closing", ge=0, le=1)
    min_over_laws: float = nullable("The lowest value among the laws that fit about as well; null on two lives", ge=0)
    max_over_laws: float = nullable("The highest, likewise", ge=0)


class Liabilities(Table):
    """One row per valuation, level and step from one basis to the other. The same lives are valued at every step."""

    _name = "liabilities"
    _key = ("valuation", "level", "cause")

    valuation: str = column("The valuation's name")
    valuation_date: str = nullable("The day at whose end the lives are valued, as 2019-12-31; null without dates")
    level: str = column("`all`, or the levels of `by`, as `sex = M`")
    step: int = column("The place in the order, from 0", ge=0)
    cause: str = column("`before`; then base_mortality, improvement, interest or escalation; then `after`")
    life_table: str = column("The table whose base mortality this step has")
    improvement: str = column("The table whose improvement it has")
    base_year: int = nullable("The year from which improvement is counted; null if neither table has any")
    interest: float = column("The yearly rate of interest")
    escalation: float = column("The yearly increase in pensions")
    timing: str = column("`annual` or `monthly`, in advance; or `continuous`")
    lives: int = column("The lives valued, or the policies in a study by policy", ge=0)
    amount: float = column("Their yearly pensions; 1 each without amounts", ge=0)
    liability: float = column("Once this cause and those before it have changed", ge=0)
    change: float = nullable("From the step before; null for `before` and `after`. These add to the whole change")
    extrapolated_share: float = nullable(
        "For `before` and `after`, the share that falls at extrapolated ages or in the closing", ge=0, le=1
    )
    lives_left_out: int = nullable(
        "For `all`, those that may be in force and are not valued, but for rejected rows", ge=0
    )
    amount_left_out: float = nullable("Their yearly pensions", ge=0)
