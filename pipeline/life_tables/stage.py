"""The step that builds the life tables and values them."""

from dataclasses import replace

from pipeline.expected.basis import bases_of
from pipeline.life_tables.building import Built, build_life_table
from pipeline.life_tables.experience import experience_warnings
from pipeline.life_tables.sources import source_of
from pipeline.store.work import Work
from pipeline.tables.base import has_figure, stack
from pipeline.tables.life_tables import LifeReserves, LifeTables, LifeValues, SelectRates


def build_life_tables(work: Work) -> None:
    """Write `life_tables`; and `select_rates`, `life_values` and `life_reserves` where any table has them."""
    built: list[Built] = []
    group_columns = list(work.settings.study.factors)
    for number, settings in enumerate(work.settings.life_tables):
        source, bases = source_of(work, number), bases_of(work) if settings.closing_table else []
        standard = next((basis for basis in bases if basis.settings.name == settings.closing_table), None)
        source = replace(source, warnings=[*source.warnings, *experience_warnings(work, settings, source.cells)])
        if standard:
            groups = {table.open_group for table in standard.tables.values()}
            ends = sorted(f"has a closing_table that {group.warning}" for group in groups if group)
            source = replace(source, warnings=[*source.warnings, *ends])
        built.append(build_life_table(source, settings, standard))
        group_columns += [name for name in source.cells if name not in group_columns and source.rates.height]
    warnings, taken = [text for one in built for text in one.warnings], {name.casefold() for name in group_columns}
    for declared, part in (
        (LifeTables, "tables"),
        (LifeValues, "values"),
        (LifeReserves, "reserves"),
        (SelectRates, "select"),
    ):
        # A factor takes precedence over a figure of the same name.
        clashing = taken.intersection(declared._occasional)
        frames = [frame for one in built for frame in getattr(one, part)]
        frames = [frame.drop(name for name in clashing if has_figure(frame.schema, name)) for frame in frames]
        if frames or declared is LifeTables:
            work.write_result(declared, stack(declared, frames, group_columns), group_columns)
    work.warn("life_tables", warnings)
