"""The commands for looking after the store."""

import typer

commands = typer.Typer()
