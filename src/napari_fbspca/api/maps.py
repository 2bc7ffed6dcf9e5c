"""The ab initio 3D map of a stack, as the public API shows it."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from napari_fbspca.api.denoising import denoise_any
from napari_fbspca.api.keywords import ImageData, ProgressCallback, runner_for
from napari_fbspca.api.variability import Variability, find_modes
from napari_fbspca.core.types import Array
from napari_fbspca.errors import InputError
from napari_fbspca.io.atomic import check_target
from napari_fbspca.io.images.files import has_suffix
from napari_fbspca.io.opening import PathLike
from napari_fbspca.pipeline.maps.files import export_map
from napari_fbspca.pipeline.maps.reconstruction import Reconstruction
from napari_fbspca.pipeline.running.runner import Runner
from napari_fbspca.pipeline.variability.modes import ModeSettings
from napari_fbspca.project.mixture import MixtureRounds
from napari_fbspca.project.saved import SavedProject

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True, eq=False, repr=False)
class Map:
    """An ab initio 3D map, with its half maps, its FSC resolution and each particle's pose.

    It is a starting model for refinement, and its hand is unknown. A map is immutable. Get one
    from `Model.reconstruct`, `Model.separate` or `load_map`.

    Examples
    --------
    >>> solid.density.shape, solid.pixel_size
    ((24, 24, 24), 4.0)
    >>> first_half, second_half = solid.half_maps
    >>> verdict = f"{solid.resolution:.1f} Å" if solid.reliable else solid.summary

    Take the tilt angles of the particles that the map explains:

    >>> tilts = solid.table["tilt"][solid.confidence > 0.5]
    """

    _saved: SavedProject
    _inputs: tuple[Path, ...] = ()
    _number: int | None = None  # among the maps of a mixture, from 1

    @property
    def _mixture(self) -> MixtureRounds | None:
        """The mixture of which this is a map."""
        saved = self._saved
        return MixtureRounds.around(saved.rounds, saved.current) if self._number else None

    @cached_property
    def _found(self) -> Reconstruction:
        if self._mixture and self._number:
            return self._mixture.reconstruction(self._number)
        assert self._saved.round.map is not None
        return self._saved.round.map

    def __repr__(self) -> str:
        return f"<Map: {self.summary}>"

    @property
    def summary(self) -> str:
        """A few sentences on the map, with any reason to doubt it; or why there is no map."""
        return self._found.summary

    @property
    def reliable(self) -> bool:
        """Whether independent runs have found this shape twice, and no check speaks against it.

        If it is false, `summary` says why, and what to try. It is also false for a map from a
        file that is older than this check.
        """
        return self._found.is_reliable

    @property
    def half_maps(self) -> tuple[Array, ...]:
        """The unfiltered maps of the two half sets, each shaped like `density`, as for an FSC.

        The tuple is empty if there is no map, or if its file is too old to hold them.
        """
        return self._found.half_maps()

    @property
    def density(self) -> Array:
        """The map as float32, shape (z, y, x). It is empty if there is no map.

        It fills the particles' box after any binning, with up to 256 voxels a side. The molecule
        is bright on a solvent of zero. Its sum along an axis is a clean particle.
        """
        return self._found.voxels()

    @property
    def pixel_size(self) -> float | None:
        """The voxel size of `density` in Å, or None if it is unknown."""
        return self._found.pixel_size

    @property
    def resolution(self) -> float:
        """The FSC resolution in Å, or in the input's pixels if their size is unknown.

        It is where the Fourier shell correlation (FSC) of two independent halves, without their
        spherical mean, falls to 0.143 or to what chance gives. If the FSC is still higher at
        Nyquist's frequency or at 24 cycles per radius, it is only that end of the band, and
        `summary` says so. If no shape was found twice, it is no finer than what the runs share.
        It is NaN if there is no map.
        """
        return self._found.resolution

    @property
    def confidence(self) -> Array:
        """Each particle's confidence from 0 to 1, shape (n,).

        It is low where the map or the classes do not explain the particle, and 0 without a map.
        Among several maps, it is 0 for the particles of the others.
        """
        return self._found.poses.confidence.copy()

    @property
    def table(self) -> dict[str, Array]:
        """A dict of columns of shape (n,), for a pandas DataFrame or a Points layer's features.

        `particle`
            The particle's number in the file that was opened, from 0.
        `rot`, `tilt`, `psi`
            The Euler angles of its pose in the map, in degrees, in RELION's convention.
        `shift_right`, `shift_down`
            The shift that centres the raw image, in the input's pixels.
        `confidence`
            The same as `confidence`, from 0 to 1.
        `half_set`
            Its half set for the FSC, 0 or 1. This column is missing if there is no map, or if the
            map's file is too old to hold it.
        `map`, `probability`
            Only from `Model.separate`: the particle's map, counted from 1, and the probability
            that it is the right one. The other columns are then those in that map, so all maps
            have the same table.
        """
        if (mixture := self._mixture) is not None:
            return mixture.rounds[mixture.parent].table(mixture)
        return self._saved.round.table(self._found.poses)

    def denoise(self, images: ImageData) -> Array:
        """Denoise each image by its projection of the map, where that fits.

        Unlike `Model.denoise`, this borrows from other particles, so a detail in the result may
        come from them. With a map that was found unreliable, this is `Classes.denoise`.

        Parameters
        ----------
        images : Stack, or array of shape (n, y, x) or (y, x)
            Images in the box that the model was fitted on; they need not be the classified ones.
            A `Stack` brings its CTFs and origins along; an array has none.

        Returns
        -------
        ndarray of float32
            The denoised images, in the shape and the units of `images`.

        Raises
        ------
        ValueError
            If the box or the pixel size is not the model's.

        Warns
        -----
        UserWarning
            If the images do not bring the CTFs that the model expects; see `Model.denoise`.

        Examples
        --------
        >>> solid.denoise(stack.select(slice(10))).shape
        (10, 24, 24)
        """
        return denoise_any(self._found.fitted, self._found.denoiser(), images)

    def variability(
        self,
        images: ImageData,
        *,
        mask: Array | None = None,
        client: "Client | None" = None,
        progress: ProgressCallback | None = None,
    ) -> Variability:
        """Find the 3D modes in which the particles differ from this map, with their poses held.

        The map must be reliable. With a symmetry, only changes that keep it are found.

        Parameters
        ----------
        images : Stack, or array of shape (n, y, x)
            The particles that the map was made from.
        mask : array of shape (z, y, x), optional
            True on the part to analyse, in the frame of `density`.
        client : distributed.Client, optional
            Runs the passes over the images on its Dask cluster.
        progress : callable, optional
            Called as `progress(stage, done, total)`; see `fit`.

        Returns
        -------
        Variability
            The modes that hold on held-out particles. If there are none, its summary says why.

        Raises
        ------
        ValueError
            If the images are others, or the mask cannot be used.

        Warns
        -----
        UserWarning
            If a mode follows the defocus, the viewing direction or the grey level of the boxes.

        Examples
        --------
        >>> solid.variability(stack).modes.shape  # This molecule is rigid.
        (0, 24, 24, 24)
        """
        return find_modes(self, images, ModeSettings(True), mask, runner_for(progress, client))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the density as an MRC file, or the whole result as a .npz file.

        Parameters
        ----------
        path : str or path-like
            A .mrc file gets the density in the box and the pixel size of the input, as RELION
            needs a reference. A .npz file gets the map with its half maps, poses, classes and
            model, for `load_map` or the panel.
        overwrite : bool, default False
            Whether to replace an existing file. An input file is never replaced.

        Raises
        ------
        ValueError
            If there is no map, the suffix is unknown, or the file may not be replaced or cannot
            be written.

        Examples
        --------
        >>> solid.save("map.mrc")
        >>> solid.save("work.npz")
        """
        check_target(Path(path), overwrite=overwrite, inputs=self._inputs)
        if has_suffix(Path(path), (".npz",)) and self._found.density is not None:
            self._saved.save(Path(path))
        else:
            export_map(Path(path), self._found)


def load_map(path: PathLike) -> Map:
    """Read a map that was saved with its classes, by this release or an earlier one.

    Parameters
    ----------
    path : str or path-like
        A .npz file from `Map.save`, the panel or `fbspca reconstruct --save-model`.

    Returns
    -------
    Map
        The map, with each particle's pose.

    Raises
    ------
    ValueError
        If the file is missing or damaged, or holds no map.

    Examples
    --------
    >>> solid.save("work.npz")
    >>> load_map("work.npz").summary == solid.summary
    True
    """
    if (saved := SavedProject.load(Path(path), Runner())).round.map is None:
        raise InputError(f"{path}: it holds no map. Use load_classes or load_model.")
    return Map(saved, (Path(path),), saved.round.map_number)
