"""Which image a file of coordinates belongs to."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path

from napari_fbspca.io.images.files import IMAGE_SUFFIXES, PICTURE_SUFFIXES, has_suffix
from napari_fbspca.io.lists.locating import MissingStackError, as_path, locate, project_folders
from napari_fbspca.io.picks.coordinates import Coordinates

_SUFFIXES = IMAGE_SUFFIXES + PICTURE_SUFFIXES
_USUAL_FOLDERS = "Micrographs", "micrographs", "images"


def best_match(name: str, images: Sequence[str], *, is_only: bool = False) -> str | None:
    """The image with whose name, or else stem, this name begins: "a.png" for "a_picks.csv".

    Of equal stems the first counts. If the two are the only ones, any name will do.
    """
    name = as_path(name).name.lower()

    def length(image: str) -> int:
        for start in image.lower(), image.lower().rsplit(".", 1)[0]:
            if name.startswith(start) and not name[len(start) :][:1].isalnum():  # a1 is not a10
                return len(start)
        return 0

    best = max(images, key=length, default=None)
    return best if best is not None and (length(best) or is_only) else None


class Finder:
    """Lists each folder once, however many files of coordinates ask."""

    def __init__(self, data_dir: Path | None) -> None:
        self._data_dir, self._images_in = data_dir, cache(_images_in)

    def images_of(self, file: Coordinates) -> dict[str, Path]:
        """By the name that is written; by "" if there is none."""
        if file.names is None:
            return {"": self._by_name(file.path.name, file.path, is_only=True)}
        names, roots = [*dict.fromkeys(file.names)], file.listed.roots if file.listed else ()
        try:
            return dict(
                zip(names, locate(names, file.path, self._data_dir, roots).paths, strict=True)
            )
        except MissingStackError:  # some programs leave the suffix out, or convert the images
            if len({as_path(name).name for name in names}) < len(names):
                raise
            return {name: self._by_name(name, file.path, is_only=False) for name in names}

    def _by_name(self, name: str, listing: Path, *, is_only: bool) -> Path:
        if is_only and self._data_dir is not None and self._data_dir.is_file():
            return self._data_dir
        given = [self._data_dir] if self._data_dir else []
        # RELION keeps the micrographs' folder under the job's: Pick/job006/Movies/a_autopick.star.
        nearby = [listing.parent.name, *_USUAL_FOLDERS]
        parents = project_folders(listing)[:4]
        folders = [
            *given,
            listing.parent,
            *(p / sub for p in parents for sub in nearby),
            *parents[1:2],
        ]
        for folder in folders:
            if match := best_match(name, self._images_in(folder)):
                return folder / match
        for folder in [*given, listing.parent] * is_only:
            if len(images := self._images_in(folder)) == 1:
                return folder / images[0]
        raise MissingStackError(
            f"no image that is named like {as_path(name).name} was found beside it. "
            "Point at the folder that has it: --data-dir, or Open… in the panel."
        )


def _images_in(folder: Path) -> list[str]:
    """MRC and TIFF before their previews."""
    try:
        paths = [path for path in folder.iterdir() if has_suffix(path, _SUFFIXES)]
    except OSError:
        return []
    paths.sort(key=lambda path: (has_suffix(path, PICTURE_SUFFIXES), path.name))
    return [path.name for path in paths if path.name[0] != "."]
