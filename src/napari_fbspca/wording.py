"""Helpers for the wording of messages that users read."""

import re

# The flags that messages name after a remedy in the panel's words. Some are followed by a value.
_FLAG = (
    "--(?:amplitude-contrast|box|bytes|channel|cs|ctf|data-dir|fix-coordinates|kind|model|"
    "maps|no-level|noise|overwrite|pixel-size|projection|remove-duplicates|save-model|series|voltage)"
    "(?: [a-z0-9]+)??"
)
# Parentheses that a suffix or more of a path follows are a part of a file's name.
_FLAGS_IN_PARENTHESES = re.compile(rf" \({_FLAG}(?: and {_FLAG})*\)(?![\w/\\]|\.\w)")


def counted(count: int, noun: str) -> str:
    """Return a count with its noun in the singular or plural: "1 class", "1,200 classes"."""
    ending = "" if count == 1 else "es" if noun.endswith(("s", "x")) else "s"
    return f"{count:,} {noun}{ending}"


def without_flags(text: str) -> str:
    """Return a message for the panel, without the parentheses that name our command's flags."""
    return _FLAGS_IN_PARENTHESES.sub("", text)
