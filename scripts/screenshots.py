"""Go through the tutorial, and save its pictures to docs/images. Needs a display.

xvfb-run --server-args="-screen 0 1366x768x24" python scripts/screenshots.py
"""

from pathlib import Path
from typing import Any

from PIL import Image
from qtpy.QtCore import Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QWidget

from napari_fbspca.io.samples import sample_stack
from napari_fbspca.widgets.job_bar import JobBar
from napari_fbspca.widgets.launch import open_viewer

IMAGES = Path(__file__).parent.parent / "docs" / "images"


class Tour:
    def __init__(self) -> None:
        self.viewer = open_viewer(sample_stack())
        self.window = self.viewer.window.dock_widgets["Analyse (napari-fbspca)"].window()
        self.window.setGeometry(0, 0, 1366, 768)
        self.settle()
        self.viewer.reset_view()

    def __getitem__(self, name: str) -> Any:
        return self.window.findChild(QWidget, name)

    def click(self, name: str) -> None:
        QTest.mouseClick(self[name], Qt.MouseButton.LeftButton)
        self.settle()

    def raise_dock(self, name: str) -> None:
        self.viewer.window.dock_widgets[f"{name} (napari-fbspca)"].parent().raise_()

    def settle(self) -> None:
        QTest.qWait(500)
        while any(bar.busy for bar in self.window.findChildren(JobBar)):
            QTest.qWait(200)
        QTest.qWait(500)

    def save(self, name: str) -> None:
        self.settle()
        picture = Image.fromarray(self.viewer.screenshot(canvas_only=False, flash=False))
        picture.convert("RGB").quantize(256).save(IMAGES / f"{name}.png", optimize=True)


def main() -> None:
    tour = Tour()
    tour.save("open")
    tour.click("run")
    tour["angle"].setValue(40)
    tour.save("overview")
    tour["views"].setCurrentIndex(1)
    tour["k"].setValue(6)
    tour["l"].setValue(2)
    tour.viewer.theme = "light"
    tour.save("spectrum")
    tour.viewer.theme = "dark"
    tour.raise_dock("Denoise")
    tour["view"].setCurrentText("raw, denoised and residual")
    tour["components"].setValue(1)
    tour.save("residual")
    tour.click("automatic")
    tour.raise_dock("Classes")
    tour.click("classify")
    tour["averages"].item(0).setSelected(True)
    tour.save("classes")
    tour.viewer.close()


if __name__ == "__main__":
    main()
