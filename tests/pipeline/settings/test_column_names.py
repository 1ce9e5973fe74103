from pipeline.settings.column_names import BESIDE_FACTORS, BESIDE_RESERVE_GROUPS
from pipeline.tables.base import declared_columns
from pipeline.tables.catalogue import RESERVE_TABLES, TABLES


def test_the_reserved_names_are_the_columns_that_a_factor_or_group_would_stand_beside():
    with_factors = (table for table in TABLES if table._groups_before and table not in RESERVE_TABLES)
    assert {name for table in with_factors for name in declared_columns(table, {})} == BESIDE_FACTORS
    movement = {"previous_expectancy", "previous_hazard", "expectancy_change", "hazard_change"}
    assert (
        movement | {name for table in RESERVE_TABLES for name in declared_columns(table, {})} == BESIDE_RESERVE_GROUPS
    )
