"""Where the user gives what the files lack: pixel size, voltage, Cs and amplitude contrast."""

from typing import Any

from magicgui.widgets import Container, LineEdit

from napari_fbspca.errors import InputError
from napari_fbspca.io.optics import QUANTITIES, Optics
from napari_fbspca.io.stack import Stack


class MicroscopeForm:
    """Its controls are named after the fields of `Optics`. An empty one leaves it to the file."""

    def __init__(self) -> None:
        self._form: Container[Any] = Container(
            widgets=[
                LineEdit(
                    name=name,
                    label=f"{quantity.title} ({quantity.unit})"
                    if quantity.unit
                    else quantity.title,
                    tooltip="Fill this in if the file lacks it or has it wrong, and press Run.",
                )
                for name, quantity in QUANTITIES.items()
            ]
        )
        self._shown = Optics()
        self._form.margins = 0, 0, 0, 0
        self.native = self._form.native
        for control in self._form:
            control.native.setObjectName(control.name)

    @property
    def is_filled_in(self) -> bool:
        return any(self._form.asdict().values())

    def optics(self) -> Optics:
        typed = {name: text.strip() for name, text in self._form.asdict().items()}
        return Optics(**{name: _number(name, text) for name, text in typed.items() if text})

    def typed_anew(self) -> Optics:
        """What is meant for the next file; that is nothing of what belongs to the last."""
        return Optics() if (optics := self.optics()) == self._shown else optics

    def display(self, stack: Stack | None) -> None:
        """What was given for this stack; and in grey, what its files say."""
        self._shown = Optics() if stack is None else stack.given
        given = self._shown.stated
        for control in self._form:
            control.value = (
                str(given[control.name]).removesuffix(".0") if control.name in given else ""
            )
            hint = "" if stack is None or control.name in given else _in_file(stack, control.name)
            control.native.setPlaceholderText(hint)


def _number(name: str, text: str) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        raise InputError(f"{QUANTITIES[name].title} is {text!r}. Type a number.") from None


def _in_file(stack: Stack, name: str) -> str:
    if name in stack.metadata.lacking:
        return "missing: type it here"
    if name == "pixel_size":
        return f"{stack.pixel_size:g}, from the file" if stack.pixel_size else "unknown"
    if stack.metadata.ctf is None:
        return "from the file" if stack.metadata.ctf_problem else "not needed without a CTF"
    values = stack.metadata.ctf[QUANTITIES[name].parameter]
    low, high = values.min(), values.max()
    return f"{low:g}, from the file" if low == high else f"{low:g} to {high:g}, from the file"
