"""Every result table."""

from pipeline.tables import expected, experience, life_tables, models, quality, rates, records, reserves
from pipeline.tables.base import Table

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


def occasional_names() -> set[str]:
    """The columns that a factor would stand beside only in a study of deaths by policy."""
    return {name for table in TABLES if table._groups_before for name in table._occasional}
