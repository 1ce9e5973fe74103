"""The numerical code, and the tests that are run against its mutants."""

NUMERICAL_CODE = [
    "laws",
    "statistics",
    "estimates",
    "fitting",
    "glms",
    "life_tables",
    "exposure",
    "expected/age_rated.py",
    "expected/age_ratings.py",
    "expected/basis.py",
    "expected/cells.py",
    "expected/ratings.py",
    "expected/ratios.py",
    "expected/stage.py",
    "expected/standard.py",
    "expected/vm20.py",
    "expected/published/conversion.py",
    "reserves",
    "simulation/misestimation.py",
    "simulation/projection.py",
    "simulation/risk.py",
]
"""Folders and files under `pipeline/`."""

NOT_NUMERICAL = ["schemas.py", "warnings.py", "verdict_words.py", "reserves/reading.py", "reserves/rows.py"]
"""Ends of the paths of files in those folders that only declare frames, read input or word messages."""

TESTS = [
    "tests/pipeline/laws",
    "tests/pipeline/statistics",
    "tests/pipeline/estimates",
    "tests/pipeline/fitting",
    "tests/pipeline/life_tables",
    "tests/pipeline/exposure",
    "tests/pipeline/expected",
    "tests/pipeline/reserves",
    "tests/pipeline/simulation",
    "tests/pipeline/glms",
    "tests/pipeline/pensions",
    "tests/pipeline/histories/test_layouts.py",
    "tests/pipeline/cells/test_cell_studies.py",
    "tests/pipeline/histories/test_lists.py",
    "tests/pipeline/histories/test_snapshots.py",
    "tests/pipeline/publish/test_implausible.py",
    "tests/pipeline/test_issue_ages.py",
    "tests/pipeline/test_unit_of_study.py",
    "tests/flows/test_fit_rates.py",
    "tests/test_public_data.py",
]
"""All are part of `make test`. Its other tests could only catch more."""


def numerical_files(tree):
    """Their paths from the root of the tree."""
    places = [tree / "pipeline" / place for place in NUMERICAL_CODE]
    files = [file for place in places for file in (sorted(place.rglob("*.py")) if place.is_dir() else [place])]
    return [path for file in files if not (path := file.relative_to(tree).as_posix()).endswith(tuple(NOT_NUMERICAL))]
