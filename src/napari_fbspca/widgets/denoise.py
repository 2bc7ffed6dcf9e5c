"""The Denoise dock."""

from napari_fbspca.plugin.layers import Viewer
from napari_fbspca.widgets.controls import button, text_label
from napari_fbspca.widgets.dock import ResultDock


class DenoiseDock(ResultDock):
    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        tooltip = "Put the denoised stack beside the raw one."
        self.column.addWidget(button("Show denoised stack", "preview", tooltip, self._on_show))
        self.column.addWidget(text_label("The slider under the images moves both stacks."))
        self.column.addStretch()
        self.refresh()

    def _on_show(self) -> None:
        if session := self.workspace.session:
            session.show()
