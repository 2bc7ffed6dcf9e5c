"""The Analyse dock: layer, radius, Run."""

import time
from functools import partial

from magicgui.widgets import ComboBox
from qtpy.QtCore import QEvent, QObject, QTimer
from qtpy.QtWidgets import QFormLayout, QSizePolicy, QSpinBox

from napari_fbspca.core.extent import SMALLEST_RADIUS
from napari_fbspca.errors import InputError
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.execution import Progress, Runner
from napari_fbspca.pipeline.fit import fit
from napari_fbspca.pipeline.report import headline
from napari_fbspca.pipeline.settings import Settings
from napari_fbspca.pipeline.survey import estimate_radius
from napari_fbspca.plugin.layers import Layer, Viewer, pixel_size_of, pixels_of, stack_of
from napari_fbspca.plugin.session import Result
from napari_fbspca.widgets.controls import button, quietly
from napari_fbspca.widgets.dock import Dock, open_docks
from napari_fbspca.widgets.jobs import JobBar

_TALLEST = 400


class AnalyseDock(Dock):
    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self._layer = ComboBox(choices=self._choices, tooltip="The particles to analyse.")
        self._layer.native.setObjectName("layer")
        self._layer.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self._radius = QSpinBox()
        self._radius.setObjectName("radius")
        self._radius.setToolTip("The orange circle should just hold the whole particle.")
        self._radius.setKeyboardTracking(False)
        form = QFormLayout()
        form.addRow("Stack", self._layer.native)
        form.addRow("Radius", self._radius)
        self.column.addLayout(form)
        self._radius_is_set = False
        self._run = button("Run", "run", "Find the eigenimages and denoise.", self._on_run)
        self._jobs = JobBar("cancel")
        self._estimate = JobBar("cancel_estimate")
        for widget in self._run, self._jobs, self._estimate:
            self.column.addWidget(widget)
        self.column.addStretch()
        self._estimate.hide()

        # Layers must not be added or removed while napari is still reporting another such change.
        self._settle = QTimer(self)
        self._settle.setSingleShot(True)
        self._settle.timeout.connect(self._show_source)

        self._layer.changed.connect(self.workspace.choose)
        self._radius.valueChanged.connect(self._on_radius_changed)
        self._jobs.busy_changed.connect(self._run.setDisabled)
        self.workspace.layers_changed.connect(self._list_layers)
        self.workspace.source_changed.connect(self._on_source_changed)
        self._running_on: Layer | None = None
        self._on_source_changed()

    def eventFilter(self, watched: QObject | None, event: QEvent | None) -> bool:
        # Grow with the content, up to a point, so that no message hides behind a scroll bar.
        if event is not None and event.type() == QEvent.Type.LayoutRequest:
            wanted = max(
                self.column.heightForWidth(self.width()), self.column.minimumSize().height()
            )
            self.setMinimumHeight(min(wanted, _TALLEST))
        return super().eventFilter(watched, event)

    def on_closed(self) -> None:
        super().on_closed()
        self._settle.stop()
        self.workspace.layers_changed.disconnect(self._list_layers)
        self.workspace.source_changed.disconnect(self._on_source_changed)
        self.workspace.stage.tidy()

    def _choices(self, _: object) -> list[tuple[str, Layer]]:
        return [(layer.name, layer) for layer in self.workspace.inputs]

    def _list_layers(self) -> None:
        with self._layer.changed.blocked():
            self._layer.reset_choices()
            if self.workspace.source in self._layer.choices:
                self._layer.value = self.workspace.source
        if self._running_on not in self.workspace.inputs:
            self._jobs.cancel()

    def _on_source_changed(self) -> None:
        self._list_layers()
        self._estimate.cancel()
        self._radius_is_set = False
        source, session = self.workspace.source, self.workspace.session
        if not self._jobs.busy:
            self._jobs.say(
                "" if source else "Drop a stack on the viewer, or try File > Open Sample."
            )
        if session is not None:
            self._display_radius(session.fitted.preparation.radius)
            self._jobs.say(headline(session.fitted))
        elif source is not None and not source.rgb:
            self._display_radius(min(pixels_of(source).shape[-2:]) // 2)
        self._settle.start()

    def _show_source(self) -> None:
        source, session = self.workspace.source, self.workspace.session
        self.workspace.stage.tidy()
        if session is not None:
            session.show()
        elif source is not None and source.ndim > 2 and not source.rgb:
            self.workspace.stage.show_circle(source, self._radius.value())
            self._estimate.start(
                lambda progress: estimate_radius(stack_of(source), Runner(progress)),
                self._on_estimate,
            )

    def _on_estimate(self, radius: float) -> None:
        if not self._radius_is_set and self.workspace.session is None:
            self._display_radius(radius)
            self.workspace.stage.show_circle(self.workspace.source, radius)

    def _display_radius(self, radius: float) -> None:
        source: Layer = self.workspace.source
        with quietly(self._radius):
            self._radius.setRange(SMALLEST_RADIUS, min(pixels_of(source).shape[-2:]) // 2)
            self._radius.setValue(int(radius))
        size = pixel_size_of(source)
        self._radius.setSuffix(f" px = {self._radius.value() * size:.0f} Å" if size else " px")

    def _on_radius_changed(self, radius: int) -> None:
        if (source := self.workspace.source) is not None and not source.rgb:
            self._radius_is_set = True
            self._display_radius(radius)
            self.workspace.stage.show_circle(source, radius)

    def _on_run(self) -> None:
        source = self._running_on = self.workspace.source
        try:
            if source is None:
                raise InputError("There is no stack yet. Drop a file on the viewer first.")
            stack = stack_of(source)
        except InputError as error:
            self._jobs.fail(error)
            return
        chosen = self._radius_is_set or self.workspace.session is not None
        settings = Settings(radius=self._radius.value() if chosen else None)
        on_done = partial(self._on_fitted, source, time.perf_counter())
        self._jobs.start(partial(_analyse, stack, settings), on_done)

    def _on_fitted(self, source: Layer, started: float, result: Result) -> None:
        seconds = time.perf_counter() - started
        self.workspace.present(source, result)
        self._display_radius(result.fitted.preparation.radius)
        self._jobs.say(f"{headline(result.fitted)} Took {seconds:.1f} s.")
        if self.parent() is not None:
            open_docks(self.workspace.viewer)


def _analyse(stack: Stack, settings: Settings, progress: Progress) -> Result:
    return Result.of(stack, fit(stack, settings, Runner(progress)))
