"""The options of a 3D reconstruction."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from napari_fbspca.errors import InputError
from napari_fbspca.options import normalise, option

if TYPE_CHECKING:
    from napari_fbspca.core.types import Rotations

FEWEST_PARTICLES = 200  # Tuned: the fewest particles from which a map is made.
MOST_MAPS = 8  # Bounds the time of a separation, which grows with the square of their number.


@dataclass(frozen=True)
class MapSettings:
    """The keywords of `Model.reconstruct`."""

    symmetry: str = option(
        "C1",
        str,
        "The point group: Cn, Dn, T, O or I. Its axes are found, and put where RELION's are. C1 is "
        "no symmetry.",
        flag="--symmetry",
        metavar="GROUP",
        title="Symmetry",
    )
    seed: int = option(
        0, int, "The same seed gives the same map.", flag="--seed", title="Seed of the map"
    )
    reference: str | None = option(
        None,
        str,
        "The path of an MRC map to start from, of any box and voxel size. It is low-pass filtered "
        "to 3.5 cycles per radius. By default the runs start from random shapes.",
        flag="--reference",
        metavar="MAP",
        title="Reference",
        unset="none",
    )

    def __post_init__(self) -> None:
        object.__setattr__(self, "symmetry", str(self.symmetry).strip().upper())
        object.__setattr__(self, "reference", self.reference or None)
        normalise(self)
        _point_group(self.symmetry)
        if self.seed < 0:
            raise InputError(f"the seed is {self.seed}. Choose 0 or more.")

    @property
    def group(self) -> "Rotations":
        return _point_group(self.symmetry)

    @property
    def files(self) -> list[Path]:
        """The input files that these settings name."""
        return [Path(self.reference)] if self.reference else []


@dataclass(frozen=True)
class MixtureSettings(MapSettings):
    """The options of separating a mixture: those of every map, and the number of maps."""

    maps: int = option(
        2,
        int,
        "How many maps share the particles. Each molecule gets one, and a spare one the junk.",
        flag="--maps",
        metavar="N",
        title="Maps",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 1 <= self.maps <= MOST_MAPS:
            raise InputError(f"{self.maps} maps cannot be made at once. Choose 1 to {MOST_MAPS}.")
        if self.reference:
            raise InputError("several maps start from random shapes. Leave out the reference.")

    @property
    def of_each_map(self) -> MapSettings:
        return MapSettings(self.symmetry, self.seed)


def _point_group(symmetry: str) -> "Rotations":
    from napari_fbspca.core.maps.symmetry import point_group  # The help must not wait for NumPy.

    return point_group(symmetry)
