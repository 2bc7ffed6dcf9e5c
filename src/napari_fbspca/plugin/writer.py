"""The writer contribution, for File > Save."""

from pathlib import Path
from typing import Any

import napari
import numpy as np

from napari_fbspca.errors import InputError
from napari_fbspca.io.atomic import check_target
from napari_fbspca.io.images.writing import Draft, Statistics, write_stack
from napari_fbspca.io.stack import Stack, as_stack
from napari_fbspca.pipeline.running.runner import Runner
from napari_fbspca.plugin.layers import INPUT_FILES, PROVISIONAL, files_of, pixel_size_from
from napari_fbspca.plugin.lazy import LazyImages


def write(path: str, data: Any, attributes: dict[str, Any]) -> list[str]:
    """Write an image layer as it is shown. napari has already asked about replacing the file."""
    if attributes.get("rgb"):
        raise InputError(f"{path}: RGB images cannot be saved as a stack. Convert them to grey.")
    metadata = attributes.get("metadata", {})
    if metadata.get(PROVISIONAL):
        raise InputError(f"{path}: this result is provisional. Let Run finish before you save.")
    data = data[0] if attributes.get("multiscale") else data
    stack, render = (
        (data.stack, data.render) if isinstance(data, LazyImages) else (as_stack(data), np.asarray)
    )
    inputs = [*stack.files, *metadata.get(INPUT_FILES, [])]
    if viewer := napari.current_viewer():
        inputs += [file for layer in viewer.layers for file in files_of(layer)]
    check_target(Path(path), overwrite=True, inputs=inputs)

    def fill(draft: Draft) -> list[Statistics]:
        def put(batch: Stack, start: int) -> Statistics:
            return draft.put(start, render(batch))

        return [Runner().total("Saving", put, stack)]

    size = (
        pixel_size_from(attributes["scale"], attributes["units"]) if "units" in attributes else None
    )
    write_stack(Path(path), stack.shape, size, fill)
    return [path]
