"""What a STAR or .cs file says about its particles, in terms that both share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from napari_fbspca.core.imaging.ctf import PARAMETERS
from napari_fbspca.core.types import Array
from napari_fbspca.errors import InputError

_OPTIONAL = {"phase_shift_degrees": 0.0, "b_factor_angstrom2": 0.0, "scale": 1.0}
_RANGES = {
    "voltage_kv": (1, 1e4),
    "amplitude_contrast": (-1, 1),
    "b_factor_angstrom2": (0, 1e5),
    "scale": (-1e3, 1e3),
    "pixel_size_angstrom": (1e-3, 1e6),
}
_ANY_RANGE = -1e8, 1e8


@dataclass(frozen=True, eq=False)
class Metadata:
    """Per-particle facts. A plain stack has none."""

    ctf: Array | None = None  # records of `PARAMETERS`
    ctf_problem: str | None = None  # why there is no `ctf`, though the file has some of it
    premultiplied: bool = False
    origins: Array | None = None  # (n, 2): the (right, down) in pixels that centres each
    origins_are_new: bool = False  # they were found here, and are not those of the file

    @property
    def new_origins(self) -> Array | None:
        return self.origins if self.origins_are_new else None

    def select(self, which: slice | Array) -> Self:
        ctf, origins = (None if a is None else a[which] for a in (self.ctf, self.origins))
        return replace(self, ctf=ctf, origins=origins)

    def describe_ctf(self) -> str:
        if self.ctf is None:
            return f"unusable, because {self.ctf_problem}" if self.ctf_problem else "none"
        defocus = (self.ctf["defocus_u_angstrom"] + self.ctf["defocus_v_angstrom"]) / 2e4
        kind = "premultiplied" if self.premultiplied else "per particle"
        return f"{kind}, defocus {defocus.min():.2f} to {defocus.max():.2f} µm"


@dataclass(frozen=True, eq=False)
class ParticleList:
    """A STAR or .cs file, read but not yet joined to its image files."""

    files: Sequence[str]  # by particle, as written
    indices: Array  # from 0; −1 where the file as a whole is the particle
    pixel_size: float | None
    metadata: Metadata
    companions: tuple[Path, ...] = ()


def ctf_metadata(values: Mapping[str, Array], labels: Mapping[str, str]) -> Metadata:
    """The CTF from the fields of `PARAMETERS` that a file has, and calls by `labels`."""
    if not any(name.startswith("defocus") for name in values):
        return Metadata()
    complete: dict[str, Array | float] = {**_OPTIONAL, **values}
    if missing := [label for name, label in labels.items() if name not in complete]:
        return Metadata(ctf_problem=f"it lacks {', '.join(missing)}")
    records = np.zeros(len(values["voltage_kv"]), PARAMETERS)
    for name, label in labels.items():
        low, high = _RANGES.get(name, _ANY_RANGE)
        column = np.broadcast_to(complete[name], len(records))
        if (bad := np.flatnonzero(~((low <= column) & (column <= high)))).size:
            return Metadata(ctf_problem=f"particle {bad[0] + 1} has {label} = {column[bad[0]]:g}")
        records[name] = column
    return Metadata(ctf=records)


def common_pixel_size(sizes: Array | None) -> float | None:
    """One size for the stack. Optics groups may differ by a calibration's worth."""
    if sizes is None or not np.all(np.isfinite(sizes) & (sizes > 0)):
        return None
    if sizes.max() > 1.02 * sizes.min():
        raise InputError(
            f"its pixel sizes range from {sizes.min():g} to {sizes.max():g} Å. "
            "Analyse one pixel size at a time."
        )
    return float(f"{np.median(sizes):.7g}")
