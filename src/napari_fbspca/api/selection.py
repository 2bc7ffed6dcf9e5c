"""Taking chosen particles away."""

from pathlib import Path

import numpy as np

from napari_fbspca.core.types import Array
from napari_fbspca.errors import InputError
from napari_fbspca.io.atomic import check_target
from napari_fbspca.io.opening import PathLike
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.classes import exports as class_exports
from napari_fbspca.pipeline.running.runner import Runner


def save_selection(
    stack: Stack, path: PathLike, *, shifts: Array | None = None, overwrite: bool = False
) -> None:
    """Write `stack.select(...)` as a .star or .cs list, or as a .mrcs or .tif stack.

    `shifts` are these particles' rows of `Classes.shifts`. A list then carries them as its origins.
    """
    if shifts is not None:
        if np.shape(shifts) != (len(stack), 2) or not np.isfinite(shifts).all():
            raise InputError(
                f"{path}: the shifts have the shape {np.shape(shifts)}, or are not finite. "
                f"Give two numbers for each of the {len(stack):,} selected particles."
            )
        stack = stack.with_origins(np.array(shifts, float))
    check_target(Path(path), overwrite=overwrite, inputs=stack.files)
    class_exports.export_selection(Path(path), stack, Runner())
