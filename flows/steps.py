"""The order of the steps, written once for Prefect and for direct runs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from flows.terminal import progress
from pipeline.estimates.rates_stage import estimate_crude_rates, estimate_decrements, graduate_rates
from pipeline.estimates.stage import estimate_survival
from pipeline.expected.basis import read_standard_tables
from pipeline.expected.stage import compare_with_expected
from pipeline.exposure.stage import build_exposure
from pipeline.extracts.stage import read_extracts
from pipeline.fitting.stage import fit_models
from pipeline.life_tables.stage import build_life_tables
from pipeline.lives.stage import build_lives
from pipeline.reserves.comparison import compare_with_experience
from pipeline.reserves.curves import fit_expectancies
from pipeline.reserves.reading import read_reserves
from pipeline.reserves.stage import invert_reserves
from pipeline.settings.loading import Configuration
from pipeline.settings.study import Settings
from pipeline.store.stage import write_version
from pipeline.store.work import Work, work_folder
from pipeline.validation.screens.stage import screen_extracts
from pipeline.validation.stage import validate_policies

ANNUAL_STUDY, RESERVE_REFRESH = "annual_study", "reserve_refresh"


@dataclass(frozen=True)
class Step:
    """A piece of work that takes files from the work folder and leaves files there."""

    run: Callable[[Work], None]
    label: str

    @property
    def name(self) -> str:
        return self.run.__name__


@dataclass(frozen=True)
class Outcome:
    """The version that holds a run's results, and whether this run wrote it."""

    version: int
    is_new: bool


Runner = Callable[[Step, Work], None]

POLICY_CHECKS = (Step(read_extracts, "Reading extracts"), Step(validate_policies, "Validating rows"))
EXPOSURE = (Step(build_lives, "Merging policies into lives"), Step(build_exposure, "Building exposure"))
_RESERVES = (Step(read_reserves, "Reading reserves"), Step(invert_reserves, "Solving gauntlet hazards"))


def flow_name(settings: Settings) -> str:
    """Which flow the settings describe."""
    return ANNUAL_STUDY if settings.extracts else RESERVE_REFRESH


def input_checks(settings: Settings) -> list[Sequence[Step]]:
    """The steps that can find bad input, in chains that do not depend on each other."""
    chains = (
        ([Step(read_standard_tables, "Reading standard tables")], settings.expected),
        ([*POLICY_CHECKS, Step(screen_extracts, "Screening extracts")], settings.extracts),
        (_RESERVES, settings.reserves),
    )
    return [steps for steps, is_wanted in chains if is_wanted]


def checking_steps(settings: Settings) -> list[Step]:
    """Those steps in order. They come first, so that bad input stops a run early."""
    return [step for steps in input_checks(settings) for step in steps]


def all_steps(settings: Settings) -> list[Step]:
    """Every step of a run: the checks, then each of these that the settings call for."""
    reserves = settings.reserves
    later = [
        *((step, settings.extracts) for step in EXPOSURE),
        (Step(estimate_survival, "Estimating Kaplan-Meier curves"), settings.extracts),
        (Step(estimate_crude_rates, "Estimating crude rates"), settings.crude_rates),
        (Step(estimate_decrements, "Estimating competing decrements"), settings.decrements),
        (Step(graduate_rates, "Graduating"), settings.graduations),
        (Step(compare_with_expected, "Comparing actual with expected"), settings.expected),
        (Step(fit_models, "Fitting laws"), settings.models),
        (Step(fit_expectancies, "Fitting expectancy functions"), reserves and (reserves.functions or reserves.field)),
        (Step(compare_with_experience, "Comparing reserves with experience"), reserves and settings.extracts),
        (Step(build_life_tables, "Building life tables"), settings.life_tables),
        (Step(write_version, "Writing the version"), True),
    ]
    return [*checking_steps(settings), *(step for step, is_wanted in later if is_wanted)]


def run_here(step: Step, work: Work) -> None:
    """Run a step in this process, without Prefect."""
    step.run(work)


def run_steps(steps: Sequence[Step], work: Work, runner: Runner = run_here) -> None:
    """Run the steps in order, showing progress."""
    for step in steps:
        with progress(step.label):
            runner(step, work)


def run_or_reuse(configuration: Configuration, runner: Runner = run_here, *, force: bool = False) -> Outcome:
    """Run the study, and say which version holds its results."""
    with work_folder(configuration) as work:
        work.note("flow", flow_name(configuration.settings))
        run_steps(all_steps(configuration.settings), work, runner)
        return Outcome(int(work.notes()["version"]), is_new=True)


def run_study(configuration: Configuration, runner: Runner = run_here) -> int:
    """Run the study, and return the number of the version that holds its results."""
    return run_or_reuse(configuration, runner).version
