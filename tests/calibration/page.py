"""The tables of calibration in the manual, one for each module, each between a pair of comments."""

import re
from pathlib import Path

from tests.calibration.harness import experiments_of

PAGE = Path(__file__).parents[2] / "docs" / "validation.md"
_HEADER = ["| Book | Interval or test | Books | Found | Should be |", "| --- | --- | --- | --- | --- |"]


def line_of(result):
    found = f"{result.share:.1%}" if result.holds else f"**{result.share:.1%}, missed**"
    return f"| {result.book} | {result.row} | {result.books:,} | {found} | {result.band} |"


def _table(module):
    return re.compile(rf"(?<=<!-- calibration: {module} -->\n).*?(?=<!-- end -->)", re.DOTALL)


def printed_lines(module):
    """The page's line for each book and row of a module."""
    lines = _table(module).search(PAGE.read_text(encoding="utf-8"))[0].strip().splitlines()[len(_HEADER) :]
    return {tuple(line[2:].split(" | ")[:2]): line for line in lines}


def write_results(module, results):
    """Put these results in the module's table. Its other rows keep theirs."""
    lines = printed_lines(module) | {(result.book, result.row): line_of(result) for result in results}
    order = [(experiment.book, row) for experiment in experiments_of(module) for row in experiment.rows]
    table = "\n".join(["", *_HEADER, *(lines[key] for key in order if key in lines), "", ""])
    PAGE.write_text(_table(module).sub(lambda _: table, PAGE.read_text(encoding="utf-8"), count=1), encoding="utf-8")
