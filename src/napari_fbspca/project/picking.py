"""The work on whole images: their CTFs, the picks with the user's edits, and the boxes."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Self, final

import numpy as np
import scipy

from napari_fbspca.core.types import Array
from napari_fbspca.errors import InputError
from napari_fbspca.io.kinds import are_bright
from napari_fbspca.io.metadata import MicrographRow
from napari_fbspca.io.notes import Doubt
from napari_fbspca.io.optics import Optics
from napari_fbspca.io.picks.labels import Labelled
from napari_fbspca.io.picks.micrographs import Micrograph, micrographs_of
from napari_fbspca.io.picks.picks import Picks, kept_rows
from napari_fbspca.io.stack import Stack
from napari_fbspca.kinds import Kind
from napari_fbspca.pipeline.micrographs.ctf_estimation import estimate_ctfs
from napari_fbspca.pipeline.micrographs.screening import Limit
from napari_fbspca.pipeline.picking.candidates import Candidates, Mask
from napari_fbspca.pipeline.picking.pickers import pick_by_diameter, proposed_diameter
from napari_fbspca.pipeline.running.runner import Runner
from napari_fbspca.project.fingerprint import rows_of
from napari_fbspca.wording import counted

_BOX_IN_DIAMETERS = 1.5  # Tuned: the usual side of a box, in particle diameters.
_GUESSED_PARTICLES_ACROSS = 20  # Tuned: diameters across an image, if no box size is known.
_ROWS_PER_IMAGE = 2**20  # The offset between images in a point's key. No image has so many rows.


@dataclass(frozen=True)
class CtfSettings:
    """How the micrographs' CTFs were estimated."""

    optics: Optics
    has_phase_plate: bool = False


