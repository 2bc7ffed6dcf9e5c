"""The slider that sharpens class averages and maps on the canvas."""

from collections.abc import Callable

from napari_fbspca.core.sharpening import Sharpening
from napari_fbspca.widgets.controls import Form, NumberRow

_TOOLTIP = "Brings out fine detail, on the canvas alone. 100% undoes the estimated B factor."
_MOST_PERCENT = 200


class SharpeningRow:
    """A row of a form. Its callback gets the multiple of the estimated B factor."""

    def __init__(self, name: str, form: Form, on_amount: Callable[[float], object]) -> None:
        self._number = NumberRow(name, _TOOLTIP)
        self._number.box.setSuffix("%")
        self._number.slider.setPageStep(25)
        self._number.slider.valueChanged.connect(lambda percent: on_amount(percent / 100))
        self._line = form.add("Sharpen", self._number)

    def display(self, sharpening: Sharpening | None, amount: float) -> None:
        """Show the amount, or hide the row if there is nothing to undo."""
        self._line.setVisible(bool(sharpening and sharpening.b_factor))
        if sharpening is not None:
            self._number.display(round(100 * amount), 0, _MOST_PERCENT)
            for control in self._number.slider, self._number.box:
                control.setToolTip(f"{_TOOLTIP} Now {sharpening.text(amount)}.")
