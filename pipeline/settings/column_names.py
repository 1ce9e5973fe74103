"""The names that a user's factors and groups may not take.

The result tables' columns are listed here, and a test keeps the lists true, so that reading settings needs no Pandera.
"""

from collections.abc import Set

from pipeline.core.formula import INTERCEPT, PARAMETER_WORDS
from pipeline.settings.base import fold_header, refuse_repeats
from pipeline.settings.expected import CELL_DIMENSIONS
from pipeline.settings.sources import EXTRACT_FIELDS, PERSONAL_FIELDS

_BESIDE_FACTORS = """
    after_years age amount annuity_value assurance_value at_risk axis basis blended_rate blended_rate_amount
    blended_ratio blended_ratio_amount central_exposure central_exposure_amount central_exposure_amount_squared
    central_rate chi_square closing cohort_slope complete_expectancy credibility credibility_amount
    cumulative_hazard curtate_expectancy deaths deaths_amount deaths_amount_squared decrement degrees_of_freedom
    dependent_q deviance deviance_residual died dispersion duration effective_parameters end entry_age entry_day
    estimator exit_age exits expected_deaths expected_deaths_amount expected_deaths_amount_squared
    expected_deaths_initial expected_deaths_initial_amount expected_qx extrapolated fractional graduation grouping
    hazard hazard_lower hazard_upper incidence independent_q initial_exposure initial_exposure_amount
    initial_exposure_amount_squared interest issue_age law level_premium life_id life_table london_b london_c lower
    lower_amount mean_age modal_age model net_reserve p_value projection qx qx_lower qx_upper ratio ratio_amount
    ratio_initial ratio_initial_amount reason reserve_group selected sex smoothing standard_deviation start
    statistic status std_error survival survivors test time timing upper upper_amount variance year years_lived
    years_to_live
"""
_BESIDE_RESERVE_GROUPS = """
    actual_over_implied age axis basis central_exposure claims closures component end estimate expectancy
    expectancy_change expectancy_x expectancy_y finding fitted_expectancy_x fitted_expectancy_y fitted_hazard_x
    fitted_hazard_y function hazard hazard_change hazard_lower hazard_upper hazard_x hazard_y implied_closures
    implied_hazard lower mass_at_limit observed_hazard original_expectancy parameter previous_expectancy
    previous_hazard qx qx_lower qx_upper root_mean_square_error scale start survival survival_lower survival_upper
    upper x y zero_hazard
"""
BESIDE_FACTORS, BESIDE_RESERVE_GROUPS = set(_BESIDE_FACTORS.split()), set(_BESIDE_RESERVE_GROUPS.split())


def check_factor_names(names: list[str], key: str) -> None:
    """A factor becomes a column of the results and a word of formulas, so it cannot share a name with either."""
    for name in names:
        if fold_header(name) in PERSONAL_FIELDS:
            raise ValueError(f"{key}: '{name}' is personal, and cannot appear in results. Group it in another column.")
    check_column_names(names, key, {*BESIDE_FACTORS, *EXTRACT_FIELDS, *CELL_DIMENSIONS, *PARAMETER_WORDS, INTERCEPT})


def check_column_names(names: list[str], key: str, reserved: Set[str]) -> None:
    """Each name must be usable as a column, and not among those `reserved`."""
    refuse_repeats(names, f"{key}:")
    for name in names:
        # Polars reads "*" and "^...$" as patterns.
        if fold_header(name) in reserved or name in reserved or not name.strip() or name == "*" or name.startswith("^"):
            raise ValueError(
                f"{key}: '{name}' cannot name a result column, as Lifestudy uses that name itself. Choose "
                f'another, and point it at the file\'s column under `columns`: my_name = "{name}"'
            )
