"""The `Project`: what was opened, the picks in it, and the tree of rounds; and its `History`."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import chain, count
from pathlib import Path
from typing import Any, Self, TypeVar, final

import numpy as np

from napari_fbspca.core.caching import remembered
from napari_fbspca.core.types import Array
from napari_fbspca.errors import InputError
from napari_fbspca.io.images import mrc
from napari_fbspca.io.images.files import has_suffix
from napari_fbspca.io.opening import arranged, open_stack_or_picks, with_optics
from napari_fbspca.io.optics import Optics
from napari_fbspca.io.picks.micrographs import are_micrographs, stack_of_micrographs
from napari_fbspca.io.picks.picks import Picks
from napari_fbspca.io.stack import Opened, Stack
from napari_fbspca.kinds import MATERIALS, Kind, kind_named
from napari_fbspca.lengths import Ruler
from napari_fbspca.pipeline.classes.classification import Classification
from napari_fbspca.pipeline.maps.reconstruction import Reconstruction
from napari_fbspca.pipeline.measuring.measurements import Measurements
from napari_fbspca.pipeline.pca.fitted import FittedPCA
from napari_fbspca.pipeline.variability.modes import Modes
from napari_fbspca.project.fingerprint import fingerprint_of, rows_of
from napari_fbspca.project.picking import Picking
from napari_fbspca.project.rounds import Members, Round, Selection

T = TypeVar("T")

_MOST_UNDOS = 200  # Bounds the results that stay in memory only to be brought back.
_OF_ONE_ROUND = "modes", "mixture"  # The steps whose settings a later round does not take over.


@final
@dataclass(frozen=True, eq=False)
class Project:
    """All of the user's work on one set of files."""

    images: Stack  # as they were opened: particles, or whole images
    picking: Picking | None = None
    rounds: Mapping[int, Round] = field(default_factory=lambda: {0: Round()})  # parents first
    current: int = 0  # the round on which steps and edits act

    @classmethod
    def opening(cls, opened: Opened, optics: Optics) -> Self:
        """Start a project on files. Coordinates give their whole images, with the picks in them."""
        found = open_stack_or_picks(opened, optics)
        if isinstance(found, Picks):
            whole = stack_of_micrographs(found.micrographs, Path(found.name))
            whole = replace(whole, pixel_size=found.pixel_size, opened=opened, given=optics)
            return cls(whole, Picking.of(whole).with_file(found))
        if found.sources[0].layout.has_channels:
            found = arranged(found, None, None)
        if are_micrographs(found) and not opened.projection:
            found = arranged(found, None, "auto")
        return cls(replace(found, kind=opened.kind))

    @property
    def round(self) -> Round:
        return self.rounds[self.current]

    @property
    def particles(self) -> Stack:
        """The stack of the first round: the extracted boxes, or else the images themselves."""
        return (self.picking and self.picking.particles) or self.images

    @property
    def stack(self) -> Stack:
        """The particles of the current round."""
        return self.stack_of(self.round)

    def stack_of(self, own: Round) -> Stack:
        return self.particles if own.members is None else _members_of(self.particles, own.members)

    @property
    def label_numbers(self) -> Array | None:
        """Each particle's label in `stack`, with 0 for one added by hand; None without labels."""
        picks = Picks.of(self.stack)
        return None if picks is None else picks.labels

    @property
    def kind(self) -> Kind | None:
        """The kind of images that the user has chosen, or else a trusted guess of the fit."""
        settings, fitted = self.round.settings.get("fit"), self.round.fitted
        given = kind_named(settings.kind) if settings else self.images.kind
        return given or self.trusted(fitted.kind if fitted else None)

    def trusted(self, guess: Kind | None) -> Kind | None:
        """Return a guess of the kind, or None if it is too weak to hide any step or unit by.

        Any clean images are guessed to be of materials. In MRC files or arrays they may as well be
        averages or simulations of molecules.
        """
        path = self.images.sources[0].path
        is_weak = guess is MATERIALS and (path is None or has_suffix(path, mrc.SUFFIXES))
        return None if is_weak else guess

    @property
    def pixel_size(self) -> float | None:
        """In Å, from the user, the coordinates' file or the images."""
        return (self.picking and self.picking.known.pixel_size) or self.stack.pixel_size

    @property
    def ruler(self) -> Ruler:
        return Ruler.of(self.pixel_size, self.kind)

    @property
    def has_results(self) -> bool:
        return any(own.results for own in self.rounds.values())

    @property
    def has_work(self) -> bool:
        """Whether there is anything that opening the files again would not bring back."""
        picking = self.picking
        return self.has_results or bool(picking and (picking.ctf or len(picking.points)))

    @property
    def awaits_picking(self) -> bool:
        """Whether there are only whole images so far, and no particles."""
        return bool(self.picking) and self.particles is self.images and not self.round.fitted

    @property
    def fitted(self) -> FittedPCA:
        return _required(self.round.fitted, "There is no result yet. Press Run first.")

    @property
    def classes(self) -> Classification:
        return _required(self.round.classes, "There are no classes yet. Press Classify first.")

    @property
    def map(self) -> Reconstruction:
        return _required(self.round.map, "There is no map yet. Press Reconstruct first.")

    @property
    def modes(self) -> Modes:
        remedy = "Press Find modes under Variability first."
        return _required(self.round.modes, f"There are no modes yet. {remedy}")

    @property
    def measurements(self) -> Measurements:
        return _required(self.round.measurements, "Nothing is measured yet. Press Measure first.")

    @property
    def selected(self) -> Stack:
        """The kept particles, with any centres that a classification found as their origins."""
        if self.round.classes is None and self.round.has_selection:
            return self.stack.select(self.round.mask)
        return self.classes.centred(self.stack).select(self.round.mask)

    @property
    def notes(self) -> list[str]:
        """The notes of the model and of the stack, without repeats."""
        notes, file = self.fitted.notes, self.round.results["fit"].model_file
        origin = [f"Model: {file.name}."] if file else []
        return [*dict.fromkeys([*origin, *notes, *self.stack.notes])]

    @property
    def files(self) -> list[Path]:
        """The input files, which are never written to."""
        found = self.round.map
        return [*self.images.files, *self.particles.files, *(found.settings.files if found else ())]

    def with_round(self, own: Round) -> Self:
        return replace(self, rounds={**self.rounds, self.current: own})

    def edited(self, **changes: Any) -> Self:
        """Change fields of the current round."""
        return self.with_round(replace(self.round, **changes))

    def selecting(self, **changes: Any) -> Self:
        """Change conditions of the current round's selection."""
        return self.edited(selection=replace(self.round.selection or Selection(), **changes))

    def leaving_out(self, keys: Array) -> Self:
        """Drop the current round's particles that have these keys."""
        return self.edited(left_out=np.union1d(self.round.left_out, keys))

    def with_inputs(self, images: Stack, picking: Picking | None) -> Self:
        """Take other images or picks. Each result goes on holding for the particles that remain."""
        changed, rounds = replace(self, images=images, picking=picking), dict(self.rounds)
        for number, own in self.rounds.items():
            if own.particles is not None:
                rounds[number] = replace(own, particles=fingerprint_of(changed.stack_of(own)))
        return replace(changed, rounds=rounds, current=self.current if len(changed.stack) else 0)

    def with_picking(self, picking: Picking) -> Self:
        return self.with_inputs(self.images, picking)

    def with_images(self, images: Stack) -> Self:
        """Take the images in another channel, projection or calibration."""
        return self.with_inputs(images, self.picking and self.picking.on(images))

    def with_optics(self, optics: Optics) -> Self:
        """Take what the user says of the microscope. Files of particles are read again.

        Without a CTF, a new pixel size changes only the unit of the results, and they stay.
        """
        picking = self.picking and self.picking.with_optics(optics, self.images)
        if picking and (picking.particles or picking.known.files):
            changed = self.with_picking(picking)
        else:
            changed = self.with_inputs(with_optics(self.images, optics), picking)
        if changed.particles.metadata.ctf is not None:
            return changed
        size = changed.particles.pixel_size
        return replace(changed, rounds={n: own.rescaled(size) for n, own in changed.rounds.items()})

    def switched(self, number: int) -> Self:
        if not len(self.stack_of(own := self.rounds[number])):
            raise InputError(f"{own.name}: none of its particles is picked any more. Undo that.")
        return replace(self, current=number)

    def continued(self) -> Self:
        """Start a round with the kept particles and their centres. It takes over the settings."""
        if not len(kept := self.selected):
            raise InputError("No particle is kept. Keep some first.")
        return self.with_new_round(self.later_round(kept))

    def later_round(self, kept: Stack, map_number: int | None = None) -> Round:
        """Return a later round for some of the current one's particles, without adding it."""
        rows = rows_of(np.asarray(kept.numbers), np.asarray(self.particles.numbers))
        keys, number = fingerprint_of(self.particles).keys[rows], self.stack.round + 1
        members = Members(keys, kept.metadata.new_origins, number, map_number)
        settings = {n: own for n, own in self.round.settings.items() if n not in _OF_ONE_ROUND}
        settings["fit"] = replace(self.fitted.settings, radius=None, centre="auto")
        name = f"round {number}" if map_number is None else f"map {map_number}"
        own = Round(name, self.current, members, settings=settings)
        return replace(own, conditions=self.round.conditions, cuts=self.round.cuts)

    def branched(self, name: str = "") -> Self:
        """Start a copy of the current round beside it, with its results, to try other settings."""
        return self.with_new_round(replace(self.round.apart(), name=name or self.round.name))

    def without_round(self) -> Self:
        """Remove the current round, and all that came from it."""
        if self.current == 0:
            raise InputError("The first round cannot be removed. Close its layer instead.")
        rounds: dict[int, Round] = {}
        for number, own in self.rounds.items():
            if number != self.current and own.parent in (None, *rounds):
                rounds[number] = own
        return replace(self, rounds=rounds, current=self.round.parent or 0)

    def with_new_round(self, own: Round) -> Self:
        """Add a round under a name that no other has, and make it the current one."""
        taken, stem = {other.name for other in self.rounds.values()}, own.name.split(", branch ")[0]
        names = chain([own.name], (f"{stem}, branch {number}" for number in count(2)))
        own, number = (
            replace(own, name=next(n for n in names if n not in taken)),
            max(self.rounds) + 1,
        )
        return replace(self, rounds={**self.rounds, number: own}, current=number)


