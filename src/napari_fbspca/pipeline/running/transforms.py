"""A process-wide cache of Fourier-Bessel bases and transforms, which are slow to build."""

import math
import threading
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Generic, TypeVar
from weakref import WeakValueDictionary

from napari_fbspca.core.basis.functions import Basis
from napari_fbspca.core.basis.transform import Transform
from napari_fbspca.pipeline.running.runner import HEARTBEAT_SECONDS, Runner

T = TypeVar("T")

_LABEL = "Preparing the basis"
_LARGE_RADIUS = 64  # In pixels. Derived: above this radius, the tables take over 10 MB.
_SMALL_ONES_KEPT = 6  # Bounds the unused smaller bases, or transforms, that stay in memory.


class _Cache(Generic[T]):
    """Bases or transforms by radius and band limit, each built only once at a time.

    Whatever is in use is shared. The latest large one and a few small ones stay even if unused.
    """

    def __init__(self) -> None:
        self._building = threading.Lock()
        self._in_use: WeakValueDictionary[tuple[float, float], T] = WeakValueDictionary()
        self._large, self._small = deque[T](maxlen=1), deque[T](maxlen=_SMALL_ONES_KEPT)

    def get(self, radius: float, cycles: float, runner: Runner, build: Callable[[], T]) -> T:
        if (found := self._in_use.get((radius, cycles))) is not None:
            return found
        while not self._building.acquire(timeout=HEARTBEAT_SECONDS):
            runner.progress(_LABEL, 0, 1)
        try:
            if (found := self._in_use.get((radius, cycles))) is None:
                if is_large := min(radius, 2 * cycles) > _LARGE_RADIUS:
                    self._large.clear()
                found = self._in_use[radius, cycles] = build()
                (self._large if is_large else self._small).append(found)
            return found
        finally:
            self._building.release()


_bases, _transforms = _Cache[Basis](), _Cache[Transform]()


def basis_for(radius: float, cycles: float = math.inf, runner: Runner | None = None) -> Basis:
    """Return the shared basis for a radius in pixels, up to `cycles` per radius or Nyquist."""
    return _bases.get(radius, cycles, runner or Runner(), partial(Basis.build, radius, cycles))


def transform_for(
    radius: float, cycles: float = math.inf, runner: Runner | None = None
) -> Transform:
    """Return the shared transform between images and the coefficients of `basis_for`."""
    runner = runner or Runner()
    build = partial(Transform.build, basis_for(radius, cycles, runner), runner.mapper(_LABEL))
    return _transforms.get(radius, cycles, runner, build)
