"""Dropping micrographs by their verdict, or by a limit on any of their figures."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from qtpy.QtWidgets import QDoubleSpinBox, QVBoxLayout, QWidget

from napari_fbspca.pipeline.micrographs.screening import COLUMNS, Limit, Screening
from napari_fbspca.project.screening import limited
from napari_fbspca.viewer.workspace import Workspace
from napari_fbspca.widgets.controls import Chooser, Form, button, named, quietly, row, text_label
from napari_fbspca.wording import counted

_LARGEST = 10**6  # Bounds what can be typed.


class LimitRow(QWidget):
    """A figure, a side and a value, with a button that says how many micrographs they drop."""

    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self.setToolTip("Drop micrographs by a limit. It also holds for those yet to come.")
        self._workspace = workspace
        self._screening: Screening | None = None
        titles = {"fit": COLUMNS["fit"].title}
        self._key = Chooser("limit_column", "The figure to judge by.", titles, self._on_key)
        sides = {True: "above", False: "below"}
        self._side = Chooser("limit_side", "Which side is dropped.", sides, lambda _: self._count())
        self._value = named(QDoubleSpinBox(), "limit_value", "The limit, in the figure's unit.")
        self._value.setRange(-_LARGEST, _LARGEST)
        self._value.setMaximumWidth(100)
        self._value.valueChanged.connect(self._count)
        self._drop = button("Drop", "drop_by_limit", self.toolTip(), self._on_drop)
        tooltip = "Drop all micrographs that have a fault."
        self._flagged = button("", "drop_flagged", tooltip, self._on_flagged)
        tooltip = "Forget the limits, and keep every micrograph that has a CTF."
        restore = button("Keep all", "keep_micrographs", tooltip, self._on_restore)
        self._limits, layout = text_label(small=True), QVBoxLayout(self)
        layout.setContentsMargins(0, 2, 0, 0)
        layout.setSpacing(3)
        self._form = Form()
        self._form.add("Figure", self._key)
        self._form.add("Limit", named(row(self._side, self._value), "", "What is dropped."))
        for widget in self._form.native, row(self._drop, self._flagged, restore), self._limits:
            layout.addWidget(widget)
        layout.addStretch(1)

    def display(self, screening: Screening, limits: Sequence[Limit]) -> None:
        is_first, self._screening = self._screening is None, screening
        self._key.offer({key: COLUMNS[key].title for key in screening.shown})
        self._limits.setText(f"Limits: {', '.join(map(str, limits))}." * bool(limits))
        flagged = screening.is_kept_though_flagged.sum()
        self._flagged.setText(f"Drop {flagged:,} flagged")
        self._flagged.setEnabled(bool(flagged))
        if is_first:
            self._on_key(self._key.choice)
        self._count()

    @property
    def _limit(self) -> Limit:
        return Limit(self._key.choice, self._side.choice, self._value.value())

    def _on_key(self, key: str) -> None:
        """Start from the median of the figure, on the side where faults lie."""
        if self._screening is not None:
            values = self._screening.columns[key]
            self._side.display(key not in ("good", "picks"))
            with quietly(self._value):
                self._value.setDecimals(COLUMNS[key].decimals)
                self._value.setSingleStep(10 ** -COLUMNS[key].decimals)
                self._value.setValue(np.nanmedian(values) if np.isfinite(values).any() else 0)
            self._count()

    def _count(self) -> None:
        if (screening := self._screening) is not None:
            self._drop.setText(
                f"Drop {np.sum(self._limit.drops(screening.columns) & screening.is_kept):,}"
            )

    def _on_drop(self) -> None:
        limit = self._limit
        self._workspace.require().edit(f"the limit {limit}", lambda now: limited(now, [limit]))

    def _on_flagged(self) -> None:
        if self._screening is not None:
            numbers = np.flatnonzero(self._screening.is_kept_though_flagged).tolist()
            title = f"dropping {counted(len(numbers), 'image')}"
            self._workspace.require().edit_picking(title, lambda p: p.keeping(numbers, kept=False))

    def _on_restore(self) -> None:
        self._workspace.require().edit_picking(
            "Keep all",
            lambda now: replace(now.keeping(range(len(now.micrographs)), kept=True), limits=()),
        )
