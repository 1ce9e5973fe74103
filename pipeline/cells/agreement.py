"""What several files of cells must agree on, if they are to be added up."""

from collections.abc import Sequence
from dataclasses import dataclass

from pipeline.cells.layout import EXPOSURES, Layout, expected_figure
from pipeline.cells.reading import FileCells
from pipeline.core.errors import InputError
from pipeline.core.wording import listing
from pipeline.settings.experience import BY_BIRTH_YEAR, WEIGHTS


@dataclass(frozen=True)
class CheckedFile:
    """A file that has been read."""

    name: str
    layout: Layout
    content: FileCells


def agreed_keys(files: Sequence[CheckedFile], warnings: list[str]) -> list[str]:
    """Those of sex, year, duration and issue age that every file gives."""
    keys = []
    for key, example in (("sex", '"M"'), ("year", "2019"), ("duration", None), ("issue_age", None)):
        has_it = [f.layout.has(key) and (f.content.cells.is_empty() or f.content.cells[key].count() > 0) for f in files]
        lacking = listing(file.name for file, has in zip(files, has_it, strict=True) if not has)
        if all(has_it):
            keys.append(key)
        elif any(has_it) and example:
            raise InputError(
                f"{lacking}: no column gives {key}, though other files have it. Name it under `columns`, or set a "
                f"constant: {key} = {example}."
            )
        elif any(has_it):
            warnings.append(f"{lacking}: no column gives {key}, so no file's cells are split by it.")
    for file in files:
        if "sex" in keys and file.content.cells["sex"].has_nulls():
            raise InputError(f"{file.name}: the sex is blank on some rows and given on others. Fill it in.")
    return keys


def agreed_figures(files: Sequence[CheckedFile], bases: Sequence[str], warnings: list[str]) -> list[str]:
    """The figures that can be added up over all the files. Each that only some give gets a warning."""
    with_deaths = [file for file in files if "deaths" in file.layout.figures]
    with_exposure = [file for file in files if file.layout.exposures]
    _refuse_lone_halves(files)

    def lacking(weight: str) -> list[str]:
        needs = [(file, f"deaths{weight}") for file in with_deaths]
        needs += [(file, f"{kind}_exposure{weight}") for file in with_exposure for kind in file.layout.exposures]
        return [f"{figure} in {file.name}" for file, figure in needs if figure not in file.layout.figures]

    def is_in_any(weight: str) -> bool:
        names = [f"deaths{weight}", *(f"{kind}_exposure{weight}" for kind in EXPOSURES)]
        return any(name in file.layout.figures for file in files for name in names)

    weights = [""]
    for weight, loss in (("_amount", "results by amounts"), ("_amount_squared", "confidence intervals by amounts")):
        if lacking(weight):
            if is_in_any(weight):
                warnings.append(f"There are no {loss}, as no column gives {listing(lacking(weight))}.")
            break
        weights.append(weight)
    weights += ["_life_policies"] * is_in_any("_life_policies")
    figures = [f"{figure}{w}" for w in weights for figure in ("deaths", "central_exposure", "initial_exposure")]
    figures += [BY_BIRTH_YEAR] * all(BY_BIRTH_YEAR in file.layout.figures for file in with_exposure)
    for number, basis in enumerate(bases):
        for weight in WEIGHTS[: 3 if "_amount" in weights else 1]:
            giving = [file.name for file in files if expected_figure(number, weight) in file.layout.figures]
            if giving in ([file.name for file in with_exposure], [file.name for file in with_deaths]):
                figures.append(expected_figure(number, weight))
            elif giving or not weight:
                raise InputError(
                    f"The basis {basis} has deaths{weight} in {listing(giving)}, so it would not cover each cell once. "
                    f"Give it under `expected` in exactly these: {listing(file.name for file in with_exposure)}."
                )
    return figures


def _refuse_lone_halves(files: Sequence[CheckedFile]) -> None:
    """A file whose deaths were not found must not pass for one of exposure alone."""
    exposed = [file for file in files if file.layout.is_half and file.layout.exposures]
    dead = [file for file in files if file.layout.is_half and not file.layout.exposures]
    for some, others, field in ((exposed, dead, "deaths"), (dead, exposed, "exposure")):
        if some and not others:
            table = some[0].layout.fields.table
            raise InputError(
                f'{some[0].name}: no column gives {field}. Name it under `columns`, as in {field} = "My Column", or '
                f"add the file that has them as another [[experience]]. {table.hint(field)}"
            )
    if len({file.layout.exposures for file in exposed}) > 1:
        raise InputError(
            f"{listing(file.name for file in exposed)} hold different kinds of exposure, and their deaths are in other "
            "files, so neither kind can be worked out. Give them all central exposure, or all initial."
        )
