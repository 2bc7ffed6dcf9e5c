"""Transforms are shared within a process, since their tables are large and take time."""

import threading
from collections import deque
from weakref import WeakValueDictionary

from napari_fbspca.core.basis.functions import Basis
from napari_fbspca.core.basis.transform import Transform
from napari_fbspca.pipeline.running.runner import HEARTBEAT_SECONDS, Runner

_LABEL = "Preparing the basis"
_building = threading.Lock()
_in_use: WeakValueDictionary[float, Transform] = WeakValueDictionary()
_latest: deque[Transform] = deque(maxlen=1)  # stays for the next run, even if nothing uses it


def transform_for(radius: float, runner: Runner | None = None) -> Transform:
    if (transform := _in_use.get(radius)) is not None:
        return transform
    runner = runner or Runner()
    while not _building.acquire(timeout=HEARTBEAT_SECONDS):
        runner.progress(_LABEL, 0, 1)
    try:
        if (transform := _in_use.get(radius)) is None:
            _latest.clear()
            basis = Basis.build(radius, mapper=runner.mapper(_LABEL))
            transform = _in_use[radius] = Transform.build(basis, runner.mapper(_LABEL))
            _latest.append(transform)
        return transform
    finally:
        _building.release()
