import polars as pl
import pytest

from pipeline.extracts.parsing.age_ranges import age_range, parse_age_ranges

LABELS = {
    (70, 70): ["70", "70.0", " Age 70", "70 years", "Y70"],
    (60, 64): ["60-64", "60 \u2013 64", "60 to 64 years", "Ages 60-64", "Y60-64", "[60,65)", "60 to under 65"],
    (85, None): ["85+", "85 +", "85 and over", "85 years or older", ">=85", "Y_GE85", "[85, Inf)", "85+ years"],
    (0, 0): ["<1", "Under 1 year", "Y_LT1", "0"],
    None: ["Total", "", "70.5", "64-60", "2015", "-5", "01-Apr", ">85", "(60,65]", "<0", "6 months"],
}


@pytest.mark.parametrize("ages", LABELS)
def test_labels_in_their_usual_spellings(ages):
    assert {label: age_range(label) for label in LABELS[ages]} == dict.fromkeys(LABELS[ages], ages)


@pytest.mark.parametrize(
    ("labels", "ranges"),
    [
        (["0-1", "1-2", "2-3", "3 and over"], [(0, 0), (1, 1), (2, 2), (3, None)]),
        (["60-65", "65-70", "60-65"], [(60, 64), (65, 69), (60, 64)]),
        (["0", "1-4", "5-9", "10+"], [(0, 0), (1, 4), (5, 9), (10, None)]),
        (["0-1", "2-3", "4-5"], [(0, 1), (2, 3), (4, 5)]),
        (["60-64", "65-69", "69-74"], [(60, 64), (65, 69), (69, 74)]),
        (["Total", None], [(None, None), (None, None)]),
        (["85+", None], [(85, None), (None, None)]),
    ],
)
def test_neighbours_tell_whether_a_range_includes_its_end(labels, ranges):
    parsed = parse_age_ranges(pl.Series(labels))
    assert parsed.rows() == [(first, last, first is not None and last is None) for first, last in ranges]
