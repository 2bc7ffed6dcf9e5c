"""Leafing through particles on the canvas, a page at a time."""

from collections.abc import Callable
from functools import partial

from qtpy.QtWidgets import QSpinBox

from napari_fbspca.core.types import Array
from napari_fbspca.pipeline.running.runner import Runner
from napari_fbspca.viewer.analysis_view import AnalysisView
from napari_fbspca.viewer.preview import PAGE_SIZE
from napari_fbspca.viewer.scenes import Scene
from napari_fbspca.widgets.controls import column, named, quietly
from napari_fbspca.widgets.form import Form
from napari_fbspca.widgets.job_bar import JobBar


class Pager:
    """A row of a form, which shows only while there are pages."""

    def __init__(self, name: str, form: Form) -> None:
        tooltip = f"Each page has {PAGE_SIZE} particles, raw beside denoised."
        self._page, self._jobs = (
            named(QSpinBox(), name, tooltip),
            JobBar(f"cancel_{name}", quiet=True),
        )
        self._page.setKeyboardTracking(False)
        self._page.valueChanged.connect(self._draw)
        self._row = form.add("Page", column(self._page, self._jobs))
        self._contents: tuple[AnalysisView, Scene, object] | None = None
        self.hide()

    def display(
        self, view: AnalysisView, contents: object, count: int, page: Callable[[int, Runner], Array]
    ) -> None:
        """Page through `count` particles in the view's scene, afresh if `contents` has changed."""
        if (view, view.scene, contents) == self._contents:
            return
        if self._contents is not None and self._contents[1] is not view.scene:
            self.hide()  # and so back to the first page
        self._contents, self._render = (view, view.scene, contents), page
        self._show = partial(view.show_mosaic, view.scene)
        pages = max(1, -(-count // PAGE_SIZE))
        with quietly(self._page):
            self._page.setRange(1, pages)
            self._page.setSuffix(f" of {pages:,}" if count else " (no particle)")
        self._row.show()
        self._draw()

    def hide(self) -> None:
        self._contents = None
        self._row.hide()
        self._jobs.reset()
        with quietly(self._page):
            self._page.setValue(1)

    def _draw(self) -> None:
        if self._contents is not None:
            draw = partial(self._render, self._page.value() - 1)
            self._jobs.start(lambda progress: draw(Runner(progress)), self._show)
