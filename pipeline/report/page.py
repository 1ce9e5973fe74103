"""The report as one HTML file."""

from html import escape

from pipeline.store.versions import Version


def report_page(version: Version, previous: Version | None) -> str:
    """The whole page. `previous` is the version to compare with."""
    manifest = version.manifest
    title = escape(f"{manifest.name}, version {manifest.version}")
    warnings = "".join(f"<li>{escape(warning)}</li>" for warning in manifest.warnings)
    return f'<!doctype html><meta charset="utf-8"><title>{title}</title><h1>{title}</h1><ul>{warnings}</ul>\n'
