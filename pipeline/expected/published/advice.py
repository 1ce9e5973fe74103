"""Settings as a message offers them: in TOML, ready to be copied."""

import json
import re
from collections.abc import Mapping

from pipeline.settings.base import fold_header
from pipeline.settings.expected import TableFile


def setting(key: str, value: object) -> str:
    """`key = value`."""
    return f"{key if re.fullmatch(r'[A-Za-z0-9_-]+', key) else _toml(key)} = {_toml(value)}"


def where_with(choice: TableFile, /, **more: object) -> str:
    """The file's `where`, with further conditions in place of any on the same columns."""
    replaced = set(map(fold_header, more))
    kept = {key: values[0] if len(values) == 1 else values for key, values in choice.where.items()}
    return setting("where", {key: value for key, value in kept.items() if fold_header(key) not in replaced} | more)


def _toml(value: object) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(setting(key, item) for key, item in value.items())} }}"
    return json.dumps(value, ensure_ascii=False)
