"""Changes in what two versions were made from, and in which tables they hold, read from their manifests."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import polars as pl

from pipeline.settings.study import Settings
from pipeline.store.manifest import InputRecord, Manifest, TableRecord

_Files = Mapping[str, InputRecord | TableRecord]


def changed_settings(a: Manifest, b: Manifest) -> pl.DataFrame:
    """One row per setting that differs, as JSON. A section that only one version has is one row."""
    return _differences("setting", _with_defaults(a.settings), _with_defaults(b.settings))


def _with_defaults(settings: dict[str, Any]) -> dict[str, Any]:
    """A version from an earlier release lacks the settings added since, which had their defaults."""
    try:
        defaults = Settings.model_validate_json(json.dumps(settings)).model_dump(mode="json")
    except ValueError:
        return settings
    return dict(_filled(settings, defaults))


def _filled(given: Any, defaults: Any) -> Any:
    if isinstance(given, dict) and isinstance(defaults, dict):
        return defaults | {key: _filled(value, defaults.get(key)) for key, value in given.items()}
    if isinstance(given, list) and isinstance(defaults, list) and len(given) == len(defaults):
        return list(map(_filled, given, defaults))
    return given


def changed_code(a: Manifest, b: Manifest) -> pl.DataFrame:
    """One row for each of the flow, Lifestudy's version, its source and its libraries that differs."""
    before, after = (
        {"flow": side.flow, "lifestudy": side.code.version, "source_sha256": side.code.sha256, **side.code.libraries}
        for side in (a, b)
    )
    return _differences("component", before, after)


def changed_inputs(a: Manifest, b: Manifest) -> pl.DataFrame:
    """One row per file that either version read."""
    before, after = ({file.source: file for file in manifest.files_read} for manifest in (a, b))
    return _files("source", before, after)


def changed_tables(a: Manifest, b: Manifest) -> pl.DataFrame:
    """One row per table that either version holds."""
    return _files("table", a.tables, b.tables)


def _files(key: str, a: _Files, b: _Files) -> pl.DataFrame:
    rows = []
    for name in {**a, **b}:
        counts, hashes = ([getattr(side.get(name), field, None) for side in (a, b)] for field in ("rows", "sha256"))
        status = "same" if hashes[0] == hashes[1] else "changed"
        rows.append((name, "only_b" if name not in a else "only_a" if name not in b else status, *counts, *hashes))
    names = (key, "status", "rows_a", "rows_b", "sha256_a", "sha256_b")
    kinds = (pl.String, pl.String, pl.Int64, pl.Int64, pl.String, pl.String)
    return pl.DataFrame(rows, schema=list(zip(names, kinds, strict=True)), orient="row")


def _differences(key: str, a: dict[str, Any], b: dict[str, Any]) -> pl.DataFrame:
    rows = [(path, _text(before), _text(after)) for path, before, after in _walk("", a, b)]
    return pl.DataFrame(rows, schema=dict.fromkeys((key, "a", "b"), pl.String), orient="row")


def _walk(path: str, a: Any, b: Any) -> Iterator[tuple[str, Any, Any]]:
    if a == b:
        return
    if isinstance(a, dict) and isinstance(b, dict):
        for key in a | b:
            yield from _walk(f"{path}.{key}" if path else key, a.get(key), b.get(key))
    elif isinstance(a, list) and isinstance(b, list) and all(isinstance(item, dict) for item in (*a, *b)):
        before, after = _by_name(a), _by_name(b)
        for key in before | after:
            yield from _walk(f"{path}[{key}]", before.get(key), after.get(key))
    else:
        yield path, a, b


def _by_name(sections: list[dict[str, Any]]) -> dict[str | int, dict[str, Any]]:
    """Sections go by their names where those tell them apart, so that a new one does not shift the rest."""
    named = {section.get("name") or number: section for number, section in enumerate(sections, 1)}
    return named if len(named) == len(sections) else dict(enumerate(sections, 1))


def _text(value: Any) -> str | None:
    if isinstance(value, dict):
        value = {key: item for key, item in value.items() if item not in (None, [], {})}
    return value if value is None or isinstance(value, str) else json.dumps(value, ensure_ascii=False)
