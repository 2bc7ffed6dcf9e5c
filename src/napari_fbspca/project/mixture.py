"""The maps of a mixture. Each is made in a round of its own, with its own radius and classes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from napari_fbspca.core.types import Array
from napari_fbspca.pipeline.maps.reconstruction import Poses, Reconstruction
from napari_fbspca.pipeline.maps.separation import Separation
from napari_fbspca.project.fingerprint import rows_of
from napari_fbspca.project.rounds import Round
from napari_fbspca.wording import counted


@dataclass(frozen=True, eq=False)
class MixtureRounds:
    """A round whose particles were separated, and the rounds of its maps."""

    rounds: Mapping[int, Round]
    parent: int

    @classmethod
    def around(cls, rounds: Mapping[int, Round], number: int) -> Self | None:
        """Return the mixture of which a round is a map, or else its own, or None."""
        own = rounds[number]
        places = [own.parent, number] if own.map_number else [number]
        found = (n for n in places if n is not None and rounds[n].mixture is not None)
        return next((cls(rounds, n) for n in found), None)

    @property
    def separation(self) -> Separation:
        found = self.rounds[self.parent].mixture
        assert found is not None
        return found

    @property
    def by_map(self) -> dict[int, int]:
        """The round of each map by its number, from 1. A map with too few particles has none."""
        return {
            own.map_number: number
            for number, own in self.rounds.items()
            if own.parent == self.parent and own.map_number
        }

    @property
    def lines(self) -> list[str]:
        """A sentence on each map in turn, with its particles and its present verdict."""
        maps, lines = self.separation.memberships.maps, []
        for number, is_junk in enumerate(self.separation.are_junk, 1):
            found = self.rounds[self.by_map[number]].map if number in self.by_map else None
            count = int(np.sum(maps == number))
            if found and found.is_reliable:
                verdict = f"reliable, {found.resolution:.1f} {found.unit}"
            elif is_junk:
                verdict = "junk" if count else "spare"
            else:
                verdict = "not reliable" if found and found.density else "no map"
            share = count / max(1, int(np.sum(maps > 0)))
            lines.append(f"Map {number}: {counted(count, 'particle')} ({share:.0%}), {verdict}.")
        return lines

    @property
    def summary(self) -> str:
        return " ".join(self.lines)

    def reconstruction(self, number: int) -> Reconstruction:
        """Return a map with a row for each of the parent's particles, or why there is no map."""
        parent, own = self.rounds[self.parent], self.rounds[self.by_map.get(number, self.parent)]
        if own is not parent and own.map and own.particles and parent.particles:
            return own.map.at(rows_of(parent.particles.keys, own.particles.keys))
        assert parent.classes is not None
        selected = self.separation.memberships.maps == number
        settings, note = parent.results["mixture"].settings, self.lines[number - 1]
        poses = Poses.none(len(selected))
        return Reconstruction(parent.classes, settings.of_each_map, selected, poses, (note,))

    def columns(self, *, for_csv: bool = False) -> dict[str, Array]:
        """Return each particle's map and probability, and its pose and confidence in that map."""
        memberships = self.separation.memberships
        blank = Poses.none(len(memberships.maps))
        joined = replace(blank, half_sets=np.zeros(len(memberships.maps), np.int8)).columns(
            for_csv=for_csv
        )
        for number in self.by_map:
            is_own = memberships.maps == number
            for name, values in self.reconstruction(number).poses.columns(for_csv=for_csv).items():
                joined[name][is_own] = values[is_own]
        return memberships.columns() | joined
