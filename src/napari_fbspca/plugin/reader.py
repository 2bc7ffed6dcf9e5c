"""The reader and sample contributions."""

from collections.abc import Callable
from pathlib import Path

from napari_fbspca.errors import InputError
from napari_fbspca.io.opening import (
    IMAGE_SUFFIXES,
    LIST_SUFFIXES,
    has_suffix,
    images_in,
    open_stack,
)
from napari_fbspca.io.samples import realistic_stack, sample_stack
from napari_fbspca.io.tiff import NotAStackError, read_for_viewing
from napari_fbspca.plugin.layers import LayerData, stack_layer


def get_reader(path: str | list[str]) -> Callable[[str | list[str]], list[LayerData]] | None:
    paths = [path] if isinstance(path, str) else path
    return read if paths and all(_is_ours(Path(item)) for item in paths) else None


def read(path: str | list[str]) -> list[LayerData]:
    try:
        return [stack_layer(open_stack(path))]
    except NotAStackError:
        files = [Path(item) for item in ([path] if isinstance(path, str) else path)]
        if any(file.is_dir() for file in files):
            raise
        return [
            (images, {"name": file.stem}, "image")
            for file in files
            for images in read_for_viewing(file)
        ]


def sample() -> list[LayerData]:
    return [stack_layer(sample_stack())]


def realistic_sample() -> list[LayerData]:
    return [stack_layer(realistic_stack())]


def _is_ours(path: Path) -> bool:
    try:
        return (
            bool(images_in(path))
            if path.is_dir()
            else has_suffix(path, IMAGE_SUFFIXES + LIST_SUFFIXES)
        )
    except InputError:
        return False
