"""Keeps napari from asking for a whole stack at once, as its 3D and roll buttons do.

napari slices before any plugin hears of the change. So a large lazy stack answers that one
request with a blank, and the guard then puts the viewer back.
"""

from typing import Any
from weakref import WeakSet

from napari.utils.notifications import show_info

_LARGEST_VOLUME = 2**22  # pixels

_viewers: WeakSet[Any] = WeakSet()


def watch(viewer: Any) -> None:
    if viewer is None or viewer in _viewers:
        return
    _viewers.add(viewer)
    for event in (
        viewer.dims.events.ndisplay,
        viewer.dims.events.order,
        viewer.layers.events.inserted,
    ):
        event.connect(lambda _: _put_back(viewer), position="last")
    # napari passes the events of all layers on to their list.
    viewer.layers.events.connect(
        lambda event: _put_back(viewer) if event.type == "visible" else None
    )


def is_blocked(array: Any) -> bool:
    """Whether a viewer is at this moment cutting through the array's images."""
    return any(
        layer.data is array
        for viewer in _viewers
        if _cuts_across(viewer)
        for layer in _large(viewer)
    )


def _large(viewer: Any) -> list[Any]:
    """napari asks nothing of hidden layers, so a map can be shown in 3D beside them."""
    lazy = [layer for layer in viewer.layers if layer.visible and hasattr(layer.data, "render")]
    return [layer for layer in lazy if layer.data.size > _LARGEST_VOLUME]


def _cuts_across(viewer: Any) -> bool:
    return bool(min(viewer.dims.displayed, default=0) < viewer.dims.ndim - 2)


def _put_back(viewer: Any) -> None:
    if _cuts_across(viewer) and _large(viewer):
        show_info("A stack of particles is not a volume, so it is shown one image at a time.")
        viewer.dims.update({"ndisplay": 2, "order": tuple(range(viewer.dims.ndim))})
