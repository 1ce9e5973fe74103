"""The exit status of a command that stores a version and then fails."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from pipeline.core.errors import LifestudyError, PublishError
from pipeline.core.wording import listing

new_versions: list[int] = []
"""Those that this process has stored. The store cannot say, since another run may add one meanwhile."""


@contextmanager
def status_4_once_stored() -> Iterator[None]:
    """Statuses 1, 2 and 3 promise that there is no new version, so any fault after one is stored has status 4."""
    known = len(new_versions)
    try:
        yield
    except PublishError:
        raise
    except (Exception, KeyboardInterrupt) as error:
        if not (numbers := new_versions[known:]):
            raise
        if not isinstance(error, LifestudyError | OSError | KeyboardInterrupt):
            traceback.print_exc()
        cause = "Interrupted." if isinstance(error, KeyboardInterrupt) else str(error)
        stored = f"Version {numbers[0]} was" if len(numbers) == 1 else f"Versions {listing(numbers)} were"
        raise PublishError(f"{cause}\n{stored} stored before that, but may not be published.") from None
