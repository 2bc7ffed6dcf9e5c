"""From a path to a stack, whatever the format."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

from napari_fbspca.errors import InputError, InputWarning, about
from napari_fbspca.io import mrc
from napari_fbspca.io.source import Source, reading
from napari_fbspca.io.stack import Stack

PathLike: TypeAlias = str | os.PathLike[str]

TIFF_SUFFIXES = ".tif", ".tiff", ".btf"
IMAGE_SUFFIXES = TIFF_SUFFIXES + tuple(
    suffix + packed for suffix in mrc.SUFFIXES for packed in ("", ".gz", ".bz2")
)


def open_stack(path: PathLike | Sequence[PathLike], *, signed_bytes: bool | None = None) -> Stack:
    """Open particle images lazily.

    Parameters
    ----------
    path
        An MRC or TIFF file; or a folder or a list of such files, which are joined in natural
        order (p2 before p10).
    signed_bytes
        Whether 8-bit MRC pixels are signed. By default the header decides.

    Raises
    ------
    ValueError
        With the file, the cause and the remedy, if the stack cannot be read.
    """
    paths = [Path(p) for p in ([path] if isinstance(path, str | os.PathLike) else path)]
    if not paths:
        raise InputError("no file was given. Choose at least one.")
    origin = (paths[0].parent if paths[1:] else paths[0]).absolute()
    if paths[1:] or origin.is_dir():
        paths = _in_natural_order(paths if paths[1:] else images_in(origin))
    sources = [open_images(file.absolute(), signed_bytes) for file in paths]
    with about(origin):
        stack = Stack.of(sources, str(origin), origin)
    _warn_once_each(stack.sources)
    return stack


def open_images(path: Path, signed_bytes: bool | None = None) -> Source:
    if has_suffix(path, TIFF_SUFFIXES):
        from napari_fbspca.io.tiff import open_tiff  # slow to import, and often not needed

        return open_tiff(path)
    if has_suffix(path, IMAGE_SUFFIXES):
        return mrc.open_mrc(path, signed_bytes=signed_bytes)
    with reading(path):
        path.stat()
        raise InputError("this kind of file is not known. Open an MRC, MRCS or TIFF file.")


def has_suffix(path: Path, suffixes: tuple[str, ...]) -> bool:
    return path.name.lower().endswith(suffixes)


def images_in(folder: Path) -> list[Path]:
    with reading(folder):
        # Hidden files include the "._name" companions that macOS leaves on shared disks.
        files = [p for p in folder.iterdir() if has_suffix(p, IMAGE_SUFFIXES) and p.name[0] != "."]
        if not files:
            raise InputError("the folder has no MRC or TIFF files. Choose one that has.")
    return files


def _in_natural_order(paths: list[Path]) -> list[Path]:
    from natsort import natsorted, ns

    return natsorted(paths, alg=ns.PATH | ns.IGNORECASE)


def _warn_once_each(sources: Sequence[Source]) -> None:
    affected: dict[str, list[Source]] = {}
    for source in sources:
        for warning in source.warnings:
            affected.setdefault(warning, []).append(source)
    for warning, (first, *others) in affected.items():
        more = f" (and {len(others)} more)" if others else ""
        warnings.warn(f"{first.path}{more}: {warning}", InputWarning, stacklevel=3)
