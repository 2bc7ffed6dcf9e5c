"""cryoSPARC's .cs files: structured NPY arrays, often in two halves that share a uid."""

import os
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from natsort import natsorted

from napari_fbspca.core.types import Array
from napari_fbspca.errors import InputError
from napari_fbspca.io.metadata import ParticleList, common_pixel_size, ctf_metadata

_LONGEST_HEADER = 2**20
_CTF_LABELS = {
    "defocus_u_angstrom": "ctf/df1_A",
    "defocus_v_angstrom": "ctf/df2_A",
    "defocus_angle_degrees": "ctf/df_angle_rad",
    "voltage_kv": "ctf/accel_kv",
    "spherical_aberration_mm": "ctf/cs_mm",
    "amplitude_contrast": "ctf/amp_contrast",
    "phase_shift_degrees": "ctf/phase_shift_rad",
    "b_factor_angstrom2": "ctf/bfactor",
    "scale": "ctf/scale",
    "pixel_size_angstrom": "blob/psize_A",
}


def read_cs(path: Path) -> ParticleList:
    fields, companion = joined_fields(path)
    if missing := [name for name in ("blob/path", "blob/idx") if name not in fields]:
        raise InputError(
            f"it lacks {missing[0]}, and no file beside it has that for the same particles. "
            "Keep the particles file and its passthrough file in one folder."
        )
    if fields["blob/path"].dtype.kind not in "SU" or fields["blob/path"].ndim != 1:
        raise InputError("its blob/path is not text. Export it again.")
    ctf = {
        name: _numbers(fields, label) * (180 / np.pi if label.endswith("_rad") else 1)
        for name, label in _CTF_LABELS.items()
        if label in fields
    }
    if "scale" in ctf and not ctf["scale"].any():
        del ctf["scale"]  # a field that was never filled in
    pixel_size = common_pixel_size(ctf.get("pixel_size_angstrom"))
    return ParticleList(
        [os.fsdecode(name).removeprefix(">") for name in fields["blob/path"].tolist()],
        _numbers(fields, "blob/idx").clip(-2, 2**62).astype(np.int64),
        pixel_size,
        replace(ctf_metadata(ctf, _CTF_LABELS), origins=_origins(fields, pixel_size)),
        (companion,) if companion else (),
    )


def joined_fields(path: Path) -> tuple[dict[str, Array], Path | None]:
    """The file's fields, with those that only its companion has; and that companion."""
    own = _load(path)
    fields = {name: own[name] for name in own.dtype.names or ()}
    if "uid" not in fields or own["uid"].ndim != 1:
        return fields, None
    is_passthrough = "passthrough" in path.name
    # A job leaves a particles file for each iteration, of which the last is the result.
    for other in natsorted(path.parent.glob("*.cs"), reverse=True):
        if ("passthrough" in other.name) == is_passthrough:
            continue
        with suppress(ValueError, TypeError, OSError):
            records = _load(other)
            order = np.argsort(records["uid"])
            rows = order[np.searchsorted(records["uid"], own["uid"], sorter=order) % len(order)]
            if np.array_equal(records["uid"][rows], own["uid"]):
                extra = [name for name in records.dtype.names or () if name not in fields]
                return fields | {name: records[name][rows] for name in extra}, other
    return fields, None


def _load(path: Path) -> Array:
    with path.open("rb") as file:
        magic = file.read(6)
    if magic == b"\x95CSDAT":
        raise InputError(
            "it is in cryoSPARC's compressed CSDAT format. Export the particles from cryoSPARC, "
            "or save them in the NumPy format with cryosparc-tools."
        )
    try:
        if magic != b"\x93NUMPY":
            raise ValueError("it does not start like one")
        # Mapping checks the header's size against the file's before anything is allocated.
        with warnings.catch_warnings(action="ignore"):
            records = np.load(path, "r", allow_pickle=False, max_header_size=_LONGEST_HEADER)
        if not records.dtype.names or records.ndim != 1 or not len(records):
            raise ValueError("it holds no table of particles")
    except Exception as error:  # a damaged header fails anywhere in Python's parser
        cause = str(error).splitlines()[0][:100] if str(error) else type(error).__name__
        raise InputError(f"it is not a readable .cs file ({cause}). Export it again.") from error
    return np.asarray(records)


def _numbers(fields: dict[str, Array], label: str, shape: tuple[int, ...] = ()) -> Array:
    values = fields[label]
    if values.dtype.kind not in "iuf" or values.shape[1:] != shape or not np.isfinite(values).all():
        raise InputError(f"its field {label} does not hold the numbers it should. Export it again.")
    return values.astype(float)


def put_origins(fields: dict[str, Array], origins: Array, pixel_size: float | None) -> None:
    """Write origins in pixels where they are read from; if nowhere, as a 2D alignment."""
    group = _alignment(fields) or "alignments2D"
    if pixel_size:
        fields.setdefault(f"{group}/psize_A", np.full(len(origins), pixel_size, np.float32))
    fields[f"{group}/shift"] = (origins / _binning(fields, group, pixel_size)).astype(np.float32)


def _origins(fields: dict[str, Array], pixel_size: float | None) -> Array | None:
    if (group := _alignment(fields)) is None:
        return None
    origins: Array = _numbers(fields, f"{group}/shift", (2,)) * _binning(fields, group, pixel_size)
    return origins


def _alignment(fields: dict[str, Array]) -> str | None:
    return next(
        (name for name in ("alignments3D", "alignments2D") if f"{name}/shift" in fields), None
    )


def _binning(fields: dict[str, Array], group: str, pixel_size: float | None) -> Array | float:
    """The alignment may have been made on images binned otherwise."""
    if not pixel_size or f"{group}/psize_A" not in fields:
        return 1.0
    sizes = _numbers(fields, f"{group}/psize_A")[:, None]
    return np.where(sizes > 0, sizes / pixel_size, 1)
