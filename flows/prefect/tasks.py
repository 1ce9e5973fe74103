"""Work as a Prefect task, of which Prefect records nothing but its name and how it ended."""

import traceback
from collections.abc import Callable
from typing import TypeVar

from prefect import Task, task
from prefect.cache_policies import NO_CACHE

from pipeline.core.errors import LifestudyError

Result = TypeVar("Result")


def discreetly(work: Callable[[], Result]) -> Result:
    """Prefect stores what is raised. A library's own message may quote a row, so only its kind and place go on."""
    try:
        return work()
    except (LifestudyError, OSError) as error:
        fault = error
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        fault = LifestudyError(
            f"Unexpected {type(error).__name__} at {place.filename}:{place.lineno}. Its message may hold personal "
            "data, and is kept from Prefect. Run with --direct to see it."
        )
    fault.__cause__ = fault.__context__ = None
    raise fault


def as_task(name: str, label: str, work: Callable[[], Result]) -> Task[[], Result]:
    """A task that takes no arguments, so that none is recorded."""

    @task(name=name, description=label, cache_policy=NO_CACHE, persist_result=False, retries=0)
    def run() -> Result:
        return discreetly(work)

    return run
