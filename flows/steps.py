"""The order of the steps, written once for Prefect and for direct runs."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace

from flows.lazy_imports import LazyFunction
from flows.runner import Cluster, run_flow
from flows.runner import Outcome as Outcome
from flows.runner import Runner as Runner
from flows.runner import Step as Step
from flows.runner import run_here as run_here
from flows.runner import run_steps as run_steps
from pipeline.settings.loading import Configuration
from pipeline.settings.study import Settings

ANNUAL_STUDY, RESERVE_REFRESH = "annual_study", "reserve_refresh"


_BASES = ("expected", "actual_expected")
_ANALYSES = frozenset(
    ("kaplan_meier", "models", "crude_rates", "decrements", "graduations", "glms", "life_tables", "reserves", *_BASES)
) | {"policy_months", "vm20", "benefits", "valuations"}


def _step(function: str, label: str, *sections: str) -> Step:
    """A step that depends on these of the analyses' settings, and on no others. It is imported only if it runs."""
    return Step(LazyFunction(function), label, _ANALYSES - set(sections))


def _check(function: str, label: str) -> Step:
    return Step(LazyFunction(function), label, _ANALYSES | {"deduplication"})


STANDARD_TABLES = _step("pipeline.expected.basis:read_standard_tables", "Reading standard tables", "expected")
READ = replace(_check("pipeline.extracts.stage:read_extracts", "Reading extracts"), reads_extracts=True)
VALIDATE = _check("pipeline.validation.stage:validate_policies", "Validating rows")
HISTORIES = _check("pipeline.histories.stage:resolve_histories", "Resolving histories")
SCREEN = _check("pipeline.screens.stage:screen_extracts", "Screening extracts")
CELLS = replace(_check("pipeline.cells.stage:read_experience", "Reading cells"), reads_extracts=True)
READ_RESERVES = _step("pipeline.reserves.reading:read_reserves", "Reading reserves", "reserves")
GAUNTLET = _step("pipeline.reserves.stage:invert_reserves", "Solving gauntlet hazards", "reserves")
LIVES = replace(_step("pipeline.lives.stage:build_lives", "Merging policies into lives"), ends_identities=True)
EXPOSE = replace(
    _step("pipeline.exposure.stage:build_exposure", "Building exposure"),
    consults=frozenset((*_BASES, "graduations")),
    question=LazyFunction("pipeline.exposure.stage:needs_of_bases"),
)
SURVIVAL = _step("pipeline.estimates.stage:estimate_survival", "Estimating Kaplan-Meier curves", "kaplan_meier")
CRUDE_RATES = _step("pipeline.estimates.rates_stage:estimate_crude_rates", "Estimating crude rates", "crude_rates")
DECREMENTS = _step(
    "pipeline.estimates.rates_stage:estimate_decrements", "Estimating competing decrements", "decrements"
)
POLICY_MONTHS = _step(
    "pipeline.estimates.policy_months:estimate_monthly_rates", "Estimating monthly rates", "policy_months"
)
GRADUATE = _step("pipeline.estimates.rates_stage:graduate_rates", "Graduating", "graduations")
GRADUATE_RATIOS = _step("pipeline.estimates.rates_stage:graduate_ratios", "Graduating", "graduations", *_BASES)
EXPECTED = _step("pipeline.expected.stage:compare_with_expected", "Comparing actual with expected", *_BASES)
GLMS = _step("pipeline.glms.stage:fit_glms", "Fitting GLMs", "glms", *_BASES)
AGE_RATINGS = _step("pipeline.expected.age_ratings:find_age_ratings", "Finding age ratings", *_BASES, "life_tables")
VM20 = _step("pipeline.expected.vm20:estimate_credibility", "Finding VM-20 credibility", "vm20", *_BASES)
FIT = replace(
    _step("pipeline.fitting.stage:fit_models", "Fitting laws", "models", "kaplan_meier", "life_tables"),
    consults=frozenset(("benefits", "valuations")),
    question=LazyFunction("pipeline.fitting.stage:projected"),
)
EXPECTANCIES = _step("pipeline.reserves.curves:fit_expectancies", "Fitting expectancy functions", "reserves")
RESERVE_EXPERIENCE = _step(
    "pipeline.reserves.comparison:compare_with_experience", "Comparing reserves with experience", "reserves"
)
LIFE_TABLES = _step("pipeline.life_tables.stage:build_life_tables", "Building life tables", *_ANALYSES)
BENEFITS = _step("pipeline.life_tables.benefits.stage:value_benefits", "Valuing benefits", *_ANALYSES)
LIABILITIES = _step("pipeline.life_tables.liabilities.stage:value_liabilities", "Valuing those in force", *_ANALYSES)
WRITE_VERSION = _step("pipeline.run.write_version:write_version", "Writing the version", *_ANALYSES)

POLICY_CHECKS, EXPOSURE = (READ, VALIDATE, HISTORIES), (LIVES, EXPOSE)


def flow_name(settings: Settings) -> str:
    """Which flow the settings describe."""
    return ANNUAL_STUDY if settings.has_experience else RESERVE_REFRESH


def input_checks(settings: Settings) -> list[Sequence[Step]]:
    """The steps that can find bad input, in chains that do not depend on each other."""
    chains = (
        ([STANDARD_TABLES], settings.expected),
        ([*POLICY_CHECKS, SCREEN], settings.extracts),
        ([CELLS], settings.experience),
        ([READ_RESERVES, GAUNTLET], settings.reserves),
    )
    return [steps for steps, is_wanted in chains if is_wanted]


def checking_steps(settings: Settings) -> list[Step]:
    """Those steps in order. They come first, so that bad input stops a run early."""
    return [step for steps in input_checks(settings) for step in steps]


def all_steps(settings: Settings) -> list[Step]:
    """Every step of a run: the checks, then each of these that the settings call for."""
    reserves = settings.reserves
    graduates_ratios = any(graduation.expected for graduation in settings.graduations)
    later = (
        (LIVES, settings.extracts),
        (EXPOSE, settings.extracts),
        (SURVIVAL, settings.extracts),
        (CRUDE_RATES, settings.crude_rates),
        (DECREMENTS, settings.decrements),
        (POLICY_MONTHS, settings.policy_months),
        (GRADUATE, settings.graduations and not graduates_ratios),
        (EXPECTED, settings.expected or settings.own_bases),
        (GRADUATE_RATIOS, graduates_ratios),
        (GLMS, settings.glms),
        (AGE_RATINGS, settings.needs_age_ratings),
        (VM20, settings.vm20),
        (FIT, settings.models),
        (EXPECTANCIES, reserves and (reserves.functions or reserves.field)),
        (RESERVE_EXPERIENCE, reserves and settings.extracts),
        (LIFE_TABLES, settings.life_tables),
        (BENEFITS, settings.benefits),
        (LIABILITIES, settings.valuations),
    )
    return [*checking_steps(settings), *(step for step, is_wanted in later if is_wanted), WRITE_VERSION]


def run_or_reuse(
    configuration: Configuration, runner: Runner = run_here, cluster: Cluster = nullcontext, *, force: bool = False
) -> Outcome:
    """Run the study, unless its latest version was made from the same inputs, settings and code.

    Steps cached by the last run are reused where nothing that they depend on has changed. `force` reuses nothing.
    """
    settings = configuration.settings
    return run_flow(flow_name(settings), all_steps(settings), configuration, runner, cluster, force=force)


def run_study(configuration: Configuration, runner: Runner = run_here) -> int:
    """Run the study, and return the number of the version that holds its results."""
    return run_or_reuse(configuration, runner).version
