"""The radius, in pixels and in Å."""

from qtpy.QtWidgets import QSpinBox

from napari_fbspca.core.imaging.extent import SMALLEST_RADIUS
from napari_fbspca.viewer.layers import Layer, pixel_size_of, pixels_of
from napari_fbspca.widgets.controls import named, quietly


class RadiusBox(QSpinBox):
    def __init__(self) -> None:
        super().__init__()
        named(self, "radius", "The orange circle should just hold the whole particle.")
        self.setKeyboardTracking(False)

    def display(self, source: Layer, radius: float | None = None) -> None:
        """Show a radius for this layer; by default the largest."""
        largest, size = min(pixels_of(source).shape[-2:]) // 2, pixel_size_of(source)
        with quietly(self):
            self.setRange(SMALLEST_RADIUS, largest)
            self.setValue(int(radius or largest))
            self.setSuffix(f" px = {self.value() * size:.0f} Å" if size else " px")
