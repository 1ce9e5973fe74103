"""The command that fits laws to a table of rates."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from flows.commands.formats import Format, FormatOption, print_frame
from flows.commands.options import pairs

commands = typer.Typer()

Column = Annotated[str | None, typer.Option(metavar="COLUMN")]


@commands.command()
def fit_rates(
    file: Annotated[Path, typer.Argument(help="A file with a row per year of age.")],
    age: Annotated[str, typer.Option(metavar="COLUMN")] = "age",
    deaths: Column = None,
    exposure: Annotated[str | None, typer.Option(metavar="COLUMN", help="Central exposure, in years.")] = None,
    q: Column = None,
    amounts: Annotated[str | None, typer.Option(metavar="COLUMN", help="Death amounts, for weights.")] = None,
    law: Annotated[list[str] | None, typer.Option(help="Once for each law; default all.")] = None,
    loss: Annotated[str, typer.Option(help="poisson, weighted_absolute or least_squares.")] = "poisson",
    formula: str = "Age",
    ages: Annotated[tuple[int, int] | None, typer.Option(help="The first and last ages to fit.")] = None,
    where: Annotated[list[str] | None, typer.Option(metavar="COLUMN=VALUE", help="Keep only such rows.")] = None,
    encoding: Annotated[str | None, typer.Option(help="Needed if it is not UTF-8.")] = None,
    decimal: Annotated[str | None, typer.Option(help="The decimal mark, if it is ambiguous.")] = None,
    sheet: Annotated[str | None, typer.Option(help="A workbook's sheet, if several could hold the data.")] = None,
    show: Literal["comparison", "parameters", "rates", "gompertz_forms"] = "comparison",
    form: FormatOption = Format.TABLE,
) -> None:
    """Fit the laws to deaths and exposure by age, or to a table of q."""
    from pipeline.extracts.rates import read_rates
    from pipeline.fitting.grouped import GroupedResults
    from pipeline.settings.loading import make_section
    from pipeline.settings.models import Model
    from pipeline.settings.sources import Source

    named = {"age": age, "deaths": deaths, "exposure": exposure, "q": q, "amounts": amounts}
    columns = {field: column for field, column in named.items() if column}
    source = make_section(Source, path=str(file), columns=columns, encoding=encoding, decimal=decimal, sheet=sheet)
    model = make_section(Model, name=str(file), formula=formula, laws=law or "all")
    rows, labels = read_rates(source, model.variables, pairs(where, "--where"))
    print_frame(getattr(GroupedResults(rows, labels, model, loss, ages), show), form)
