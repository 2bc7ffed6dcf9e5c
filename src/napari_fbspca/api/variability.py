"""The modes in which particles vary, as the public API shows them."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from napari_fbspca.api.keywords import ImageData
from napari_fbspca.core.types import Array
from napari_fbspca.errors import InputError
from napari_fbspca.io.atomic import check_target
from napari_fbspca.io.images.files import has_suffix
from napari_fbspca.io.notes import warn_of_doubts
from napari_fbspca.io.opening import PathLike
from napari_fbspca.io.stack import as_stack
from napari_fbspca.pipeline.running.runner import Runner
from napari_fbspca.pipeline.variability.exports import export_series, series_files
from napari_fbspca.pipeline.variability.modes import Modes, ModeSettings
from napari_fbspca.project.fingerprint import fingerprint_of, match
from napari_fbspca.project.saved import SavedProject
from napari_fbspca.project.state import Project
from napari_fbspca.project.steps import FIND_MODES

if TYPE_CHECKING:
    from napari_fbspca.api.classes import Classes
    from napari_fbspca.api.maps import Map


@dataclass(frozen=True, eq=False, repr=False)
class Variability:
    """How aligned particles differ: the modes of variation, and each particle's coordinates.

    A particle is about `mean` plus the sum of its coordinates times the modes. Only modes that hold
    on held-out particles are here, so a rigid molecule has none. Images have the shape of the class
    averages, and maps that of `Map.density`.

    A result is immutable. Get one from `Classes.variability`, `Map.variability` or
    `load_variability`.

    Examples
    --------
    >>> change.modes.shape[1:], change.coordinates.shape[0], change.mean.shape
    ((32, 32), 300, (32, 32))
    >>> len(change.variances) == len(change.modes)
    True
    >>> "held-out" in change.summary
    True
    >>> at_one_end = change.table["mode_1"] > 1
    """

    _saved: SavedProject
    _inputs: tuple[Path, ...] = ()

    @property
    def _found(self) -> Modes:
        assert self._saved.round.modes is not None
        return self._saved.round.modes

    def __repr__(self) -> str:
        return f"<Variability: {self.summary}>"

    @property
    def summary(self) -> str:
        """A few sentences on the modes, with any reason to doubt one; or why there are none."""
        return self._found.summary

    @property
    def mean(self) -> Array:
        """The average in whose frame the modes lie, and masks are given: (y, x) or (z, y, x).

        It is empty if the particles could not be brought into one frame.
        """
        found = self._found
        return found.in_box(found.mean) if found.mean.size else np.zeros((0,) * len(found.shape))

    @property
    def modes(self) -> Array:
        """The eigenimages (modes, y, x) or eigenvolumes (modes, z, y, x), strongest first.

        Each is the change for a coordinate of 1, in the input's units and without the CTF.
        """
        found = self._found
        modes = [found.in_box(axis, is_change=True) for axis in found.axes]
        return np.array(modes, np.float32).reshape(len(found), *found.shape)

    @property
    def variances(self) -> Array:
        """The variance along each mode over that of one particle's noise, shape (modes,).

        It is measured on held-out particles, in the half that shows less.
        """
        return self._found.snr.copy()

    @property
    def coordinates(self) -> Array:
        """Each particle's place along each mode in standard deviations, shape (n, modes).

        Noise shrinks them towards zero. In 2D they are NaN for particles that were left out.
        """
        return self._found.coordinates.copy()

    @property
    def table(self) -> dict[str, Array]:
        """A dict of columns of shape (n,): `particle`, and the coordinates from `mode_1` on."""
        return self._saved.round.table(self._found)

    def series(self, mode: int = 0, steps: int = 10) -> Array:
        """Return averages of the particles from one end of a mode to the other.

        Each tenth of the particles, in the order of their coordinate, is averaged or reconstructed.
        Other numbers of steps are interpolated from those ten.

        Parameters
        ----------
        mode : int, default 0
            Which mode, counted from 0.
        steps : int, default 10
            How many images or maps, from 2 to 100.

        Returns
        -------
        ndarray of shape (steps, y, x) or (steps, z, y, x)
            The CTF-corrected averages, in the input's units.

        Raises
        ------
        ValueError
            If there is no such mode, or `steps` is out of range.

        Examples
        --------
        >>> change.series(mode=0, steps=5).shape
        (5, 32, 32)
        """
        return np.array(list(self._found.series(mode, steps)))

    def save(
        self, path: PathLike, *, mode: int = 0, steps: int = 10, overwrite: bool = False
    ) -> None:
        """Write the series of one mode, or the whole result as a .npz file.

        Parameters
        ----------
        path : str or path-like
            A .mrcs, .mrc or .tif file gets the series, and a .gif file a film of it. Maps also go
            into one file each, from NAME_01.mrc on, which ChimeraX opens as a series. A .npz file
            gets everything, for `load_variability` or the panel.
        mode : int, default 0
            Which mode, counted from 0.
        steps : int, default 10
            How many images or maps, from 2 to 100.
        overwrite : bool, default False
            Whether to replace existing files. An input file is never replaced.

        Raises
        ------
        ValueError
            If there is no such mode, the suffix is unknown, or a file may not be replaced or
            cannot be written.

        Examples
        --------
        >>> change.save("series.mrcs")
        >>> change.save("series.gif", steps=20)
        """
        path, is_3d = Path(path), self._found.is_3d
        is_work = has_suffix(path, (".npz",))
        for file in [path] if is_work else series_files(path, steps, is_3d=is_3d):
            check_target(file, overwrite=overwrite, inputs=self._inputs)
        if is_work:
            self._saved.save(path)
        else:
            export_series(path, self._found, mode, steps)


def load_variability(path: PathLike) -> Variability:
    """Read modes that were saved with their classes or their map.

    Parameters
    ----------
    path : str or path-like
        A .npz file from `Variability.save`, the panel or `fbspca variability --save-model`.

    Returns
    -------
    Variability
        The modes, with their series and each particle's coordinates.

    Raises
    ------
    ValueError
        If the file is missing or damaged, or holds no such analysis.

    Examples
    --------
    >>> change.save("work.npz")
    >>> load_variability("work.npz").summary == change.summary
    True
    """
    if (saved := SavedProject.load(Path(path), Runner())).round.modes is None:
        raise InputError(f"{path}: it holds no modes. Use load_map, load_classes or load_model.")
    return Variability(saved, (Path(path),))


def find_modes(
    about: "Classes | Map",
    images: ImageData,
    settings: ModeSettings,
    mask: Array | None,
    runner: Runner,
) -> Variability:
    """Find the modes about classes or a map, and warn of any doubts."""
    project = FIND_MODES.configured(project_on(about._saved, images), settings)
    result = FIND_MODES.run(project, runner, mask=mask)
    warn_of_doubts(project.stack.name, result.value.notes)
    saved = about._saved.with_result(FIND_MODES, result)
    return Variability(saved, (*about._inputs, *project.files))


def project_on(
    saved: SavedProject,
    images: ImageData,
    fault: str = "the result is of other images. Give its own.",
) -> Project:
    """Join a result to its images. Raise `InputError` unless they are its own, in its order."""
    stack, known = as_stack(images), saved.round.particles
    if saved.round.map_number and (whole := saved.on(stack)):  # A map of a mixture takes its own.
        return whole
    if (project := saved.alone_on(stack)) is None or known is None:
        raise InputError(f"{stack.name}: {fault}")
    if (found := match(known, fingerprint_of(stack))).is_any and not found.is_in_order:
        raise InputError(f"{stack.name}: the result has these images in another order. Give that.")
    return project
