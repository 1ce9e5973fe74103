"""A run's summary as a Prefect artifact."""

import re
from collections.abc import Sequence

from prefect.artifacts import create_markdown_artifact

from flows.terminal.output import Summary, printable, warn


def as_markdown(summaries: Sequence[Summary]) -> str:
    """One code block, behind a fence that no text from a user's files can close."""
    lines = (
        line for summary in summaries for line in (*summary.lines, *(f"Warning: {text}" for text in summary.warnings))
    )
    text = printable("\n".join(lines)).strip("\n")
    fence = "`" * (max(map(len, re.findall("`+", text + " ``"))) + 1)
    return f"{fence}text\n{text}\n{fence}\n"


def leave_artifact(study: str | None, summaries: Sequence[Summary]) -> None:
    """Attach the summary to the current run. Prefect keeps the history of a key, which here is the study's."""
    key = "-".join(["summary", *re.findall("[a-z0-9]+", study.lower())]) if study else None
    try:
        create_markdown_artifact(as_markdown(summaries), key=key)
    except Exception as error:
        # The run's own result, or fault, matters more.
        warn([f"Prefect did not take the run's summary ({type(error).__name__}). Check its server."])
