"""The settings of VM-20 credibility and of rates by policy month."""

from typing import TYPE_CHECKING, Annotated

from pydantic import Field

from pipeline.core.statuses import DEATH
from pipeline.settings.base import Section, as_list, fold_header

if TYPE_CHECKING:
    from pipeline.settings.study import Settings

VM20_FIGURES = ("component_b", "component_c", "buhlmann_credibility", "limited_fluctuation_credibility")
MONTHLY_FIGURES = ("policy_month", "annual_rate", "qx_amount")
"""A factor may have one of these names, but cannot then split the table that has such a column."""


class Vm20(Section):
    """Credibility by amounts on each expected basis, by the two methods of [VM-20](us_practice.md)."""

    by: Annotated[list[str], as_list] = []
    """Sex or factors whose groups are shown beside the whole."""
    tolerance: float = Field(0.05, gt=0, lt=1)
    """r, the relative error allowed by limited fluctuation."""
    z: float = Field(1.96, gt=0, le=10)
    """The normal deviate for the probability of keeping within it."""


class PolicyMonths(Section):
    """Rates by [whole policy month](us_practice.md#lapses-by-policy-month), for a decrement other than death."""

    by: Annotated[list[str], as_list] = []
    """Sex or factors that split the rates, such as the premium mode."""


def check_us_practice(settings: "Settings") -> None:
    """A `ValueError` says why the study cannot have one of these sections."""
    decrement = settings.study.decrement
    if settings.vm20 and decrement != DEATH:
        raise ValueError(f"[vm20] is for mortality, and this study is of {decrement}; remove it")
    if settings.vm20 and not (settings.expected or settings.own_bases):
        raise ValueError("[vm20] needs a table to compare with; add [[expected]]")
    if settings.policy_months and not settings.extracts:
        raise ValueError("[policy_months] needs each policy's dates, which only [[extracts]] have. Remove it")
    if settings.policy_months and decrement == DEATH:
        raise ValueError('[policy_months] is for lapses and the like; set decrement under [study], as in "lapse"')
    for key, figures in (("vm20", VM20_FIGURES), ("policy_months", MONTHLY_FIGURES)):
        section = getattr(settings, key)
        for name in (name for name in (section.by if section else ()) if fold_header(name) in figures):
            raise ValueError(
                f"{key}.by: '{name}' names a column of that table. Give the factor another name, and point it at the "
                f'file\'s column under `columns`: my_name = "{name}"'
            )
