"""Finding the files of images that arrive in folders, once they have been written."""

import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from napari_fbspca.errors import InputError
from napari_fbspca.io.images.files import image_folders, images_in, in_natural_order
from napari_fbspca.io.picks.project import without_by_products
from napari_fbspca.io.source import Stamp, stamp_of

QUIET_SECONDS = 0.3
"""A file counts as written once its size and its time have not changed for so long.

That is measured on this machine's clock, since a file server's may differ. A writer that pauses for
longer does no harm: a file that is cut short cannot be read, and one that changes is read again.
"""


class FolderWatch:
    """Looks at folders, and the folders below them, whenever it is asked."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self._paths = paths
        self._seen: dict[Path, tuple[Stamp, float]] = {}  # each file's stamp, and since when

    def ages(self, known: Mapping[Path, Stamp | None]) -> dict[Path, float]:
        """Return for how many seconds each file has stood still, unless it is `known` as it is."""
        now, earlier, self._seen = time.monotonic(), self._seen, {}
        for path in self._files():
            if (stamp := stamp_of(path)) and stamp != known.get(path):
                before, since = earlier.get(path, (None, now))
                self._seen[path] = stamp, since if stamp == before else now
        return {path: now - self._seen[path][1] for path in in_natural_order(self._seen)}

    def _files(self) -> list[Path]:
        files = [path for path in self._paths if not path.is_dir()]
        for path in filter(Path.is_dir, self._paths):
            with suppress(InputError):  # A folder may have no images yet, or be out of reach.
                for folder in image_folders(path):
                    files += images_in(folder)
        return without_by_products(files)[0]
