"""What a row takes from its policy's other extracts before it is checked, so that no death is rejected for it."""

import polars as pl
from polars import col

from pipeline.core.neighbours import is_first
from pipeline.core.statuses import IN_FORCE
from pipeline.core.timeline import FOREVER
from pipeline.settings.study import Settings

_POLICY = ("system", "policy_id")
_PERSONAL = ("birth", "sex")


def resolve_birth_and_sex(rows: pl.DataFrame, settings: Settings) -> pl.DataFrame:
    """From every row of the policy ids whose rows differ, those that a correction explains.

    They have their `place`, the `birth` and `sex` that take precedence, and whether those were `corrected`. Values
    differ by correction if no extract disagrees with itself, and each new one is on a stretch that was known before.
    """

    def of_extracts(is_so: list[bool]) -> pl.Expr:
        return pl.lit(pl.Series(is_so)).gather("extract")

    rows = rows.with_columns(
        col("as_at").fill_null(FOREVER),
        restates=of_extracts([extract.restates is True for extract in settings.extracts]),
        is_exits=of_extracts([extract.kind == "exits" for extract in settings.extracts]),
    ).sort(*_POLICY, "as_at", "place")
    stretches = rows.filter(~col("is_exits"))
    is_known = col("as_at") > col("as_at").min().over(*_POLICY, "entry")
    files = (
        stretches.with_columns(is_known=is_known)
        .group_by(*_POLICY, "as_at", maintain_order=True)
        .agg(
            col(_PERSONAL).min(),
            col("is_known").any(),
            disagrees=pl.any_horizontal(col(name).min() != col(name).max() for name in _PERSONAL),
        )
    )
    changes = pl.any_horizontal(col(name) != col(name).forward_fill().shift().over(_POLICY) for name in _PERSONAL)
    mixed = files.filter(col("disagrees").fill_null(False) | (changes & ~col("is_known") & ~is_first(*_POLICY)))
    rows = rows.join(mixed, on=_POLICY, how="anti")
    # The last extract to restate comes first, and then the earliest. A birth after the entry is passed over.
    order = [(col("birth") > col("entry")).fill_null(False), ~col("restates"), col("is_exits") & ~col("restates")]
    order += [pl.when("restates").then(-col("as_at")).otherwise("as_at"), col("place")]
    chosen = rows.sort(order).group_by(_POLICY).agg(col(_PERSONAL).drop_nulls().first().name.suffix("_chosen"))
    rows = rows.join(chosen, on=_POLICY)
    is_overruled = pl.any_horizontal(col(name) != col(f"{name}_chosen") for name in _PERSONAL).fill_null(False)
    return rows.select(
        "place",
        *(pl.when(col(name).is_not_null()).then(f"{name}_chosen").alias(name) for name in _PERSONAL),
        corrected=is_overruled & ~col("restates").any().over(_POLICY),
    )


def amounts_at_exit(rows: pl.DataFrame) -> pl.DataFrame:
    """The `amount` column. Offices often blank that of a policy that has ended, so it takes the one before."""
    is_blank = col("has_amount") & col("amount").is_null() & (col("status") != IN_FORCE) & col("as_at").is_not_null()
    if not rows.select(is_blank.any()).item():
        return rows.select("amount")
    numbered = rows.select(*_POLICY, "as_at", "entry", "amount", is_blank=is_blank).with_row_index("place")
    blank = numbered.filter("is_blank")
    earlier = numbered.drop_nulls(["as_at", "amount"]).join(blank, on=_POLICY, how="semi")
    carried = blank.select("place", *_POLICY, "as_at").join(earlier, on=_POLICY, suffix="_before")
    carried = carried.filter(col("as_at_before") < col("as_at")).sort("as_at_before", "entry", "amount")
    carried = carried.unique("place", keep="last").sort("place")
    return rows["amount"].clone().scatter(carried["place"], carried["amount"]).to_frame()
