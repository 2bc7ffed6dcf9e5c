"""Small controls that the docks share."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from qtpy.QtCore import QSignalBlocker, Qt
from qtpy.QtWidgets import (
    QAbstractSlider,
    QHBoxLayout,
    QLabel,
    QPushButton,
    QSizePolicy,
    QSlider,
    QSpinBox,
    QWidget,
)
from superqt import QCollapsible


def text_label(text: str = "") -> QLabel:
    """A label in which a file's or a layer's name stays text, whatever it looks like."""
    label = QLabel(text)
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setWordWrap(True)
    label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    label.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
    return label


def button(text: str, name: str, tooltip: str, on_click: Callable[[], object]) -> QPushButton:
    control = QPushButton(text)
    control.setObjectName(name)
    control.setToolTip(tooltip)
    control.clicked.connect(lambda: on_click())  # without Qt's `checked` argument
    return control


def row(*widgets: QWidget) -> QWidget:
    holder = QWidget()
    layout = QHBoxLayout(holder)
    layout.setContentsMargins(0, 0, 0, 0)
    for widget in widgets:
        layout.addWidget(widget)
    return holder


def folded(title: str, name: str, tooltip: str, content: QWidget) -> QCollapsible:
    """A section that is closed until its title is clicked."""
    section = QCollapsible(title)
    section.setDuration(0)
    section.toggleButton().setObjectName(name)
    section.toggleButton().setToolTip(tooltip)
    section.toggleButton().setStyleSheet("text-align: left; border: none; padding: 1px")
    section.addWidget(content)
    for holder in section, section.content():
        if layout := holder.layout():
            layout.setContentsMargins(0, 0, 0, 0)
    return section


@contextmanager
def quietly(*widgets: QWidget) -> Iterator[None]:
    """Show a state in controls without their reporting it as the user's change."""
    with ExitStack() as stack:
        for widget in widgets:
            stack.callback(QSignalBlocker(widget).unblock)
        yield


class NumberRow(QWidget):
    """A label, a slider or dial that carries the object name, and a box to type in."""

    def __init__(
        self, label: str, name: str, tooltip: str, slider: QAbstractSlider | None = None
    ) -> None:
        super().__init__()
        self.slider = slider or QSlider(Qt.Orientation.Horizontal)
        self.slider.setObjectName(name)
        self.slider.setPageStep(1)
        self.box = QSpinBox()
        self.box.setKeyboardTracking(False)
        self.slider.valueChanged.connect(self._show_in_box)
        self.box.valueChanged.connect(self.slider.setValue)
        self.columns = QHBoxLayout(self)
        self.columns.setContentsMargins(0, 0, 0, 0)
        for widget in QLabel(label), self.slider, self.box:
            widget.setToolTip(tooltip)
            self.columns.addWidget(widget)

    def display(self, value: int, low: int, high: int) -> None:
        with quietly(self.slider, self.box):
            for control in self.slider, self.box:
                control.setRange(low, high)
                control.setValue(value)

    def _show_in_box(self, value: int) -> None:
        with quietly(self.box):
            self.box.setValue(value)
