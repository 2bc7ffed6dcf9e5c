"""A project without its images, as a file holds it, and joining it to images again."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import Any, Self, final

import numpy as np

from napari_fbspca.core.types import Array
from napari_fbspca.errors import InputError
from napari_fbspca.io.archive import (
    Archive,
    converter_for,
    is_foreign_archive,
    read_archive,
    write_archive,
)
from napari_fbspca.io.images.files import has_suffix
from napari_fbspca.io.lists.locating import MissingStackError
from napari_fbspca.io.metadata import MicrographRow
from napari_fbspca.io.notes import doubts_in, with_doubts
from napari_fbspca.io.opening import with_optics
from napari_fbspca.io.optics import Optics
from napari_fbspca.io.picks.picks import Picks
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.maps.reconstruction import Reconstruction
from napari_fbspca.pipeline.running.runner import Runner
from napari_fbspca.project.fingerprint import (
    Fingerprint,
    fingerprint_of,
    match,
    pixel_checksum,
    rows_of,
)
from napari_fbspca.project.inputs import Inputs, checksum_of, relocated
from napari_fbspca.project.migration import read_older
from napari_fbspca.project.picking import Picking, micrographs_with
from napari_fbspca.project.rounds import Result, Round
from napari_fbspca.project.state import Project
from napari_fbspca.project.steps import CLASSIFY, FIT, STEPS, Step


@final
@dataclass(frozen=True, eq=False)
class SavedPicking:
    """A `Picking` whose micrographs are given by their keys and rows."""

    bare: Picking
    keys: Array
    rows: tuple[MicrographRow, ...]
    doubts: tuple[str, ...]

    @classmethod
    def of(cls, picking: Picking, images: Stack) -> Self:
        bare = replace(picking, known=replace(picking.known, micrographs=()))
        rows = tuple(micrograph.row for micrograph in picking.micrographs)
        doubts = tuple(doubts_in(bare.known.notes))
        return cls(bare, fingerprint_of(images).keys, rows, doubts)

    def on(self, images: Stack) -> Project | None:
        """Return the picks in their own images among these, or None if any of those is missing."""
        if (places := rows_of(self.keys, fingerprint_of(images).keys)).min() < 0:
            return None
        if not np.array_equal(places, np.arange(len(images))):
            images = images.select(places)
        micrographs = micrographs_with(images, self.rows)
        notes = with_doubts(self.bare.known.notes, self.doubts)
        known = replace(self.bare.known, micrographs=micrographs, notes=notes)
        return Project(images, replace(self.bare, known=known))


@dataclass(frozen=True, eq=False)
class SavedProject:
    """All of a `Project` but its images, with what it takes to find and recognise those."""

    inputs: Inputs
    rounds: Mapping[int, Round]
    current: int = 0
    picking: SavedPicking | None = None
    ctfs: tuple[MicrographRow, ...] = ()  # of the particles' micrographs, named by their stems
    display: Mapping[str, Any] = field(default_factory=dict)  # what was on the screen

    @classmethod
    def of(cls, project: Project, *, embeds: bool = True) -> Self:
        """Describe a project. With `embeds`, images that are in no file are copied into it."""
        picks = Picks.of(project.particles)
        rows = [replace(m.row, name=m.stem) for m in picks.micrographs] if picks else []
        picking = project.picking and SavedPicking.of(project.picking, project.images)
        inputs, ctfs = Inputs.of(project.images, embeds=embeds), tuple(rows)
        has_ctfs = any(row.has_ctf for row in rows)
        return cls(inputs, project.rounds, project.current, picking, ctfs * has_ctfs)

    @property
    def round(self) -> Round:
        return self.rounds[self.current]

    @property
    def optics(self) -> Optics:
        """What the user has said of the microscope."""
        return self.picking.bare.known.optics if self.picking else self.inputs.optics

    def with_result(self, step: Step[Any], result: Result) -> Self:
        """Add a result that was made on the project that `alone_on` gives."""
        own = replace(self.round, settings={**self.round.settings, step.name: result.settings})
        assert own.particles is not None
        own = step.put_into(own, replace(result, particles=own.particles))
        return replace(self, rounds={**self.rounds, self.current: own})

    def reopened(self, data_dir: Path | None = None) -> Project:
        """Open the project's own inputs. Results hold for the particles that are unchanged."""
        if not self.inputs.are_known:
            raise InputError(
                "it does not say where its images are. Open their file first, and then this one "
                "(--model)."
            )
        if project := self.with_images(self.inputs.open(data_dir)):
            return project
        raise MissingStackError(
            f"{self.inputs.name} has other images than when the project was saved. Put the earlier "
            "files back, or press Point at the folder… and choose theirs (--data-dir)."
        )

    def with_images(self, images: Stack) -> Project | None:
        """Return the whole project on these images, or None if none of them is its own."""
        if (bare := self.picking.on(images) if self.picking else Project(images)) is None:
            return None
        project = replace(bare, rounds=self.rounds, current=self.current)
        project = project.with_inputs(bare.images, bare.picking)
        if self.picking or checksum_of(images) == self.inputs.checksum:
            return project
        return project if any(own.fitted for own in project.rounds.values()) else None

    def on(self, stack: Stack) -> Project | None:
        """Return the project on particles from any file, or None if they are not its own.

        They may be those of the first round or of the current one, in any order. They get the
        optics and the CTFs that were typed or estimated, unless they bring such.
        """
        stack = self._with_ctfs(stack)
        if self.optics.stated and not stack.given.stated:
            stack = with_optics(stack, self.optics)
        return self._with_first_round(stack) or self.alone_on(stack)

    def alone_on(self, stack: Stack) -> Project | None:
        """Return a project of only the current round, if the stack has exactly its particles."""
        if (own := _recognised(self.round, stack)) is None:
            return None
        return Project(stack, rounds={0: own.alone()})

    def _with_first_round(self, stack: Stack) -> Project | None:
        present, own = fingerprint_of(stack), self.round
        if own.members and own.particles and own.particles.has_only_rows:
            if own.members.keys.max() >= len(stack):
                return None
            own = replace(own, members=replace(own.members, keys=present.keys[own.members.keys]))
            project = Project(stack, None, {**self.rounds, self.current: own}, self.current)
            found = _recognised(own, project.stack)
            return found and project.with_round(found)
        if (first := self.rounds[0].particles) is None or not _are_the_same(first, present):
            return None
        return Project(stack, None, self.rounds, self.current).with_inputs(stack, None)

    def _with_ctfs(self, stack: Stack) -> Stack:
        """Give picks without a CTF the saved ones, if those are of the same micrographs."""
        picks, saved = Picks.of(stack), {row.name: row for row in self.ctfs}
        if picks is None or stack.metadata.ctf is not None:
            return stack
        if not all(micrograph.stem in saved for micrograph in picks.micrographs):
            return stack
        rows = [
            replace(saved[m.stem], name=m.row.name, listing=m.row.listing)
            for m in picks.micrographs
        ]
        is_inverted = stack.metadata.inverted is not None
        return replace(picks, optics=stack.given).with_rows(rows).boxed(stack.shape[1], is_inverted)

    def save(self, path: Path) -> None:
        """Write the project atomically. A reconstruction that gave no density is left out.

        The current round's results lie at the top of the archive, where `load_model` looks.
        """
        archive, sections = Archive({}, {}), dict[Result, str]()
        rounds = {self.current: self.round} | dict(self.rounds)
        for number, own in rounds.items():
            results = {}
            for name, result in own.results.items():
                if isinstance(result.value, Reconstruction) and result.value.density is None:
                    continue
                if result not in sections:
                    packed = STEPS[name].pack(result.value)
                    sections[result] = "" if number == self.current else f"result_{len(sections)}"
                    archive |= packed.under(sections[result]) if sections[result] else packed
                results[name] = replace(result, value=sections[result])
            rounds[number] = replace(own, results=results)
        arrays: dict[str, Array] = {}
        header = converter_for(arrays).unstructure(replace(self, rounds=rounds))
        header["folder"] = path.absolute().parent.as_posix()
        write_archive(path, archive | Archive(header, arrays).under("project"))

    @classmethod
    def load(cls, path: Path, runner: Runner) -> Self:
        """Read a file of any version. A model's file gives a project that knows no particles."""
        with read_archive(path) as archive:
            if "project" not in archive.header:
                optics, rounds, ctfs = read_older(archive, runner)
                return cls(Inputs(optics=optics), rounds, max(rounds), ctfs=ctfs)
            section = archive.section("project")
            converter = converter_for(dict(section.arrays))
            find = cache(partial(relocated, old_folder=section.header["folder"]))
            folder = path.absolute().parent
            converter.register_structure_hook(Path, lambda name, _: find(name, new_folder=folder))
            saved = converter.structure(section.header, cls)
            unpacked: dict[tuple[str, str], Result] = {}

            def settings_from(name: str, plain: Any) -> Any:
                return converter.structure(plain, type(STEPS[name].default))

            def filled(own: Round) -> Round:
                results: dict[str, Result] = {}
                for name in (name for name in STEPS if name in own.results):
                    result = own.results[name]
                    if (place := (name, result.value)) not in unpacked:
                        part = archive.section(result.value) if result.value else archive
                        value = STEPS[name].unpack(part, _seen_by(result, results), runner)
                        settings = settings_from(name, result.settings)
                        unpacked[place] = replace(result, value=value, settings=settings)
                    results[name] = unpacked[place]
                drafts = {name: settings_from(name, plain) for name, plain in own.settings.items()}
                return _checked(replace(own, results=results, settings=drafts))

            rounds = {number: filled(saved.rounds[number]) for number in sorted(saved.rounds)}
            if any(own.parent not in (None, *range(n)) for n, own in rounds.items()) or not (
                {0, saved.current, *(own.parent or 0 for own in rounds.values())} <= {*rounds}
            ):
                raise ValueError("its rounds are no tree")
            return replace(saved, rounds=rounds)


