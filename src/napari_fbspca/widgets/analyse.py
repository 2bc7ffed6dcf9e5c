"""The Analyse dock: layer, radius, Run."""

import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeAlias

from magicgui.widgets import ComboBox
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QFormLayout, QSizePolicy

from napari_fbspca.errors import InputError
from napari_fbspca.io.opening import with_optics
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.pca.limits import suggested_binning
from napari_fbspca.pipeline.pca.report import headline
from napari_fbspca.pipeline.pca.settings import Settings
from napari_fbspca.pipeline.pca.survey import Survey
from napari_fbspca.viewer import tasks
from napari_fbspca.viewer.analysis import Analysis
from napari_fbspca.viewer.layers import Layer, Viewer, pixels_of, recalibrate, stack_of
from napari_fbspca.widgets.controls import Folded, button, row, text_label
from napari_fbspca.widgets.dock import SnugDock, open_docks
from napari_fbspca.widgets.job_bar import JobBar
from napari_fbspca.widgets.microscope import MicroscopeForm
from napari_fbspca.widgets.opener import Opener
from napari_fbspca.widgets.options import Options
from napari_fbspca.widgets.radius import RadiusBox

Job: TypeAlias = Callable[[tasks.Reporter], Analysis]


class AnalyseDock(SnugDock):
    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self._layer = ComboBox(choices=self._choices, tooltip="The particles to analyse.")
        self._layer.native.setObjectName("layer")
        self._layer.native.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
        self._layer.native.setMinimumWidth(80)
        self._radius = RadiusBox()
        self._radius_is_set = False
        self._options, self._microscope = Options(), MicroscopeForm()
        self._run = button("Run", "run", "Find the eigenimages and denoise.", self._on_run)
        self._jobs, self._estimate = JobBar("cancel"), JobBar("cancel_estimate", quiet=True)
        self._opener = Opener(self.stacks.viewer, self._options, self._microscope)
        self._bin = button("", "bin", "Only the finest detail is lost.", self._on_bin)
        self._notes = text_label()
        self._notes.setStyleSheet("font-size: 11px")
        form = QFormLayout()
        form.addRow("Stack", row(self._layer.native, self._opener.open_button))
        form.addRow("Radius", row(self._radius, self._run))
        self.column.addLayout(form)
        more = Folded("More options", "options", "CTF, centring, binning…", self._options.native)
        self._optics = Folded(
            "Microscope", "microscope", "Pixel size, voltage, Cs…", self._microscope.native
        )
        opening = self._opener.jobs, self._opener.find_button
        for widget in self._bin, *opening, self._jobs, self._notes, self._optics, more:
            self.column.addWidget(widget)
        self.column.addWidget(self._estimate)
        self.column.addStretch()
        self._estimate.hide()

        # Layers must not be added or removed while napari is still reporting another such change.
        self._settle = QTimer(self)
        self._settle.setSingleShot(True)
        self._settle.timeout.connect(self._show_source)

        self._layer.changed.connect(self.stacks.choose)
        self._radius.valueChanged.connect(self._on_radius_changed)
        self._jobs.busy_changed.connect(self._on_busy)
        self._jobs.stopped_short.connect(self.stacks.withdraw_previews)
        self._options.scheduler.value = self.stacks.scheduler
        self._options.scheduler.changed.connect(self._on_scheduler)
        self._options.binning.changed.connect(self._suggest_binning)
        self.stacks.layers_changed.connect(self._list_layers)
        self.stacks.source_changed.connect(self._on_source_changed)
        self.stacks.view_changed.connect(self._show_notes)
        self.stacks.model_dropped.connect(self._settle_soon)
        self._running_on: Layer | None = None
        self._had_source = False
        self._on_source_changed()

    def on_closed(self) -> None:
        super().on_closed()
        self._settle.stop()
        self.stacks.layers_changed.disconnect(self._list_layers)
        self.stacks.source_changed.disconnect(self._on_source_changed)
        self.stacks.view_changed.disconnect(self._show_notes)
        self.stacks.model_dropped.disconnect(self._settle_soon)
        self.stacks.results.tidy()

    def _settle_soon(self) -> None:
        self._settle.start()

    def _choices(self, _: object) -> list[tuple[str, Layer]]:
        return [(layer.name, layer) for layer in self.stacks.inputs]

    def _list_layers(self) -> None:
        with self._layer.changed.blocked():
            self._layer.reset_choices()
            if self.stacks.source in self._layer.choices:
                self._layer.value = self.stacks.source
        if self._running_on not in [None, *self.stacks.inputs]:
            self._jobs.cancel()

    def _on_source_changed(self) -> None:
        self._list_layers()
        self._estimate.cancel()
        self._head_start: tuple[object, Survey] | None = None
        self._radius_is_set = False
        source, view = self.stacks.source, self.stacks.view
        if not self._jobs.busy:
            self._jobs.say(
                "" if source else "Drop a stack on the viewer, or try File > Open Sample."
            )
        if view is not None:
            self._radius.display(source, view.fitted.preparation.radius)
            self._jobs.say(headline(view.fitted))
        elif source is not None and not source.rgb:
            self._radius.display(source)
        # Options belong to a stack. Only those set before any was open are meant for the first.
        if view is not None or self._had_source:
            self._options.display(view.fitted.settings if view else Settings())
        stack = self._stack()
        if view is not None or self._had_source or not self._microscope.is_filled_in:
            self._microscope.display(stack)
        self._optics.unfold(stack is not None and bool(stack.metadata.lacking))
        self._had_source = source is not None
        self._show_notes()
        self._suggest_binning()
        self._settle.start()

    def _stack(self) -> Stack | None:
        if (view := self.stacks.view) is not None:
            return view.analysis.stack
        with suppress(InputError):
            return None if self.stacks.source is None else stack_of(self.stacks.source)
        return None

    def _show_notes(self) -> None:
        view, stack = self.stacks.view, self._stack()
        notes = view.fitted.notes if view else () if stack is None else stack.notes
        self._notes.setText(" ".join(notes))
        self._notes.setVisible(bool(notes))

    def _on_busy(self, busy: bool) -> None:
        self._run.setDisabled(busy)
        if not busy:
            self._running_on = None
            if self.stacks.dropped_models:
                self._settle.start()

    def _suggested_binning(self) -> int:
        source = self.stacks.source
        return suggested_binning(min(pixels_of(source).shape[-2:])) if source is not None else 1

    def _suggest_binning(self) -> None:
        factor = self._suggested_binning()
        self._bin.setText(f"These boxes are large: bin by {factor} to be faster")
        self._bin.setVisible(factor > 1 and self._options.binning.value == 1)

    def _on_scheduler(self, address: str) -> None:
        self.stacks.scheduler = address.strip()

    def _on_bin(self) -> None:
        self._options.binning.value = self._suggested_binning()

    def _show_source(self) -> None:
        source, view = self.stacks.source, self.stacks.view
        self.stacks.results.tidy()
        if not self._jobs.busy and (model := self.stacks.take_dropped_model()):
            self._start(lambda _, stack: partial(tasks.apply_model, model, stack))
        elif view is not None:
            view.show()
        elif source is not None and source.ndim > 2 and not source.rgb:
            self.stacks.results.show_circle(source, self._radius.value())
            job = partial(tasks.look_ahead, source, self._options.settings(None))
            self._estimate.start(job, partial(self._on_estimate, source.data))

    def _on_estimate(self, data: object, surveyed: Survey) -> None:
        self._head_start = data, surveyed
        if not self._radius_is_set and self.stacks.view is None:
            self._radius.display(self.stacks.source, surveyed.preparation.radius)
            self.stacks.results.show_circle(self.stacks.source, surveyed.preparation.radius)

    def _on_radius_changed(self, radius: int) -> None:
        if (source := self.stacks.source) is not None and not source.rgb:
            self._radius_is_set = True
            self._radius.display(source, radius)
            self.stacks.results.show_circle(source, radius)

    def _on_run(self) -> None:
        chosen = self._radius_is_set or self.stacks.view is not None
        settings = self._options.settings(self._radius.value() if chosen else None)
        self._start(partial(self._analysis, settings))

    def _analysis(self, settings: Settings, source: Layer, stack: Stack) -> Job:
        plan: Settings | Survey = settings
        if self._head_start:
            data, surveyed = self._head_start
            if data is source.data and surveyed.settings == settings:
                plan = surveyed
        return partial(tasks.analyse, plan, self.stacks.scheduler, stack)

    def _start(self, job_for: Callable[[Layer, Stack], Job]) -> None:
        source = self.stacks.source
        try:
            if source is None:
                raise InputError("There is no stack yet. Drop a file on the viewer first.")
            stack, optics = stack_of(source), self._microscope.optics()
        except InputError as error:
            self._jobs.fail(error)
            return
        self._estimate.cancel()
        on_done = partial(self._on_fitted, source, time.perf_counter())

        def run(stack: Stack) -> None:
            self._jobs.start(job_for(source, stack), on_done, partial(self._present, source))
            self._running_on = source

        def run_recalibrated(stack: Stack) -> None:
            self._head_start = None
            recalibrate(source, stack)
            self._microscope.display(stack)
            run(stack)

        if optics == stack.given:
            run(stack)
        else:
            self._jobs.start(lambda _: with_optics(stack, optics), run_recalibrated)
            self._running_on = source

    def _on_fitted(self, source: Layer, started: float, analysis: Analysis) -> None:
        seconds = time.perf_counter() - started
        self._present(source, analysis)
        self._options.display(analysis.fitted.settings)
        self._jobs.say(f"{headline(analysis.fitted)} Took {seconds:.1f} s.")

    def _present(self, source: Layer, analysis: Analysis) -> None:
        self.stacks.present(source, analysis)
        self._radius.display(source, analysis.fitted.preparation.radius)
        self._jobs.say(f"Provisional: {headline(analysis.fitted)}" if analysis.provisional else "")
        if self.parent() is not None:
            open_docks(self.stacks.viewer)
