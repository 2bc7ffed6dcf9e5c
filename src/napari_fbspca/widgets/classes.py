"""The Classes dock: see what is in a stack, drop the junk, and take the rest away."""

from functools import partial

from qtpy.QtWidgets import QAbstractItemView, QCheckBox, QSpinBox

from napari_fbspca.core.types import Array
from napari_fbspca.pipeline.classes.settings import ClassSettings
from napari_fbspca.viewer import tasks
from napari_fbspca.viewer.analysis_view import AnalysisView
from napari_fbspca.viewer.layers import Viewer
from napari_fbspca.viewer.selection import ParticleSelection
from napari_fbspca.widgets.class_plots import ConfidencePlot, ScatterPlot
from napari_fbspca.widgets.controls import (
    NumberRow,
    button,
    column,
    named,
    quietly,
    row,
    tabs,
    text_label,
)
from napari_fbspca.widgets.dock import ResultDock
from napari_fbspca.widgets.export import CLASS_EXPORTS, ExportPanel
from napari_fbspca.widgets.gallery import Gallery
from napari_fbspca.widgets.job_bar import JobBar


class ClassesDock(ResultDock):
    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self._shown: tuple[AnalysisView | None, ParticleSelection | None] = None, None
        self._add_run()
        self._add_views()
        self._add_selection()
        self.refresh()

    def _add_run(self) -> None:
        self._count = named(QSpinBox(), "classes", "How many classes. Automatic suits most stacks.")
        self._count.setRange(0, 1000)
        self._count.setSpecialValueText("automatic")
        self._count.setSuffix(" classes")
        self._shifts = named(
            QCheckBox("Shifts"), "shifts", "Search shifts of up to a fifth of the box."
        )
        self._shifts.setChecked(True)
        tooltip = "Let mirror images share a class. Switch it off for flat objects with a hand."
        self._mirror = named(QCheckBox("Mirrors"), "mirror", tooltip)
        self._mirror.setChecked(True)
        self._run = button("Classify", "classify", "Group the particles by view.", self._on_run)
        self._jobs, self._members = JobBar("cancel_classify"), JobBar("cancel_members", quiet=True)
        self._jobs.busy_changed.connect(self._on_busy)
        self.column.addWidget(row(self._count, self._run))
        self.column.addWidget(row(self._shifts, self._mirror))
        self.column.addWidget(self._jobs)

    def _add_views(self) -> None:
        tooltip = "Averages, best resolution first. Click to see the members; Ctrl-click for more."
        self._gallery = Gallery("averages", tooltip, caption_lines=1)
        self._gallery.setSelectionMode(QAbstractItemView.SelectionMode.ExtendedSelection)
        self._gallery.itemSelectionChanged.connect(self._on_classes_picked)
        self._scatter, self._confidence = (
            ScatterPlot(self._on_lasso),
            ConfidencePlot(self._on_threshold),
        )
        self._views = tabs(
            "class_views",
            {"Averages": self._gallery, "Map": self._scatter, "Confidence": self._confidence},
        )
        self._views.currentChanged.connect(self._show_selection)
        self.column.addWidget(self._views, 1)

    def _add_selection(self) -> None:
        self._threshold = NumberRow("Confidence", "threshold", "Leave out particles below this.")
        self._threshold.box.setSuffix(" %")
        self._threshold.slider.valueChanged.connect(
            lambda percent: self._on_threshold(percent / 100)
        )
        self._selected = text_label()
        everything = button(
            "Select all", "select_all", "Undo every selection, a saved one too.", self._on_reset
        )
        self.footer.addWidget(ExportPanel("export_classes", CLASS_EXPORTS, self.stacks))
        self._tools = column(self._threshold, row(self._selected, everything), self._members)
        self.column.addWidget(self._tools)

    def display(self, view: AnalysisView) -> None:
        if self._shown != (view, view.selection):
            self._turn_to(view)

    def clear(self) -> None:
        self._turn_to(None)

    def _turn_to(self, view: AnalysisView | None) -> None:
        interrupted = self._jobs.busy
        self._jobs.reset()
        self._members.reset()
        self._shown = view, view.selection if view else None
        self._on_busy(False)
        if interrupted:
            self._jobs.say("Classifying was cancelled, since another stack or run is shown.")

    def _on_busy(self, busy: bool) -> None:
        """While the averages sharpen they cannot be picked. Afterwards, the result is shown."""
        view, selection = self._shown
        self._run.setEnabled(not busy and view is not None and not view.analysis.provisional)
        self._tools.setEnabled(not busy and selection is not None)
        if not busy:
            self._gallery.fill(selection.tiles.values() if selection else [])
            self._jobs.say(selection.classes.summary if selection else "")
            self._show_selection()

    def _on_run(self) -> None:
        view = self.view
        settings = ClassSettings(
            classes=self._count.value() or None,
            max_shift=None if self._shifts.isChecked() else 0,
            mirror=self._mirror.isChecked(),
        )
        self._views.setCurrentWidget(self._gallery)
        job = partial(tasks.sort, view.analysis, settings, self.stacks.scheduler)
        self._jobs.start(job, view.adopt, self._gallery.fill)

    @property
    def _selection(self) -> ParticleSelection | None:
        return None if self._jobs.busy else self._shown[1]

    def _on_classes_picked(self) -> None:
        if selection := self._selection:
            labels = list(selection.tiles)
            selection.labels = [labels[index.row()] for index in self._gallery.selectedIndexes()]
            self._show_selection()
            if selection.labels:
                job = partial(
                    tasks.members, selection.classes, self.view.analysis.stack, selection.labels[-1]
                )
                self._members.start(job, self.view.show_members)

    def _on_lasso(self, outline: Array) -> None:
        if selection := self._selection:
            selection.lasso(outline)
            self._show_selection()

    def _on_threshold(self, threshold: float) -> None:
        if selection := self._selection:
            selection.threshold = threshold
            self._show_selection()

    def _on_reset(self) -> None:
        if selection := self._selection:
            selection.reset()
            self._show_selection()

    def _show_selection(self) -> None:
        selection = self._selection
        for index in 1, 2:
            self._views.setTabEnabled(index, selection is not None)
        if selection is None:
            self._selected.clear()
            return
        found, mask = selection.classes.assignments, selection.mask
        limited = selection.saved is not None and not selection.saved.all()
        within = ", within the saved selection" if limited else ""
        self._selected.setText(f"{mask.sum():,} of {len(mask):,} selected{within}")
        self._threshold.display(round(100 * selection.threshold), 0, 100)
        with quietly(self._gallery):
            for place, label in enumerate(selection.tiles):
                if item := self._gallery.item(place):
                    item.setSelected(label in selection.labels)
        if self._views.currentWidget() is self._scatter:
            self._scatter.display(found.coordinates, mask)
        elif self._views.currentWidget() is self._confidence:
            self._confidence.display(found.confidence, mask, selection.threshold)
