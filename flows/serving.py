"""The commands that run studies, now or on a schedule."""

import typer

from flows.options import Config, Direct

commands = typer.Typer()


@commands.command()
def run(config: Config, direct: Direct = False) -> None:
    """Run the annual study, or the reserve refresh if there are no extracts."""
    from flows.running import run_and_summarise

    run_and_summarise([config], direct=direct)
