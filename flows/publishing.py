"""The commands for publishing, and the last task of a run."""

import shlex
from contextlib import nullcontext
from typing import TYPE_CHECKING, Annotated

import typer

from flows.options import Config, VersionOption
from flows.output import Format, FormatOption, print_frame
from pipeline.core.errors import InputError, PublishError, TransientError, TransientPublishError

if TYPE_CHECKING:
    from pipeline.publish.publication import Publication
    from pipeline.settings.loading import Configuration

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
    from pipeline.publish.publication import Publication
    from pipeline.settings.loading import load_configuration

    if approve is not None and (version is None or not approve.strip()):
        raise InputError('An approval names its version and its reason: --version N --approve "why".')
    _publish(Publication(load_configuration(config), version), to, is_named=version is not None, approval=approve)


@commands.command()
def publications(config: Config, to: To = None, form: FormatOption = Format.TABLE) -> None:
    """List who published, approved or rolled back which version, and when."""
    from pipeline.publish.destination import find_destination
    from pipeline.publish.publication import publication_log
    from pipeline.settings.loading import load_configuration

    configuration = load_configuration(config)
    print_frame(publication_log(find_destination(configuration, to, _read_secret), configuration.settings.name), form)


def publish_stored(configuration: "Configuration", number: int) -> None:
    """Publish a run's version to the settings' database, and print a line.

    Every fault is a `PublishError`, as the version is stored. One that is worth a retry is a `TransientPublishError`.
    """
    from pipeline.publish.publication import Publication

    try:
        _publish(Publication(configuration, number, configuration.day))
    except (InputError, OSError) as error:
        kind = TransientPublishError if isinstance(error, TransientError) else PublishError
        raise kind(f"Version {number} is stored, but not published. {error}") from None


def _publish(
    publication: "Publication", to: str | None = None, *, is_named: bool = False, approval: str | None = None
) -> None:
    from flows.terminal import say
    from pipeline.core.wording import count
    from pipeline.publish.destination import find_destination
    from pipeline.publish.ledger import HELD, REPAIRED, ROLLED_BACK

    configuration = publication.configuration
    destination = find_destination(configuration, to, _read_secret)
    outcome = publication.publish(destination, is_named=is_named, approval=approval)
    subject = f"version {publication.number} of {publication.study}"
    if outcome.action == HELD:
        shown = "" if outcome.previous is None else f", which still shows version {outcome.previous}"
        command = f"lifestudy publish {shlex.quote(str(configuration.file))}{' --to URL' if to else ''}"
        lines = [
            f"Version {publication.number} of {publication.study} awaits approval for {destination}{shown}.",
            *(f"  {reason}" for reason in outcome.reasons),
            f'To publish it: {command} --version {publication.number} --approve "your reason"',
        ]
        raise PublishError("\n".join(lines))
    if outcome.action is None:
        say(f"{destination} already shows {subject}. Nothing changed.")
    elif outcome.action == REPAIRED:
        say(f"Restored what was missing of {subject} in {destination}: {count(outcome.rows, 'row')} loaded.")
    elif outcome.action == ROLLED_BACK:
        say(f"Rolled {destination} back from version {outcome.previous} to {subject}.")
    else:
        verb = "Approved and published" if outcome.reasons else "Published"
        say(f"{verb} {subject} to {destination}: {count(outcome.rows, 'row')} loaded.")


def _read_secret(name: str) -> str:
    """The value of a Prefect Secret block, from the running flow's server or else the usual one."""
    from flows.server import prefect_server

    # isort: split
    from prefect.blocks.system import Secret
    from prefect.context import FlowRunContext, TaskRunContext

    with nullcontext() if FlowRunContext.get() or TaskRunContext.get() else prefect_server():
        try:
            return str(Secret.load(name, _sync=True).get())  # type: ignore[call-arg, union-attr]
        except ValueError:
            fault = InputError(f"Prefect has no Secret block named {name}. Make it, or correct password_secret.")
        except Exception as error:
            fault = TransientError(f"Prefect did not give the secret {name} ({type(error).__name__}). Try again later.")
    raise fault
