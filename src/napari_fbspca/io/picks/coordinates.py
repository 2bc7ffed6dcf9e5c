"""What a file says about the places of particles, before it is joined to their images."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path

from napari_fbspca.core.types import Array, Points
from napari_fbspca.io.metadata import ParticleList


class Convention(Enum):
    """What is left open by the way in which a file names its numbers."""

    STATED = auto()  # nothing
    UNNAMED = auto()  # x, y could be row, column
    RELION = auto()  # y counts up from the bottom of a TIFF
    EMAN = auto()  # and may do so in any image but an MRC file
    FIJI = auto()  # they are in the image's own unit, and count from a pixel's corner


@dataclass(frozen=True, eq=False, kw_only=True)
class Coordinates:
    path: Path
    points: Points
    convention: Convention = Convention.STATED
    names: Sequence[str] | None = None  # of each one's image file
    planes: Array | None = None  # (n,) each one's image in a stack, from 0
    unit_angstrom: float | None = None  # if they are lengths, and not pixels
    box: int | None = None
    listed: ParticleList | None = None  # with their CTFs and origins
    notes: tuple[str, ...] = ()
