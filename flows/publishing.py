"""The commands for publishing."""

import typer

commands = typer.Typer()
