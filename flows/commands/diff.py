"""The commands for comparing versions."""

from typing import Annotated, Literal, get_args

import typer

from flows.commands.formats import Format, FormatOption, print_frame
from flows.commands.options import Config
from flows.terminal.output import warn
from pipeline.core.errors import InputError

commands = typer.Typer()

Part = Literal[
    "settings", "inputs", "code", "tables", "reconciliation", "rejects", "lives", "bridge", "experience",
    "actual_expected", "fits", "parameters", "fitted_rates", "graduated_rates", "life_tables", "life_values",
    "glm_fits", "glm_parameters", "glm_relativities", "glm_deviance", "glm_seasons", "glm_actual_expected",
    "graduated_surfaces", "select_rates",
    "age_ratings", "benefit_values", "liabilities", "gauntlet", "reserve_verdicts",
    "unreported_deaths", "reporting_delays", "vm20_credibility", "policy_month_rates",
]  # fmt: skip
PARTS: tuple[str, ...] = get_args(Part)
"""The parts of a comparison, in the order shown."""


@commands.command()
def diff(
    config: Config,
    a: Annotated[int, typer.Argument(metavar="A", help="The version to start from.")],
    b: Annotated[int, typer.Argument(metavar="B", help="The version to reach; it may be the earlier.")],
    part: Annotated[
        Part | None, typer.Option(metavar="NAME", help=f"Print one part in full: {', '.join(PARTS)}.")
    ] = None,
    form: FormatOption = Format.TABLE,
) -> None:
    """Explain the change from one version to another. As CSV, the part is the bridge unless you name another."""
    from flows.commands.diff_summary import say_comparison
    from pipeline.changes.comparison import compare_versions
    from pipeline.settings.loading import find_study_folder
    from pipeline.store.versions import open_version

    folder = find_study_folder(config)
    first, second = open_version(folder, a), open_version(folder, b)
    if part is None and form == Format.TABLE:
        comparison = compare_versions(first, second)
        say_comparison(first, second, {name: comparison.parts[name] for name in PARTS if name in comparison.parts})
    else:
        part = part or "bridge"
        comparison = compare_versions(first, second, [part])
        if part not in comparison.parts:
            reason = " ".join(comparison.notes) or f"Neither version has the tables for the part '{part}'."
            raise InputError(f"{reason} Choose another --part; without --part and --format, all are shown.")
        print_frame(comparison.parts[part], form)
    warn(comparison.notes)
