"""The order of a run's steps, its Prefect flows and the command line.

`annual_study` and `reserve_refresh` are the Prefect flows. Prefect is imported when one is first used.
"""

from typing import Any

__all__ = ["annual_study", "reserve_refresh"]


def __getattr__(name: str) -> Any:
    if name in __all__:
        from flows.prefect import study_flows

        return getattr(study_flows, name)
    raise AttributeError(f"module 'flows' has no attribute '{name}'")
