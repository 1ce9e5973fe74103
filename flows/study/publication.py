"""Publishing a version, and telling the user what came of it."""

import shlex
from collections.abc import Callable

from flows.terminal.output import say
from pipeline.core.errors import InputError, PublishError, TransientError, TransientPublishError
from pipeline.core.wording import count
from pipeline.publish.destination import find_destination
from pipeline.publish.ledger import HELD, REPAIRED, ROLLED_BACK
from pipeline.publish.publication import Publication
from pipeline.settings.loading import Configuration

SecretReader = Callable[[str], str]


def publish_stored(configuration: Configuration, number: int, read_secret: SecretReader) -> None:
    """Publish a run's version to the settings' database, and print a line.

    Every fault is a `PublishError`, as the version is stored. One that is worth a retry is a `TransientPublishError`.
    """
    try:
        publish_and_say(Publication(configuration, number, configuration.day), read_secret)
    except (InputError, OSError) as error:
        kind = TransientPublishError if isinstance(error, TransientError) else PublishError
        raise kind(f"Version {number} is stored, but not published. {error}") from None


def publish_and_say(
    publication: Publication,
    read_secret: SecretReader,
    to: str | None = None,
    *,
    is_named: bool = False,
    approval: str | None = None,
) -> None:
    """Publish a version and print what was done. A version that a gate holds is a `PublishError`."""
    configuration = publication.configuration
    destination = find_destination(configuration, to, read_secret)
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
