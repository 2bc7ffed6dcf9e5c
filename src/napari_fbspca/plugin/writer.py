"""The writer contribution, for File > Save."""

from concurrent.futures import CancelledError
from functools import partial
from pathlib import Path
from typing import Any

import napari
import numpy as np

from napari_fbspca.errors import InputError
from napari_fbspca.io.atomic import check_target
from napari_fbspca.io.images.files import TIFF_SUFFIXES, has_suffix
from napari_fbspca.io.images.writing import Draft, Statistics, write_stack
from napari_fbspca.io.stack import Stack, as_stack
from napari_fbspca.pipeline.running.runner import Progress, Runner
from napari_fbspca.plugin.waiting import with_live_window
from napari_fbspca.viewer.layers import (
    INPUT_FILES,
    PROVISIONAL,
    LayerData,
    files_of,
    pixel_size_from,
)
from napari_fbspca.viewer.lazy import LazyImages


class SaveError(OSError):
    """A failed save. It is not a ValueError, which napari would hide as "there is no writer"."""


def write(path: str, layers: list[LayerData]) -> list[str]:
    """Write an image layer as it is shown. napari has already asked about replacing the file."""
    try:
        if layers[1:]:
            raise InputError(f"{path}: a stack holds one image layer. Select only that.")
        _write(Path(path), *layers[0][:2])
    except CancelledError:
        return []
    except ValueError as error:
        raise SaveError(str(error)) from error
    return [path]


def _write(path: Path, data: Any, attributes: dict[str, Any]) -> None:
    metadata = attributes.get("metadata", {})
    if attributes.get("rgb"):
        remedy = "Use napari's own writer" if has_suffix(path, TIFF_SUFFIXES) else "Convert to grey"
        raise InputError(f"{path}: RGB images cannot be saved as a stack. {remedy}.")
    if metadata.get(PROVISIONAL):
        raise InputError(f"{path}: this result is provisional. Let it finish before you save.")
    data = data[0] if attributes.get("multiscale") else data
    stack, render = (
        (data.stack, data.render) if isinstance(data, LazyImages) else (as_stack(data), np.asarray)
    )
    inputs = [*stack.files, *metadata.get(INPUT_FILES, [])]
    if viewer := napari.current_viewer():
        inputs += [file for layer in viewer.layers for file in files_of(layer)]
    check_target(path, overwrite=True, inputs=inputs)

    def fill(progress: Progress, draft: Draft) -> list[Statistics]:
        def put(batch: Stack, start: int) -> Statistics:
            return draft.put(start, render(batch))

        return [Runner(progress).total("Saving", put, stack)]

    size = (
        pixel_size_from(attributes["scale"], attributes["units"]) if "units" in attributes else None
    )
    with_live_window(
        "Saving…", lambda progress: write_stack(path, stack.shape, size, partial(fill, progress))
    )
