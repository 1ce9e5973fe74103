"""The commands that simulate."""

import shlex
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from flows.commands.formats import Format, FormatOption, print_frame
from flows.commands.options import Config, VersionOption, pairs
from flows.terminal.output import note, progress, say, warn

if TYPE_CHECKING:
    from pipeline.fitting.outputs.tables import ModelResults

commands = typer.Typer(help="Write synthetic data, or simulate from a fitted model.", no_args_is_help=True)

Seed = Annotated[int, typer.Option(min=0, help="The same seed gives the same result.")]
Simulations = Annotated[int, typer.Option(min=2, help="How many to draw.")]
Interest = Annotated[float, typer.Option(help="The yearly rate of interest, such as 0.04.")]
LastAge = Annotated[float, typer.Option(min=1, max=200, help="The age that nobody outlives.")]
ModelName = Annotated[str | None, typer.Option("--model", help="Needed if the study has several.")]
LawName = Annotated[str | None, typer.Option("--law", help="The default is the selected law.")]
Law = Annotated[str | None, typer.Option(help="The default is a Perks law for annuitants.")]
Parameters = Annotated[
    list[str] | None, typer.Option(metavar="TERM=VALUE", help="Once for each term: Intercept=-13, sex.M=0.4, ...")
]
Layout = Literal["lists", "period", "stretches"]
Folder = Annotated[Path, typer.Argument(metavar="DIR", help="A new or empty folder.")]
Years = Annotated[tuple[int, int], typer.Option(help="The first and last calendar years to study.")]


@commands.command()
def extract(
    out: Annotated[Path, typer.Argument(help="A new .csv, .csv.gz or .parquet file.")],
    lives: Annotated[int, typer.Option(min=1)] = 20_000,
    start: Annotated[datetime, typer.Option(formats=["%Y-%m-%d"])] = datetime(2015, 1, 1),
    end: Annotated[datetime, typer.Option(formats=["%Y-%m-%d"])] = datetime(2019, 12, 31),
    law: Law = None,
    parameter: Parameters = None,
    ages: Annotated[tuple[float, float], typer.Option(help="The youngest and oldest ages at entry.")] = (55, 95),
    duplicates: Annotated[float, typer.Option(min=0, max=1, help="The share of lives with two policies.")] = 0.2,
    bad_rows: Annotated[int, typer.Option(min=0, help="How many rows to spoil.")] = 0,
    seed: Seed = 1,
) -> None:
    """Write a synthetic policy extract with known mortality."""
    from pipeline.simulation.book import Book, lifetimes_by_sex, simulate_book, write_extract

    lifetimes = lifetimes_by_sex(law, pairs(parameter, "--parameter"))
    rows = simulate_book(Book(lives, seed, start.date(), end.date(), lifetimes, duplicates, bad_rows, ages))
    write_extract(rows, out)
    say(f"Wrote {rows.height:,} policies of {lives:,} lives to {out}. The column true_life says whose each is.")


@commands.command()
def scheme(
    folder: Folder,
    layout: Annotated[
        Layout, typer.Option(help="Lists with an exits file, yearly files with their exits, or dated stretches.")
    ] = "lists",
    lives: Annotated[int, typer.Option(min=1, help="Members at the start.")] = 20_000,
    years: Years = (2015, 2019),
    law: Law = None,
    parameter: Parameters = None,
    entrants: Annotated[float, typer.Option(min=0, max=10, help="New members a year, as a share of --lives.")] = 0.05,
    lapses: Annotated[float, typer.Option(min=0, max=10, help="The force of leaving alive.")] = 0.01,
    increase: Annotated[float, typer.Option(min=0, max=1, help="The rise in pensions each 1 January.")] = 0.03,
    acquired: Annotated[
        float, typer.Option(min=0, max=10, help="A block taken over in the middle year, as a share of --lives.")
    ] = 0,
    every: Annotated[int, typer.Option(min=1, help="The years from one file to the next.")] = 1,
    seed: Seed = 1,
) -> None:
    """Write a pension scheme's history as an office would keep it, with its settings."""
    from pipeline.simulation.book import lifetimes_by_sex
    from pipeline.simulation.layouts import write_scheme
    from pipeline.simulation.scheme import Scheme

    lifetimes = lifetimes_by_sex(law, pairs(parameter, "--parameter"))
    plan = Scheme(lives, seed, *years, lifetimes, entrants, lapses, increase, acquired)
    _say_written(write_scheme(plan, layout, folder, every=every))


