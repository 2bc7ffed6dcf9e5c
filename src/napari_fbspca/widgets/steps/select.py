"""Keeping and dropping classes on the canvas, and going on with what is kept."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pyqtgraph as pg
from qtpy.QtWidgets import QWidget

from napari_fbspca.core.types import Array
from napari_fbspca.project.rounds import Selection
from napari_fbspca.project.state import Project
from napari_fbspca.viewer import tasks
from napari_fbspca.viewer.class_sheet import Order
from napari_fbspca.viewer.display import Scene
from napari_fbspca.viewer.pictures import View
from napari_fbspca.viewer.workspace import Workspace
from napari_fbspca.widgets.controls import (
    Chooser,
    Form,
    NumberRow,
    button,
    column,
    quietly,
    row,
    tabs,
    text_label,
)
from napari_fbspca.widgets.gallery import ClassGallery
from napari_fbspca.widgets.group_rows import GroupRows
from napari_fbspca.widgets.pager import Pager, Pages
from napari_fbspca.widgets.plots import BLUE, GREY, ORANGE, Plot
from napari_fbspca.widgets.sharpening_row import SharpeningRow
from napari_fbspca.widgets.sorter import Sorter
from napari_fbspca.widgets.steps.step import ResultStep, State, Status

_FIRST_AXES = "component_1", "component_2"  # In these, particles that look alike lie close.
_SCENES = {
    Scene.CLASSES: "class averages",
    Scene.DEVIATIONS: "averages beside their deviations",
    Scene.KEPT: "the kept particles",
    Scene.DROPPED: "the dropped particles",
    Scene.MEMBERS: "the members of a class",
}
_SORTING_SCENES: dict[Scene, str] = {
    scene: text for scene, text in _SCENES.items() if scene is not Scene.DEVIATIONS
}
_ORDERS = {
    Order.RESOLUTION: "resolution",
    Order.COUNT: "number of particles",
    Order.LIKENESS: "likeness",
}
_HOW = "Click an average on the canvas to keep or drop it. Right-click it to see its members."


class ConfidencePlot(Plot):
    """Histograms of the confidence of all and of the kept particles, with a threshold to drag."""

    def __init__(self, on_threshold: Callable[[float], object]) -> None:
        tooltip = "Empty boxes and junk gather on the left. Drag the line to leave them out."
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


class SelectStep(ResultStep):
    title = "Select"
    grows = True

    def __init__(self, workspace: Workspace, *, with_gallery: bool = False) -> None:
        super().__init__(workspace)
        self._shown: object = None
        self._gallery = ClassGallery(workspace) if with_gallery else None
        self._selected, self._form = text_label(), Form()
        self._add_scenes()
        self._add_criteria()
        tooltip = "Make the kept particles a new stack, with their centres."
        self._continue = button(
            "Continue with the selection", "continue", tooltip, self._on_continue
        )
        self._how = text_label(_HOW, small=True)
        self._tools = column(self._how, self._form.native, self._selected, self._continue)
        self.column.addWidget(self._tools)
        self._add_plots()
        self.refresh()

    def _add_scenes(self) -> None:
        self._scene = Chooser("class_scene", "What the canvas shows.", _SCENES, self._on_scene)
        tooltip = "The order of the averages on the canvas."
        self._order = Chooser("class_order", tooltip, _ORDERS, self._on_order)
        self._form.add("Show", self._scene)
        self._pager = Pager("selection_page", self._form, self)
        self._form.add("Sort by", self._order)
        self._sharpening = SharpeningRow("sharpen_classes", self._form, self._on_sharpening)

    def _add_criteria(self) -> None:
        def choosing(
            text: str, name: str, tooltip: str, choose: Callable[[], Selection]
        ) -> QWidget:
            return button(text, name, tooltip, lambda: self.session.select(text, **vars(choose())))

        tooltip = "Go back to the proposal, which drops the classes that are mostly junk."
        proposal = choosing("Proposal", "propose", tooltip, self._proposed)
        tooltip = "Keep every particle, whatever was selected or saved."
        everything = button("All", "select_all", tooltip, self._on_all)
        tooltip = "Keep the classes that are dropped, and drop those that are kept."
        invert = choosing("Invert", "invert", tooltip, self._inverted)
        self._form.add("Keep", row(proposal, everything, invert))
        self._groups = GroupRows(self.workspace, self._form)

        self._threshold = NumberRow("threshold", "Also drop single particles below this.")
        self._threshold.box.setSuffix(" %")
        self._threshold.slider.valueChanged.connect(lambda value: self._on_threshold(value / 100))
        self._form.add("Confidence", self._threshold)

    def _add_plots(self) -> None:
        self._scatter = Sorter(self, "scatter", _FIRST_AXES)
        self._confidence = ConfidencePlot(self._on_threshold)
        pages: dict[str, QWidget] = {"Confidence": self._confidence, "Scatter": self._scatter}
        if self._gallery is not None:
            pages = {"Averages": self._gallery} | dict(reversed(pages.items()))
        self._plots = tabs("class_views", pages)
        self._plots.currentChanged.connect(self._show_plot)
        self.column.addWidget(self._plots, 1)

    def status(self) -> Status:
        if (view := self.workspace.view) is None or view.round.classes is None:
            return Status(State.WAITING)
        return Status(State.DONE, f"{view.round.mask.sum():,} of {len(view.round.mask):,} kept")

    def on_chosen(self) -> None:
        if (view := self.workspace.view) and view.round.classes:
            self.session.show(scene if (scene := view.display.scene) in _SCENES else Scene.CLASSES)

    def display(self, view: View) -> None:
        if self._gallery is not None:
            self._gallery.display(view)
        self._scatter.refresh()
        own = view.round
        if own.classes is None or own.selection is None or Scene.CLASSES in view.display.drawn:
            self._show_nothing()
            return
        self._scene.offer(_SCENES if own.classes.is_examined else _SORTING_SCENES)
        self._scene.display(view.display.scene)
        self._how.setVisible(view.display.scene is not Scene.DEVIATIONS)
        self._order.display(view.display.order)
        pictures = view.class_pictures
        self._sharpening.display(pictures.sharpening if pictures else None, view.sharpening)
        self._show_page(view)
        if self._shown == (
            shown := (own.results["classes"], own.classes, own.selection, id(own.left_out))
        ):
            return
        is_new = not isinstance(self._shown, tuple) or self._shown[0] is not shown[0]
        self._shown, mask = shown, own.mask
        within = ", within the saved selection" if own.selection.saved is not None else ""
        self._selected.setText(f"{mask.sum():,} of {len(mask):,} selected{within}")
        self._threshold.display(round(100 * own.selection.threshold), 0, 100)
        self._groups.display(view.tiles)
        self._tools.setEnabled(True)
        self._continue.setEnabled(bool(mask.sum() > 1))
        self._show_plot()
        # Without any classes, Classify says why. Those of a followed folder grow all the time.
        if is_new and len(own.classes.counts) and own.results["classes"].sums is None:
            self.call_attention()

    def clear(self) -> None:
        if self._gallery is not None:
            self._gallery.display(None)
        self._scatter.refresh()
        self._show_nothing()

    def _show_nothing(self) -> None:
        self._shown = None
        self._tools.setEnabled(False)
        self._selected.clear()
        self._groups.display([])
        self._sharpening.display(None, 0)
        self._pager.hide()
        self._show_plot()

    def _show_page(self, view: View) -> None:
        """Give the pager the members of a class, or the kept or the dropped particles."""
        own, classes, scene = view.round, view.project.classes, view.display.scene
        if scene is Scene.MEMBERS:
            rows = np.flatnonzero(classes.assignments.labels == view.display.members_of)
            draw = partial(tasks.page_of_members, classes, view.project.stack)
            self._pager.display(Pages(scene, (classes, view.display.members_of), rows, draw))
        elif scene in (Scene.KEPT, Scene.DROPPED):
            rows = np.flatnonzero(own.mask == (scene is Scene.KEPT))
            version = own.denoiser, own.selection, classes, id(own.left_out)
            self._pager.display(Pages(scene, version, rows, partial(tasks.page_of, view)))
        else:
            self._pager.hide()

    def _show_plot(self) -> None:
        own = self.view.round if self._shown else None
        self._confidence.getViewBox().setVisible(own is not None)
        self._tools.setVisible(self._plots.currentWidget() is not self._scatter)  # for its height
        if own is None or own.classes is None or own.selection is None:
            return
        if self._plots.currentWidget() is self._confidence:
            confidence = own.classes.assignments.confidence
            self._confidence.display(confidence, own.mask, own.selection.threshold)

    def _proposed(self) -> Selection:
        return Selection.proposed(self.view.project.classes.assignments)

    def _inverted(self) -> Selection:
        chosen, labels = (
            self.view.round.selection or Selection(),
            {t.label for t in self.view.tiles},
        )
        return replace(chosen, dropped=frozenset(labels - chosen.dropped))

    def _on_all(self) -> None:
        if Scene.CLASSES not in self.view.display.drawn:
            nothing = self.view.round.left_out[:0]
            everything = partial(Project.edited, selection=Selection(), left_out=nothing)
            self.session.edit("All", everything, interlude=None)

    def _on_scene(self, scene: Scene) -> None:
        self.session.show(scene)

    def _on_order(self, order: Order) -> None:
        is_wide = self.session.display.scene is Scene.DEVIATIONS
        self.session.show(Scene.DEVIATIONS if is_wide else Scene.CLASSES, order=order)

    def _on_sharpening(self, amount: float) -> None:
        self.session.show(Scene.CLASSES, sharpening=amount)

    def _on_threshold(self, threshold: float) -> None:
        self.session.select("the confidence", merges=True, threshold=threshold)

    def _on_continue(self) -> None:
        self.session.edit("Continue", Project.continued)
