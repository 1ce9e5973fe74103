"""The database to publish to. Its password is kept apart from everything that may be shown."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import sqlalchemy

from pipeline.core.errors import InputError
from pipeline.settings.loading import Configuration
from pipeline.settings.publish import URL_FORMS, URL_START, Publish


@dataclass(frozen=True)
class Destination:
    """A database. `url` has no password and no options."""

    url: sqlalchemy.URL
    wait_seconds: float
    options: dict[str, str] = field(default_factory=dict, repr=False)
    """PostgreSQL's connection options, with any password."""

    @property
    def file(self) -> Path | None:
        """Where an SQLite or DuckDB database lies."""
        return None if self.url.drivername == "postgresql" else Path(str(self.url.database))

    def __str__(self) -> str:
        return str(self.file or self.url)

    def without_passwords(self, text: str) -> str:
        """A driver's message, made safe to show."""
        for key, value in self.options.items():
            if value and "password" in key.lower():
                text = text.replace(value, "***")
        return text


def find_destination(configuration: Configuration, to: str | None, read_secret: Callable[[str], str]) -> Destination:
    """The database that `to` names, or else the settings. A path in `to` starts from the current folder."""
    settings = configuration.settings.publish or Publish()
    usual = None
    if settings.to:
        usual = _parse(settings.to, f"{configuration.file}: publish.to", configuration.locate, settings)
    destination = usual if to is None else _parse(to, "--to", lambda path: Path(os.path.expanduser(path)), settings)  # noqa: PTH111
    if destination is None:
        raise InputError(f"{configuration.file} names no database. Give --to URL, or set `to` under [publish].")
    if destination.file or "password" in destination.options:
        return destination
    # The settings' password is for the settings' server, and is sent to no other.
    if usual and _login(usual) != _login(destination):
        return destination
    if settings.password_secret:
        password = read_secret(settings.password_secret)
    elif settings.password_variable is None:
        return destination
    elif not (password := os.environ.get(settings.password_variable, "")):
        raise InputError(f"{destination}: set the environment variable {settings.password_variable} to its password.")
    return replace(destination, options=destination.options | {"password": password})


def _login(destination: Destination) -> tuple[object, ...]:
    url, options = destination.url, destination.options
    overriding = ("user", "host", "hostaddr", "port", "service")
    return url.drivername, url.username, url.host, url.port, *map(options.get, overriding)


def _parse(text: str, origin: str, locate: Callable[[str], Path], settings: Publish) -> Destination:
    """No message here quotes the text, which may hold a password anywhere if it is malformed."""
    url = _as_url(text)
    if url is None:
        raise InputError(f"{origin} is not a database URL. Write it as {URL_FORMS}.")
    if not url.drivername.startswith("postgres"):
        if url.query or url.database in (None, "", ":memory:"):
            raise InputError(f"{origin} must name a file, with no options. Write it as {URL_FORMS}.")
        file = locate(str(url.database)).absolute()
        if file.is_dir() or not file.parent.is_dir():
            raise InputError(f"{origin}: {file} is not a file in a folder that exists. Correct it, or make the folder.")
        return Destination(sqlalchemy.URL.create(url.get_backend_name(), database=str(file)), settings.wait_seconds)
    if re.search(r"(?s)://[^@]*@?[^@]*:.*@.*@", text):
        raise InputError(f"{origin} has an @ in its password. Write that as %40, or use password_variable.")
    options = {key: ",".join(values) for key, values in url.normalized_query.items()}
    options |= {"password": url.password} if url.password else {}
    bare = sqlalchemy.URL.create("postgresql", url.username, None, url.host, url.port, url.database)
    return Destination(bare, settings.wait_seconds, options)


def _as_url(text: str) -> sqlalchemy.URL | None:
    try:
        return sqlalchemy.make_url(text) if re.match(URL_START, text) else None
    except (sqlalchemy.exc.ArgumentError, ValueError):
        return None
