"""The `link` flow, which only merges records into lives."""

from flows.stepping import Step, run_flow
from pipeline.lives.record_stage import link_records
from pipeline.lives.records import read_records
from pipeline.settings.loading import Configuration
from pipeline.store.stage import write_version

_STEPS = (
    Step(read_records, "Reading records"),
    Step(link_records, "Merging records into lives", ends_identities=True),
    Step(write_version, "Writing the version"),
)


def run_link(configuration: Configuration) -> int:
    """Run the steps in this process, and return the number of the version that holds their results."""
    return run_flow("link", _STEPS, configuration).version
