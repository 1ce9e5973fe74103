"""A standard table or improvement scale, and the look-up of its rates."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl
from polars import col

from pipeline.core.arrays import Floats, Integers
from pipeline.expected.schemas import KEYS, STANDARD_RATES


def rate_rows(rate: Floats | pl.Series, **keys: Integers | pl.Series) -> pl.DataFrame:
    """Rates in the one form that every table takes. A key that does not apply is null."""
    return pl.DataFrame({**dict.fromkeys(KEYS), **keys, "rate": rate}).cast(pl.Schema(STANDARD_RATES.columns))


class OpenGroup(NamedTuple):
    """A table's last row, if it stands for all the older ages too."""

    label: str
    age: int
    is_average: bool
    """Whether its rate is a central one over all those ages, and so says nothing of any one of them."""

    @property
    def warning(self) -> str:
        """What it means for a life table."""
        reason = (
            "whose one rate is held for all older ages"
            if self.is_average
            else ("which does not say how long its lives last")
        )
        return (
            f"ends in the open group '{self.label}', {reason}, so expectancies and annuities are approximate, "
            "most of all near that age."
        )


@dataclass(frozen=True)
class StandardTable:
    """Yearly rates, or an improvement scale.

    In `rates`, an ultimate rate has an `age`, and perhaps a calendar `year`. A select rate has a `duration`,
    which is the policy year counted from 1, and usually an `issue_age`.
    """

    name: str
    rates: pl.DataFrame
    is_scale: bool = False
    age_basis: str | None = None
    open_group: OpenGroup | None = None
    year: int | None = None
    """The one year that was taken from a table of many. Its rates then serve in every year."""
    is_by_birth: bool = False
    """Whether the file was by year of birth. The years in `rates` are calendar years all the same."""
    warnings: tuple[str, ...] = ()

    @property
    def select_period(self) -> int:
        """The last policy year with select rates; 0 for an aggregate table."""
        return int(self.rates["duration"].fill_null(0).to_numpy().max())

    @property
    def is_by_year(self) -> bool:
        return self.rates["year"].null_count() < self.rates.height

    def look_up(self, cells: pl.DataFrame, *, ultimate: bool = False) -> Floats:
        """q for each row of `age`, `year`, `issue_age` and `duration`; NaN where the table has none.

        Within the select period, a missing select rate is not replaced by the ultimate one. A cohort table reads
        `born_earlier`, if it is there: the mean years by which the lives were born before the year less the age.
        """
        if self.is_by_birth and "born_earlier" in cells.columns:
            return self._between_cohorts(cells)

        def found(rates: pl.DataFrame) -> Floats:
            keys = [key for key in KEYS if rates[key].null_count() < rates.height]
            if not keys:
                return np.full(cells.height, np.nan)
            return cells.select(keys).join(rates, on=keys, how="left", maintain_order="left")["rate"].to_numpy()

        rates = found(self.rates.filter(col("duration").is_null()))
        if ultimate or not self.select_period:
            return rates
        within = (cells["duration"] <= self.select_period).to_numpy()
        return np.where(within, found(self.rates.drop_nulls("duration")), rates)

    def _between_cohorts(self, cells: pl.DataFrame) -> Floats:
        """The forces of the two nearest years of birth, in proportion. If the table lacks one, the other serves."""
        earlier = cells["born_earlier"]
        one, other = (
            self.look_up(cells.drop("born_earlier").with_columns(col("year") - years.cast(pl.Int64)))
            for years in (earlier.floor(), earlier.ceil())
        )
        share = (earlier - earlier.floor()).to_numpy()
        between = 1 - (1 - one) ** (1 - share) * (1 - other) ** share
        return np.select([np.isnan(one), np.isnan(other) | (share == 0)], [other, one], between)

    def improvement(self, ages: Integers, years: Integers, base_year: int) -> Floats:
        """The product of 1 - rate over the years after `base_year`, up to each year. Earlier years divide.

        Ages and years beyond the scale take its nearest rates.
        """
        scale = self.rates.with_columns(col("year").fill_null(0)).sort("age", "year")
        scale_ages, scale_years = scale["age"].unique().sort().to_numpy(), scale["year"].unique().sort().to_numpy()
        log_factors = np.log1p(-scale["rate"].to_numpy()).reshape(scale_ages.size, scale_years.size)
        span = np.arange(years.min(initial=base_year), years.max(initial=base_year) + 1)
        cumulative = np.cumsum(log_factors[:, np.clip(span - scale_years[0], 0, scale_years.size - 1)], axis=1)
        row = np.clip(ages - scale_ages[0], 0, scale_ages.size - 1)
        return np.asarray(np.exp(cumulative[row, years - span[0]] - cumulative[row, base_year - span[0]]))
