"""How much of each life value rests on extrapolated rates, and when that calls for a warning."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from pipeline.core.arrays import Booleans, Floats
from pipeline.estimates.support import FEW_DEATHS, SPARSE, USUAL
from pipeline.fitting.schemas import PAID_BY_LAW, Q_BY_LAW
from pipeline.life_tables.closing import Closing
from pipeline.life_tables.valuation import TIMINGS, Benefit, Valuation

MOST_IN_TAIL = 0.2
"""With more of a value in a tail that the data do not reach, it may be far out although every law fitted agrees."""
MOST_MOVE = 0.04
"""Half of the error that a warning must not miss."""


@dataclass(frozen=True)
class Reliance:
    """One cell's value that rests most on extrapolated rates."""

    figure: str
    age: int
    value: float
    share: float
    """The share of the value that falls in the tail, if that is the cause; else at any rate that the data lack."""
    low: float
    high: float
    """The value with those rates from other laws, or at the ends of their confidence intervals."""
    size: float
    """How many times over it exceeds a limit."""
    is_in_tail: bool
    """Whether the oldest ages are the only cause, so that a closing would mend it."""
    sparse_age: int | None
    """Where the deaths become few, unless the rates end before then."""
    compares_laws: bool


@dataclass(frozen=True, eq=False)
class Extrapolation:
    """One cell's rates, in order of age, as they come from a source."""

    rates: pl.DataFrame
    closing: Closing
    compares_laws: bool

    @cached_property
    def marks(self) -> Booleans | None:
        """Whether each closed rate is extrapolated. That is not known of a standard table or a gauntlet."""
        return self._flags("extrapolated") | self.closing.replaced if "extrapolated" in self.rates.columns else None

    def _flags(self, name: str) -> Booleans:
        return self.closing.aligned(self.rates[name].to_numpy())

    @cached_property
    def _q(self) -> Floats:
        """By law and age of the source, the table's own first."""
        others = self.rates[Q_BY_LAW].to_numpy().T[1:] if Q_BY_LAW in self.rates.columns else np.empty(0)
        return np.array([self.rates["qx"].to_numpy(), *others])

    @cached_property
    def by_law(self) -> Valuation:
        """The closed rates of each law, the table's own first."""
        paid = self.rates[PAID_BY_LAW].to_numpy().T if PAID_BY_LAW in self.rates.columns else None
        return self.closing.valuation(self._q, paid)

    def beside_table(self, table: pl.DataFrame) -> pl.DataFrame:
        """A table's rows, with the marks, and each expectancy's share and range."""
        marks = None if self.marks is None else self.marks[: table.height]
        marked = table.with_columns(extrapolated=pl.lit(None, pl.Boolean) if marks is None else pl.Series(marks))
        return marked.hstack(self._figures(self.by_law.expectancies(), table, ""))

    def beside_values(self, values: pl.DataFrame, interest: float) -> pl.DataFrame:
        """The values at one rate of interest, with each one's share and range."""
        by_timing = ((timing, values.filter(timing=timing)) for timing in TIMINGS)
        return pl.concat(
            rows.hstack(self._figures(self.by_law.benefits(interest, timing), rows, "_value"))
            for timing, rows in by_timing
        )

    def _figures(self, benefits: Mapping[str, Benefit], rows: pl.DataFrame, suffix: str) -> pl.DataFrame:
        columns = {}
        for name, benefit in benefits.items():
            values, published = benefit.value[:, : rows.height], rows[name + suffix].to_numpy()
            part = benefit.part(self.closing.replaced if self.marks is None else self.marks)[0, : rows.height]
            with np.errstate(all="ignore"):
                columns[f"{name}_extrapolated_share"] = np.clip(part / values[0], 0, 1)
            # A law's closed form may have replaced the first.
            values = np.vstack([published, values[1:]]) if self.compares_laws else np.full_like(values, np.nan)
            columns[f"{name}_min_over_laws"] = np.fmin.reduce(values)
            columns[f"{name}_max_over_laws"] = np.fmax.reduce(values)
        return pl.DataFrame({n: np.where(np.isfinite(v), v, np.nan) for n, v in columns.items()}, nan_to_null=True)

    def heaviest_reliance(self) -> Reliance | None:
        """The annuity at the lowest rate of interest, or else the expectancy, if it rests too much on extrapolation."""
        if self.marks is None:
            return None
        closing, settings, central_q = self.closing, self.closing.settings, self._q[0]
        sparse = self.rates[SPARSE].to_numpy()
        bounds = [self.rates[name].fill_null(self.rates["qx"]).to_numpy() for name in ("qx_lower", "qx_upper")]
        others, unsupported = np.array([*self._q, *bounds]), sparse | self.rates["extrapolated"].to_numpy()
        # First with the others' rates wherever the data are lacking; then only where that is short of the tail.
        varied = closing.valuation(
            np.array([np.where(at, others, central_q) for at in (unsupported, unsupported & ~sparse)])
        )
        figures = {"life expectancy": varied.expectancies()["complete_expectancy"]}
        if settings.interest:
            interest = min(settings.interest)
            figures = {f"annuity at {100 * interest:g}%": varied.benefits(interest, "annual")["annuity"], **figures}
        # A standard table's tail is the user's own assumption, and no extrapolation of these data.
        is_stated = closing.standard is not None
        tail = self._flags(SPARSE) & ~closing.replaced if is_stated else self._flags(SPARSE) | closing.replaced
        for figure, benefit in figures.items():
            value = benefit.value[0, 0]
            with np.errstate(all="ignore"):
                after_last = benefit.part(np.zeros_like(tail)) if is_stated else 0
                tail_share = (benefit.part(tail) - after_last)[0, 0] / value
                moves = np.fmax.reduce(np.abs(benefit.value / value - 1), axis=1)
            size = np.fmax(tail_share / MOST_IN_TAIL, moves[0] / MOST_MOVE)
            if (places := np.flatnonzero(self._judged & (size > 1))).size:
                at, is_in_tail = places[np.argmax(size[places])], not (moves[1, self._judged] > MOST_MOVE).any()
                return Reliance(
                    figure=figure,
                    age=int(closing.ages[at]),
                    value=value[at],
                    share=tail_share[at] if is_in_tail else benefit.part(tail | self.marks)[0, 0, at] / value[at],
                    low=np.nanmin(benefit.value[0, :, at]),
                    high=np.nanmax(benefit.value[0, :, at]),
                    size=size[at],
                    is_in_tail=is_in_tail,
                    sparse_age=int(closing.source_ages[sparse][0]) if sparse.any() else None,
                    compares_laws=self.compares_laws,
                )
        return None

    @cached_property
    def _judged(self) -> Booleans:
        """The ages at which most of the lives are. At the very oldest, any table's values rest on its tail."""
        observed = ~self._flags("extrapolated")
        start = 0 if self.closing.settings.ages else np.argmax(observed)
        places = np.arange(observed.size)
        is_reached = np.append(True, np.cumprod(self.by_law.q[0, :-1] < 1)).astype(bool)
        return np.asarray((self._flags(USUAL) & (places >= start) | (places == start)) & is_reached)


def describe(found: Reliance, axis: str, place: str, remedy: str) -> str:
    """The warning, less the table's name. `place` names the cell."""
    if not found.is_in_tail:
        cause = "at ages, years or cohorts with few deaths or none observed"
    elif found.sparse_age is None:
        cause = "in the closing of the table"
    else:
        cause = f"from {axis} {found.sparse_age} on, where there are fewer than {FEW_DEATHS} deaths to go on"
    high = f"{found.high:.2f}" if np.isfinite(found.high) else "no limit"
    spread = f" Other rates there that fit about as well give from {found.low:.2f} to {high}."
    if not found.compares_laws:
        spread = (
            f" The confidence intervals of those rates give from {found.low:.2f} to {high}, but a curve of another "
            "shape could give a value far outside that."
        )
    return (
        f"rests on extrapolated rates. At {axis} {found.age}{place}, the {found.figure} is {found.value:.2f}, and "
        f"{found.share:.0%} of it falls {cause}.{spread if found.high - found.low >= 0.01 else ''} {remedy}"
    )
