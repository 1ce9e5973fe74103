"""The `link` flow, which only merges records into lives."""

from contextlib import nullcontext

from flows.runner import Cluster, Step, run_flow
from pipeline.lives.link import link_records, read_records
from pipeline.run.write_version import write_version
from pipeline.settings.loading import Configuration

_STEPS = (
    Step(read_records, "Reading records"),
    Step(link_records, "Merging records into lives", ends_identities=True),
    Step(write_version, "Writing the version"),
)


def run_link(configuration: Configuration, cluster: Cluster = nullcontext) -> int:
    """Run the steps in this process, and return the number of the version that holds their results."""
    return run_flow("link", _STEPS, configuration, cluster=cluster).version
