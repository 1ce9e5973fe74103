"""A finished run's graduations, as the terminal shows them."""

from collections.abc import Iterator

from flows.terminal.output import table_lines
from pipeline.store.versions import Version

_ROWS_SHOWN = 8


def graduation_lines(version: Version) -> Iterator[str]:
    """Each group's effective parameters, and the p-value of its χ² test."""
    fits, sections = version.table("graduation_fits"), version.manifest.settings["graduations"]
    tests, rows = version.table("graduation_tests").filter(test="chi_square").to_dicts(), []
    for fit in fits.head(_ROWS_SHOWN).iter_rows(named=True):
        settings = next(section for section in sections if section["name"] == fit["graduation"])
        keys, parameters = ["graduation", *settings["by"]], fit["effective_parameters"]
        tested = (f"{test['p_value']:.3f}" for test in tests if all(test[key] == fit[key] for key in keys))
        subject = f"{'A/E' if settings['expected'] else 'rates'} by {' and '.join(settings['axes'])}"
        group = ", ".join(filter(None, (fit[key] for key in settings["by"]))) or "all"
        rows.append(
            [fit["graduation"], subject, group, f"{parameters:.1f}" if parameters else "failed", next(tested, None)]
        )
    yield ""
    yield from table_lines(["Graduation", "Of", "Group", "Parameters", "Chi-square p"], rows, "  ")
    if fits.height > _ROWS_SHOWN:
        yield f"  and {fits.height - _ROWS_SHOWN} more in graduation_fits"
