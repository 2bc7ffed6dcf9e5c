"""cryoSPARC's particles and picks: reading and writing them, and converting them for RELION.

A pick is a place in a micrograph, given as fractions of its height and width.
"""

import os
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy

from napari_fbspca.core.types import Array
from napari_fbspca.errors import InputError
from napari_fbspca.io.lists import cs_alignments
from napari_fbspca.io.lists.cs_alignments import numbers
from napari_fbspca.io.lists.cs_files import Dataset, write_dataset
from napari_fbspca.io.lists.locating import full_path, project_folders, reaches
from napari_fbspca.io.lists.star_tables import quoted
from napari_fbspca.io.metadata import ListedOrigins, OtherColumns, ParticleList
from napari_fbspca.io.optics import PIXEL_SIZE
from napari_fbspca.io.picks.coordinates import Convention, Coordinates
from napari_fbspca.io.stack import Stack

CTF_LABELS = {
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
_MICROGRAPH_PIXEL_SIZE = "location/micrograph_psize_A"
_MICROGRAPH, _MICROGRAPH_SHAPE = "location/micrograph_path", "location/micrograph_shape"
_FRACTIONS = "location/center_y_frac", "location/center_x_frac"
_NOT_CONVERTED = "ctf/shift_A", "ctf/trefoil_A", "ctf/tetra_A"


@dataclass(frozen=True, eq=False, kw_only=True)
class CryosparcList(ParticleList):
    """A particle list from cryoSPARC, with all fields of its dataset."""

    dataset: Dataset

    def other_columns(self) -> OtherColumns:
        return _relion_columns(self.dataset)

    def micrograph_names(self) -> Sequence[str] | None:
        fields = self.dataset.fields
        return _paths(fields, _MICROGRAPH) if _MICROGRAPH in fields else None


def read_cs(dataset: Dataset) -> CryosparcList:
    """Read the images, CTF parameters and origins of a dataset of particles."""
    fields = dataset.fields
    if missing := [name for name in ("blob/path", "blob/idx") if name not in fields]:
        raise InputError(
            f"it lacks {missing[0]}, and no file beside it has that for the same particles. "
            "Keep the particles file and its passthrough file in one folder."
            + "".join(f" {note}" for note in dataset.notes)
        )
    origins, origin_notes = cs_alignments.read_origins(dataset)
    inverted = _inverted_mask(fields)
    return CryosparcList(
        path=dataset.paths[0],
        files=_paths(fields, "blob/path"),
        indices=numbers(fields, "blob/idx").clip(-2, 2**62).astype(np.int64),
        ctf=_ctf_of(fields),
        labels=CTF_LABELS,
        box=numbers(fields, "blob/shape", (2,))[:, 1] if "blob/shape" in fields else None,
        origins=origins,
        inverted=inverted,
        companions=dataset.paths[1:],
        notes=(*dataset.notes, *origin_notes, *_notes_on_fields(fields, inverted)),
        dataset=dataset,
    )


def _ctf_of(fields: dict[str, Array]) -> dict[str, Array]:
    """Return the CTF parameters that a dataset has, by the keys of `CTF_LABELS`.

    Each has the shape (n,). Angles are converted from radians to degrees.
    """
    ctf = {
        name: numbers(fields, label) * (180 / np.pi if label.endswith("_rad") else 1)
        for name, label in CTF_LABELS.items()
        if label in fields
    }
    if "scale" in ctf and not ctf["scale"].any():
        del ctf["scale"]  # a field that was never filled in
    return ctf


def _inverted_mask(fields: dict[str, Array]) -> Array | None:
    """Return a mask of the particles with the rarer blob/sign, or None if there are none.

    The analysis works in either contrast, as long as all particles share it.
    """
    signs = np.sign(numbers(fields, "blob/sign")) if "blob/sign" in fields else np.zeros(1)
    rarer = signs == (-1 if signs.sum() >= 0 else 1)
    return np.asarray(rarer) if rarer.any() else None


def _notes_on_fields(fields: dict[str, Array], inverted: Array | None) -> Iterator[str]:
    if inverted is not None:
        yield f"Contrast: {inverted.sum():,} particles have the other blob/sign, and are inverted."
    if "ctf/shift_A" in fields and (largest := np.abs(numbers(fields, "ctf/shift_A", (2,))).max()):
        yield f"ctf/shift_A, of up to {largest:.2g} Å, goes with the beam tilt, and is not applied."


def write_cs(path: Path, stack: Stack, listed: CryosparcList) -> None:
    """Write the stack's rows of the dataset as a .cs and a .csg file, with all fields and uids.

    Optics that the user gave, and origins that were found here, replace those of the dataset.
    """
    rows = np.asarray(stack.numbers)
    fields = {name: values[rows] for name, values in listed.dataset.fields.items()}
    given = stack.given.parameters(len(stack))
    if PIXEL_SIZE in given and np.all(fields.get("blob/psize_A", 0) > 0):
        cs_alignments.rescale(fields, given[PIXEL_SIZE] / fields["blob/psize_A"])
    for name, values in given.items():
        if name == PIXEL_SIZE or "ctf/df1_A" in fields:
            fields[CTF_LABELS[name]] = values.astype(np.float32)
    slots = cs_alignments.slots_in_use(listed.dataset)
    if (origins := stack.metadata.new_origins) is not None:
        slots = cs_alignments.put_origins(fields, slots, origins, stack.pixel_size)
    written = map(os.fsdecode, fields["blob/path"].tolist())
    pairs = list(zip(stack.image_files(), written, strict=True))
    names = {pair: _name(*pair, path, listed.path) for pair in set(pairs)}
    fields["blob/path"] = np.array([os.fsencode(names[pair]) for pair in pairs])
    write_dataset(path, fields, slots[0] if slots else None)


def _name(file: Path, written: str, listing: Path, original: Path) -> str:
    """Return the blob/path of `file` for the new list at `listing`.

    The path stays as `written` in the `original` list if that still finds the file, and is
    otherwise absolute. A leading ">" makes a path relative to the list's folder.
    """
    folders = project_folders(listing)
    if written.startswith(">") and not listing.absolute().parent.samefile(original.parent):
        folders = folders[:1]
    works = reaches(folders, written.removeprefix(">"), file)
    return written if works else str(full_path(file))


def has_only_coordinates(dataset: Dataset) -> bool:
    """Tell whether a dataset has picks that were never extracted.

    A passthrough file alone, or one with alignments, is of particles whose other file is missing.
    """
    is_extracted = any(name.startswith(("blob/path", "alignments")) for name in dataset.fields)
    return _FRACTIONS[0] in dataset.fields and bool(dataset.fresh) and not is_extracted


def read_coordinates(path: Path, dataset: Dataset) -> Coordinates:
    """Read the picks, or the particles to re-extract, in the dataset of a .cs or .csg file."""
    fields, count = dataset.fields, len(dataset)
    needed = _MICROGRAPH, *_FRACTIONS
    if missing := [name for name in needed if name not in fields]:
        raise InputError(
            f"it lacks {missing[0]}, so its places in the micrographs are unknown. Keep the "
            "job's passthrough file beside it, or give no box."
        )
    ctf, origins = _ctf_of(fields), cs_alignments.read_origins(dataset)[0]
    old_sizes = ctf.pop(PIXEL_SIZE, None)  # Extracted particles may have been binned.
    if origins and not origins.in_angstrom and old_sizes is not None:
        origins = ListedOrigins(origins.values * old_sizes[:, None], in_angstrom=True)
    if _MICROGRAPH_PIXEL_SIZE in fields:
        ctf[PIXEL_SIZE] = numbers(fields, _MICROGRAPH_PIXEL_SIZE)
    listed = ParticleList(
        path=dataset.paths[0],
        files=[""] * count,
        indices=np.full(count, -1),
        ctf=ctf,
        labels=CTF_LABELS | {PIXEL_SIZE: _MICROGRAPH_PIXEL_SIZE},
        origins=origins,
        others=_relion_columns(dataset),
    )
    return Coordinates(
        path=path,
        points=np.column_stack([numbers(fields, name) for name in _FRACTIONS]),
        convention=Convention.CRYOSPARC,
        names=_paths(fields, _MICROGRAPH),
        listed=listed,
        notes=dataset.notes,
    )


def _paths(fields: dict[str, Array], label: str) -> list[str]:
    """Return a field of file names as text, without the ">" that may start them."""
    if fields[label].dtype.kind not in "SU" or fields[label].ndim != 1:
        raise InputError(f"its {label} is not text. Export it again.")
    return [os.fsdecode(name).removeprefix(">") for name in fields[label].tolist()]


def _relion_columns(dataset: Dataset) -> OtherColumns:
    """Convert exposure groups, beam tilt, magnification, coordinates, half sets and poses."""
    fields = dataset.fields
    dropped = [name for name in _NOT_CONVERTED if name in fields and fields[name].any()]
    has_psi = "alignments2D/pose" in fields and fields["alignments2D/pose"].any()
    dropped += ["alignments2D/pose"] * bool(has_psi) + ["uid"] * ("uid" in fields)
    return OtherColumns(
        _coordinate_columns(fields) | _pose_columns(dataset),
        _optics(fields),
        tuple(dropped),
    )


def _coordinate_columns(fields: dict[str, Array]) -> dict[str, Array]:
    """Return micrograph names, and coordinates in pixels with y = 0 at the file's first row."""
    if _MICROGRAPH not in fields or fields[_MICROGRAPH].dtype.kind not in "SU":
        return {}
    columns = {
        "rlnMicrographName": np.array([quoted(n or "?") for n in _paths(fields, _MICROGRAPH)])
    }
    if {_MICROGRAPH_SHAPE, *_FRACTIONS} <= fields.keys():
        fractions = np.array([numbers(fields, name) for name in _FRACTIONS])
        y, x = np.rint(fractions * numbers(fields, _MICROGRAPH_SHAPE, (2,)).T)
        columns |= {"rlnCoordinateX": x, "rlnCoordinateY": y}
    return columns


def _pose_columns(dataset: Dataset) -> dict[str, Array]:
    """Return the Euler angles in degrees and the half sets of the latest 3D alignment."""
    columns = {}
    if (poses := cs_alignments.likeliest(dataset, "pose", (3,))) is not None:
        rotations = scipy.spatial.transform.Rotation.from_rotvec(poses)
        # SciPy warns of gimbal lock at zero tilt, where only the sum of rot and psi is defined.
        with warnings.catch_warnings(action="ignore"):
            angles = rotations.as_euler("ZYZ", degrees=True).round(4)
        columns = dict(zip(("rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"), angles.T, strict=True))
    # A job without half sets puts every particle into the first.
    if (halves := cs_alignments.likeliest(dataset, "split", ())) is not None and halves.any():
        columns["rlnRandomSubset"] = halves + 1
    return columns


def _optics(fields: dict[str, Array]) -> dict[str, Array]:
    """Return each particle's optics group, beam tilt in mrad and anisotropic magnification."""
    columns = {}
    if "ctf/exp_group_id" in fields:
        ranks = np.unique(numbers(fields, "ctf/exp_group_id"), return_inverse=True)[1]
        columns["rlnOpticsGroup"] = ranks + 1
    if {"ctf/tilt_A", "ctf/cs_mm"} <= fields.keys() and fields["ctf/tilt_A"].any():
        # cryoSPARC has the sine of the tilt times Cs, in Å. RELION has the tilt, in mrad.
        cs = 1e7 * numbers(fields, "ctf/cs_mm")
        sines = numbers(fields, "ctf/tilt_A", (2,)).T / np.where(cs == 0, np.inf, cs)
        x, y = 1e3 * np.arcsin(sines.clip(-1, 1))
        columns |= {"rlnBeamTiltX": x, "rlnBeamTiltY": y}
    if "ctf/anisomag" in fields and fields["ctf/anisomag"].any():
        matrix = numbers(fields, "ctf/anisomag", (4,))
        # Zeros mean no distortion, so cryoSPARC's matrix is what is added to the identity.
        matrix += np.eye(2).ravel() * (matrix[:, :1] < 0.5)
        columns |= {f"rlnMagMat{place:02b}": matrix[:, place] for place in range(4)}
    return columns
