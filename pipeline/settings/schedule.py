"""When the study runs."""

from pipeline.settings.base import Section


class Schedule(Section):
    """When the study runs."""
