"""The commands for publishing."""

from typing import Annotated

import typer

from flows.commands.formats import Format, FormatOption, print_frame
from flows.commands.options import Config, VersionOption
from flows.prefect.secret_blocks import read_secret
from pipeline.core.errors import InputError

commands = typer.Typer()

To = Annotated[str | None, typer.Option(metavar="URL", help="The database; default `to` under [publish].")]


@commands.command()
def publish(
    config: Config,
    to: To = None,
    version: VersionOption = None,
    approve: Annotated[
        str | None, typer.Option(metavar="REASON", help="Publish that --version though a gate holds it, and log why.")
    ] = None,
) -> None:
    """Load a version into a database and make it current. An earlier --version rolls back."""
    from flows.study.publication import publish_and_say
    from pipeline.publish.publication import Publication
    from pipeline.settings.loading import load_configuration

    if approve is not None and (version is None or not approve.strip()):
        raise InputError('An approval names its version and its reason: --version N --approve "why".')
    publication = Publication(load_configuration(config), version)
    publish_and_say(publication, read_secret, to, is_named=version is not None, approval=approve)


@commands.command()
def publications(config: Config, to: To = None, form: FormatOption = Format.TABLE) -> None:
    """List who published, approved or rolled back which version, and when."""
    from pipeline.publish.destination import find_destination
    from pipeline.publish.publication import publication_log
    from pipeline.settings.loading import load_configuration

    configuration = load_configuration(config)
    print_frame(publication_log(find_destination(configuration, to, read_secret), configuration.settings.name), form)
