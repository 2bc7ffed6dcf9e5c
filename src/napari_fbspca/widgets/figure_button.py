"""Saving what is on the canvas, or any gallery or plot on show, as a figure."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, cast

from qtpy.QtWidgets import QMenu, QWidget

from napari_fbspca.io.atomic import check_target
from napari_fbspca.pipeline.running.runner import Progress
from napari_fbspca.viewer.display import Scene
from napari_fbspca.viewer.explorer import Explorer
from napari_fbspca.viewer.figures import FIGURE_FORMATS, Chart, write_figure
from napari_fbspca.viewer.plates import Plate
from napari_fbspca.viewer.workspace import Workspace
from napari_fbspca.widgets.controls import button
from napari_fbspca.widgets.export import ask_where_to_save, folder_of
from napari_fbspca.widgets.gallery import Gallery
from napari_fbspca.widgets.job_bar import JobBar
from napari_fbspca.widgets.map_plots import CaptionedPicture
from napari_fbspca.widgets.plots import Plot

_TOOLTIP = "Save the canvas, a gallery or a plot with its labels and scale bar, as PNG, SVG or PDF."
_LARGEST_ROOM = math.inf, math.inf  # for the sharpest picture


class FigureButton:
    """A button that offers the canvas, and each gallery and plot that can be seen."""

    def __init__(self, workspace: Workspace, jobs: JobBar) -> None:
        self._workspace, self._jobs = workspace, jobs
        self.button = button("Figure…", "figure", _TOOLTIP, self._on_click)
        self._menu = QMenu(self.button)
        self._menu.setObjectName("figures")

    def _on_click(self) -> None:
        docks = self._workspace.viewer.window.dock_widgets.values()
        widgets: list[Any] = [
            widget
            for dock in docks
            if isinstance(dock, QWidget)
            for kind in (Gallery, Plot, CaptionedPicture)
            for widget in cast(list[QWidget], dock.findChildren(kind))
            if widget.objectName() and not widget.visibleRegion().isEmpty()
        ]
        if not widgets:
            self._save("figure", self._canvas)
            return
        self._menu.clear()
        self._menu.addAction("The canvas", partial(self._save, "figure", self._canvas))
        if (view := self._workspace.view) and view.display.scene is Scene.EXPLORER:
            alone = Explorer(view, _LARGEST_ROOM).eigenimage_alone
            self._menu.addAction("The eigenimage alone", partial(self._save, "eigenimage", alone))
        for widget in widgets:
            name = widget.objectName()
            self._menu.addAction(f"The {_noun(widget)}", partial(self._save, name, widget.figure))
        self._menu.popup(self.button.mapToGlobal(self.button.rect().bottomLeft()))

    def _canvas(self) -> Plate:
        """Return the sheet on the canvas, or else a screenshot, which has napari's scale bar."""
        plate = self._workspace.require().plate()
        return plate or Plate(self._workspace.viewer.screenshot(scale=2, flash=False)[..., :3])

    def _save(self, name: str, content_of: Callable[[], Plate | Chart]) -> None:
        workspace = self._workspace
        if (session := workspace.session) is None or session.preview is not None:
            self._jobs.say("There is no finished result yet. Press Run first.", error=True)
            return
        if session.view and session.view.shows_provisional:
            self._jobs.say(
                "This picture is provisional. Let it finish before you save.", error=True
            )
            return
        content, ruler, inputs = content_of(), session.ruler, workspace.input_files
        types = {title: [suffix] for suffix, title in FIGURE_FORMATS.items()}
        folder, stem = folder_of(session.project), f"{session.image.name}_{name}"
        if (target := ask_where_to_save(self.button, folder, stem, types)) is None:
            return

        path, overwrite = target

        def write(progress: Progress) -> None:
            progress("Saving the figure", 0, 1)
            check_target(path, overwrite=overwrite, inputs=inputs)
            write_figure(path, content, ruler)

        self._jobs.start(write, lambda _: self._jobs.say(f"Saved {path}"))


def _noun(widget: QWidget) -> str:
    name = widget.objectName().replace("_", " ")
    return f"{name} plot" if isinstance(widget, Plot) else name
