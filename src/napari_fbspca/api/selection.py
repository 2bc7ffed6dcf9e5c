"""Taking chosen particles away."""

from pathlib import Path

from napari_fbspca.io.atomic import check_target
from napari_fbspca.io.opening import PathLike
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.classes import exports as class_exports
from napari_fbspca.pipeline.running.runner import Runner


def save_selection(stack: Stack, path: PathLike, *, overwrite: bool = False) -> None:
    """Write `stack.select(...)` as a .star or .cs list, or as a .mrcs or .tif stack."""
    check_target(Path(path), overwrite=overwrite, inputs=stack.files)
    class_exports.export_selection(Path(path), stack, Runner())
