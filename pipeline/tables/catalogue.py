"""Every result table."""

from pipeline.tables import expected, experience, life_tables, models, quality, rates, records, reserves
from pipeline.tables.base import Table, declared_columns

TABLES: tuple[type[Table], ...] = (
    records.Rejects,
    records.RejectsByRule,
    records.Reconciliation,
    records.RollForward,
    quality.DataQuality,
    records.PolicyLives,
    records.Conflicts,
    records.Restatements,
    records.LifeChanges,
    records.PoliciesPerLife,
    records.MergesByRule,
    experience.Spells,
    experience.Exposure,
    experience.KaplanMeier,
    rates.CrudeRates,
    rates.DecrementRates,
    rates.Incidence,
    expected.ActualExpected,
    expected.ActualExpectedSummary,
    expected.OutsideTable,
    rates.GraduationFits,
    rates.GraduatedRates,
    rates.GraduationTests,
    models.ModelFits,
    models.ModelParameters,
    models.ModelCovariance,
    models.FittedRates,
    models.ModelResiduals,
    models.ModelTests,
    models.GompertzForms,
    life_tables.LifeTables,
    life_tables.LifeValues,
    life_tables.LifeReserves,
    records.ReserveReconciliation,
    *reserves.RESERVE_TABLES,
)


def reserved_factor_names() -> set[str]:
    """The columns that a factor would stand beside."""
    with_factors = (table for table in TABLES if table._groups_before and table not in reserves.RESERVE_TABLES)
    return {name for table in with_factors for name in declared_columns(table, {})}


def occasional_names() -> set[str]:
    """Those that it would stand beside only in a study of deaths by policy."""
    return {name for table in TABLES if table._groups_before for name in table._occasional}


def reserved_group_names() -> set[str]:
    """The columns that a reserve group's own would stand beside."""
    moved = {"previous_expectancy", "previous_hazard", "expectancy_change", "hazard_change"}
    return moved | {name for table in reserves.RESERVE_TABLES for name in table.to_schema().columns}
