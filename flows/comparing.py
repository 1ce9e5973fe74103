"""The commands for comparing versions."""

import typer

commands = typer.Typer()
