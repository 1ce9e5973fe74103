"""The lines of a run's summary on late-reported deaths and VM-20 credibility."""

from collections.abc import Iterator

from flows.terminal.output import table_lines
from pipeline.store.versions import Version


def late_headlines(version: Version) -> dict[str, str]:
    """The deaths still to come, if the study estimates them."""
    if "unreported_deaths" not in version.manifest.tables:
        return {}
    total = version.table("unreported_deaths").row(-1, named=True)
    interval = "" if total["lower"] is None else f" ({total['lower']:,.0f} to {total['upper']:,.0f})"
    return {"Not yet reported": f"{total['unreported']:,.1f} deaths{interval}, for which the crude rate and A/E allow"}


def credibility_lines(version: Version) -> Iterator[str]:
    """Each basis's VM-20 credibility for the whole study."""
    if "vm20_credibility" in version.manifest.tables:
        totals = version.table("vm20_credibility").filter(grouping="all")
        factors = totals.select("basis", "buhlmann_credibility", "limited_fluctuation_credibility")
        rows = [(basis, f"{one:.3f}", f"{other:.3f}") for basis, one, other in factors.rows()]
        yield ""
        yield from table_lines(["VM-20 credibility", "Bühlmann", "Limited fluctuation"], rows, "  ")
