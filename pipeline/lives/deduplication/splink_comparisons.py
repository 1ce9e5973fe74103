"""The degrees to which two records can agree on each field, as Splink's settings give them."""

from typing import Any


def _slips(field: str, most: int) -> str:
    return f"damerau_levenshtein({field}_l, {field}_r) <= {most}"


def _alike(field: str, least: float) -> str:
    return f"jaro_winkler_similarity({field}_l, {field}_r) >= {least}"


def _name(field: str, other: str) -> list[str]:
    return [
        f"{_alike(field, 0.92)} OR ({_slips(field, 1)} AND length({field}_l) > 2 AND length({field}_r) > 2)",
        f"{field}_l = {other}_r",
        f"starts_with({field}_l, {field}_r) OR starts_with({field}_r, {field}_l) OR {_alike(field, 0.8)}",
    ]


# Birth dates are compared as YYYYMMDD.
_DAY_FOR_MONTH = "birth_l = substr(birth_r, 1, 4) || substr(birth_r, 7, 2) || substr(birth_r, 5, 2)"
_NEAR_MISSES = {
    "forename": _name("forename", "surname"),
    "surname": _name("surname", "forename"),
    "birth": [f"{_slips('birth', 1)} OR {_DAY_FOR_MONTH}"],
    "postcode": [_slips("postcode", 1), _slips("postcode", 2)],
    "national_id": [_slips("national_id", 1), _slips("national_id", 2)],
    "sex": [],
}
COMPARED_FIELDS = tuple(_NEAR_MISSES)


def comparison(field: str) -> dict[str, Any]:
    """A field's levels, closest first. Agreement on a common value counts for less than on a rare one."""
    return {
        "output_column_name": field,
        "comparison_levels": [
            {"sql_condition": f"{field}_l IS NULL OR {field}_r IS NULL", "is_null_level": True},
            {"sql_condition": f"{field}_l = {field}_r", "tf_adjustment_column": field},
            *({"sql_condition": condition} for condition in _NEAR_MISSES[field]),
            {"sql_condition": "ELSE"},
        ],
    }
