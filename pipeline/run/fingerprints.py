"""When two runs, or two runs of one step, are the same.

Every setting counts unless it is named as one that does not, so a new setting can never be overlooked.
"""

import hashlib
import json
from collections.abc import Set
from dataclasses import replace

from pipeline.run.input_hashes import InputHashes
from pipeline.store.manifest import describe_code
from pipeline.store.records import RunRecord
from pipeline.store.work import Work

_NO_BEARING = frozenset({"store", "keep_steps", "schedule", "retries", "publish"})
_LAYOUT = frozenset({"memory_limit", "dask_scheduler", "partitions"})
"""These shape the files that steps hand on, but not the results."""


def version_fingerprint(work: Work) -> str:
    """The same for two runs that give the same results."""
    return step_key(work, _LAYOUT)


def step_key(work: Work, ignored: Set[str], further: object = None) -> str:
    """A hash of the code, and of the settings and inputs outside the `ignored` sections."""
    run, hashes = work.get(RunRecord), work.get(InputHashes).by_section
    settings = work.settings.model_dump(mode="json", exclude={*_NO_BEARING, *ignored})
    inputs = [
        [entry.path, entry.files or work.folder.name] for section in settings for entry in hashes.get(section, [])
    ]
    # Keys stay in the order written, which can matter: the first added rule to match is the one credited.
    content = [describe_code().model_dump(), run.flow_code, run.flow, settings, inputs, further]
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()


def without_sections(work: Work, sections: Set[str]) -> Work:
    """The same work, in whose settings these sections raise AttributeError, so that none is used unawares."""
    settings = work.settings.model_copy()
    for section in sections:
        del settings.__dict__[section]
    return replace(work, configuration=replace(work.configuration, settings=settings))
