"""From a path to a stack, whatever the format."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
from natsort import natsorted, ns

from napari_fbspca.errors import InputError, InputWarning
from napari_fbspca.io.images import mrc
from napari_fbspca.io.lists.cryosparc import read_cs
from napari_fbspca.io.lists.locating import locate
from napari_fbspca.io.lists.star import read_star
from napari_fbspca.io.source import Source, reading
from napari_fbspca.io.stack import Opened, Stack

PathLike: TypeAlias = str | os.PathLike[str]

TIFF_SUFFIXES = ".tif", ".tiff", ".btf"
IMAGE_SUFFIXES = TIFF_SUFFIXES + tuple(
    suffix + packed for suffix in mrc.SUFFIXES for packed in ("", ".gz", ".bz2")
)
LIST_SUFFIXES = ".star", ".cs"


def open_stack(
    path: PathLike | Sequence[PathLike],
    *,
    data_dir: PathLike | None = None,
    signed_bytes: bool | None = None,
) -> Stack:
    """Open particle images lazily.

    Parameters
    ----------
    path
        An MRC, TIFF, RELION STAR or cryoSPARC .cs file; or a folder or a list of MRC and TIFF
        files, which are joined in natural order (p2 before p10).
    data_dir
        Where else to look for the stacks that a STAR or .cs file names.
    signed_bytes
        Whether 8-bit MRC pixels are signed. By default the header decides.

    Raises
    ------
    ValueError
        With the file, the cause and the remedy, if the stack cannot be read.
    """
    paths = [Path(p).absolute() for p in ([path] if isinstance(path, str | os.PathLike) else path)]
    if not paths:
        raise InputError("no file was given. Choose at least one.")
    opened = Opened(tuple(paths), Path(data_dir).absolute() if data_dir else None, signed_bytes)
    origin = paths[0].parent if paths[1:] else paths[0]
    with reading(origin):
        if has_suffix(origin, LIST_SUFFIXES) and not origin.is_dir():
            stack = _open_list(origin, opened.data_dir, signed_bytes)
        else:
            if paths[1:] or origin.is_dir():
                paths = _in_natural_order(paths if paths[1:] else images_in(origin))
            sources = [_open_images(file, signed_bytes) for file in paths]
            stack = Stack.of(sources, str(origin), origin)
    _warn_once_each(stack.sources)
    return replace(stack, opened=opened)


def _open_list(path: Path, data_dir: Path | None, signed_bytes: bool | None) -> Stack:
    listed = read_star(path) if has_suffix(path, (".star",)) else read_cs(path)
    number_of = {name: number for number, name in enumerate(dict.fromkeys(listed.files))}
    sources = [_open_images(file, signed_bytes) for file in locate([*number_of], path, data_dir)]
    whole = Stack.of(sources, str(path), path)
    source = np.array([number_of[name] for name in listed.files])
    lengths = np.array([found.shape[0] for found in sources])[source]
    indices = np.where((listed.indices == -1) & (lengths == 1), 0, listed.indices)
    if (bad := np.flatnonzero((indices < 0) | (indices >= lengths))).size:
        row = int(bad[0])
        wanted = f"image {indices[row] + 1}" if indices[row] >= 0 else "the whole"
        raise InputError(
            f"particle {row + 1} is {wanted} of {sources[source[row]].path}, which has "
            f"{lengths[row]} images. Check that the list and the stack belong together."
        )
    return replace(
        whole,
        pixel_size=listed.pixel_size or whole.pixel_size,
        positions=whole.starts[source] + indices,
        numbers=range(len(source)),
        metadata=listed.metadata,
        companions=listed.companions,
    )


def _open_images(path: Path, signed_bytes: bool | None) -> Source:
    if has_suffix(path, TIFF_SUFFIXES):
        from napari_fbspca.io.images.tiff import open_tiff  # slow to import, and often not needed

        return open_tiff(path)
    if has_suffix(path, IMAGE_SUFFIXES):
        return mrc.open_mrc(path, signed_bytes=signed_bytes)
    with reading(path):
        path.stat()
        raise InputError(
            "this kind of file is not known as a stack. Open MRC or TIFF files, or one STAR or "
            ".cs file."
        )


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
    return natsorted(paths, alg=ns.PATH | ns.IGNORECASE)


def _warn_once_each(sources: Sequence[Source]) -> None:
    affected: dict[str, list[Source]] = {}
    for source in sources:
        for warning in source.warnings:
            affected.setdefault(warning, []).append(source)
    for warning, (first, *others) in affected.items():
        more = f" (and {len(others)} more)" if others else ""
        warnings.warn(f"{first.path}{more}: {warning}", InputWarning, stacklevel=3)
