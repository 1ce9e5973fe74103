"""The order of the steps, written once for Prefect and for direct runs."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext

from flows.runner import Cluster, run_flow
from flows.runner import Outcome as Outcome
from flows.runner import Runner as Runner
from flows.runner import Step as Step
from flows.runner import run_here as run_here
from flows.runner import run_steps as run_steps
from pipeline.estimates.rates_stage import estimate_crude_rates, estimate_decrements, graduate_rates
from pipeline.estimates.stage import estimate_survival
from pipeline.expected.basis import read_standard_tables
from pipeline.expected.stage import compare_with_expected
from pipeline.exposure.stage import build_exposure, needs_policy_years
from pipeline.extracts.stage import read_extracts
from pipeline.fitting.stage import fit_models
from pipeline.histories.stage import resolve_histories
from pipeline.life_tables.stage import build_life_tables
from pipeline.lives.stage import build_lives
from pipeline.reserves.comparison import compare_with_experience
from pipeline.reserves.curves import fit_expectancies
from pipeline.reserves.reading import read_reserves
from pipeline.reserves.stage import invert_reserves
from pipeline.run.write_version import write_version
from pipeline.screens.stage import screen_extracts
from pipeline.settings.loading import Configuration
from pipeline.settings.study import Settings
from pipeline.store.work import Work
from pipeline.validation.stage import validate_policies

ANNUAL_STUDY, RESERVE_REFRESH = "annual_study", "reserve_refresh"


_BASES = ("expected", "actual_expected")
_ANALYSES = frozenset(
    ("kaplan_meier", "models", "crude_rates", "decrements", "graduations", "life_tables", "reserves", *_BASES)
)
_BEFORE_LIVES = _ANALYSES | {"deduplication"}


def _analysis(run: Callable[[Work], None], label: str, *sections: str) -> Step:
    """A step that depends on these analyses' settings, and on none of the other analyses'."""
    return Step(run, label, _ANALYSES - set(sections))


POLICY_CHECKS = (
    Step(read_extracts, "Reading extracts", _BEFORE_LIVES),
    Step(validate_policies, "Validating rows", _BEFORE_LIVES),
    Step(resolve_histories, "Resolving histories", _BEFORE_LIVES),
)
EXPOSURE = (
    Step(build_lives, "Merging policies into lives", _ANALYSES, ends_identities=True),
    Step(build_exposure, "Building exposure", _ANALYSES, frozenset(_BASES), needs_policy_years),
)
_RESERVES = (
    _analysis(read_reserves, "Reading reserves", "reserves"),
    _analysis(invert_reserves, "Solving gauntlet hazards", "reserves"),
)


def flow_name(settings: Settings) -> str:
    """Which flow the settings describe."""
    return ANNUAL_STUDY if settings.extracts else RESERVE_REFRESH


def input_checks(settings: Settings) -> list[Sequence[Step]]:
    """The steps that can find bad input, in chains that do not depend on each other."""
    chains = (
        ([_analysis(read_standard_tables, "Reading standard tables", "expected")], settings.expected),
        ([*POLICY_CHECKS, Step(screen_extracts, "Screening extracts", _BEFORE_LIVES)], settings.extracts),
        (_RESERVES, settings.reserves),
    )
    return [steps for steps, is_wanted in chains if is_wanted]


def checking_steps(settings: Settings) -> list[Step]:
    """Those steps in order. They come first, so that bad input stops a run early."""
    return [step for steps in input_checks(settings) for step in steps]


def all_steps(settings: Settings) -> list[Step]:
    """Every step of a run: the checks, then each of these that the settings call for."""
    reserves = settings.reserves
    has_functions = reserves and (reserves.functions or reserves.field)
    later = [
        *((step, settings.extracts) for step in EXPOSURE),
        (_analysis(estimate_survival, "Estimating Kaplan-Meier curves", "kaplan_meier"), settings.extracts),
        (_analysis(estimate_crude_rates, "Estimating crude rates", "crude_rates"), settings.crude_rates),
        (_analysis(estimate_decrements, "Estimating competing decrements", "decrements"), settings.decrements),
        (_analysis(graduate_rates, "Graduating", "graduations"), settings.graduations),
        (_analysis(compare_with_expected, "Comparing actual with expected", *_BASES), settings.expected),
        (_analysis(fit_models, "Fitting laws", "models", "kaplan_meier", "life_tables"), settings.models),
        (_analysis(fit_expectancies, "Fitting expectancy functions", "reserves"), has_functions),
        (
            _analysis(compare_with_experience, "Comparing reserves with experience", "reserves"),
            reserves and settings.extracts,
        ),
        (Step(build_life_tables, "Building life tables"), settings.life_tables),
        (Step(write_version, "Writing the version"), True),
    ]
    return [*checking_steps(settings), *(step for step, is_wanted in later if is_wanted)]


def run_or_reuse(
    configuration: Configuration, runner: Runner = run_here, cluster: Cluster = nullcontext, *, force: bool = False
) -> Outcome:
    """Run the study, unless its latest version was made from the same inputs, settings and code.

    Steps kept from the last run are reused where nothing that they depend on has changed. `force` reuses nothing.
    """
    settings = configuration.settings
    return run_flow(flow_name(settings), all_steps(settings), configuration, runner, cluster, force=force)


def run_study(configuration: Configuration, runner: Runner = run_here) -> int:
    """Run the study, and return the number of the version that holds its results."""
    return run_or_reuse(configuration, runner).version
