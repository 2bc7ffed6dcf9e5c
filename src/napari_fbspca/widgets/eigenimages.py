"""The Eigenimages dock: which patterns there are, whether they are signal, and steering."""

from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QCheckBox, QComboBox, QDial

from napari_fbspca.core.pca.spectrum import Component
from napari_fbspca.io.sheets import Tile
from napari_fbspca.pipeline.pca.report import describe_component
from napari_fbspca.viewer.analysis_view import PARTS, AnalysisView
from napari_fbspca.viewer.layers import Viewer
from napari_fbspca.widgets.controls import NumberRow, button, named, quietly, row, tabs, text_label
from napari_fbspca.widgets.dock import ResultDock
from napari_fbspca.widgets.gallery import Gallery
from napari_fbspca.widgets.plots import HistogramPlot, SpectrumPlot

_DEGREES_PER_FRAME, _FRAME_MILLISECONDS = 2, 40


class EigenimagesDock(ResultDock):
    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self._shown: tuple[AnalysisView | None, Component] = None, (0, 1)
        self._player = QTimer(self)
        self._player.setInterval(_FRAME_MILLISECONDS)
        self._player.timeout.connect(lambda: self.view.steer(self.view.angle + _DEGREES_PER_FRAME))
        self._add_choosers()
        self._add_steering()
        self._add_views()
        self.refresh()

    def _add_choosers(self) -> None:
        self._k = NumberRow("k", "k", "How often the pattern repeats in one turn.")
        self._l = NumberRow("l", "l", "The rank among the patterns of this k; 1 is the strongest.")
        for chooser in self._k, self._l:
            chooser.slider.valueChanged.connect(self._on_slider)
            self.column.addWidget(chooser)
        stronger = button(
            "Previous", "previous", "The next stronger pattern.", lambda: self._step(-1)
        )
        weaker = button("Next", "next", "The next weaker pattern.", lambda: self._step(1))
        self._used = named(
            QCheckBox("Use it"), "used", "Switch this one pattern on or off in the denoising."
        )
        self._used.toggled.connect(self._on_used)
        self._about = text_label()
        tooltip = "An eigenimage is a pair of patterns, one a turned copy of the other."
        self._part = named(QComboBox(), "part", tooltip)
        self._part.addItems(PARTS)
        self._part.currentTextChanged.connect(lambda part: self.view.show_part(part))
        self.column.addWidget(row(stronger, weaker, self._part))
        self.column.addWidget(self._about)

    def _add_steering(self) -> None:
        dial = QDial()
        dial.setWrapping(True)
        dial.setInvertedAppearance(True)  # counter-clockwise, like the image
        dial.setFixedSize(42, 42)
        tooltip = "Turn the eigenimage and the particle. You can also drag on the eigenimage."
        self._angle = NumberRow("Turn", "angle", tooltip, dial)
        self._angle.box.setSuffix("°")
        self._angle.slider.valueChanged.connect(lambda angle: self.view.steer(angle))
        self._play = button(
            "Play", "play", "Keep turning.", lambda: self._set_playing(not self._player.isActive())
        )
        self._angle.columns.addWidget(self._play, 1)
        self._angle.columns.addWidget(self._used)
        self.column.addWidget(self._angle)

    def _add_views(self) -> None:
        tooltip = "The strongest patterns, with their share of the signal's variance. Click one."
        self._gallery = Gallery("gallery", tooltip, caption_lines=2)
        self._gallery.currentRowChanged.connect(self._select_ranked)
        self._spectrum = SpectrumPlot(lambda component: self.view.select(component))
        self._histogram = HistogramPlot()
        self._views = tabs(
            "views",
            {"Gallery": self._gallery, "Spectrum": self._spectrum, "Histogram": self._histogram},
        )
        self._views.currentChanged.connect(self._show_plots)
        self.column.addWidget(self._views, 1)

    def display(self, view: AnalysisView) -> None:
        if view.shows_mosaic:  # the next frame would leave it
            self._set_playing(False)
        self._angle.display(round(view.angle), 0, 360)
        with quietly(self._part, self._used):
            self._part.setCurrentText(view.part)
            self._used.setChecked(view.denoiser.filter.uses(view.component))
        if view is not self._shown[0]:
            share = view.fitted.spectrum.share
            pictures = view.analysis.thumbnails.items()
            self._gallery.fill(
                Tile(f"k {k}, l {l}\n{share((k, l)):.1%}", rgb) for (k, l), rgb in pictures
            )
        if self._shown != (view, view.component):
            self._shown = view, view.component
            self._show_component(view)

    def clear(self) -> None:
        self._shown = None, (0, 1)
        self._set_playing(False)
        self._about.clear()
        self._gallery.fill([])

    def on_closed(self) -> None:
        super().on_closed()
        self._set_playing(False)

    def _show_component(self, view: AnalysisView) -> None:
        (k, l), blocks = view.component, view.fitted.spectrum.blocks
        self._k.display(k, 0, len(blocks) - 1)
        self._l.display(l, 1, len(blocks[k].eigenvalues))
        self._about.setText(describe_component(view.fitted, view.component))
        shown = list(view.analysis.thumbnails)
        with quietly(self._gallery):
            self._gallery.setCurrentRow(shown.index((k, l)) if (k, l) in shown else -1)
        self._show_plots()

    def _show_plots(self) -> None:
        spectrum, component = self.view.fitted.spectrum, self.view.component
        if self._views.currentWidget() is self._spectrum:
            self._spectrum.display(spectrum, component)
        elif self._views.currentWidget() is self._histogram:
            self._histogram.display(spectrum, component[0])

    def _set_playing(self, playing: bool) -> None:
        self._play.setText("Stop" if playing else "Play")
        if playing:
            self._player.start()
        else:
            self._player.stop()

    def _step(self, steps: int) -> None:
        self._select_ranked(self.view.fitted.spectrum.ranking.index(self.view.component) + steps)

    def _select_ranked(self, place: int) -> None:
        ranking = self.view.fitted.spectrum.ranking
        if 0 <= place < len(ranking):
            self.view.select(ranking[place])

    def _on_slider(self) -> None:
        k = self._k.slider.value()
        size = len(self.view.fitted.spectrum.blocks[k].eigenvalues)
        self.view.select((k, min(self._l.slider.value(), size)))

    def _on_used(self, used: bool) -> None:
        view = self.view
        view.choose(view.choice.switched(view.component, view.fitted.spectrum, on=used))
