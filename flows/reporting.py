"""The commands for the report."""

import typer

commands = typer.Typer()
