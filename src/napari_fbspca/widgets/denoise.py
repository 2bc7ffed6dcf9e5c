"""The Denoise dock: how much to denoise, what was lost, and keeping the result."""

from dataclasses import replace
from functools import partial
from typing import Any

from qtpy.QtWidgets import QComboBox, QFormLayout, QSpinBox

from napari_fbspca.core.pca.choice import Choice
from napari_fbspca.pipeline.pca.report import describe_choice
from napari_fbspca.pipeline.running.runner import Runner
from napari_fbspca.viewer.analysis_view import VIEWS, AnalysisView
from napari_fbspca.viewer.command_line import command_for
from napari_fbspca.viewer.layers import Viewer
from napari_fbspca.viewer.preview import PAGE_SIZE, page_of
from napari_fbspca.widgets.controls import NumberRow, button, named, quietly, row, text_label
from napari_fbspca.widgets.dock import ResultDock
from napari_fbspca.widgets.export import MODEL_EXPORTS, CommandLine, ExportPanel
from napari_fbspca.widgets.job_bar import JobBar

_BORROWS = (
    "This estimate borrows from other particles. A detail in it may come from the class, "
    "and not from this particle."
)


class DenoiseDock(ResultDock):
    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self._shown: object = None
        self._form = QFormLayout()
        self._form.setVerticalSpacing(4)
        self.column.addLayout(self._form)
        self._add_filter()
        self._add_views()
        self._command = CommandLine()
        self.footer.addWidget(ExportPanel("export", MODEL_EXPORTS, self.stacks))
        self.column.addWidget(self._command)
        self.column.addStretch()
        self.refresh()

    def _add_filter(self) -> None:
        tooltip = "Classes give a sharper estimate, but one that borrows from other particles."
        self._method = named(QComboBox(), "method", tooltip)
        self._method.addItems(["each particle alone", "with its class"])
        self._method.currentIndexChanged.connect(self._on_method)
        self._form.addRow("Denoise", self._method)
        self._count = NumberRow("", "components", "Fewer is smoother; more keeps detail and noise.")
        self._count.slider.valueChanged.connect(lambda count: self._change(components=count))
        self._max_k = NumberRow("", "max_k", "Leave out patterns that repeat more often per turn.")
        self._max_k.slider.valueChanged.connect(lambda k: self._change(max_k=k))
        tooltip = "Wiener weights turn down weak patterns. Plain projection takes each in full."
        self._weights = named(QComboBox(), "weights", tooltip)
        self._weights.addItems(["Wiener", "plain projection"])
        self._weights.currentIndexChanged.connect(lambda index: self._change(wiener=index == 0))
        tooltip = "Go back to the components and weights that the fit chose."
        self._automatic = button(
            "Automatic", "automatic", tooltip, lambda: self.view.choose(Choice())
        )
        self._about = text_label()
        self._form.addRow("Components", self._count)
        self._form.addRow("Highest k", self._max_k)
        self._form.addRow("Weights", row(self._weights, self._automatic))
        self._form.addRow(self._about)

    def _add_views(self) -> None:
        tooltip = "The residual is what denoising took away. It should look like noise."
        self._view = named(QComboBox(), "view", tooltip)
        self._view.addItems(VIEWS)
        self._view.setMinimumWidth(100)
        self._view.currentTextChanged.connect(self._on_view)
        self._page = named(QSpinBox(), "page", f"Each page has {PAGE_SIZE} particles.")
        self._page.setKeyboardTracking(False)
        self._page.valueChanged.connect(self._draw_page)
        self._page_job = JobBar("cancel_page", quiet=True)
        self._form.addRow("Show", row(self._view, self._page))
        self._form.addRow(self._page_job)

    def display(self, view: AnalysisView) -> None:
        if self._shown == (view.denoiser, view.display_mode):
            return
        self._shown, choice = (view.denoiser, view.display_mode), view.choice
        spectrum = view.fitted.spectrum
        kept, highest = len(spectrum.kept), len(spectrum.blocks) - 1
        count = kept if choice.components is None else choice.components
        self._count.display(count, 0, min(len(spectrum.ranking), max(3 * kept, 100)))
        self._max_k.display(highest if choice.max_k is None else choice.max_k, 0, highest)
        with quietly(self._method, self._weights, self._view, self._page):
            self._method.setCurrentIndex(int(view.by_classes))
            self._weights.setCurrentIndex(0 if choice.wiener else 1)
            self._view.setCurrentText(view.display_mode)
            self._page.setRange(1, -(-len(view.analysis.stack) // PAGE_SIZE))
        self._automatic.setEnabled(choice != Choice() or view.by_classes)
        for control in self._count, self._max_k, self._weights:
            control.setDisabled(view.by_classes)
        self._about.setText(_BORROWS if view.by_classes else describe_choice(view.denoiser.filter))
        self._command.display(command_for(view, self.stacks.scheduler))
        self._page.setVisible(view.display_mode == VIEWS[2])
        self._draw_page()

    def clear(self) -> None:
        self._shown = None
        self._page.hide()
        self._page_job.reset()

    def _on_view(self, display_mode: str) -> None:
        self.view.show_view(display_mode)
        if self.view.display_mode != display_mode:
            self._view.setCurrentText(self.view.display_mode)
            self._about.setText("Click an average in the Classes dock to see its members.")

    def _on_method(self, index: int) -> None:
        self.view.choose(self.view.choice, by_classes=index == 1)
        if index == 1 and not self.view.by_classes:
            self._about.setText("There are no classes yet. Press Classify in the Classes dock.")

    def _change(self, **changes: Any) -> None:
        self.view.choose(replace(self.view.choice, **changes))

    def _draw_page(self) -> None:
        view = self.view
        self._page_job.reset()
        if view.display_mode == VIEWS[2]:
            draw = partial(page_of, view.denoiser, view.analysis.stack, self._page.value() - 1)
            self._page_job.start(lambda progress: draw(Runner(progress)), view.show_mosaic)
