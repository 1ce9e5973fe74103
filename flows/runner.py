"""Running steps: each in turn, unless its results, or the whole version, are already there."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import wraps
from pathlib import Path

from flows.lazy_imports import importing_meanwhile
from flows.terminal.exit_status import new_versions
from flows.terminal.output import complain, progress, warn
from pipeline.core.errors import DataCheckError
from pipeline.core.wording import listing
from pipeline.run.fingerprints import step_key, version_fingerprint, without_sections
from pipeline.run.input_hashes import hash_inputs, refuse_changed_inputs, sources_in
from pipeline.run.step_cache import StepCache
from pipeline.settings.loading import Configuration
from pipeline.settings.study import Settings
from pipeline.store.disk import full_disk_reported
from pipeline.store.manifest import source_hash
from pipeline.store.records import NewVersion, RunRecord
from pipeline.store.verification import find_faults
from pipeline.store.versions import Version, readable_versions, version_numbers
from pipeline.store.work import Work, sole_writer, work_folder


@dataclass(frozen=True)
class Step:
    """A piece of work that takes files from the work folder and leaves files there."""

    run: Callable[[Work], None]
    label: str
    ignores: frozenset[str] = frozenset()
    """Sections of the settings that affect neither it nor the steps it builds on. Any other change makes it run."""
    consults: frozenset[str] = frozenset()
    """Those of them that it does look at, but only to answer `question`."""
    question: Callable[[Work], object] | None = None
    ends_identities: bool = False
    """Whether it is the last step to need names, postcodes and ids."""
    reads_extracts: bool = False

    @property
    def name(self) -> str:
        return self.run.__name__

    def key(self, work: Work) -> str:
        """The same for two runs in which the step gives the same results."""
        return step_key(work, self.ignores, self.question(work) if self.question else None)

    def follows(self, earlier: "Step") -> bool:
        """Whether it may build on the earlier step's files."""
        return self.ignores <= earlier.ignores


@dataclass(frozen=True)
class Outcome:
    """The version that holds a run's results, and whether this run wrote it."""

    version: int
    is_new: bool


Runner = Callable[[Step, Work], None]
Cluster = Callable[[Work], AbstractContextManager[object]]
"""A context in which the steps' partitions are sent to other machines."""


def run_here(step: Step, work: Work) -> None:
    """Run a step in this process, without Prefect."""
    step.run(work)


def run_steps(steps: Sequence[Step], work: Work, runner: Runner = run_here) -> None:
    """Run the steps in order, showing progress."""
    for step in steps:
        with progress(step.label):
            runner(step, work)


def run_flow(
    flow: str,
    steps: Sequence[Step],
    configuration: Configuration,
    runner: Runner = run_here,
    cluster: Cluster = nullcontext,
    *,
    force: bool = False,
) -> Outcome:
    """Do whatever of these steps is needed. The last of them writes the version."""
    folder = configuration.study_folder
    with sole_writer(folder, say_waiting), work_folder(configuration) as work:
        latest = next(readable_versions(folder), None)
        cache = StepCache(work)
        work.put(RunRecord(flow=flow, flow_code=source_hash(Path(__file__).parent)))
        run_steps([Step(hash_inputs, "Hashing inputs")], work, runner)
        if not force and latest and _holds_results(latest, work):
            cache.forget_identities()
            work.rejects_file.unlink(missing_ok=True)
            return Outcome(latest.manifest.version, is_new=False)
        *working, writing = steps
        cache.retain(() if force else [step.name for step in working])
        try:
            with cluster(work):
                _reuse_or_run(working, work, cache, runner)
        except DataCheckError:
            # Mending the data means reading them again, so there is no cause to hold on to names.
            cache.forget_identities()
            raise
        try:
            run_steps([_guarded(writing)], work, runner)
        finally:
            if not work.results.exists():
                new_versions.append(work.get(NewVersion).number)
        return Outcome(work.get(NewVersion).number, is_new=True)


def say_waiting() -> None:
    """Explain why nothing seems to be happening."""
    complain("Waiting", "another run of this study is under way.", "dim")


def _holds_results(version: Version, work: Work) -> bool:
    is_latest = version.manifest.version == version_numbers(work.configuration.study_folder)[-1]
    if not is_latest or version.manifest.fingerprint != version_fingerprint(work):
        return False
    if faults := find_faults(version):
        warn([f"{version.folder} is not as it was written ({listing(faults)}), so a new version is made."])
    return not faults


def _reuse_or_run(steps: Sequence[Step], work: Work, cache: StepCache, runner: Runner) -> None:
    # Names are forgotten once lives are built. To build them again, the steps that gave the names must run again too.
    for last, merging in ((place, step) for place, step in enumerate(steps) if step.ends_identities):
        if not all(cache.holds(step.name, step.key(work)) for step in steps[: last + 1] if merging.follows(step)):
            cache.discard_incomplete()
    for place, step in enumerate(steps):
        if is_reused := cache.holds(step.name, step.key(work)):
            with progress(f"{step.label}: reused"):
                cache.restore(step.name)
        else:
            cache.discard(later.name for later in steps[place:] if later.follows(step))
            before = cache.survey()
            # Only Polars is needed to read CSV, and it leaves the interpreter free.
            is_overlapped = step.reads_extracts and _reads_only_csv(work.settings)
            with importing_meanwhile(later.run for later in steps[place + 1 :] if is_overlapped):
                run_steps([_guarded(step)], work, runner)
        if step.ends_identities:
            cache.forget_identities()
        if not is_reused and work.settings.keep_steps:
            cache.save(step.name, step.key(work), before)


def _reads_only_csv(settings: Settings) -> bool:
    sources = sources_in([settings.extracts, settings.experience, settings.lookups])
    return all(not source.query and source.path.lower().endswith((".csv", ".csv.gz", ".txt")) for source in sources)


def _guarded(step: Step) -> Step:
    """The step, made to fail if it uses a setting or reads an input that its key does not cover."""

    @wraps(step.run)
    def run(work: Work) -> None:
        # A runner may hide a library's error, so a full disk is put into words before it sees one.
        with full_disk_reported(work.configuration.study_folder):
            step.run(without_sections(work, step.ignores - step.consults))
            refuse_changed_inputs(work)

    return replace(step, run=run)
