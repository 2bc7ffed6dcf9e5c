"""A round: one set of particles, with its settings, its results and its selection."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum, auto
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self, cast, final

import numpy as np

from napari_fbspca.core.caching import remembered
from napari_fbspca.core.classes.confidence import MIN_CONFIDENCE
from napari_fbspca.core.pca.choice import FilterChoice
from napari_fbspca.core.types import Array
from napari_fbspca.io.conditions import Conditions
from napari_fbspca.pipeline.classes.classification import Assignments, Classification
from napari_fbspca.pipeline.classes.growing import RunningSums
from napari_fbspca.pipeline.maps.reconstruct import confident
from napari_fbspca.pipeline.maps.reconstruction import Reconstruction
from napari_fbspca.pipeline.maps.separation import Separation
from napari_fbspca.pipeline.measuring.measurements import Measurements
from napari_fbspca.pipeline.particle_table import HasColumns
from napari_fbspca.pipeline.pca.denoise import Denoiser
from napari_fbspca.pipeline.pca.fitted import FittedPCA
from napari_fbspca.pipeline.variability.modes import Modes
from napari_fbspca.project.fingerprint import Fingerprint, Match, match


@dataclass(frozen=True, eq=False)
class Selection:
    """The conditions that a particle must pass to be kept. By default all are kept.

    Its masks have a row for each particle that was classified, whatever has been dropped since.
    """

    dropped: frozenset[int] = frozenset()  # the labels of the dropped classes
    threshold: float = 0.0  # the least confidence that is kept, from 0 to 1
    region: Array | None = None  # a mask of the particles inside a range
    saved: Array | None = None  # a mask that came with a file from before version 7

    @classmethod
    def proposed(cls, found: Assignments) -> Self:
        """Drop each class in which most particles have a low confidence."""
        labels, own, counts = np.unique(found.labels, return_inverse=True, return_counts=True)
        doubtful = np.bincount(own, found.confidence < MIN_CONFIDENCE)
        return cls(frozenset(labels[2 * doubtful > counts].tolist()))

    @classmethod
    def from_mask(cls, mask: Array, found: Assignments) -> Self:
        """Return conditions that give this mask.

        Classes without a kept member count as dropped, so that a click brings them back.
        """
        if np.array_equal(mask, found.confidence >= MIN_CONFIDENCE):
            return cls(threshold=MIN_CONFIDENCE)
        dropped = np.setdiff1d(found.labels, found.labels[mask])
        return cls(frozenset(dropped.tolist()), saved=mask | np.isin(found.labels, dropped))

    def at(self, rows: Array) -> Self:
        """Return the conditions for other rows. A new particle, at −1, is outside any range."""
        region = None if self.region is None else self.region[rows] & (rows >= 0)
        saved = None if self.saved is None else self.saved[rows] | (rows < 0)
        return replace(self, region=region, saved=saved)

    def mask(self, found: Assignments) -> Array:
        mask = (found.confidence >= self.threshold) & ~np.isin(found.labels, [*self.dropped])
        for limit in self.region, self.saved:
            mask &= True if limit is None else limit
        return np.asarray(mask)


class Method(StrEnum):
    """How particles are denoised. The values are those of `--method`."""

    WIENER = auto()
    CLASSES = auto()
    MAP = auto()


@dataclass(frozen=True, eq=False)
class Result:
    """What a step has computed, with all that it takes to tell whether that still holds."""

    value: Any  # a FittedPCA, Classification, Reconstruction, Modes, Measurements or Separation
    settings: Any
    particles: Fingerprint  # those that it was made from
    checksum: int  # their `pixel_checksum`
    version: str = ""  # of the plugin; empty for a file from before format version 7
    model_file: Path | None = None  # if it is a saved model of other particles
    sums: RunningSums | None = None  # of classes that have grown while a folder was followed
    skipped: int = 0  # the particles that it lacks because the user has stopped it early


@final
@dataclass(frozen=True, eq=False)
class Members:
    """The particles that a later round has taken from the one before."""

    keys: Array  # (n,) as in the `Fingerprint` of all particles
    origins: Array | None  # (n, 2) the centres that the classes have found: right and down, in px
    number: int  # of the round, from 2
    map_number: int | None = None  # from 1, if they are those of one map of the parent's mixture


@final
@dataclass(frozen=True, eq=False)
class Round:
    """The work on one set of particles. Steps are known here only by their names.

    A result outlives changes of the particles. Its properties give it for those that are here now,
    or give None if it knows none of them.
    """

    name: str = "round 1"
    parent: int | None = None  # the round whose selection this is
    members: Members | None = None  # None for all particles
    particles: Fingerprint | None = None  # of its present stack; None until a step has run
    settings: Mapping[str, Any] = field(default_factory=dict)  # for the next run of each step
    results: Mapping[str, Result] = field(default_factory=dict)
    discarded: frozenset[str] = frozenset()  # steps whose result went when an earlier one ran again
    selection: Selection | None = None  # None if the user has made none
    # The keys of particles that were dropped by a lasso. They stay dropped through any new result.
    left_out: Array = field(default_factory=partial(np.zeros, 0, np.uint64))
    choice: FilterChoice = field(default_factory=FilterChoice)  # of the Wiener filter
    method: Method = Method.WIENER
    mode: int = 0  # the one whose series is shown and exported
    conditions: Conditions = field(default_factory=Conditions)
    # By a measure and its channel: the value, in pixels, above which particles are counted.
    cuts: Mapping[str, float] = field(default_factory=dict)

    def alone(self) -> Self:
        """Return this round as a first one, for a stack that has only its particles."""
        return replace(self, parent=None, members=None)

    def apart(self) -> Self:
        """Return this round as one that is no map of its parent's mixture."""
        if self.map_number is None or self.members is None:
            return self
        return replace(self, members=replace(self.members, map_number=None))

    @property
    def map_number(self) -> int | None:
        return self.members.map_number if self.members else None

    def rescaled(self, pixel_size: float | None) -> Self:
        """Return this round with its fit, classes and measurements for another pixel size, in Å.

        A map and modes go out of date, and so does all that rests on a model of other particles.
        """
        fit = self.results.get("fit")
        if fit is None or fit.model_file or fit.value.input_pixel_size == pixel_size:
            return self
        fitted, results = replace(fit.value, input_pixel_size=pixel_size), dict(self.results)
        for name in results.keys() & {"fit", "classes", "measurements"}:
            value, particles = results[name].value, results[name].particles.rescaled(pixel_size)
            value = replace(value, fitted=fitted) if name == "classes" else value
            results[name] = replace(
                results[name], value=fitted if name == "fit" else value, particles=particles
            )
        return replace(self, results=results)

    def match_of(self, step: str) -> Match | None:
        """Return how the particles relate to a step's result, or None if it knows none of them."""
        if step not in self.results or self.particles is None:
            return None
        found = match(self.results[step].particles, self.particles)
        return found if found.is_any else None

    def value(self, step: str) -> Any:
        if (found := self.match_of(step)) is None:
            return None
        value = self.results[step].value
        return value if found.is_in_order or not hasattr(value, "at") else _at(value, found)

    @property
    def fitted(self) -> FittedPCA | None:
        return cast(FittedPCA | None, self.value("fit"))

    @property
    def classes(self) -> Classification | None:
        return cast(Classification | None, self.value("classes"))

    @property
    def map(self) -> Reconstruction | None:
        return cast(Reconstruction | None, self.value("map"))

    @property
    def mixture(self) -> Separation | None:
        return cast(Separation | None, self.value("mixture"))

    @property
    def modes(self) -> Modes | None:
        return cast(Modes | None, self.value("modes"))

    @property
    def measurements(self) -> Measurements | None:
        return cast(Measurements | None, self.value("measurements"))

    @cached_property
    def mask(self) -> Array:
        """A mask of the kept particles. Those that were picked after classifying are not kept."""
        if (found := self.match_of("classes")) is None:
            return ~self.is_left_out
        kept = (self.selection or Selection()).mask(self.results["classes"].value.assignments)
        return np.asarray(kept[found.rows] & (found.rows >= 0) & ~self.is_left_out)

    @cached_property
    def is_left_out(self) -> Array:
        """A mask of the particles that were dropped by a lasso."""
        return np.isin(self.particles.keys if self.particles else (), self.left_out)

    @property
    def has_selection(self) -> bool:
        """Whether particles have been sorted, by classes or by a lasso."""
        return self.classes is not None or bool(self.is_left_out.any())

    @property
    def good(self) -> Array:
        """A mask of the particles for a map or for modes: the kept ones, or else the confident."""
        if self.classes and not self.selection:
            return np.asarray(confident(self.classes) & ~self.is_left_out)
        return self.mask

    @property
    def unsorted(self) -> Array:
        """A mask of the particles for a separation: all, but for those that the user has dropped.

        The confidence compares a particle with all others, so it would drop a lighter molecule.
        """
        return self.mask if self.is_sorted_by_hand else ~self.is_left_out

    @property
    def is_sorted_by_hand(self) -> bool:
        """Whether the selection among the classes is another than a step has made."""
        if (chosen := self.selection) is None:
            return False
        found = self.results["classes"].value.assignments
        automatic = Selection.proposed(found), Selection(threshold=MIN_CONFIDENCE)
        is_automatic = any(
            (s.dropped, s.threshold) == (chosen.dropped, chosen.threshold) for s in automatic
        )
        return chosen.region is not None or chosen.saved is not None or not is_automatic

    def in_rows_of_classes(self, mask: Array) -> Array:
        """Turn a mask of the present particles into one of the classified, for a `Selection`."""
        found = self.match_of("classes")
        assert found is not None
        return np.isin(np.arange(len(self.results["classes"].particles)), found.rows[mask])

    @property
    def method_in_use(self) -> Method:
        """The chosen method, or the Wiener filter if that lacks its classes or its map."""
        return self.method if self.match_of(self.method) else Method.WIENER

    @property
    def denoiser(self) -> Denoiser:
        if (method := self.method_in_use) is Method.WIENER:
            return _wiener_denoiser(self.results["fit"], self.choice)
        return _borrowing_denoiser(self.results[method])

    def columns(self) -> dict[str, Array]:
        """Return the per-particle columns of the classes, modes and map, each of shape (n,).

        A column of the map gets the prefix "map_" if the classes have one of the same name.
        """
        known = self.classes.assignments.columns() if self.classes else {}
        known |= {} if self.modes is None else self.modes.columns()
        known |= self.mixture.memberships.columns() if self.mixture else {}
        poses = self.map.poses.columns() if self.map and self.map.density else {}
        return known | {"map_" * (name in known) + name: values for name, values in poses.items()}

    def table(self, found: HasColumns) -> dict[str, Array]:
        """Return the columns of `found`, led by each particle's number in the opened file."""
        assert self.particles is not None
        numbers = self.particles.numbers
        first = np.arange(len(self.particles)) if numbers is None else numbers.copy()
        return {"particle": first} | found.columns()


@remembered
def _at(value: Any, found: Match) -> Any:
    return value.at(found.rows)


@remembered
def _wiener_denoiser(result: Result, choice: FilterChoice) -> Denoiser:
    return Denoiser.of(result.value, choice)


@remembered
def _borrowing_denoiser(result: Result) -> Denoiser:
    return cast(Denoiser, result.value.denoiser())
