"""Picked coordinates in micrographs, and the lazy extraction of the boxes around them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from pathlib import Path
from typing import Self

import numpy as np
import scipy

from napari_fbspca.core.picking.occupancy import SURE, central_contrast
from napari_fbspca.core.picking.peaks import duplicates
from napari_fbspca.core.types import Array, Points
from napari_fbspca.errors import InputError
from napari_fbspca.io.kinds import are_bright
from napari_fbspca.io.lists.relion import CTF_LABELS
from napari_fbspca.io.metadata import PIXEL_SIZE_LABEL, Metadata, MicrographRow, ParticleList
from napari_fbspca.io.notes import Doubt, notes_of_files
from napari_fbspca.io.optics import (
    CTF_DEFAULTS,
    PIXEL_SIZE,
    Optics,
    listed_sizes,
    settle_metadata,
    settle_pixel_size,
)
from napari_fbspca.io.picks.boxes import Boxes
from napari_fbspca.io.picks.coordinates import Correction
from napari_fbspca.io.picks.micrographs import Micrograph
from napari_fbspca.io.picks.project import EXTRACTION_LABELS, SHARED_LABELS
from napari_fbspca.io.source import LARGEST_BOX, SMALLEST_BOX
from napari_fbspca.io.stack import Stack
from napari_fbspca.kinds import Kind
from napari_fbspca.lengths import ANGSTROMS
from napari_fbspca.wording import counted

_LABELS = CTF_LABELS | {PIXEL_SIZE: PIXEL_SIZE_LABEL}  # in a list of micrographs
_JUDGED_MICROGRAPHS = 4  # The most micrographs that are read to tell dark particles from bright.
_JUDGED_BOXES = 300  # The most boxes that are cut from them.
_JUDGED_PIXELS = 2**24  # Large boxes are fewer, so that they have about this many pixels in all.
# Picks that are closer than this fraction of the box are duplicates. Tuned: it is about a quarter
# of the diameter, and two particles are never so near.
_DUPLICATE_DISTANCE = 1 / 6
_MAX_COORDINATE = 2**31  # In pixels. Coordinates are clipped to this before they become integers.


@dataclass(frozen=True, eq=False)
class Picks:
    """Particle coordinates, with the micrographs that they lie in."""

    name: str  # for messages
    micrographs: tuple[Micrograph, ...]
    owners: Array  # (n,) each pick's index into `micrographs`
    points: Points  # (n, 2) row and column, in pixels
    listed: ParticleList | None = None  # the picks' own CTFs and origins, if their file has any
    optics: Optics = field(default_factory=Optics)
    box: int | None = None  # the box size in pixels, if their file states one
    files: tuple[Path, ...] = ()  # the files that the coordinates came from
    notes: tuple[str, ...] = ()
    # proposed, but not applied, if the points miss the particles
    correction: Correction | None = None
    kind: Kind | None = None  # as the user gave it
    labels: Array | None = None  # (n,) each pick's number in a label image, or 0 if it has none

    def __len__(self) -> int:
        return len(self.points)

    @classmethod
    def of(cls, stack: Stack) -> Self | None:
        """Return the picks of a stack that is cut from micrographs, or None for any other."""
        sources = [source for source in stack.sources if isinstance(source, Boxes)]
        if not sources:
            return None
        centres = np.concatenate([source.centres for source in sources])
        micrographs = tuple(source.micrograph for source in sources)
        rows, parts = np.asarray(stack.positions), [s.labels for s in sources]
        known = [part for part in parts if part is not None]
        labels = np.concatenate(known)[rows] if len(known) == len(parts) else None
        return cls(stack.name, micrographs, stack.locate()[0], centres[rows], labels=labels)

    @property
    def centres(self) -> Array:
        """The row and column of the pixel nearest to each pick, shape (n, 2)."""
        return np.asarray(
            np.floor(self.points.clip(-_MAX_COORDINATE, _MAX_COORDINATE) + 0.5), np.int64
        )

    @property
    def shapes(self) -> Array:
        """The height and width of each pick's micrograph, shape (n, 2)."""
        return np.asarray(np.array([image.shape for image in self.micrographs])[self.owners])

    @property
    def pixel_sizes(self) -> Array:
        """The pixel size in Å of each pick's micrograph, or NaN where it is unknown."""
        if not (given := self.optics.pixel_size) and (own := listed_sizes(self.listed)) is not None:
            return own
        sizes = np.array([given or image.pixel_size or np.nan for image in self.micrographs])
        return np.asarray(sizes[self.owners])

    @property
    def pixel_size(self) -> float | None:
        sources = [micrograph.source for micrograph in self.micrographs]
        kept = self.kept()
        some = kept if len(kept) else replace(self, listed=None)._with_one_pick()
        return settle_pixel_size(sources, self.optics, some._listing())[0]

    @property
    def picked_micrographs(self) -> list[Micrograph]:
        return [self.micrographs[number] for number in np.unique(self.owners).tolist()]

    def kept(self) -> Self:
        """Return these picks without those in dropped micrographs."""
        return self._select(kept_rows(self.micrographs, self.owners))

    def _select(self, rows: Array) -> Self:
        if len(rows) == len(self):
            return self
        listed = self.listed and _rows_of(self.listed, rows)
        labels = None if self.labels is None else self.labels[rows]
        chosen = replace(self, owners=self.owners[rows], points=self.points[rows])
        return replace(chosen, listed=listed, labels=labels)

    def corrected(self) -> Self:
        """Return these picks with their `correction` applied, if they have one."""
        if (correction := self.correction) is None:
            return self
        unit = correction.unit
        scale = ANGSTROMS[unit] / float(self.pixel_sizes[0]) if unit else correction.scale
        notes = [note for note in self.notes if note != correction.doubt]
        return replace(
            self,
            points=correction.applied_to(self.points, self.shapes, self.pixel_sizes),
            box=self.box and round(self.box * scale),
            notes=(*notes, f"Coordinates: {correction.description}."),
            correction=None,
        )

    def duplicates(self, box: int) -> Array:
        """Return a mask of the picks that mark the same particle as an earlier one."""
        return duplicates(self.owners, self.points, _DUPLICATE_DISTANCE * box)

    def without_duplicates(self, box: int) -> Self:
        rest = self._select(np.flatnonzero(~self.duplicates(box)))
        note = f"Left out: {counted(len(self) - len(rest), 'duplicate')}."
        return replace(rest, notes=(*self.notes, note))

    def in_channel(self, channel: int) -> Self:
        return replace(self, micrographs=tuple(m.in_channel(channel) for m in self.micrographs))

    def with_rows(self, rows: Sequence[MicrographRow]) -> Self:
        """Return these picks with new rows for their micrographs.

        The picks take any value that has changed, except that CTFs which were fitted to each
        particle stay: they are more precise than one for a whole micrograph.
        """
        pairs = [*zip(self.micrographs, rows, strict=True)]
        moved = replace(self, micrographs=tuple(replace(m, row=row) for m, row in pairs))
        if self.listed is None or all(
            (m.row.cells, m.row.optics) == (r.cells, r.optics) for m, r in pairs
        ):
            return moved
        ctf, keeps_own = dict(self.listed.ctf), self.has_own_ctfs
        is_refitted = np.array([r.has_ctf and r.cells != m.row.cells for m, r in pairs])
        for name in ctf.keys() & _LABELS.keys():
            label = _LABELS[name]
            old, new = np.array([(m.row.number(label), r.number(label)) for m, r in pairs], float).T
            if label in SHARED_LABELS:
                takes = ~np.isnan(new) & (new != old)
            else:
                takes = is_refitted & (not keeps_own and label not in EXTRACTION_LABELS)
                new = np.where(np.isnan(new), CTF_DEFAULTS.get(name, 0), new)
            ctf[name] = np.where(takes[self.owners], new[self.owners], ctf[name])
        return replace(moved, listed=replace(self.listed, ctf=ctf))

    @property
    def has_own_ctfs(self) -> bool:
        """Whether the picks of any one micrograph differ in defocus."""
        if self.listed is None or (defoci := self.listed.ctf.get("defocus_u_angstrom")) is None:
            return False
        return len(np.unique([self.owners, defoci], axis=1).T) > len(np.unique(self.owners))

    def _with_one_pick(self) -> Self:
        """Return a dummy pick in the first micrograph, so that its row gives a pixel size."""
        return replace(self, owners=np.zeros(1, int), points=np.zeros((1, 2)), labels=None)

    def _listing(self) -> ParticleList | None:
        """Return the picks' own list, completed by the rows of their micrographs."""
        count = len(self)
        rows = [micrograph.row for micrograph in self.picked_micrographs]
        row_of_pick = np.unique(self.owners, return_inverse=True)[1]
        by_row = {name: [row.number(label) for row in rows] for name, label in _LABELS.items()}
        ctf = {name: np.array(v)[row_of_pick] for name, v in by_row.items() if v and None not in v}
        if not ctf:
            return self.listed
        listed = self.listed or ParticleList(
            path=Path(self.name), files=[""] * count, indices=np.full(count, -1), labels=_LABELS
        )
        is_filled = listed.has_placeholders or all(row.has_placeholders for row in rows)
        return replace(listed, ctf=ctf | dict(listed.ctf), has_placeholders=is_filled)

    @property
    def margins(self) -> Array:
        """Each pick's distance in px to the top, left, bottom and right edge, shape (n, 4).

        A distance is negative if the pick lies beyond that edge.
        """
        return np.hstack([self.centres, self.shapes - 1 - self.centres])

    @property
    def outside(self) -> Array:
        """A mask of the picks that lie outside their micrograph."""
        outside: Array = self.margins.min(axis=1) < 0
        return outside

    def moved_to(self, owners: Array, points: Points, labels: Array | None = None) -> Self:
        """Return other picks in the same micrographs, each with the CTF of the nearest old pick."""
        moved = replace(self, owners=owners, points=points, labels=labels)
        if self.listed is None or not len(points):
            return moved
        # A third coordinate sets the micrographs far apart, so that a pick's own comes first.
        places = np.column_stack([self.owners * _MAX_COORDINATE, self.points])
        found = scipy.spatial.KDTree(places).query(
            np.column_stack([owners * _MAX_COORDINATE, points])
        )
        distances, nearest = map(np.asarray, found)
        listed, is_same = _rows_of(self.listed, nearest), distances < 0.5
        if (origins := listed.origins) is not None:  # An origin holds only for an unmoved pick.
            listed = replace(
                listed, origins=replace(origins, values=origins.values * is_same[:, None])
            )
        if not is_same.all():  # A new pick has no pose and no half set.
            dropped = *listed.others.dropped, *listed.others.columns
            listed = replace(listed, others=replace(listed.others, columns={}, dropped=dropped))
        return replace(moved, listed=listed)

    def contrast(self, box: int) -> float:
        """Return the particles' contrast in standard errors: positive if bright, else negative.

        It is measured by `central_contrast`, in the few micrographs that have the most picks.
        """
        fullest = np.argsort(-np.bincount(self.owners), kind="stable")[:_JUDGED_MICROGRAPHS]
        whole = np.isin(self.owners, fullest) & (self.margins.min(axis=1) >= box // 4)
        count = int(np.clip(_JUDGED_PIXELS // (2 * box) ** 2, 8, _JUDGED_BOXES))
        return central_contrast(self.bare_boxes(2 * box).select(whole).spread(count)[:])

    def boxed(self, box: int, invert: bool | None = None) -> Stack:
        """Return the stack of boxes with their CTFs and origins, without dropped micrographs."""
        kept, sources = self.kept(), [micrograph.source for micrograph in self.micrographs]
        if len(self) and not len(kept):
            raise InputError(f"{self.name}: all its points are in dropped images. Keep some.")
        stack, listed = kept.cut(box, invert), kept._listing()
        pixel_size, notes = settle_pixel_size(sources, self.optics, listed)
        metadata = stack.metadata
        if listed is not None:
            metadata, ctf_notes = settle_metadata(listed, self.optics, pixel_size)
            metadata, notes = replace(metadata, inverted=stack.metadata.inverted), notes + ctf_notes
        if left_out := len(self) - len(kept):
            notes.append(f"Left out: {counted(left_out, 'point')} in dropped images.")
        return replace(
            stack, pixel_size=pixel_size, metadata=metadata, notes=(*stack.notes, *notes)
        )

    def cut(self, box: int, invert: bool | None = None) -> Stack:
        """Return the stack of boxes without CTFs. By default, dark particles are inverted."""
        self._check(box)
        box, sources = int(box), [micrograph.source for micrograph in self.micrographs]
        is_dark = self._are_dark(box) if invert is None else bool(invert)
        contrast_notes = ["The particles are dark, so their contrast is inverted."] * is_dark
        lists = {m.row.listing for m in self.micrographs if m.row.listing} - {*self.files}
        return replace(
            self.bare_boxes(box),
            pixel_size=settle_pixel_size(sources, self.optics)[0],
            metadata=Metadata(inverted=np.ones(len(self), bool) if is_dark else None),
            given=self.optics,
            kind=self.kind,
            companions=tuple(dict.fromkeys([*self.files[1:], *lists])),
            notes=(*notes_of_files(sources), *self.notes, *self._describe(box), *contrast_notes),
        )

    def _are_dark(self, box: int) -> bool:
        """Tell whether the particles are dark. A bright one may have a dark hole in its middle."""
        return self.contrast(box) < -SURE and not are_bright(self.micrographs, self.kind)

    def bare_boxes(self, box: int) -> Stack:
        """Return a bare stack of the boxes in the picks' order, with a source per micrograph."""
        order, centres = np.argsort(self.owners, kind="stable"), self.centres
        ends = np.cumsum(np.bincount(self.owners, minlength=len(self.micrographs)))
        sources = [
            Boxes(
                shape=(len(rows), box, box),
                description=f"boxes in {micrograph.source.description}",
                path=micrograph.source.path,
                stamps=micrograph.source.stamps,
                channels=micrograph.source.channels,
                channel=micrograph.source.channel,
                acquisition=micrograph.source.acquisition,
                micrograph=micrograph,
                centres=centres[rows],
                labels=None if self.labels is None else self.labels[rows],
            )
            for micrograph, rows in zip(self.micrographs, np.split(order, ends[:-1]), strict=True)
        ]
        stack = Stack.of(sources, self.name, next(iter(self.files), None))
        return replace(stack, positions=np.argsort(order))

    def _check(self, box: int) -> None:
        check_box(self.name, box)
        if not len(self):
            raise InputError(f"{self.name}: there are no points. Pick some particles first.")
        if 2 * self.outside.sum() > len(self):
            first = int(self.outside.argmax())
            (height, width), (y, x) = self.shapes[first], self.points[first]
            remedy = self.correction.doubt if self.correction else "Give them in its pixels."
            raise InputError(
                f"{self.name}: most points lie outside their image, such as x = {x:g}, y = {y:g} "
                f"in one of {width:,} × {height:,} px. {remedy}"
            )

    def _describe(self, box: int) -> Iterator[str]:
        images, outside = len(np.unique(self.owners)), int(self.outside.sum())
        boxes = counted(len(self), "box")
        yield f"Extraction: {boxes} of {box} px from {counted(images, 'image')}."
        needed = np.repeat([box // 2, (box - 1) // 2], 2)
        if cut := int(np.any(self.margins < needed, axis=1).sum()):
            yield f"Over an edge: {counted(cut, 'box')}, filled there with their median."
        if twice := int(self.duplicates(box).sum()):
            yield (
                f"Duplicates: {counted(twice, 'point')} within {_DUPLICATE_DISTANCE * box:.0f} px "
                "of an earlier one. Leave them out with Pick > Remove (--remove-duplicates)."
            )
        if outside:
            yield Doubt(f"Outside their image: {counted(outside, 'point')}. Check the coordinates.")


def kept_rows(micrographs: Sequence[Micrograph], owners: Array) -> Array:
    """Return the indices of the picks whose micrographs are not dropped."""
    is_dropped = np.array([micrograph.row.is_dropped for micrograph in micrographs])
    return np.flatnonzero(~is_dropped[owners])


def _rows_of(listed: ParticleList, rows: Array) -> ParticleList:
    """Return the CTFs, origins and other columns of some rows of a list of picks."""
    return replace(
        listed,
        files=[""] * len(rows),
        ctf={name: values[rows] for name, values in listed.ctf.items()},
        origins=listed.origins and replace(listed.origins, values=listed.origins.values[rows]),
        others=listed.others.select(rows),
    )


def check_box(name: str, box: int) -> None:
    if not (isinstance(box, Real) and SMALLEST_BOX <= box <= LARGEST_BOX and box == int(box)):
        raise InputError(
            f"{name}: the box is {box!r}. Choose a whole number of pixels from {SMALLEST_BOX} to "
            f"{LARGEST_BOX:,}, about one and a half times the particle."
        )


def box_for(diameter: float) -> int:
    """Return a box size in px with room for the CTF's fringes and for shifts, and a fast FFT."""
    step = 16 if diameter > 40 else 4
    return int(np.clip(step * np.ceil(1.45 * diameter / step), SMALLEST_BOX, LARGEST_BOX))


def split_points(name: str, shape: tuple[int, ...], data: Array) -> tuple[Array, Points]:
    """Split napari points, shape (n, axes), into image indices and (row, column) pairs.

    `shape` is that of the image layer. The indices count over all of its leading axes, flattened.
    """
    leading = shape[:-2] or (1,)
    if not data.size:
        return np.zeros(0, int), np.zeros((0, 2))
    if data.shape[1:] == (2,) and np.prod(leading) == 1:
        data = np.pad(data, ((0, 0), (len(leading), 0)))
    if data.shape[1:] != (len(leading) + 2,) or not np.isfinite(data).all():
        raise InputError(
            f"{name}: the points have the shape {data.shape}, or are not finite. Give "
            f"{len(shape)} numbers for each: {'image, ' * (len(shape) - 2)}row, column."
        )
    planes = np.rint(data[:, :-2].clip(-1, _MAX_COORDINATE)).astype(np.int64)
    if (bad := np.flatnonzero(np.any((planes < 0) | (planes >= leading), axis=1))).size:
        raise InputError(
            f"{name}: point {bad[0]} (counting from 0) is on image {data[bad[0], 0]:g}, which "
            "does not exist. Remove that point."
        )
    return np.ravel_multi_index(tuple(planes.T), leading), data[:, -2:]


def join_points(shape: tuple[int, ...], owners: Array, points: Points) -> Array:
    """Join image indices and (row, column) pairs into napari points, undoing `split_points`."""
    return (
        np.column_stack([*np.unravel_index(owners, shape[:-2]), points]) if shape[:-2] else points
    )