@final
@dataclass(frozen=True, eq=False)
class Picking:
    """Whole images with the points that mark their particles."""

    known: Picks  # the micrographs and their CTFs, with any picks as their file had them
    diameter: int  # of a particle, in pixels
    owners: Array = field(default_factory=partial(np.zeros, 0, int))  # (n,) each point's micrograph
    points: Array = field(default_factory=partial(np.zeros, (0, 2)))  # (n, 2) row and column
    ctf: CtfSettings | None = None  # None unless the CTFs were estimated here
    skips_ctf: bool = False  # by the user's choice
    candidates: Candidates | None = None  # None unless the picker made the points
    by_averages: bool = False  # whether class averages were the picker's templates
    threshold: float = 0.0
    # The `point_keys` of the candidates or labels that were put among the points, and of those of
    # them that the user has deleted.
    placed: Array = field(default_factory=partial(np.zeros, 0, complex))
    deleted: Array = field(default_factory=partial(np.zeros, 0, complex))
    box: int | None = None  # None until the particles are extracted
    is_inverted: bool = False
    labels: Array | None = None  # (n,) each point's number in a label image, or 0 if it has none
    label_layers: tuple[str, ...] = ()  # the names of their layers: one for all images, or for each
    limits: tuple[Limit, ...] = ()  # by which micrographs are dropped, also those yet to come
    learnt_from: int = 0  # micrographs, when following a folder last picked and classified anew

    @classmethod
    def of(cls, images: Stack) -> Self:
        nothing = np.zeros(0, int), np.zeros((0, 2))
        known = Picks(images.name, micrographs_of(images), *nothing, kind=images.kind)
        return cls(known, diameter_for(None, images.shape)).with_optics(images.given, images)

    @property
    def micrographs(self) -> tuple[Micrograph, ...]:
        return self.known.micrographs

    @property
    def has_ctf(self) -> bool:
        return any(micrograph.row.has_ctf for micrograph in self.micrographs)

    @property
    def picks(self) -> Picks:
        """The points, each with the CTF of its micrograph or of the nearest pick of their file."""
        return self.known.moved_to(self.owners, self.points, self.labels)

    @property
    def boxed_points(self) -> Array:
        """The index among the points of each of the `particles`."""
        return kept_rows(self.micrographs, self.owners)

    @cached_property
    def repeats_labels(self) -> bool:
        """Whether several images have a label of the same number."""
        if self.labels is None:
            return False
        numbers = self.labels[self.labels != 0]
        return len(np.unique(numbers)) < len(numbers)

    @cached_property
    def particles(self) -> Stack | None:
        """The boxes around the points, or None if they have not been or cannot be extracted."""
        with suppress(InputError):  # as when no point is left; extracting again says why
            return None if self.box is None else self.picks.boxed(self.box, self.is_inverted)
        return None

    @cached_property
    def edits(self) -> tuple[int, int]:
        """How many points the user has added to the picker's, and how many of those deleted."""
        keys = point_keys(self.owners, self.points)
        deleted = len(self.deleted) + len(np.setdiff1d(self.placed, keys))
        return int(np.sum(~np.isin(keys, self.placed))), deleted

    def with_optics(self, optics: Optics, images: Stack) -> Self:
        """Take the user's optics. Without any, the images' pixel size fills in for the files'."""
        known = replace(self.known, optics=optics) if optics.stated else self.known
        if images.pixel_size and not known.pixel_size:
            known = replace(known, optics=replace(known.optics, pixel_size=images.pixel_size))
        return replace(self, known=known)

    def on(self, images: Stack) -> Self:
        """Carry the work over to another view of the same images, or start anew if they differ."""
        if len(images) != len(self.micrographs):
            return replace(self.of(images), diameter=self.diameter)
        micrographs = micrographs_with(images, [old.row for old in self.micrographs])
        moved = replace(self, known=replace(self.known, micrographs=micrographs))
        return moved.with_optics(images.given, images)

    def with_ctfs(self, settings: CtfSettings, runner: Runner) -> tuple[Self, list[str]]:
        """Estimate each micrograph's CTF. Return the result, and notes on it."""
        images, optics = self.micrographs, settings.optics
        rows, notes = estimate_ctfs(
            images, optics, runner, with_phase_shift=settings.has_phase_plate
        )
        if not any(row.has_ctf for row in rows):
            raise InputError(next(note for note in notes if isinstance(note, Doubt)))
        notes += ["The picks keep their own CTFs, which are by particle."] * self.known.has_own_ctfs
        return replace(self.with_rows(rows), ctf=settings), notes

    def measured_diameter(self, runner: Runner) -> int:
        """Return the diameter of what seem to be the particles, in pixels."""
        return proposed_diameter(self.micrographs, runner, is_bright=self._is_bright)

    @property
    def _is_bright(self) -> bool | None:
        """True if the kind of images has bright particles, or None if they may be dark."""
        return are_bright(self.micrographs, self.known.kind) or None

    def search(self, runner: Runner, mask: Mask | None = None) -> Candidates:
        """Find what may be particles of the diameter. `with_candidates` takes them."""
        images, is_bright = self.micrographs, self._is_bright
        return pick_by_diameter(images, self.diameter, runner, mask, is_bright=is_bright)

    def with_kind(self, kind: Kind | None) -> Self:
        return replace(self, known=replace(self.known, kind=kind))

    def with_rows(self, rows: Sequence[MicrographRow]) -> Self:
        """Set each micrograph's CTF, and whether it is dropped."""
        return replace(self, known=self.known.with_rows(rows))

    def keeping(self, numbers: Iterable[int], *, kept: bool) -> Self:
        """Keep or drop micrographs. One without a CTF cannot be kept among others that have one."""
        rows = [micrograph.row for micrograph in self.micrographs]
        for number in numbers:
            can_be_kept = rows[number].has_ctf or not self.has_ctf
            rows[number] = replace(rows[number], is_dropped=not (kept and can_be_kept))
        return self.with_rows(rows)

    def with_micrographs(self, arrivals: Sequence[Micrograph]) -> Self:
        """Add micrographs. One whose file is here already replaces that, and its picks go."""
        by_file = {m.source.path: number for number, m in enumerate(self.micrographs)}
        places = [by_file.get(m.source.path) for m in arrivals]
        changed = {n: m for n, m in zip(places, arrivals, strict=True) if n is not None}
        micrographs = (
            *(changed.get(number, old) for number, old in enumerate(self.micrographs)),
            *(m for n, m in zip(places, arrivals, strict=True) if n is None),
        )
        stays = ~np.isin(self.owners, [*changed])
        picking = replace(self, known=replace(self.known, micrographs=micrographs))
        found = self.candidates and self.candidates.without([*changed])
        return replace(picking, candidates=found).with_points(
            self.owners[stays], self.points[stays]
        )

    def with_more(self, found: Candidates) -> Self:
        """Add the candidates of further micrographs, at the present threshold."""
        if self.candidates is None:
            return replace(self, candidates=found).at_threshold(found.proposed)
        return replace(self, candidates=self.candidates.joined(found)).at_threshold(self.threshold)

    def with_points(self, owners: Array, points: Array) -> Self:
        """Take other points. One that stays, or is moved by under its radius, keeps its label."""
        changed = replace(self, owners=owners, points=points)
        if self.labels is None:
            return changed
        keys, before = point_keys(owners, points), point_keys(self.owners, self.points)
        rows = rows_of(keys, before)
        if len(keys) == len(before):
            is_nudged = (rows < 0) & (np.abs(keys - before) < self.diameter / 2)
            rows = np.where(is_nudged, np.arange(len(rows)), rows)
        if (labels := np.append(self.labels, 0)[rows]).any():
            return replace(changed, labels=labels)
        return replace(changed, labels=None, label_layers=())

    def with_labels(self, found: Labelled, layers: tuple[str, ...]) -> Self:
        """Take a point for each label. If they were taken before, the user's edits stay."""
        centres, keys = _distinct_centres(found), point_keys(self.owners, self.points)
        offered = point_keys(found.owners, centres)
        is_again = self.labels is not None and bool(np.isin(offered, self.placed).any())
        is_edited = ~np.isin(keys, self.placed) & is_again
        own = np.zeros(0, int) if self.labels is None else self.labels[is_edited]
        gone = np.setdiff1d(self.placed, keys) if is_again else keys[:0]
        moved = {*zip(self.owners[is_edited].tolist(), own.tolist(), strict=True)}
        pairs = zip(found.owners.tolist(), found.numbers.tolist(), strict=True)
        stays = ~np.isin(offered, gone) & np.array([pair not in moved for pair in pairs])
        return replace(
            self,
            known=replace(self.known, box=found.box, notes=found.notes, correction=None),
            diameter=self.diameter if is_again else found.diameter,
            owners=np.append(found.owners[stays], self.owners[is_edited]),
            points=np.vstack([centres[stays], self.points[is_edited]]),
            labels=np.append(found.numbers[stays], own),
            label_layers=layers,
            candidates=None,
            placed=offered,
            deleted=keys[:0],
        )

    def came_from(self, found: Labelled) -> bool:
        """Return whether these are the labels that were taken, with the same numbers."""
        offered = point_keys(found.owners, _distinct_centres(found))
        if self.labels is None or not np.array_equal(offered, self.placed):
            return False
        rows = rows_of(point_keys(self.owners, self.points), offered)
        return bool(np.all((rows < 0) | (found.numbers[rows] == self.labels)))

    def with_file(self, picks: Picks) -> Self:
        """Take the picks of a file in place of the picker's.

        Points on other images stay, unless the file has CTFs, which they would lack.
        """
        has_ctfs = bool(picks.listed and picks.listed.ctf)
        if not has_ctfs and self.has_ctf:
            picks = picks.with_rows([micrograph.row for micrograph in self.micrographs])
        stay = ~np.isin(self.owners, picks.owners) & (not has_ctfs)
        owners = np.append(self.owners[stay], picks.owners)
        diameter = diameter_for(picks, ()) if picks.box else self.diameter
        taken = replace(self, known=picks, diameter=diameter, candidates=None)
        joined = taken.with_points(owners, np.vstack([self.points[stay], picks.points]))
        if picks.labels is None:
            return joined
        own = np.zeros(stay.sum(), int) if self.labels is None else self.labels[stay]
        return replace(joined, labels=np.append(own, picks.labels), label_layers=())

    def without_duplicates(self, box: int) -> Self:
        is_first = ~self.picks.duplicates(box)
        return self.with_points(self.owners[is_first], self.points[is_first])

    def with_candidates(self, found: Candidates, *, by_averages: bool = False) -> Self:
        """Take the picker's candidates at its threshold. Points added to earlier ones stay."""
        start = self if self.candidates else self.with_points(self.owners[:0], self.points[:0])
        placed = np.intersect1d(self.placed, point_keys(start.owners, start.points))
        fresh = replace(start, candidates=found, placed=placed, deleted=placed[:0])
        known = replace(self.known, notes=(), correction=None)  # Those were on a file's points.
        return replace(fresh, known=known, by_averages=by_averages).at_threshold(found.proposed)

    def at_threshold(self, threshold: float) -> Self:
        """Take the candidates from this score up, and keep the user's edits."""
        if self.candidates is None:
            return self
        keys, found = point_keys(self.owners, self.points), self.candidates.above(threshold)
        is_added, offered = ~np.isin(keys, self.placed), point_keys(*found)
        deleted = np.union1d(self.deleted, np.setdiff1d(self.placed, keys))
        stays = ~np.isin(offered, deleted) & ~_is_near(offered, keys[is_added], self.diameter / 2)
        parts = [(self.owners[is_added], self.points[is_added]), (found[0][stays], found[1][stays])]
        changed = replace(self, threshold=threshold, placed=offered[stays], deleted=deleted)
        return changed.with_points(*map(np.concatenate, zip(*parts, strict=True)))

    def extracted(self, box: int, invert: bool | None = None) -> Self:
        """Cut the boxes from now on. By default, some are read to see whether they are dark."""
        is_inverted = self.picks.boxed(box, invert).metadata.inverted is not None
        return replace(self, box=box, is_inverted=is_inverted)

    def methods(self) -> str:
        """Say how the particles were found, for a paper. Sources are cited as [key]."""
        kept = sum(not micrograph.row.is_dropped for micrograph in self.micrographs)
        text = f"{kept:,} of {counted(len(self.micrographs), 'image')} were used. "
        text += "Their CTFs were estimated from the Thon rings [ctf]. " * bool(self.ctf)
        if self.labels is not None:
            added = int(np.sum(self.labels == 0))
            text += f"Each of {counted(len(self.points) - added, 'label')} of a segmentation "
            text += f"gave a particle{f', and {added:,} were marked by hand' * bool(added)}. "
        elif self.candidates is None:
            text += f"{counted(len(self.points), 'particle')} were marked. "
        else:
            template = "class averages" if self.by_averages else f"a diameter of {self.diameter} px"
            text += f"Particles were picked by {template}, from a score of {self.threshold:g}. "
            text += "{:,} picks were added by hand, and {:,} deleted. ".format(*self.edits) * any(
                self.edits
            )
        return f"{text}Boxes of {self.box} px were cut{' and inverted' * self.is_inverted}."


