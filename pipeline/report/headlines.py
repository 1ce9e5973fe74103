"""The headline figures of a version, and how they and their causes differ from the version before."""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

from polars import col

from pipeline.errors import InputError
from pipeline.report.basis import flat_settings
from pipeline.report.figures import between, cell_name, fixed, law_name, percent, text, whole, words
from pipeline.report.ratios import confidence
from pipeline.report.reserves import IS_REPAIRED
from pipeline.report.results import Results
from pipeline.reserves.movement import gauntlet_movement
from pipeline.wording import count, listing

_FORMS = {"count": whole, "rate": fixed(2), "ratio": percent, "name": text}


class Headline(NamedTuple):
    """A figure for the first screen."""

    label: str
    value: Any
    kind: Literal["count", "rate", "ratio", "name"] = "count"
    detail: str = ""
    subject: str = ""
    """The basis or model, where there could be several."""

    @property
    def name(self) -> str:
        return f"{self.label} {self.subject}".rstrip()

    @property
    def written(self) -> str:
        return _FORMS[self.kind](self.value)

    def change_from(self, earlier: "Headline") -> str:
        if self.kind == "name" or None in (self.value, earlier.value):
            return "changed"
        if self.kind == "ratio":
            return f"{fixed(1, '+')(100 * (self.value - earlier.value))} points"
        return fixed(2 if self.kind == "rate" else 0, "+")(self.value - earlier.value)


def headlines(results: Results) -> list[Headline]:
    """Those of the study, or else of the linking or the reserves."""
    if results.has("exposure"):
        return [*_study(results), *_ratios(results), *_laws(results)]
    return list(_reserves(results) if results.has("gauntlet") else _links(results))


def _study(results: Results) -> Iterator[Headline]:
    steps, exposure = results.rows("reconciliation"), results.table("exposure")
    deaths, years = int(exposure["deaths"].sum()), float(exposure["central_exposure"].sum())
    yield Headline(words(results.lives), steps[-1]["records"], detail=f"from {count(steps[0]['records'], 'row')}")
    yield Headline(results.deaths, deaths, detail=f"of {whole(steps[0]['deaths'])} in those rows")
    yield Headline("Exposure", years, "count" if years >= 100 else "rate", "years, central")
    yield Headline("Crude rate", 1000 * deaths / years, "rate", "per 1,000 years")


def _ratios(results: Results) -> Iterator[Headline]:
    for row in results.rows("actual_expected_summary", grouping="all"):
        for suffix, weight in (("", results.lives), ("_amount", "amounts")):
            if row.get(f"ratio{suffix}") is not None:
                limits = f"{between(percent)((row[f'lower{suffix}'], row[f'upper{suffix}']))} ({confidence(results)})"
                yield Headline(f"A/E by {weight}", row[f"ratio{suffix}"], "ratio", limits, f"on {row['basis']}")


def _laws(results: Results) -> Iterator[Headline]:
    fits = results.rows("model_fits")
    for model in dict.fromkeys(fit["model"] for fit in fits):
        own = [fit for fit in fits if fit["model"] == model]
        chosen, detail = next((fit for fit in own if fit["selected"]), None), "see the warnings"
        if chosen:
            rank = 1 + sum(fit["aic"] is not None and fit["aic"] < chosen["aic"] for fit in own)
            detail = f"lowest AIC of {len(own)}" if rank == 1 else f"ranks {rank} of {len(own)} by AIC"
            detail = detail if len(own) > 1 else "the only law fitted"
        yield Headline(
            "Selected law", law_name(chosen["law"]) if chosen else "None", "name", detail, f"in model {model}"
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
    pairs = [(earlier[now.name], now) for now in headlines(results) if now.name in earlier]
    moved = [(then, now) for then, now in pairs if then.written != now.written]
    return moved, ["No headline figure moved."] * bool(pairs and not moved) + causes


def _causes(results: Results, previous: Results) -> Iterator[str]:
    now, then = results.manifest, previous.manifest
    files = [{file.source: file.sha256 for file in own.files} for own in (results, previous)]
    settings = [dict(flat_settings(own.settings)) for own in (now, then)]
    same = []
    for what, (ours, theirs) in (("input files", files), ("settings", settings)):
        if differing := [name for name in ours | theirs if ours.get(name) != theirs.get(name)]:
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
    scales = {own.table("gauntlet")["scale"][0] for own in (results, previous)}
    if len(scales) > 1 or set(by) != set(previous.settings["reserves"]["by"]):
        return ["The reserve hazards cannot be compared, as their groups or scales differ."]
    moved = gauntlet_movement(results.version, previous.version).filter(col("hazard_change").abs() >= 0.0005)
    if moved.is_empty():
        return []
    most = moved.sort(col("hazard_change").abs(), descending=True, maintain_order=True).row(0, named=True)
    group = f" for {cell_name({name: most[name] for name in by})}" * bool(by)
    return [
        f"{count(moved.height, 'reserve hazard')} moved, the most by {fixed(1, '+')(100 * most['hazard_change'])}% "
        f"at {most['start']:,.6g}{group}."
    ]