@commands.command()
def insurer(
    folder: Folder,
    lives: Annotated[int, typer.Option(min=1, help="Lives insured at the start.")] = 20_000,
    years: Years = (2015, 2019),
    seed: Seed = 1,
) -> None:
    """Write a US insurer's yearly files, modelled on VM-51, with their true select table and settings."""
    from pipeline.simulation.insurer import Insurer
    from pipeline.simulation.vm51 import write_insurer

    _say_written(write_insurer(Insurer(lives, seed, *years), folder))


def _say_written(settings: Path) -> None:

    say(f"Wrote the files and their settings to {settings.parent}.")
    say(f"To study them, run: lifestudy run {shlex.quote(str(settings))}")


@commands.command()
def loss_run(
    out: Annotated[Path, typer.Argument(help="A new .csv, .csv.gz or .parquet file.")],
    claims: Annotated[int, typer.Option(min=1, help="Claims in each of two lines.")] = 20_000,
    seed: Seed = 1,
) -> None:
    """Write a synthetic loss run of disability claims."""
    from pipeline.simulation.book import write_extract
    from pipeline.simulation.claims import simulate_loss_run

    write_extract(simulate_loss_run(claims, seed), out)
    say(f"Wrote {2 * claims:,} claims to {out}.")


def _add_valuation(name: str, description: str, caution: str = "") -> None:
    """Add the command for a function of `risk` that values the lives in force. They all take the same options."""

    @commands.command(name.replace("_", "-"), help=description)
    def valuation(
        config: Config,
        interest: Interest,
        model: ModelName = None,
        law: LawName = None,
        simulations: Simulations = 1000,
        seed: Seed = 1,
        last_age: LastAge = 120,
        version: VersionOption = None,
        form: FormatOption = Format.TABLE,
    ) -> None:
        from flows.study.stored_model import restore_model
        from pipeline.simulation.valuation import describe_valuation

        results, basis = restore_model(config, version, model), {"interest": interest, "last_age": last_age}
        table = _simulate(name, results, law=law, simulations=simulations, seed=seed, **basis)
        coverage = describe_valuation(results, law, **basis)
        # CSV stays alone on the standard output.
        (say if form == Format.TABLE else note)(" ".join([coverage.statement, caution]).strip())
        print_frame(table, form)
        warn(coverage.warnings)


_add_valuation(
    "run_off",
    "Run off the lives in force, with random lifetimes.",
    "The spread is that of lifetimes alone; `misestimation` gives that of the fit.",
)
_add_valuation("misestimation", "Value the annuities in force under the parameters and laws that the data allow.")


@commands.command()
def bootstrap(
    config: Config,
    model: ModelName = None,
    law: LawName = None,
    simulations: Simulations = 1000,
    seed: Seed = 1,
    sample: Annotated[int | None, typer.Option(min=1, help="Lives in each sample; default all.")] = None,
    version: VersionOption = None,
    form: FormatOption = Format.TABLE,
) -> None:
    """Resample lives, for actual over fitted deaths by lives and amounts."""
    from flows.study.stored_model import restore_model

    options = {"simulations": simulations, "seed": seed, "sample": sample}
    print_frame(_simulate("bootstrap", restore_model(config, version, model), law=law, **options), form)


def _simulate(name: str, results: "ModelResults", **options: object) -> Any:
    """The table that a function of `risk` gives for a stored model."""
    from pipeline.simulation import risk

    with progress("Simulating"):
        return getattr(risk, name)(results, **options)
