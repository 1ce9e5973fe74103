"""Where a version is published, and what holds it back."""

import re
from typing import Self
from urllib.parse import unquote

from pydantic import Field, field_validator, model_validator

from pipeline.settings.base import Section

URL_START = r"(postgres(ql)?(\+\w+)?://|(sqlite|duckdb)(\+\w+)?:///(?=.))"
URL_FORMS = "postgresql://user@host/database, sqlite:///file.db or duckdb:///file.duckdb"


class Publish(Section):
    """Where a version is published, and what holds it back."""

    to: str | None = None
    """A PostgreSQL, SQLite or DuckDB URL, with no password. With it, each run ends by publishing its version."""
    password_variable: str | None = Field(None, pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")
    """The environment variable that holds the database's password."""
    password_secret: str | None = Field(None, pattern=r"^[a-z0-9-]+$")
    """Or the name of the Prefect Secret block that holds it."""
    tolerance: float | None = Field(None, ge=0)
    """How far a rate may move from the published one without approval: `0.05` is 5% of it. Unset, none is compared."""
    max_changed_cells: float = Field(0.0, ge=0, le=1)
    """With `tolerance`, the share of a model's or table's rates that may appear or vanish without approval."""
    wait_seconds: float = Field(30.0, gt=0, le=86_400)
    """How long to wait for a connection or a lock."""

    @field_validator("to")
    @classmethod
    def _url_without_password(cls, url: str | None) -> str | None:
        if url is not None and not re.match(URL_START, url):
            raise ValueError(f"write it as {URL_FORMS}")
        if url and url.startswith("postgres") and re.search(r"(?is)://.*:.*@|(password|pwd)\s*=", unquote(url)):
            raise ValueError("the URL would put a password in the results; use password_variable or password_secret")
        return url

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.password_variable and self.password_secret:
            raise ValueError("give password_variable or password_secret, not both")
        if self.max_changed_cells and self.tolerance is None:
            raise ValueError("max_changed_cells does nothing without tolerance; set that too")
        return self
