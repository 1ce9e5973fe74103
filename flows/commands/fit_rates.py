"""The command that fits laws to a table of rates."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from flows.commands.formats import Format, FormatOption, print_frame
from flows.commands.options import (
    CellRange,
    Delimiter,
    Encoding,
    Member,
    Sheet,
    SkipLines,
    advice_as_flags,
    as_flags,
    pairs,
)
from flows.terminal.output import warn

commands = typer.Typer()

Column = Annotated[str | None, typer.Option(metavar="COLUMN")]


@commands.command()
def fit_rates(
    file: Annotated[Path, typer.Argument(help="A file with a row per year of age, or per band of ages.")],
    age: Annotated[str, typer.Option(metavar="COLUMN")] = "age",
    deaths: Annotated[
        str | None, typer.Option(metavar="COLUMN", help='Or, for several side by side, like "Deaths {sex}".')
    ] = None,
    exposure: Annotated[str | None, typer.Option(metavar="COLUMN", help="Exposure, in years.")] = None,
    q: Column = None,
    amounts: Annotated[str | None, typer.Option(metavar="COLUMN", help="Death amounts, for weights.")] = None,
    law: Annotated[list[str] | None, typer.Option(help="Once for each law; default all.")] = None,
    loss: Annotated[str, typer.Option(help="poisson, weighted_absolute or least_squares.")] = "poisson",
    formula: str = "Age",
    ages: Annotated[tuple[int, int] | None, typer.Option(help="The first and last ages to fit.")] = None,
    where: Annotated[list[str] | None, typer.Option(metavar="COLUMN=VALUE", help="Keep only such rows.")] = None,
    exposure_file: Annotated[Path | None, typer.Option(help="The file with the exposure, if another.")] = None,
    exposure_kind: Literal["central", "initial"] = "central",
    age_width: Annotated[
        str | None, typer.Option(metavar="YEARS", help="The years that a bare age stands for, or to_next.")
    ] = None,
    open_age: Annotated[int | None, typer.Option(help="The bare age that stands for all older ones too.")] = None,
    blanks_are_zero: Annotated[bool, typer.Option("--blanks-are-zero", help="In deaths and exposure.")] = False,
    encoding: Encoding = None,
    decimal: Annotated[str | None, typer.Option(help="The decimal mark, if it is ambiguous.")] = None,
    sheet: Sheet = None,
    cells: CellRange = None,
    member: Member = None,
    delimiter: Delimiter = None,
    skip_lines: SkipLines = None,
    show: Literal["comparison", "parameters", "rates", "gompertz_forms"] = "comparison",
    form: FormatOption = Format.TABLE,
) -> None:
    """Fit the laws to deaths and exposure by age, or to a table of q."""
    from pipeline.cells.rates import read_rates
    from pipeline.fitting.grouped import GroupedResults
    from pipeline.settings.experience import CellFile
    from pipeline.settings.loading import make_section
    from pipeline.settings.models import Model

    named = {"age": age, "deaths": deaths, "exposure": exposure, "q": q, "amounts": amounts}
    settings = {
        "age_width": int(age_width) if age_width and age_width.isdecimal() else age_width,
        "open_age": open_age,
        "blanks_are_zero": blanks_are_zero,
        **{"encoding": encoding, "decimal": decimal, "sheet": sheet, "range": cells, "member": member},
        **{"delimiter": delimiter, "skip_lines": skip_lines or 0},
    }
    with advice_as_flags(*settings):
        source = make_section(CellFile, path=str(file), exposure=exposure_kind, **settings)
        columns = {field: column for field, column in named.items() if column}
        chosen = {name: [value] for name, value in pairs(where, "--where").items()}
        source = source.model_copy(update={"columns": columns, "where": chosen})
        model = make_section(Model, name=str(file), formula=formula, laws=law or "all")
        exposures = source.model_copy(update={"path": str(exposure_file)}) if exposure_file else None
        rates = read_rates(source, model.variables, ages, exposures)
    warn(as_flags(warning, list(settings)) for warning in rates.warnings)
    results = GroupedResults(rates.rows, rates.labels, model, loss, ages)
    warn(results.warnings)
    print_frame(getattr(results, show), form)
