"""Declaring an option once, for the API, the command line, the panel and the report.

An option is a field of a frozen dataclass of settings, made by `option`. The keyword and its
docstring, the flag, the control under More options, the line in the report and the entry in a saved
file all follow from that field. This module imports no NumPy, so that `fbspca --help` is instant.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from napari_fbspca.errors import InputError


@dataclass(frozen=True)
class Option:
    """What users are told about one option, and how they give it."""

    kind: Callable[[Any], Any]  # bool, int, float, str, or a function that reads one value
    description: str  # in full sentences; it is the docstring, the help and the tooltip
    flag: str  # A bool's flag gives the opposite of its default.
    title: str  # the option's name in the panel and the report
    metavar: str | None = None  # the value's name in the help
    choices: Mapping[str, str] = field(default_factory=dict)  # each value's label in the panel
    check_box: str = ""  # the text beside the panel's check box
    limits: tuple[float, float] = (0, 1000)  # of the panel's spin box; the settings check the value
    unset: str = "automatic"  # what a default of None means, in the panel and the report
    repeats: bool = False  # whether the flag may be given several times, for a set of values
    argument: str = ""  # its name among a command's arguments, if another option has its keyword


def option(default: Any, kind: Callable[[Any], Any], description: str, **details: Any) -> Any:
    """Return a dataclass field that is an option. `details` are the other fields of `Option`."""
    return field(default=default, metadata={Option: Option(kind, description, **details)})


def options_of(settings: Any) -> dict[str, Option]:
    """Return the options of a class of settings, or of an instance, by their keywords."""
    return {f.name: f.metadata[Option] for f in fields(settings) if Option in f.metadata}


def normalise(settings: Any) -> None:
    """Refuse unknown choices, and turn NumPy's scalars into Python's, which a file can hold."""
    for name, declared in options_of(settings).items():
        value = getattr(settings, name)
        if declared.choices and value not in declared.choices:
            raise InputError(f"{name} is {value!r}. Choose one of {tuple(declared.choices)}.")
        if declared.repeats:
            object.__setattr__(settings, name, frozenset(map(declared.kind, value)))
        elif value is not None:
            object.__setattr__(settings, name, declared.kind(value))


def flags_for(settings: Any, defaults: Any) -> list[str]:
    """Return the words of a command line that turn `defaults` into these settings."""
    words = []
    for name, declared in options_of(settings).items():
        if (value := getattr(settings, name)) == getattr(defaults, name):
            continue
        if declared.repeats:
            words += [f"{declared.flag}={','.join(map(str, one))}" for one in sorted(value)]
        elif declared.kind is not bool:
            words += [declared.flag, f"{value:g}" if isinstance(value, float) else str(value)]
        else:  # A bool whose default is None has both --flag and --no-flag.
            is_negated = not value and getattr(type(settings), name) is None
            words.append(f"--no-{declared.flag[2:]}" if is_negated else declared.flag)
    return words
