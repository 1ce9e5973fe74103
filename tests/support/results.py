"""Short readings of a stored version."""

import polars as pl


def totals(version):
    """The deaths, and the years of exposure to three decimals."""
    exposure = version.table("exposure")
    return exposure["deaths"].sum(), round(exposure["central_exposure"].sum(), 3)


def values_by_year(version, factor):
    """Each year and level, with its years of exposure and their mean amount."""
    cells = version.table("exposure").drop("sex").group_by("year", factor).sum().sort("year", factor)
    years, amount = pl.col("central_exposure"), pl.col("central_exposure_amount")
    return cells.select("year", factor, years.round(3), (amount / years).round(3)).rows()


def noted(version):
    """The policies that each step of the reconciliation reports."""
    return dict(version.table("reconciliation")["step", "noted"].drop_nulls().rows())


def warning(version, words):
    """The one warning that has these words."""
    (found,) = (text for text in version.manifest.warnings if words in text)
    return found
