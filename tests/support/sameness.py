"""Whether two versions hold the same results."""

from polars.testing import assert_frame_equal

# The rows of these follow the parts.
_BY_PART = ("policy_lives", "conflicts", "restatements", "spells")


def assert_same_results(one, other):
    """Counts, ids and words exactly, and other figures to 1e-9."""
    assert one.manifest.tables.keys() == other.manifest.tables.keys()
    for name in one.manifest.tables:
        left, right = (version.table(name) for version in (one, other))
        if name in _BY_PART:
            left, right = (table.sort("life_id", maintain_order=True) for table in (left, right))
        try:
            assert_frame_equal(left, right, rel_tol=1e-9, abs_tol=1e-12)
        except AssertionError as error:
            raise AssertionError(f"{name}: {error}") from None
    assert one.manifest.warnings == other.manifest.warnings
    assert one.manifest.life_ids == other.manifest.life_ids
