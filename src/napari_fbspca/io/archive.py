"""The plugin's own files: a versioned .npz of plain arrays with a JSON header, and no pickles.

The header has the version and all settings, notes and single numbers, while the arrays are packed
by `model_file`, `class_file`, `maps.files` and `variability.modes` in `pipeline`, and by
`project.saved`, which adds `project/N` for arrays that the header names by number and `result_N/*`
for the results of other rounds.
"""

import json
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_fbspca.core.types import Array
from napari_fbspca.errors import InputError
from napari_fbspca.io.atomic import replacing
from napari_fbspca.io.formats import LIST_SUFFIXES
from napari_fbspca.io.images.files import IMAGE_SUFFIXES, has_suffix
from napari_fbspca.io.source import reading

if TYPE_CHECKING:
    from cattrs import Converter

VERSION = 8  # The format version that is written, and the newest that can be read.
_HEADER = "fbspca"  # The name of the member that holds the JSON header.
_MAX_UNPACKED_BYTES = 2**32  # The limit on the size of an archive once it is unpacked.


@dataclass(frozen=True, eq=False)
class Archive:
    """The contents of a model file, or of a part of one: a JSON header and named arrays."""

    header: dict[str, Any]
    arrays: Mapping[str, Array]

    def __or__(self, other: "Archive") -> "Archive":
        """Join two archives. A section of the header that both have gets the entries of both."""
        shared = {
            name: self.header[name] | section
            for name, section in other.header.items()
            if isinstance(section, dict) and name in self.header
        }
        return Archive(self.header | other.header | shared, {**self.arrays, **other.arrays})

    def under(self, name: str) -> "Archive":
        """Return this archive as a section with this name, to be joined with others."""
        arrays = {f"{name}/{member}": values for member, values in self.arrays.items()}
        return Archive({name: self.header}, arrays)

    def section(self, name: str) -> "Archive":
        """Return a section that `under` has made."""
        own = (member for member in self.arrays if member.startswith(f"{name}/"))
        arrays = {member.removeprefix(f"{name}/"): self.arrays[member] for member in own}
        return Archive(self.header[name], arrays)

    def array(self, name: str, *shape: int) -> Array:
        """Return a member, checked to be finite and of this shape. A −1 allows any length."""
        values = self.arrays[name]
        sizes = zip(shape, values.shape, strict=True)
        if (
            any(wanted not in (-1, found) for wanted, found in sizes)
            or not np.isfinite(values).all()
        ):
            raise ValueError(f"{name} has the wrong shape or values")
        return values


def converter_for(arrays: dict[str, Array]) -> "Converter":
    """Return what turns dataclasses into JSON and back. Their arrays are kept in `arrays`."""
    from cattrs.preconf.json import make_converter  # slow to import, and often not needed

    converter, names = make_converter(detailed_validation=False), dict[int, str]()

    def is_array(kind: Any) -> bool:
        return kind in (Array, np.ndarray)

    def put(values: Array) -> str:
        name = names.setdefault(id(values), str(len(names)))
        arrays[name] = values.astype(str) if values.dtype == object else values
        return name

    converter.register_unstructure_hook_func(is_array, put)
    converter.register_structure_hook_func(is_array, lambda name, _: arrays[name])
    converter.register_unstructure_hook(Path, Path.as_posix)
    return converter


def write_archive(path: Path, archive: Archive) -> None:
    header = np.array(json.dumps({"version": VERSION} | archive.header))
    members: dict[str, Any] = {_HEADER: header, **archive.arrays}
    with replacing(path) as draft, draft.open("wb") as file:
        np.savez(file, **members)


def is_foreign_archive(path: Path) -> bool:
    """Return whether a file is a readable .npz that the plugin did not write."""
    try:
        with zipfile.ZipFile(path) as file:
            return f"{_HEADER}.npy" not in file.namelist()
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        return False


@contextmanager
def read_archive(path: Path) -> Iterator[Archive]:
    """Open an archive, whose arrays can be read until the `with` block ends.

    Any other error than an `InputError` that is raised in the block is reported as a damaged file.
    So code that unpacks an archive need only raise a `ValueError` for impossible contents.
    """
    with reading(path), path.open("rb") as file:
        if has_suffix(path, IMAGE_SUFFIXES + LIST_SUFFIXES) and not zipfile.is_zipfile(file):
            raise InputError(
                "it is a stack of particles, not a model. Choose a .npz file that was saved "
                "as a model or a project (--save-model)."
            )
        if is_foreign_archive(path):
            raise InputError(
                "it is not a file of napari-fbspca. Choose one that was saved with it."
            )
        try:
            with zipfile.ZipFile(file) as members:
                if sum(member.file_size for member in members.infolist()) > _MAX_UNPACKED_BYTES:
                    raise ValueError(f"it unpacks to over {_MAX_UNPACKED_BYTES:,} bytes")
            file.seek(0)
            with np.load(file, allow_pickle=False) as arrays:
                header = json.loads(arrays[_HEADER].item())
                if header["version"] > VERSION:
                    raise InputError(
                        f"it has format version {header['version']}, but this release reads up to "
                        f"{VERSION}. Update napari-fbspca."
                    )
                yield Archive(header, arrays)
        except InputError:
            raise
        except Exception as error:  # zipfile, NumPy and JSON each fail in ways of their own
            raise InputError(f"it is damaged ({error}). Copy or save it again.") from error
