"""What the step that reads the extracts hands on."""

from pipeline.store.records import Record


class ExtractContents(Record):
    """What the extracts turned out to hold."""

    has_amounts: bool
    has_causes: bool
    has_issue_ages: bool
    """Whether any gives issue ages in place of birth dates."""
    has_identities: bool = False
    """Whether any has a name, postcode, national id or client id, by which policies could be matched."""