def _seen_by(result: Result, earlier: dict[str, Result]) -> dict[str, Result]:
    """Return the earlier results as they were for a later one, which may have other particles."""
    then = Round(particles=result.particles, results=earlier)
    values = {name: then.value(name) for name in earlier}
    return {n: r if values[n] is None else replace(r, value=values[n]) for n, r in earlier.items()}


def with_saved_work(project: Project, saved: SavedProject, file: Path) -> Project:
    """Return the saved work if it is of the project's particles, or else lend them its model.

    The model alone is also all that holds if the particles have other CTFs or origins now.
    """
    stack = project.particles
    if (result := saved.round.results.get(FIT.name)) is None:
        if found := saved.on(stack):
            return found
        raise InputError(f"{file}: this project has no model yet. Open it, and press Run.")
    # The work may be of another channel.
    tried = stack, *map(stack.in_channel, range(len(stack.channels) * (stack.channel is None)))
    if (found := next(filter(None, map(saved.on, tried)), None)) is None:
        doubts = ["The saved classes belong to another stack, and are left out."]
        doubts *= CLASSIFY.name in saved.round.results
    elif (matched := found.round.match_of(FIT.name)) and matched.has_other_optics:
        project = found
        doubts = ["The model was fitted with other CTFs or origins. A new fit will do better."]
    else:
        return found
    return FIT.borrowed(project, result.value, file, doubts)


