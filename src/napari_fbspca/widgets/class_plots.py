"""The particles as points to lasso, and their confidence as a histogram."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import Qt

from napari_fbspca.core.types import Array
from napari_fbspca.widgets.controls import quietly
from napari_fbspca.widgets.plots import BLUE, GREY, ORANGE, Plot

_MOST_POINTS = 3000  # are drawn; the lasso catches the others too


class _LassoBox(pg.ViewBox):  # type: ignore[misc]
    def __init__(self, on_lasso: Callable[[Array], object]) -> None:
        super().__init__(enableMenu=False)
        self._on_lasso, self._line = on_lasso, pg.PlotCurveItem(pen=pg.mkPen(ORANGE, width=2))
        self._outline: list[tuple[float, float]] = []
        self.addItem(self._line, ignoreBounds=True)

    def mouseDragEvent(self, event: Any, axis: int | None = None) -> None:
        if event.button() != Qt.MouseButton.LeftButton:
            super().mouseDragEvent(event, axis)
            return
        event.accept()
        for position in [event.buttonDownScenePos()] * event.isStart() + [event.scenePos()]:
            point = self.mapSceneToView(position)
            self._outline.append((point.x(), point.y()))
        self._line.setData(*np.transpose(self._outline + self._outline[:1]))
        if event.isFinish():
            outline, self._outline = np.array(self._outline), []
            self._line.setData([], [])
            self._on_lasso(outline)


class ScatterPlot(Plot):
    def __init__(self, on_lasso: Callable[[Array], object]) -> None:
        tooltip = "Particles that look alike, however turned, lie close. Draw round some to select."
        super().__init__("scatter", tooltip, "", "", viewBox=_LassoBox(on_lasso))
        self._others = pg.ScatterPlotItem(size=3, pen=None, brush=GREY)
        self._selected = pg.ScatterPlotItem(size=3, pen=None, brush=BLUE)
        for item in self._others, self._selected:
            self.addItem(item)
        for side in "left", "bottom":
            self.hideAxis(side)

    def display(self, coordinates: Array, selection: Array) -> None:
        step = -(-len(selection) // _MOST_POINTS)
        points, chosen = coordinates[::step], selection[::step]
        self._others.setData(*points[~chosen].T)
        self._selected.setData(*points[chosen].T)


class ConfidencePlot(Plot):
    def __init__(self, on_threshold: Callable[[float], object]) -> None:
        tooltip = "Empty boxes and ice gather on the left. Drag the line to leave them out."
        super().__init__("confidence", tooltip, "confidence", "particles")
        self.setMouseEnabled(False, False)
        self._bars = [
            pg.BarGraphItem(x0=[0], x1=[1], height=[0], brush=colour, pen=None)
            for colour in (GREY, BLUE)
        ]
        self._line = pg.InfiniteLine(0, movable=True, bounds=(0, 1), pen=pg.mkPen(ORANGE, width=3))
        self._line.sigDragged.connect(lambda: on_threshold(round(self._line.value(), 2)))
        for item in *self._bars, self._line:
            self.addItem(item)

    def display(self, confidence: Array, selection: Array, threshold: float) -> None:
        for bars, values in zip(self._bars, (confidence, confidence[selection]), strict=True):
            counts, edges = np.histogram(values, 25, (0, 1))
            bars.setOpts(x0=edges[:-1], x1=edges[1:] - 0.003, height=counts)
        with quietly(self._line):
            self._line.setValue(threshold)
