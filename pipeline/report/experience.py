"""The section on what was observed."""

from pipeline.report.blocks import Section
from pipeline.report.crude import hazard_by_age, hazard_by_duration, sex_ratio
from pipeline.report.fitted import FittedHazards
from pipeline.report.ratios import ratio_blocks
from pipeline.report.results import Results
from pipeline.report.survival import incidence, kaplan_meier


def experience_section(results: Results, fitted: FittedHazards) -> Section:
    """Crude rates and survival under the fits, then actual against expected."""
    return Section(
        "Experience",
        [
            hazard_by_age(results, fitted),
            kaplan_meier(results, fitted),
            sex_ratio(results, fitted),
            hazard_by_duration(results),
            incidence(results),
            *ratio_blocks(results),
        ],
    )
