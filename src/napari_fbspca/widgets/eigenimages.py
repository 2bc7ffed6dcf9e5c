"""The Eigenimages dock: browse by k and l, and steer."""

from qtpy.QtWidgets import QComboBox, QDial

from napari_fbspca.core.spectrum import Component
from napari_fbspca.pipeline.report import describe_component
from napari_fbspca.plugin.layers import Viewer
from napari_fbspca.plugin.session import PARTS
from napari_fbspca.widgets.controls import NumberRow, quietly, text_label
from napari_fbspca.widgets.dock import ResultDock


class EigenimagesDock(ResultDock):
    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self._k = NumberRow("k", "k", "How often the pattern repeats in one turn.")
        self._l = NumberRow("l", "l", "The rank among the patterns of this k; 1 is the strongest.")
        dial = QDial()
        dial.setWrapping(True)
        dial.setInvertedAppearance(True)  # counter-clockwise, like the image
        dial.setFixedSize(46, 46)
        self._angle = NumberRow("Turn", "angle", "Turn the eigenimage counter-clockwise.", dial)
        self._angle.box.setSuffix("°")
        self._part = QComboBox()
        self._part.setObjectName("part")
        self._part.setToolTip(
            "An eigenimage is a pair of patterns, one a turned copy of the other."
        )
        self._part.addItems(PARTS)
        self._angle.columns.addWidget(self._part, 1)
        self._about = text_label()
        for widget in self._k, self._l, self._angle, self._about:
            self.column.addWidget(widget)
        self.column.addStretch()

        self._k.slider.valueChanged.connect(self._on_slider)
        self._l.slider.valueChanged.connect(self._on_slider)
        self._angle.slider.valueChanged.connect(self._on_angle)
        self._part.currentTextChanged.connect(self._on_part)
        self.refresh()

    def refresh(self) -> None:
        super().refresh()
        if (session := self.workspace.session) is None:
            self._about.clear()
            return
        k, l = session.component
        blocks = session.fitted.spectrum.blocks
        self._k.display(k, 0, len(blocks) - 1)
        self._l.display(l, 1, len(blocks[k].eigenvalues))
        self._angle.display(round(session.angle), 0, 360)
        with quietly(self._part):
            self._part.setCurrentText(session.part)
        self._about.setText(describe_component(session.fitted, session.component))

    def _select(self, component: Component) -> None:
        if session := self.workspace.session:
            session.select(component)
            self.refresh()

    def _on_slider(self) -> None:
        if session := self.workspace.session:
            k = self._k.slider.value()
            size = len(session.fitted.spectrum.blocks[k].eigenvalues)
            self._select((k, min(self._l.slider.value(), size)))

    def _on_angle(self, angle: int) -> None:
        if session := self.workspace.session:
            session.steer(angle)

    def _on_part(self, part: str) -> None:
        if session := self.workspace.session:
            session.show_part(part)
