"""Where a version is published."""

from pipeline.settings.base import Section


class Publish(Section):
    """Where a version is published."""
