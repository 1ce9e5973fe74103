"""When two runs, or two runs of one step, are the same.

Every setting counts unless it is named as one that does not, so a new setting can never be overlooked.
"""

import hashlib
import json
from collections.abc import Set
from dataclasses import replace

from pipeline.store.inputs import INPUT_HASHES
from pipeline.store.manifest import describe_code
from pipeline.store.work import Work

FLOW_CODE = "flow_code"
"""A note of the hash of the code that orders the steps."""
_NO_BEARING = frozenset({"store", "keep_steps", "schedule", "retries", "publish"})
_LAYOUT = frozenset({"memory_limit", "dask_scheduler", "partitions"})
"""These shape the files that steps hand on, but not the results."""


def version_fingerprint(work: Work) -> str:
    """The same for two runs that give the same results."""
    return step_key(work, _LAYOUT)


def step_key(work: Work, ignored: Set[str], further: object = None) -> str:
    """A hash of the code, and of the settings and inputs outside the `ignored` sections."""
    notes = work.notes()
    settings = work.settings.model_dump(mode="json", exclude={*_NO_BEARING, *ignored})
    inputs = [
        [path, files or work.folder.name]
        for section in settings
        for path, files in notes[INPUT_HASHES].get(section, [])
    ]
    # Keys stay in the order written, which can matter: the first added rule to match is the one credited.
    content = [describe_code().model_dump(), notes[FLOW_CODE], notes["flow"], settings, inputs, further]
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()


def without_sections(work: Work, sections: Set[str]) -> Work:
    """The same work, in whose settings these sections raise AttributeError, so that none is used unawares."""
    settings = work.settings.model_copy()
    for section in sections:
        del settings.__dict__[section]
    return replace(work, configuration=replace(work.configuration, settings=settings))
