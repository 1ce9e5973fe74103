"""Confidence intervals of one cell's expectancies, annuities and assurances.

A source gives them by adding the column `BY_REFIT` to its rates. Each set of rates is closed and valued as the table
is, so a stated tail is taken as known.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from pipeline.core.arrays import Floats
from pipeline.fitting.schemas import BY_REFIT, PAID_BY_LAW, CauseRefits
from pipeline.life_tables.closing import Closing
from pipeline.life_tables.valuation import TIMINGS, Valuation
from pipeline.statistics.profile_intervals import Z_95, Profile, added_in_quadrature

# In standard errors.
_STEP = 1e-3
_OWN, _LIGHTEST, _HEAVIEST, _LIGHTER, _HEAVIER, _FIRST_REFIT = range(6)


def normal_errors(log_force: Floats, factor: Floats) -> pl.Series:
    """`BY_REFIT` for rates whose log forces are normal, with the covariance `factor @ factor.T`."""
    return pl.Series(BY_REFIT, np.column_stack([log_force, factor])[:, None])


@dataclass(frozen=True, eq=False)
class Intervals:
    """`rates` are one cell's, in order of age. With no `causes`, `BY_REFIT` holds a single normal estimate."""

    rates: pl.DataFrame
    closing: Closing
    causes: Sequence[CauseRefits] = ()
    move_together: bool = False
    """Whether one ratio sets all the rates. A value's ends are then those of `qx_upper` and `qx_lower`."""

    def beside_table(self, table: pl.DataFrame) -> pl.DataFrame:
        """A table's rows, with each expectancy's interval."""
        if BY_REFIT not in self.rates.columns and not self.move_together:
            return table
        for name, benefit in self._valuation.expectancies().items():
            ends = self._ends(benefit.value, np.log, np.exp)
            table = table.hstack(_columns(name, table[name].to_numpy(), benefit.value[_OWN], ends))
        return table

    def beside_values(self, values: pl.DataFrame, interest: float) -> pl.DataFrame:
        """The values at one rate of interest, with each one's interval."""
        if BY_REFIT not in self.rates.columns and not self.move_together:
            return values
        return pl.concat(self._beside_timing(values.filter(timing=timing), interest, timing) for timing in TIMINGS)

    def _beside_timing(self, rows: pl.DataFrame, interest: float, timing: str) -> pl.DataFrame:
        annuity, assurance = (benefit.value for benefit in self._valuation.benefits(interest, timing).values())
        discount = interest / (1 + interest) if timing == "annual" else np.log1p(interest)
        # The level premium is a mean rate of exit, so its logarithm is close to normal.
        ends = self._ends(annuity, lambda a: -np.log(1 / a - discount), lambda p: 1 / (np.exp(-p) + discount))
        if self._valuation.paid is None:
            certain = np.where(np.isnan(ends), np.nan, assurance[_OWN])
            assurance_ends = np.sort(1 - discount * ends, axis=0) if interest else certain
        else:
            assurance_ends = self._ends(assurance, np.log, np.exp, falls_with_rates=False)
            assurance_ends = np.minimum(assurance_ends, 1 if interest >= 0 else np.inf)
        for name, central, bounds in (("annuity", annuity, ends), ("assurance", assurance, assurance_ends)):
            rows = rows.hstack(_columns(name, rows[f"{name}_value"].to_numpy(), central[_OWN], bounds))
        return rows

    @cached_property
    def _parts(self) -> list[tuple[Profile, bool, Floats]]:
        """For each cause: its profile, whether it is paid on, and its forces by refit, direction and age.

        The first direction is no move at all.
        """
        figures = self.rates[BY_REFIT].to_numpy().transpose(1, 2, 0)
        moves = np.concatenate([np.zeros_like(figures[:, :1]), _STEP * figures[:, 1:]], axis=1)
        with np.errstate(over="ignore"):
            forces = np.exp(figures[:, :1] + moves)
        if not self.causes:
            return [(Profile(), True, forces)]
        profiles = [Profile(*map(np.array, (each.deviance, each.previous, each.base))) for each in self.causes]
        by_cause = np.split(forces, np.cumsum([len(each.deviance) for each in self.causes])[:-1])
        return list(zip(profiles, (each.is_paid for each in self.causes), by_cause, strict=True))

    @cached_property
    def _valuation(self) -> Valuation:
        """The table's rates, their intervals' ends, two sets between, and each cause's refits with the others fixed."""

        def total(only_paid: bool) -> Floats:
            counted = [np.where(is_paid or not only_paid, forces, 0) for _, is_paid, forces in self._parts]
            estimates = np.array([forces[0, 0] for forces in counted])
            varied = (forces + np.delete(estimates, place, axis=0).sum(axis=0) for place, forces in enumerate(counted))
            return np.vstack([forces.reshape(-1, self.rates.height) for forces in varied])

        central, lowest, highest = (self.rates[name].to_numpy() for name in ("qx", "qx_lower", "qx_upper"))
        if self.move_together:
            return self.closing.valuation(np.vstack([central, lowest, highest]))
        force, paid = total(only_paid=False), None
        if PAID_BY_LAW in self.rates.columns:
            with np.errstate(all="ignore"):
                shares = total(only_paid=True) / force
                changes = np.vstack([np.ones((_FIRST_REFIT, central.size)), np.nan_to_num(shares / shares[0], nan=1)])
                paid = np.minimum(self.rates[PAID_BY_LAW].to_numpy()[:, 0] * changes, 1)
        with np.errstate(all="ignore"):
            error = np.fmin(np.log(np.log1p(-highest) / np.log1p(-lowest)) / (2 * Z_95), 1)
        force = np.vstack([force[0] * np.exp([-error, error]), force])
        return self.closing.valuation(np.vstack([central, lowest, highest, -np.expm1(-force)]), paid)

    def _ends(
        self,
        values: Floats,
        scaled: Callable[[Floats], Floats],
        unscaled: Callable[[Floats], Floats],
        *,
        falls_with_rates: bool = True,
    ) -> Floats:
        """The interval of a value that is given for each set of rates, and is `scaled` to a logarithm.

        It is taken as normal in the Box-Cox power that makes it linear as all the log forces move by a standard error.
        """
        if self.move_together:
            return values[[_HEAVIEST, _LIGHTEST]]
        with np.errstate(all="ignore"):
            logs, changes = scaled(values), []
            lighter, heavier, centre = logs[[_LIGHTER, _HEAVIER, _FIRST_REFIT]]
            power = 4 * (2 * centre - lighter - heavier) / (lighter - heavier) ** 2
            power = np.where(falls_with_rates & (np.abs(power) > 1e-6), np.clip(power, -2, 2), 1e-6)
            refits = logs[_FIRST_REFIT:]
            rest = np.where(refits == centre, 0, np.expm1(power * (refits - centre)) / power)
            for profile, _, forces in self._parts:
                central, rest = np.split(rest, [forces[..., 0].size])
                central = central.reshape(*forces.shape[:2], -1)
                errors = np.linalg.norm(central[:, 1:] - central[:, :1], axis=1) / _STEP
                changes.append(profile.interval(central[:, 0], errors, errors))
            moves = added_in_quadrature(np.zeros(centre.size), changes)
            ends = unscaled(centre + np.log1p(np.maximum(power * moves, -1)) / power)
        if falls_with_rates and self.closing.settings.closing != "logistic":
            # Far from the data the scale may be poor, but no value lies beyond those of the rates' own intervals.
            least, most = np.fmax(values[_HEAVIEST], 0), np.fmin(values[_LIGHTEST], np.inf)
            ends = np.clip(np.where(ends < 0, np.inf, ends), least, most)
        return ends


def _columns(name: str, published: Floats, central: Floats, ends: Floats) -> pl.DataFrame:
    """The ends, in proportion to the published value, which a law's closed form may have given."""
    central, ends = central[: published.size], ends[:, : published.size]
    with np.errstate(all="ignore"):
        lower, upper = np.where(central > 0, ends * published / central, ends)
    columns = {f"{name}_lower": np.clip(lower, 0, published), f"{name}_upper": np.maximum(upper, published)}
    return pl.DataFrame({n: np.where(np.isfinite(v), v, np.nan) for n, v in columns.items()}, nan_to_null=True)
