"""Fitting the steerable PCA to a stack, and the `Model` that results."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from napari_fbspca.api.classes import Classes
from napari_fbspca.api.denoising import denoise_any, suited_stack
from napari_fbspca.api.keywords import (
    ImageData,
    OptionValue,
    ProgressCallback,
    runner_for,
    takes_options,
)
from napari_fbspca.api.maps import Map
from napari_fbspca.api.variability import project_on
from napari_fbspca.core.pca.choice import FilterChoice
from napari_fbspca.core.types import Array
from napari_fbspca.io.atomic import check_target
from napari_fbspca.io.notes import warn_of_doubts
from napari_fbspca.io.opening import PathLike
from napari_fbspca.io.stack import Stack, as_stack
from napari_fbspca.pipeline.classes.settings import ClassSettings
from napari_fbspca.pipeline.maps.settings import MapSettings, MixtureSettings
from napari_fbspca.pipeline.maps.user_reference import check_reference
from napari_fbspca.pipeline.pca import fit as algorithm
from napari_fbspca.pipeline.pca import model_file
from napari_fbspca.pipeline.pca.denoise import Denoiser
from napari_fbspca.pipeline.pca.fitted import FittedPCA, check_ctf, check_geometry
from napari_fbspca.pipeline.preprocessing.settings import FitSettings
from napari_fbspca.pipeline.running.runner import Runner
from napari_fbspca.project.mixture import MixtureRounds
from napari_fbspca.project.saved import SavedProject
from napari_fbspca.project.state import Project
from napari_fbspca.project.steps import CLASSIFY, FIT, RECONSTRUCT, SEPARATE

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """The steerable PCA of a stack: its mean, eigenimages, eigenvalues and noise level.

    A model also holds how the images were prepared (CTF correction, whitening, centring and
    binning), and treats further images alike. It is immutable. Get one from `fit` or `load_model`.

    Examples
    --------
    >>> model.radius, model.pixel_size, model.kind
    (11.0, 4.0, 'cryo')
    >>> model.mean_image.shape
    (24, 24)
    >>> k, l = model.components[0]  # the strongest component
    >>> bool(model.eigenvalues(k)[l - 1] > model.noise_variance)
    True
    >>> "CTF: phases and amplitudes corrected." in model.notes
    True
    """

    _fitted: FittedPCA
    _inputs: tuple[Path, ...] = ()

    def __repr__(self) -> str:
        return f"<Model of radius {self.radius:g} with {len(self.components)} components>"

    @property
    def radius(self) -> float:
        """The radius of the analysed disk, in the input's pixels."""
        return self._fitted.geometry.radius

    @property
    def kind(self) -> str:
        """The kind of images, as it was given or guessed: one of the values of `fit`'s `kind`."""
        return self._fitted.kind.name

    @property
    def pixel_size(self) -> float | None:
        """The pixel size of the eigenimages, after any binning, in Å; None if it is unknown."""
        return self._fitted.pixel_size

    @property
    def notes(self) -> list[str]:
        """What was done to the images before the PCA, in sentences for people to read."""
        return list(self._fitted.notes)

    @property
    def noise_variance(self) -> float:
        """The variance of the noise per pixel, after any binning, in the input's units squared."""
        return self._fitted.noise_variance

    @property
    def components(self) -> list[tuple[int, int]]:
        """The components (k, l) that count as signal, strongest first.

        The angular frequency is k ≥ 0, and l ≥ 1 is the rank among the components of that k.
        """
        return list(self._fitted.spectrum.kept)

    @property
    def mean_image(self) -> Array:
        """The mean over all images and all their rotations, shape (y, x) after any binning."""
        return self._fitted.mean_image()

    def eigenvalues(self, k: int) -> Array:
        """Return all eigenvalues of one angular frequency, whether signal or noise.

        Parameters
        ----------
        k : int
            The angular frequency, from 0.

        Returns
        -------
        ndarray of shape (components,)
            The eigenvalues in descending order, in the input's units squared. That of the
            component (k, l) has the index `l - 1`.

        Raises
        ------
        ValueError
            If the basis has no such `k`.

        Examples
        --------
        >>> values = model.eigenvalues(2)
        >>> bool(values[0] > values[1])
        True
        """
        return self._fitted.eigenvalues(k)

    def eigenimage(self, k: int, l: int, angle: float = 0.0) -> Array:
        """Return the eigenimage of one component, steered to any angle.

        Parameters
        ----------
        k : int
            The angular frequency, from 0.
        l : int
            The rank among the components of that `k`, from 1.
        angle : float, default 0.0
            The rotation in degrees, counter-clockwise with row 0 on top.

        Returns
        -------
        ndarray of shape (y, x)
            The complex eigenimage, of unit norm, after any binning. The viewer shows its real part.

        Raises
        ------
        ValueError
            If the basis has no such `k` or `l`.

        Examples
        --------
        A quarter of a turn negates an eigenimage of k = 2.

        >>> np.allclose(model.eigenimage(2, 1, angle=90), -model.eigenimage(2, 1), atol=1e-6)
        True
        """
        return self._fitted.eigenimage(k, l, angle)

    @takes_options(FilterChoice)
    def denoise(self, images: ImageData, **options: OptionValue) -> Array:
        """Denoise each image by a Wiener filter on its own principal components.

        Whatever else stands above the noise is filtered and kept too, all over the box. An image
        gets the particles' mean only in proportion to its `presence`.

        Parameters
        ----------
        images : Stack, or array of shape (n, y, x) or (y, x)
            Images in the box that the model was fitted on. A `Stack` brings its CTFs and origins
            along; an array has none.
        **options

        Returns
        -------
        ndarray of float32
            The denoised images, in the shape and the units of `images`.

        Raises
        ------
        ValueError
            If the box or the pixel size is not the model's, or an option cannot be used.

        Warns
        -----
        UserWarning
            If the model corrects the CTF and the images bring none, so that the mean CTF is used;
            or if they were phase-flipped or premultiplied otherwise than the model's.

        See Also
        --------
        Classes.denoise, Map.denoise : Estimates that borrow from other particles.

        Examples
        --------
        >>> few = stack.select(slice(10))  # unlike stack[:10], this keeps the CTFs
        >>> model.denoise(few).shape
        (10, 24, 24)
        >>> smoother = model.denoise(few, components=5, exclude=[(1, 1)])
        """
        return denoise_any(self._fitted, Denoiser.of(self._fitted, FilterChoice(**options)), images)

    def presence(self, images: ImageData) -> Array:
        """Return the probability that each image holds a particle, and not noise alone.

        Parameters
        ----------
        images : Stack, or array of shape (n, y, x) or (y, x)
            Images in the box that the model was fitted on.

        Returns
        -------
        ndarray of shape (n,)
            Probabilities from 0 to 1. Anything that resembles the particles counts, junk too.

        Raises
        ------
        ValueError
            If the box or the pixel size is not the model's.

        Warns
        -----
        UserWarning
            If the images' CTFs do not suit the model, as for `denoise`.

        Examples
        --------
        >>> bool(model.presence(stack).mean() > 0.9)
        True
        """
        return Denoiser.of(self._fitted).presences(suited_stack(self._fitted, images), Runner())

    @takes_options(ClassSettings)
    def classify(
        self, images: ImageData, *, progress: ProgressCallback | None = None, **options: OptionValue
    ) -> Classes:
        """Sort the particles into 2D classes, over in-plane rotations, mirror images and shifts.

        Parameters
        ----------
        images : Stack, or array of shape (n, y, x)
            The particles; usually those that the model was fitted on.
        progress : callable, optional
            Called as `progress(stage, done, total)` several times a second, with the name of the
            current stage and two counts of its work. An exception that it raises cancels the work.
        **options

        Returns
        -------
        Classes
            The class averages, and each particle's class, pose and confidence. If no classes
            were found, its `summary` says why.

        Raises
        ------
        ValueError
            If the box or the pixel size is not the model's, the images lack the CTFs that the
            model corrects, or an option cannot be used.

        Warns
        -----
        UserWarning
            If the model's images showed Thon rings but had no CTF.

        Examples
        --------
        >>> classes = model.classify(stack, classes=3, max_shift=0)
        >>> classes.averages.shape
        (3, 24, 24)
        """
        project = CLASSIFY.configured(self._project_on(images), ClassSettings(**options))
        project = CLASSIFY(project, runner_for(progress))
        warn_of_doubts(project.stack.name, self._fitted.ctf_warnings)
        return Classes(SavedProject.of(project, embeds=False), tuple(project.files))

    @takes_options(MapSettings)
    def reconstruct(
        self,
        images: ImageData,
        *,
        classes: Classes | None = None,
        client: "Client | None" = None,
        progress: ProgressCallback | None = None,
        **options: OptionValue,
    ) -> Map:
        """Make an ab initio 3D map, from independent runs on two half sets of the particles.

        Parameters
        ----------
        images : Stack, or array of shape (n, y, x)
            The particles; usually those that the model was fitted on.
        classes : Classes, optional
            The classes of these images, with any selection that was saved with them. By default
            the images are classified. Without a selection, the confident particles are used.
        client : distributed.Client, optional
            Runs the passes over all images on its Dask cluster.
        progress : callable, optional
            Called as `progress(stage, done, total)` several times a second, with the name of the
            current stage and two counts of its work. An exception that it raises cancels the work.
        **options

        Returns
        -------
        Map
            The density, its half maps and FSC resolution, and each particle's pose. Check its
            `reliable` before you use it. If no map could be made, its `summary` says why.

        Raises
        ------
        ValueError
            If the images do not suit the model, the classes are of other images, or the symmetry
            or the reference cannot be used.

        Warns
        -----
        UserWarning
            With each reason to doubt the map.

        Examples
        --------
        >>> solid = model.reconstruct(stack, classes=classes, symmetry="C1")
        >>> solid.density.shape
        (24, 24, 24)
        """
        settings, stack = MapSettings(**options), as_stack(images)
        runner = runner_for(progress, client)
        check_reference(settings)
        project, saved = self._classified(stack, classes, settings.seed, runner)
        result = RECONSTRUCT.run(RECONSTRUCT.configured(project, settings), runner)
        warn_of_doubts(stack.name, result.value.notes)
        return Map(saved.with_result(RECONSTRUCT, result), (*stack.files, *settings.files))

    def separate(
        self,
        images: ImageData,
        count: int = 2,
        *,
        classes: Classes | None = None,
        symmetry: str = "C1",
        seed: int = 0,
        client: "Client | None" = None,
        progress: ProgressCallback | None = None,
    ) -> tuple[Map, ...]:
        """Sort a mixture by its molecules, and make an ab initio map of each, from no reference.

        Parameters
        ----------
        images : Stack, or array of shape (n, y, x)
            The particles; usually those that the model was fitted on.
        count : int, default 2
            How many maps, up to 8. If there are fewer molecules, a spare map takes the junk.
        classes : Classes, optional
            The classes of these images. Particles that were dropped from them go to no map. By
            default the images are classified.
        symmetry : str, default "C1"
            The point group of every map; see `reconstruct`. The sorting itself uses none.
        seed : int, default 0
            The same seed gives the same maps.
        client : distributed.Client, optional
            Runs the passes over all images on its Dask cluster.
        progress : callable, optional
            Called as `progress(stage, done, total)`; see `fit`.

        Returns
        -------
        tuple of Map
            `count` maps, the one with the most particles first. Each has a radius of its own, and
            is judged on its own: check its `reliable`. One with under 200 particles has no
            density. The columns `map` and `probability` of `Map.table` say where a particle went.

        Raises
        ------
        ValueError
            If the images do not suit the model, the classes are of other images, an option cannot
            be used, or there are under 200 good particles.

        Warns
        -----
        UserWarning
            With each reason to doubt a map.

        Examples
        --------
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore"):  # Each map's summary has them too.
        ...     first, second = model.separate(stack, count=2, classes=classes)
        >>> is_in_first = first.table["map"] == 1
        """
        settings, stack = MixtureSettings(symmetry, seed, maps=count), as_stack(images)
        runner = runner_for(progress, client)
        project = self._classified(stack, classes, settings.seed, runner)[0]
        project = SEPARATE(SEPARATE.configured(project, settings), runner)
        saved, rounds = (
            SavedProject.of(project, embeds=False),
            MixtureRounds(project.rounds, 0).by_map,
        )
        maps = tuple(
            Map(replace(saved, current=rounds.get(number, 0)), (*stack.files,), number)
            for number in range(1, settings.maps + 1)
        )
        for number, solid in enumerate(maps, 1):
            warn_of_doubts(f"{stack.name}, map {number}", solid._found.notes)
        return maps

    def _classified(
        self, stack: Stack, classes: Classes | None, seed: int, runner: Runner
    ) -> tuple[Project, SavedProject]:
        """Return a project with the given classes or with new ones, and all work that led to it."""
        check_geometry(self._fitted, stack)
        check_ctf(self._fitted, stack)
        if classes is not None:
            fault = "the classes are of other images. Leave them out."
            return project_on(classes._saved, stack, fault), classes._saved
        project = CLASSIFY.configured(self._project_on(stack), ClassSettings(seed=seed))
        project = CLASSIFY(project, runner)
        return project, SavedProject.of(project, embeds=False)

    def _project_on(self, images: ImageData) -> Project:
        project = FIT.configured(Project(as_stack(images)), self._fitted.settings)
        return FIT.put(project, FIT.result(project, self._fitted))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the model and its settings to a file, which appears whole or not at all.

        Parameters
        ----------
        path : str or path-like
            The .npz file, for `load_model`, the panel or `--model` on the command line.
        overwrite : bool, default False
            Whether to replace an existing file. An input file is never replaced.

        Raises
        ------
        ValueError
            If the file may not be replaced, or cannot be written.

        Examples
        --------
        >>> model.save("model.npz")
        >>> model.save("model.npz", overwrite=True)
        """
        check_target(Path(path), overwrite=overwrite, inputs=self._inputs)
        model_file.save_model(Path(path), self._fitted)


def load_model(path: PathLike) -> Model:
    """Read a model that was saved by this release or an earlier one.

    Parameters
    ----------
    path : str or path-like
        A .npz file from `Model.save`, the panel or `--save-model`. Saved classes and maps hold
        their model too.

    Returns
    -------
    Model
        The model, which applies to any stack of the same box and pixel size.

    Raises
    ------
    ValueError
        If the file is missing or damaged, holds no model, or is from a later release.

    Examples
    --------
    >>> model.save("model.npz")
    >>> load_model("model.npz").components == model.components
    True
    """
    return Model(model_file.load_model(Path(path), Runner()))


@takes_options(FitSettings)
def fit(
    images: ImageData,
    *,
    client: "Client | None" = None,
    progress: ProgressCallback | None = None,
    **options: OptionValue,
) -> Model:
    """Compute the Fourier-Bessel steerable PCA of a stack, in one streaming pass on all cores.

    The result is the PCA of the images together with all their in-plane rotations and mirror
    images. The stack need not fit into memory.

    Parameters
    ----------
    images : Stack, or array of shape (n, y, x)
        The particles. A `Stack` brings its CTFs, origins and pixel size along. An array may be
        one of NumPy, Dask or Zarr.
    client : distributed.Client, optional
        Runs the pass over the images on its Dask cluster.
    progress : callable, optional
        Called as `progress(stage, done, total)` several times a second, with the name of the
        current stage and two counts of its work. An exception that it raises cancels the work.
    **options

    Returns
    -------
    Model
        The eigenimages and the noise level. It denoises, classifies and reconstructs.

    Raises
    ------
    ValueError
        If the images or the options cannot be used.

    Warns
    -----
    UserWarning
        If the images show Thon rings but have no CTF, unless `ctf` is "off".

    References
    ----------
    Z. Zhao and A. Singer, "Fourier-Bessel rotational invariant eigenimages", J. Opt. Soc. Am. A
    30(5), 871–877 (2013).

    Examples
    --------
    >>> stages = set()
    >>> model = fit(stack, radius=11, progress=lambda stage, done, total: stages.add(stage))
    >>> model.radius, len(stages) > 0
    (11.0, True)
    """
    settings, stack = FitSettings(**options), as_stack(images)
    fitted = algorithm.fit(stack, settings, runner_for(progress, client))
    warn_of_doubts(stack.name, fitted.ctf_warnings)
    return Model(fitted, tuple(stack.files))
