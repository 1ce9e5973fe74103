"""Warnings of exposure and deaths that are classed or observed in a way that can bias the rates, with their size."""

from collections import Counter
from collections.abc import Iterator

import polars as pl
from polars import col

from pipeline.core.neighbours import at_last_mark, is_first
from pipeline.core.timeline import FOREVER, TICKS_PER_DAY, as_date
from pipeline.core.wording import count, listing
from pipeline.exposure.spells import with_values
from pipeline.histories.calendar import Calendar
from pipeline.histories.findings import Findings
from pipeline.histories.schemas import MARKS

# A few policies are always recorded a little late, and move no rate.
_LEAST_SHARE = 0.001


def measure_histories(segments: pl.DataFrame, cover: pl.DataFrame, calendar: Calendar) -> Counter[str]:
    """Of a partition's segments: the `days` in all and under each mark, and each extract's exits beside no survivor."""
    sizes: Counter[str] = Counter()
    if MARKS[0] in cover.columns:
        marked = with_values(segments, cover, "dated", *MARKS)
        days = {
            mark: (pl.min_horizontal("stop", col(mark).fill_null(-FOREVER)).clip("start") - col("start"))
            for mark in MARKS
        }
        sizes.update(marked.filter("dated").select(days=col("stop") - col("start"), **days).sum().row(0, named=True))
    if limits := _survivors_until(calendar):
        exits = with_values(segments.drop_nulls("ending"), cover, "unit")
        # The row that ends a life's cover may be of another policy than the one that reports the death.
        reports = cover.select("unit", "extract", stop="event_stop").filter(col("extract").is_in(list(limits)))
        reports = reports.filter(col("stop") > col("extract").replace_strict(limits, default=FOREVER))
        alone = reports.join(exits, on=["unit", "stop"], how="semi").group_by("unit").agg(col("extract").min())
        sizes.update({f"alone {extract}": exits for extract, exits in alone["extract"].value_counts().rows()})
    return sizes


def _survivors_until(calendar: Calendar) -> dict[int, int]:
    """For each extract that holds only exits, and takes its days from them: when survivors stop being observed."""
    ends = {system: calendar.survivors_until(system) for system in calendar.systems}
    latest = max((end for end in ends.values() if end is not None), default=FOREVER)
    with_survivors = {file.extract for file in calendar.files if file.has_in_force or file.settings.kind}
    limits = {
        file.extract: ends[file.system] or latest for file in calendar.files if file.extract not in with_survivors
    }
    return {extract: limit for extract, limit in limits.items() if limit < FOREVER}


def measure_later_policies(
    alone: pl.DataFrame, cut: pl.DataFrame, cover: pl.DataFrame, by_duration: bool
) -> Counter[str]:
    """In a study by life: all the policies' exposure by amount, and that which is classed as another policy is."""

    def exposed(frame: pl.DataFrame, counted: pl.Expr) -> float:
        per_day = pl.when(cover["dated"].gather(frame["place"])).then(1).otherwise(TICKS_PER_DAY)
        time = (col("stop") - col("start")) / per_day
        return float(frame.select((time * col("amount").fill_null(1) * counted).sum()).item())

    is_other = col("cell") != at_last_mark(col("cell"), is_first("stretch"))
    if by_duration:
        issues = cover.group_by("policy").agg(col("issue").min())
        cut = cut.join(issues, on="policy", maintain_order="left")
        is_other |= col("issue") > col("origin").min().over("stretch")
    whole = exposed(alone, pl.lit(1)) + exposed(cut, pl.lit(1))
    return Counter({"weight": whole, "misclassed": exposed(cut, is_other)})


def bias_warnings(
    sizes: Counter[str], calendar: Calendar, found: Findings | None, deaths: int, has_amounts: bool
) -> Iterator[str]:
    """From the measures of every partition."""
    shares = {mark: sizes[mark] / sizes["days"] if sizes["days"] else 0 for mark in MARKS}
    if found and found.factor_changes and shares["carried_back_to"] >= _LEAST_SHARE:
        yield (
            f"{shares['carried_back_to']:.1%} of exposure is classed by the first extract that holds its policy, which "
            "is dated after it, and factors change between extracts on "
            f"{count(found.factor_changes, 'policy', 'policies')}. "
            "Those who died had less time to change, which biases the rates by factor. Start the study after the "
            'first as_at, date each change by a row of its own, or study lists with kind = "in_force".'
        )
    if shares["overridden_to"]:
        yield (
            f"usable_from changes the amount or factors of {shares['overridden_to']:.1%} of exposure, which takes "
            "them from an extract dated after it. Only survivors can change later, so rates by amount and factor are "
            "biased. Set restates = false on those extracts to use what was known at the time."
        )
    if shares["unlisted_to"] >= _LEAST_SHARE:
        yield (
            f"{shares['unlisted_to']:.1%} of exposure is of policies that appear late, with entry dates before an "
            "extract that does not hold them, as an acquired block does. If their earlier deaths are in no file, rates "
            'are too low. Set kind = "period" to observe them only after that extract.'
        )
    limits = _survivors_until(calendar)
    if alone := {extract: exits for extract in sorted(limits) if (exits := sizes[f"alone {extract}"])}:
        decrement, exits = calendar.settings.study.decrement, sum(alone.values())
        yield (
            f"{listing(calendar.settings.sources[extract] for extract in alone)}: {exits:,} of the "
            f"{count(deaths, decrement)} studied fall after {as_date(min(map(limits.__getitem__, alone)) - 1)}, in a "
            "period in which no survivor is observed, so rates are too high. Give the lists "
            'kind = "in_force" and this file kind = "exits", under one system; or end the study on that day.'
        )
    if sizes["misclassed"] and (share := sizes["misclassed"] / sizes["weight"]) >= _LEAST_SHARE:
        yield (
            f"{share:.1%} of the {'amount exposed' if has_amounts else 'exposure of policies'} is on a life's later "
            "policies, yet is classed by the factors or policy year of its first. To give each policy its own, set "
            'unit = "policy" under [study].'
        )
