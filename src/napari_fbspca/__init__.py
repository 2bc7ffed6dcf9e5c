"""Fourier-Bessel steerable PCA of particle stacks. Only the names in `__all__` are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from napari_fbspca.io.opening import open_stack
    from napari_fbspca.io.stack import Stack
    from napari_fbspca.pipeline.api import (
        Classes,
        Model,
        fit,
        load_classes,
        load_model,
        save_selection,
    )

__all__ = [
    "Classes",
    "Model",
    "Stack",
    "fit",
    "load_classes",
    "load_model",
    "open_stack",
    "save_selection",
]

_HOMES = {"open_stack": "io.opening", "Stack": "io.stack"}


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that napari's start and `fbspca --help` do not wait for NumPy.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES.get(name, 'pipeline.api')}"), name)


def __dir__() -> list[str]:
    return __all__
