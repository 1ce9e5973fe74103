"""Following a message's advice as a user would: by copying a setting out of its text."""

import re
import tomllib


def offered(message):
    """Each `key = value` in a message, in order, as it is written."""
    return re.findall(r'\b[a-z_]+ = (?:\{[^{}]*\}|"[^"]*"|\d+|true|false)', str(message))


def chosen(message, words=""):
    """The first setting offered that has these words, as a dictionary."""
    return tomllib.loads(next(setting for setting in offered(message) if words in setting))