def is_project_file(paths: Sequence[Path]) -> bool:
    return len(paths) == 1 and has_suffix(paths[0], (".npz",)) and not is_foreign_archive(paths[0])


def _checked(own: Round) -> Round:
    """Return a round that was read. Raise ValueError if its tables do not fit its particles."""
    if "classes" in own.results:
        result = own.results["classes"]
        if len(own.mask) and len(result.value.assignments.labels) != len(result.particles):
            raise ValueError("its classes do not fit its particles")
    return own


def _are_the_same(known: Fingerprint, present: Fingerprint) -> bool:
    return len(known) == len(present) and not match(known, present).new


def _recognised(own: Round, stack: Stack) -> Round | None:
    """Return a round with the stack's fingerprint, or None unless it has just those particles.

    A copy of the particles in another format has other keys, and an old file has none. So where no
    key matches, the number of the images and the checksum of a few of them decide.
    """
    known, present = own.particles, fingerprint_of(stack)
    if known is None or len(known) != len(present):
        return None
    if match(known, present).is_any:
        return replace(own, particles=present) if _are_the_same(known, present) else None
    results = own.results.values()
    if not results or any(result.checksum != pixel_checksum(stack) for result in results):
        return None
    renamed = replace(present, optics=present.optics if known.has_only_rows else known.optics)
    results_here = {name: replace(old, particles=renamed) for name, old in own.results.items()}
    left_out = present.keys[own.is_left_out]
    return replace(own, particles=present, results=results_here, left_out=left_out)
