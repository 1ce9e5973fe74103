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
