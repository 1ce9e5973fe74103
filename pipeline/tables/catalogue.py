"""Every result table."""

from types import ModuleType

from pipeline.tables import (
    expected,
    experience,
    glms,
    graduation,
    late_reporting,
    life_tables,
    models,
    pensions,
    rates,
    records,
    reserves,
    us_practice,
)
from pipeline.tables.base import Table


def _tables_in(*modules: ModuleType) -> tuple[type[Table], ...]:
    """In the order in which they are declared, which is that of the manual and of a workbook's sheets."""
    declared = (value for module in modules for value in vars(module).values() if isinstance(value, type))
    return tuple(dict.fromkeys(table for table in declared if issubclass(table, Table) and hasattr(table, "_name")))


TABLES = _tables_in(
    records,
    experience,
    late_reporting,
    rates,
    expected,
    us_practice,
    glms,
    graduation,
    models,
    life_tables,
    pensions,
    reserves,
)
RESERVE_TABLES = tuple(table for table in _tables_in(reserves) if table._groups_before)
"""Those whose user's columns are the `by` of reserves."""


def occasional_names() -> set[str]:
    """The columns that a factor would stand beside only in a study of deaths by policy."""
    names = {name for table in TABLES if table._groups_before for name in table._occasional}
    return {name for name in names if name.endswith("life_policies")}
