"""The Classes dock: see what is in a stack, drop the junk, and take the rest away."""

from functools import partial

from qtpy.QtWidgets import QAbstractItemView, QCheckBox, QSpinBox

from napari_fbspca.core.types import Array
from napari_fbspca.pipeline.classes.settings import ClassSettings
from napari_fbspca.plugin import work
from napari_fbspca.plugin.layers import Viewer
from napari_fbspca.plugin.session import Session
from napari_fbspca.plugin.sorting import Sorting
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
from napari_fbspca.widgets.jobs import JobBar


class ClassesDock(ResultDock):
    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self._shown: tuple[Session | None, Sorting | None] = None, None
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
        self.footer.addWidget(ExportPanel("export_classes", CLASS_EXPORTS, self.workspace))
        self._tools = column(self._threshold, row(self._selected, everything), self._members)
        self.column.addWidget(self._tools)

    def display(self, session: Session) -> None:
        if self._shown != (session, session.sorting):
            self._turn_to(session)

    def clear(self) -> None:
        self._turn_to(None)

    def _turn_to(self, session: Session | None) -> None:
        interrupted = self._jobs.busy
        self._jobs.reset()
        self._members.reset()
        self._shown = session, session.sorting if session else None
        self._on_busy(False)
        if interrupted:
            self._jobs.say("Classifying was cancelled, since another stack or run is shown.")

    def _on_busy(self, busy: bool) -> None:
        """While the averages sharpen they cannot be picked. Afterwards, the result is shown."""
        session, sorting = self._shown
        self._run.setEnabled(not busy and session is not None and not session.result.provisional)
        self._tools.setEnabled(not busy and sorting is not None)
        if not busy:
            self._gallery.fill(sorting.tiles.values() if sorting else [])
            self._jobs.say(sorting.classes.summary if sorting else "")
            self._show_selection()

    def _on_run(self) -> None:
        session = self.session
        settings = ClassSettings(
            classes=self._count.value() or None,
            max_shift=None if self._shifts.isChecked() else 0,
            mirror=self._mirror.isChecked(),
        )
        self._views.setCurrentWidget(self._gallery)
        job = partial(work.sort, session.result, settings, self.workspace.scheduler)
        self._jobs.start(job, session.adopt, self._gallery.fill)

    @property
    def _sorting(self) -> Sorting | None:
        return None if self._jobs.busy else self._shown[1]

    def _on_classes_picked(self) -> None:
        if sorting := self._sorting:
            labels = list(sorting.tiles)
            sorting.labels = [labels[index.row()] for index in self._gallery.selectedIndexes()]
            self._show_selection()
            if sorting.labels:
                job = partial(
                    work.members, sorting.classes, self.session.result.stack, sorting.labels[-1]
                )
                self._members.start(job, self.session.show_members)

    def _on_lasso(self, outline: Array) -> None:
        if sorting := self._sorting:
            sorting.lasso(outline)
            self._show_selection()

    def _on_threshold(self, threshold: float) -> None:
        if sorting := self._sorting:
            sorting.threshold = threshold
            self._show_selection()

    def _on_reset(self) -> None:
        if sorting := self._sorting:
            sorting.reset()
            self._show_selection()

    def _show_selection(self) -> None:
        sorting = self._sorting
        for index in 1, 2:
            self._views.setTabEnabled(index, sorting is not None)
        if sorting is None:
            self._selected.clear()
            return
        found, selection = sorting.classes.assignments, sorting.selection
        limited = sorting.saved is not None and not sorting.saved.all()
        within = ", within the saved selection" if limited else ""
        self._selected.setText(f"{selection.sum():,} of {len(selection):,} selected{within}")
        self._threshold.display(round(100 * sorting.threshold), 0, 100)
        with quietly(self._gallery):
            for place, label in enumerate(sorting.tiles):
                if item := self._gallery.item(place):
                    item.setSelected(label in sorting.labels)
        if self._views.currentWidget() is self._scatter:
            self._scatter.display(found.coordinates, selection)
        elif self._views.currentWidget() is self._confidence:
            self._confidence.display(found.confidence, selection, sorting.threshold)
