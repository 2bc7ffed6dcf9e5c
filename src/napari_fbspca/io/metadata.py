"""What a list says about its particles or micrographs, in terms that all formats share."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from pathlib import Path
from typing import Self

from napari_fbspca.core.types import Array, Shifts

PIXEL_SIZE_LABEL = "rlnMicrographPixelSize"
DEFOCUS_LABELS = "rlnDefocusU", "rlnDefocusV", "rlnDefocusAngle"
RESOLUTION_LABEL = "rlnCtfMaxResolution"
GROUP_NAME = "rlnOpticsGroupName"
# RELION needs optics, so we fill in what is unknown, in a group whose name starts with this.
PLACEHOLDER_GROUP = "placeholders"
PLACEHOLDER_SIZE = 1.0  # In Å. Many other programs also write this for an unknown pixel size.


class Applied(StrEnum):
    """The CTF correction that was applied to the particles when they were extracted."""

    NOTHING = "not corrected yet"
    FLIPPING = "phase-flipped"
    PREMULTIPLYING = "premultiplied"
    CORRECTION = "CTF-corrected"


@dataclass(frozen=True, eq=False)
class OtherColumns:
    """A list's columns that the plugin does not use, kept by RELION label to be written again."""

    columns: Mapping[str, Array] = field(default_factory=dict)  # by particle; numbers or text
    # optics-table columns, also with a value per particle
    optics: Mapping[str, Array] = field(default_factory=dict)
    # the columns that a new list leaves out, as the old one names them
    dropped: tuple[str, ...] = ()

    def select(self, which: slice | Array) -> Self:
        columns, optics = ({k: v[which] for k, v in d.items()} for d in (self.columns, self.optics))
        return replace(self, columns=columns, optics=optics)

    def describe(self) -> list[str]:
        note = f"These columns are left out, as they do not carry over: {', '.join(self.dropped)}."
        return [note] * bool(self.dropped)


@dataclass(frozen=True, eq=False)
class Metadata:
    """The CTF, the origin and other facts about each particle. A plain stack has none."""

    ctf: Array | None = None  # (n,) records of `core.imaging.ctf.PARAMETERS`
    ctf_problem: str | None = None  # why there is no `ctf`, though the file has some of it
    lacking: tuple[str, ...] = ()  # the fields of `Optics` that the user should give
    applied: Applied = Applied.NOTHING
    origins: Shifts | None = None  # (n, 2) the shifts that centre the particles: right, down, in px
    origins_are_new: bool = False  # whether the plugin found the origins, and not the file
    # By RELION's label, what a classification or a map has found for each particle.
    found: Mapping[str, Array] = field(default_factory=dict)
    inverted: Array | None = None  # a mask of the images that are stored in the other contrast
    others: OtherColumns = field(default_factory=OtherColumns)  # unused columns of a file of picks

    @property
    def new_origins(self) -> Shifts | None:
        return self.origins if self.origins_are_new else None

    def select(self, which: slice | Array) -> Self:
        by_particle = self.ctf, self.origins, self.inverted
        ctf, origins, inverted = (None if own is None else own[which] for own in by_particle)
        found = {label: values[which] for label, values in self.found.items()}
        chosen = replace(self, ctf=ctf, origins=origins, inverted=inverted, found=found)
        return replace(chosen, others=self.others.select(which))

    def describe_ctf(self) -> str:
        if self.ctf is None:
            return f"unusable, because {self.ctf_problem}" if self.ctf_problem else "none"
        defocus = (self.ctf["defocus_u_angstrom"] + self.ctf["defocus_v_angstrom"]) / 2e4
        kind = "per particle" if self.applied is Applied.NOTHING else self.applied
        return f"{kind}, defocus {defocus.min():.2f} to {defocus.max():.2f} µm"


@dataclass(frozen=True, eq=False)
class ListedOrigins:
    """The particles' origins in their list's own unit, which is Å or pixels."""

    values: Array  # (n, 2): right and down
    in_angstrom: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class ParticleList:
    """A list as it stands in its file, not yet joined to the image files."""

    path: Path  # the file that has the rows
    files: Sequence[str]  # each particle's image file, as the list names it
    indices: Array  # each particle's image in its file, from 0; −1 if the file is the particle
    # (n,) columns by field of `PARAMETERS`, as far as the list has them
    ctf: Mapping[str, Array] = field(default_factory=dict)
    # the format's column name for each field of `PARAMETERS`
    labels: Mapping[str, str] = field(default_factory=dict)
    box: Array | None = None  # the box size that the list states, in pixels
    origins: ListedOrigins | None = None
    has_placeholders: bool = False  # whether we wrote it, and filled in optics that were unknown
    applied: Applied = Applied.NOTHING
    inverted: Array | None = None  # a mask of the images that are stored in the other contrast
    companions: tuple[Path, ...] = ()  # further files that it came from
    roots: tuple[Path, ...] = ()  # further folders that `files` may be relative to
    notes: tuple[str, ...] = ()
    others: OtherColumns = field(default_factory=OtherColumns)

    def other_columns(self) -> OtherColumns:
        """Return the unused columns that a new STAR file can keep. Subclasses parse them lazily."""
        return self.others

    def micrograph_names(self) -> Sequence[str] | None:
        """Return the name of each particle's micrograph, if the list has those."""
        return None

    def checksum(self) -> int:
        """Return a CRC-32 of the rows' file names and indices, which identifies the particles."""
        names = "\n".join(self.files).encode(errors="backslashreplace")
        return zlib.crc32(names, zlib.crc32(self.indices.tobytes()))


@dataclass(frozen=True)
class MicrographRow:
    """A row of a list of micrographs, with the row of its optics group.

    Values stay the text that a STAR file has, so that they are written back unchanged.
    """

    # the micrograph's own values by RELION label, without its name and its optics group
    cells: Mapping[str, str] = field(default_factory=dict)
    optics: Mapping[str, str] = field(default_factory=dict)  # its optics group's values, by label
    name: str | None = None  # the micrograph's path, as its list has it
    listing: Path | None = None  # the STAR file that the row comes from
    is_dropped: bool = False  # whether its picks are left out
    # What screening has measured in its pixels, by the keys of `screening.COLUMNS`.
    measured: Mapping[str, float] = field(default_factory=dict)

    @property
    def has_ctf(self) -> bool:
        return DEFOCUS_LABELS[0] in self.cells

    def number(self, label: str) -> float | None:
        """Return a column's value, from the micrograph's own row or else from its optics."""
        try:
            return float({**self.optics, **self.cells}[label].strip("'\""))
        except (KeyError, ValueError):
            return None

    @property
    def has_placeholders(self) -> bool:
        return self.optics.get(GROUP_NAME, "").startswith(PLACEHOLDER_GROUP)

    @property
    def pixel_size(self) -> float | None:
        size = self.number(PIXEL_SIZE_LABEL)
        if size == PLACEHOLDER_SIZE and self.has_placeholders and not self.has_ctf:
            return None
        return size if size and size > 0 else None