def lineage(rounds: Mapping[int, Round], last: int) -> list[Round]:
    """Return the rounds that lead to one, from the first on, and that one."""
    line = [rounds[last]]
    while (parent := line[0].parent) is not None:
        line.insert(0, rounds[parent])
    return line


@remembered
def _members_of(particles: Stack, members: Members) -> Stack:
    """Return those particles that are members of a later round, in their own order."""
    rows = rows_of(fingerprint_of(particles).keys, members.keys)
    stack = replace(particles.select(rows >= 0), round=members.number)
    return (
        stack if members.origins is None else stack.with_origins(members.origins[rows[rows >= 0]])
    )


def _required(value: T | None, message: str) -> T:
    if value is None:
        raise InputError(message)
    return value


@dataclass(frozen=True, eq=False)
class Change:
    """An entry of the history. It is told from the others by its identity."""

    title: str  # what the user did, to follow "Undo"


class History:
    """The projects that Undo and Redo go through."""

    def __init__(self, project: Project) -> None:
        self._entries, self._place = [(Change(""), project)], 0

    @property
    def project(self) -> Project:
        return self._entries[self._place][1]

    @property
    def last(self) -> Change:
        """The change that led to the project."""
        return self._entries[self._place][0]

    @property
    def to_undo(self) -> Change | None:
        return self.last if self._place else None

    @property
    def to_redo(self) -> Change | None:
        return next((change for change, _ in self._entries[self._place + 1 :]), None)

    def push(self, project: Project, title: str, *, merges: bool = False) -> None:
        """Record a change. With `merges`, changes of one title in a row are one, as in a drag."""
        goes_on = merges and self.last.title == title and self.to_redo is None
        earlier = self._entries[: self._place + (not goes_on)][-_MOST_UNDOS:]
        self._entries, self._place = [*earlier, (Change(title), project)], len(earlier)

    def amend(self, project: Project, *, is_work: bool = False) -> None:
        """Take a change that is no step of its own. Only if it `is_work` must it be saved."""
        self._entries[self._place] = Change(self.last.title) if is_work else self.last, project

    def undo(self) -> None:
        self._place -= self.to_undo is not None

    def redo(self) -> None:
        self._place += self.to_redo is not None
