"""Finding the image files that a STAR or .cs file names."""

import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from napari_fbspca.errors import InputError


class MissingStackError(InputError):
    """The user can mend this by pointing at a folder."""


def locate(names: Sequence[str], listing: Path, data_dir: Path | None) -> list[Path]:
    """A file for each of the distinct `names`.

    A name is relative to the project, which is the listing's folder or a parent of it. Under
    `data_dir` it may also have lost leading folders, as long as what is left of it cannot be
    taken for another name.
    """
    paths = [Path(name.replace("\\", "/")) for name in names]
    tails = Counter(tail for path in set(paths) for tail in _tails(path))
    folders = [listing.parent, *Path(os.path.normpath(listing.parent)).parents]
    roots = list(dict.fromkeys([*folders, *listing.resolve().parents]))

    def find(path: Path) -> Path:
        places = [root / path for root in roots]
        if data_dir is not None:
            places += [data_dir / path] + [data_dir / t for t in _tails(path) if tails[t] == 1]
        for place in places:
            if os.path.isfile(place):  # noqa: PTH113 (Path.is_file raises on unreadable folders)
                return place
        looked = "".join(f"\n  {place}" for place in dict.fromkeys(places))
        twins = "\nOther stacks in the list have the same name, so its folders must be kept."
        raise MissingStackError(
            f"the stack {path} was not found. Looked for:{looked}"
            f"{twins if tails[Path(path.name)] > 1 else ''}\n"
            "Point at the folder that has it: --data-dir, or Open… in the Analyse dock."
        )

    return [find(path) for path in paths]


def _tails(path: Path) -> list[Path]:
    return [Path(*path.parts[start:]) for start in range(len(path.parts))]
