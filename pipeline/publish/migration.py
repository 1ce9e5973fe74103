"""Making a database's tables ready for a version. Columns are only added or widened, so old rows stay readable."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from pipeline.core.errors import PublishError
from pipeline.publish.database import Database, quoted
from pipeline.publish.layout import Column, Layout, declared_layout
from pipeline.publish.ledger import LEDGER, Columns, Versions, append, read_ledger
from pipeline.tables.base import MAY_BE_FRACTIONS


def prepare_ledger(database: Database) -> None:
    """Make Lifestudy's own tables, if this is the first publication."""
    existing = database.tables()
    for layout in map(declared_layout, LEDGER):
        if layout.name not in existing:
            _create(database, layout)
            _describe(database, "TABLE", layout.name, layout)
        elif not all(column.name in existing[layout.name] for column in layout.columns):
            raise _not_ours(database, layout.name)


def migrate(database: Database, layouts: Sequence[Layout]) -> bool:
    """Make or widen each table and its view, and say whether any needed it."""
    existing = database.tables()
    listed: dict[str, list[Column]] = {}
    for table, *fields in read_ledger(database, Columns).rows():
        listed.setdefault(table, []).append(Column(*fields))
    changed = []
    for layout in layouts:
        for name in (layout.name, layout.view):
            if name in existing and layout.name not in listed:
                raise _not_ours(database, name)
        present = existing.get(layout.name, {})
        if present and not {"study", "version"} <= present.keys():
            raise _not_ours(database, layout.name)
        known = [column for column in listed.get(layout.name, []) if column.name in present]
        merged = _merge(database, layout, known, present)
        whole = {column.name for column in known if column.kind == "integer"}
        is_widened = whole.intersection(_now_fractional(database, merged, present))
        if len(merged.columns) > len(known) or layout.view not in existing or is_widened:
            changed.append(merged)
    database.lock([layout for layout in changed if layout.name in existing], existing)
    for layout in changed:
        if layout.name in existing:
            _widen(database, layout, existing[layout.name])
        else:
            _create(database, layout)
        _finish(database, layout)
    return bool(changed)


def spelling(database: Database) -> dict[str, dict[str, str]]:
    """How each table spells each folded column name. Factors that differ only by case share a column."""
    names: dict[str, dict[str, str]] = {}
    for table, name in read_ledger(database, Columns).select("table_name", "column_name").rows():
        names.setdefault(table, {})[name.casefold()] = name
    return names


def _merge(database: Database, layout: Layout, known: list[Column], present: Mapping[str, str]) -> Layout:
    """This version's columns as the database spells them, then those of other versions and studies."""
    spelt = {name.casefold(): name for name in present}
    columns = [replace(column, name=spelt.get(column.name.casefold(), column.name)) for column in layout.columns]
    # A column of deaths holds whole numbers until a study of cells brings fractions, and holds both from then on.
    counts = [database.types["integer"], database.types["number"]]
    for place, column in enumerate(columns):
        needed = database.types[column.kind]
        if column.name in MAY_BE_FRACTIONS and present.get(column.name) in counts:
            is_wide = present[column.name] == counts[1] or any(
                c.name == column.name and c.kind == "number" for c in known
            )
            columns[place] = replace(column, kind="number") if is_wide else column
        elif present.get(column.name, needed) != needed:
            raise PublishError(
                f"{database.destination}: {layout.name}.{column.name} is {present[column.name]}, but this version "
                f"needs {needed}. Change that column's type, or publish to another database or schema."
            )
    names = {column.name for column in columns}
    return replace(layout, columns=[*columns, *(column for column in known if column.name not in names)])


def _now_fractional(database: Database, layout: Layout, present: Mapping[str, str]) -> list[str]:
    """The columns of whole numbers that must take fractions."""
    whole = database.types["integer"]
    return [column.name for column in layout.columns if column.kind == "number" and present.get(column.name) == whole]


def _definition(database: Database, column: Column) -> str:
    return f"{quoted(column.name)} {database.types[column.kind]}"


def _create(database: Database, layout: Layout) -> None:
    definitions = ", ".join(_definition(database, column) for column in layout.columns)
    database.run(f"CREATE TABLE {layout.name} ({definitions})")
    database.add_key(layout)


def _widen(database: Database, layout: Layout, present: Mapping[str, str]) -> None:
    database.drop_key(layout.name)
    for column in layout.columns:
        if column.name not in present:
            database.run(f"ALTER TABLE {layout.name} ADD COLUMN {_definition(database, column)}")
    for name in _now_fractional(database, layout, present):
        database.allow_fractions(layout, name)
    database.add_key(layout)


def _finish(database: Database, layout: Layout) -> None:
    database.replace_view(
        layout.view,
        f"SELECT t.* FROM {layout.name} t JOIN {Versions._name} v "
        "ON v.study = t.study AND v.version = t.version WHERE v.is_current",
    )
    _describe(database, "TABLE", layout.name, layout)
    _describe(database, "VIEW", layout.view, layout)
    database.execute(f"DELETE FROM {Columns._name} WHERE table_name = :name", name=layout.name)
    fields = list(Columns.to_schema().columns)
    rows = [(layout.name, c.name, c.kind, c.is_key, c.description) for c in layout.columns]
    append(database, Columns, [dict(zip(fields, row, strict=True)) for row in rows])


def _describe(database: Database, kind: str, name: str, layout: Layout) -> None:
    database.comment(f"{kind} {name}", layout.description)
    for column in layout.columns:
        database.comment(f"COLUMN {name}.{quoted(column.name)}", column.description)


def _not_ours(database: Database, name: str) -> PublishError:
    return PublishError(
        f"{database.destination} already has a table or view named {name}, which Lifestudy did not make. Rename it, "
        "or publish to another database or schema."
    )
