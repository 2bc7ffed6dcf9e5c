"""Starting napari with a stack and the docks."""

import napari

from napari_fbspca.io.stack import Stack
from napari_fbspca.viewer.layers import Viewer, stack_layer
from napari_fbspca.widgets.dock import open_docks


def open_viewer(stack: Stack) -> Viewer:
    viewer = napari.Viewer(title="FBsPCA")
    data, options, _ = stack_layer(stack)
    viewer.add_image(data, **options)
    open_docks(viewer)
    return viewer


def launch(stack: Stack) -> None:
    viewer = open_viewer(stack)
    napari.run()
    viewer.close()