def micrographs_with(images: Stack, rows: Sequence[MicrographRow]) -> tuple[Micrograph, ...]:
    """Return a stack's images as micrographs, with these rows in place of their files' own."""
    pairs = zip(micrographs_of(images), rows, strict=True)
    return tuple(replace(micrograph, row=row) for micrograph, row in pairs)


def diameter_for(picks: Picks | None, shape: tuple[int, ...]) -> int:
    """Guess the particle diameter in pixels, from the picks' box or else the image's shape."""
    box = picks and picks.box
    return max(
        4, round(box / _BOX_IN_DIAMETERS if box else min(shape[-2:]) / _GUESSED_PARTICLES_ACROSS)
    )


def point_keys(owners: Array, points: Array) -> Array:
    """Return one complex number that identifies each point, to a thousandth of a pixel.

    The real part is y, offset so that the images lie far apart. The imaginary part is x.
    """
    keys: Array = np.round(owners * _ROWS_PER_IMAGE + points[:, 0] + 1j * points[:, 1], 3)
    return keys


def _distinct_centres(found: Labelled) -> Array:
    """Return the labels' centroids. Concentric ones are set apart, so that each has its own key."""
    centres = found.points.round(2)
    keys = point_keys(found.owners, centres)
    order = np.argsort(keys, kind="stable")
    copies = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    centres[order, 1] += copies / 1000
    return np.asarray(centres)


def _is_near(keys: Array, others: Array, distance: float) -> Array:
    """Return a mask of the keys that lie within `distance` pixels of any of the others."""
    tree = scipy.spatial.KDTree(np.column_stack([others.real, others.imag]))
    return np.asarray(tree.query(np.column_stack([keys.real, keys.imag]))[0] < distance)
