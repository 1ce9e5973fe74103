"""The headline figures of a version, and how they and their causes differ from the version before."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

from polars import col

from pipeline.core.errors import InputError
from pipeline.core.wording import count, listing
from pipeline.report.basis import flat_settings
from pipeline.report.figures import MISSING, between, cell_name, fixed, interval, law_name, percent, text, whole, words
from pipeline.report.ratios import amounts_name, confidence, outside, part_years
from pipeline.report.reserves import IS_REPAIRED
from pipeline.report.results import Results
from pipeline.reserves.movement import gauntlet_movement
from pipeline.reserves.verdict_words import groups_with_findings, verdict_name
from pipeline.tables.base import has_figure

_FORMS = {"count": whole, "rate": fixed(2), "ratio": percent, "name": text}


class Headline(NamedTuple):
    """A figure for the first screen."""

    label: str
    value: Any
    kind: Literal["count", "rate", "ratio", "name"] = "count"
    detail: str = ""
    subject: str = ""
    """The basis or model, where there could be several."""
    cautions: Sequence[str] = ()

    @property
    def name(self) -> str:
        return f"{self.label} {self.subject}".rstrip()

    @property
    def written(self) -> str:
        return MISSING if self.value is None else _FORMS[self.kind](self.value)

    def change_from(self, earlier: "Headline") -> str:
        if None in (self.value, earlier.value):
            return "gone" if self.value is None else "new"
        if self.kind == "name":
            return "changed"
        # Of the figures as written, so that the row adds up.
        places, scale = {"count": (0, 1), "rate": (2, 1), "ratio": (1, 100)}[self.kind]
        change = round(self.value * scale, places) - round(earlier.value * scale, places)
        return fixed(places, "+")(change) + " points" * (self.kind == "ratio")


def headlines(results: Results) -> list[Headline]:
    """Those of the study, or else of the linking or the reserves."""
    if results.has("exposure"):
        return [*_study(results), *_ratios(results), *_laws(results), *_closures(results)]
    return list(_reserves(results) if results.has("gauntlet") else _links(results))


def _study(results: Results) -> Iterator[Headline]:
    steps, exposure = results.rows("reconciliation"), results.table("exposure")
    deaths, years = float(exposure["deaths"].sum()), float(exposure["central_exposure"].sum())
    yield Headline(
        "Cells" if results.is_of_cells else words(results.lives),
        steps[-1]["records"],
        detail=f"from {count(steps[0]['records'], 'row')}",
    )
    yield Headline(results.deaths, deaths, detail=f"of {whole(steps[0]['deaths'])} in those rows")
    yield Headline("Exposure", years, "count" if years >= 100 else "rate", "years, central")
    is_weighted = has_figure(exposure.schema, "reported_exposure")
    years = float(exposure["reported_exposure"].sum()) if is_weighted else years
    yield Headline("Crude rate", 1000 * deaths / years, "rate", "per 1,000 years" + ", with late reports" * is_weighted)


def _ratios(results: Results) -> Iterator[Headline]:
    for row in results.rows("actual_expected_summary", grouping="all"):
        left_out, _ = outside(results, row["basis"], {})
        for suffix, weight in (("", results.lives), ("_amount", "amounts")):
            if row.get(f"ratio{suffix}") is not None:
                ends = interval(row[f"lower{suffix}"], row[f"upper{suffix}"])
                detail = f"{between(percent)(ends)} ({confidence(results)})" if ends else "no confidence interval"
                cautions = [amounts_name(results)] * bool(suffix and results.study["amount_cap"])
                cautions += [f"without {whole(left_out)} of the {results.deaths.lower()}"] * bool(left_out)
                cautions += ["whole policy years only"] * bool(part_years(results, {}))
                yield Headline(
                    f"A/E by {weight}", row[f"ratio{suffix}"], "ratio", detail, f"on {row['basis']}", cautions
                )


def _closures(results: Results) -> Iterator[Headline]:
    for book in results.rows("reserve_verdicts")[:1]:
        details = [] if book["ratio"] is None else [f"{between(percent)((book['lower'], book['upper']))} (95%)"]
        cautions = [verdict_name(book["verdict"])]
        if book["verdict"] == "cannot_tell":
            details, cautions = details + cautions, groups_with_findings(results.table("reserve_verdicts"))
        detail = ", ".join(details)
        yield Headline("Reserves over experience", book["ratio"], "ratio", detail, cautions=cautions)
    steps = results.rows("reserve_experience")
    if implied := sum(step["implied_closures"] for step in steps):
        short, long = (sum(step["finding"] == finding for step in steps) for finding in ("too_short", "too_long"))
        cautions = [f"{n:,} too {what}" for n, what in ((short, "short"), (long, "long")) if n]
        ratio = sum(step["closures"] for step in steps) / implied
        yield Headline("A/E on reserves", ratio, "ratio", f"over {count(len(steps), 'step')}", cautions=cautions)


def _laws(results: Results) -> Iterator[Headline]:
    fits = results.rows("model_fits")
    for model in dict.fromkeys(fit["model"] for fit in fits):
        laws = [fit for fit in fits if fit["model"] == model]
        chosen, detail = next((fit for fit in laws if fit["selected"]), None), "see the warnings"
        cautions = []
        if chosen:
            aics = [fit["aic"] for fit in laws if fit["aic"] is not None]
            rank = 1 + sum(aic < chosen["aic"] for aic in aics)
            detail = f"lowest AIC of {len(aics)}" if rank == 1 else f"ranks {rank} of {len(aics)} by AIC"
            detail = detail if len(aics) > 1 else "the only law fitted"
            # The best of the laws tried may still be a poor one.
            tests = results.rows("model_tests", model=model, law=chosen["law"], test="chi_square")
            cautions = ["fails the χ² test at 5%" for test in tests if test["p_value"] < 0.05]
        yield Headline(
            "Selected law", law_name(chosen["law"]) if chosen else "None", "name", detail, f"in model {model}", cautions
        )


def _rows(results: Results) -> Iterator[Headline]:
    files = results.manifest.inputs
    yield Headline("Rows read", sum(file.rows for file in files), detail=f"from {count(len(files), 'file')}")
    for step in results.rows("reconciliation", step="rows_accepted"):
        yield Headline("Rows rejected", step["records_removed"])


def _links(results: Results) -> Iterator[Headline]:
    yield from _rows(results)
    bands = results.rows("policies_per_life")
    for label, name in (("Policies", "policies"), ("Lives", "lives"), ("Lives with several", "lives_with_several")):
        yield Headline(label, sum(band[name] for band in bands))


def _reserves(results: Results) -> Iterator[Headline]:
    steps, used = results.table("gauntlet"), results.rows("reconciliation")[-2]
    yield from _rows(results)
    if steps["claims"].count():
        yield Headline(words(used["step"]), used["records"])
    yield Headline("Groups", steps["end"].null_count())
    yield Headline("Steps", steps.height, detail=f"{whole(steps['zero_hazard'].sum())} with no exits")
    yield Headline("Knots repaired", steps.filter(IS_REPAIRED).height)


def changes(results: Results, previous: Results) -> tuple[list[tuple[Headline, Headline]], list[str]]:
    """The headlines that moved, each beside its earlier self; and sentences on what else differs."""
    causes = list(_causes(results, previous))
    try:
        earlier = {headline.name: headline for headline in headlines(previous)}
        causes += _movement(results, previous)
    except InputError:
        return [], [*causes, "Its figures cannot be compared, as a file of one version is missing or damaged."]
    latest = {headline.name: headline for headline in headlines(results)}
    # A figure that only one version has, as when a basis is renamed, is set beside a blank.
    pairs = [
        (earlier.get(name, figure._replace(value=None)), latest.get(name, figure._replace(value=None)))
        for name, figure in (latest | earlier).items()
    ]
    moved = [(then, now) for then, now in pairs if then.written != now.written]
    return moved, ["No headline figure moved."] * (not moved) + causes


def _causes(results: Results, previous: Results) -> Iterator[str]:
    now, then = results.manifest, previous.manifest
    files = [{file.source: file.sha256 for file in side.files} for side in (results, previous)]
    settings = [dict(flat_settings(manifest.settings)) for manifest in (now, then)]
    same = []
    for what, (new, old) in (("input files", files), ("settings", settings)):
        if differing := [name for name in new | old if new.get(name) != old.get(name)]:
            yield f"Changed {what}: {listing(differing, 6)}."
        else:
            same.append(what)
    if now.code != then.code:
        yield "The code or its libraries changed."
    else:
        same.append("code")
    if same:
        yield f"Unchanged: {', '.join(same)}."


def _movement(results: Results, previous: Results) -> list[str]:
    if not (results.has("gauntlet") and previous.has("gauntlet")):
        return []
    by = results.settings["reserves"]["by"]
    scales = {side.table("gauntlet")["scale"][0] for side in (results, previous)}
    if len(scales) > 1 or set(by) != set(previous.settings["reserves"]["by"]):
        return ["The reserve hazards cannot be compared, as their groups or scales differ."]
    steps = gauntlet_movement(results.version, previous.version)
    kinds = {
        "moved up from zero": (col("previous_hazard") == 0) & (col("hazard") > 0),
        "had no earlier hazard": col("previous_hazard").is_null(),
    }
    others = [f"{count(n, 'reserve step')} {what}." for what, test in kinds.items() if (n := steps.filter(test).height)]
    if gone := steps["hazard"].null_count():
        others.append(f"{count(gone, 'reserve group')} went.")
    moved = steps.filter(col("hazard_change").abs() >= 0.0005)
    if moved.is_empty():
        return others
    most = moved.sort(col("hazard_change").abs(), descending=True, maintain_order=True).row(0, named=True)
    group = f" for {cell_name({name: most[name] for name in by})}" * bool(by)
    return [
        f"{count(moved.height, 'reserve hazard')} moved, the most by {fixed(1, '+')(100 * most['hazard_change'])}% "
        f"at {most['start']:,.6g}{group}.",
        *others,
    ]
