"""Taking chosen particles away."""

from pathlib import Path

import numpy as np

from napari_fbspca.core.types import Array
from napari_fbspca.errors import InputError
from napari_fbspca.io.notes import warn_of_doubts
from napari_fbspca.io.opening import PathLike
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.classes.selection import export_selection
from napari_fbspca.pipeline.running.runner import Runner


def save_selection(
    stack: Stack, path: PathLike, *, shifts: Array | None = None, overwrite: bool = False
) -> None:
    """Write `stack.select(...)` by the suffix of `path`.

    A .star is for RELION, a .cs (with a .csg beside it) for cryoSPARC, and a .pkl of indices for
    cryoDRGN. A .mrcs or .tif is a copy of the images.

    `shifts` are these particles' rows of `Classes.shifts`. A list then carries them as its origins.
    """
    if shifts is not None:
        if np.shape(shifts) != (len(stack), 2) or not np.isfinite(shifts).all():
            raise InputError(
                f"{path}: the shifts have the shape {np.shape(shifts)}, or are not finite. "
                f"Give two numbers for each of the {len(stack):,} selected particles."
            )
        stack = stack.with_origins(np.array(shifts, float))
    warn_of_doubts(path, export_selection(Path(path), stack, Runner(), overwrite=overwrite))
