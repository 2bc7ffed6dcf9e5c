"""Reading RELION's STAR files, 3.0 to 5: lists of particles, and optimisers that name one."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from pathlib import Path

import numpy as np

from napari_fbspca.core.types import Array
from napari_fbspca.errors import InputError
from napari_fbspca.io.lists.locating import (
    as_path,
    first_file,
    project_folders,
    read_roots,
)
from napari_fbspca.io.lists.star_tables import Table, read_tables
from napari_fbspca.io.metadata import (
    GROUP_NAME,
    PLACEHOLDER_GROUP,
    Applied,
    ListedOrigins,
    ParticleList,
)
from napari_fbspca.io.optics import differ
from napari_fbspca.io.source import reading

CTF_LABELS = {
    "defocus_u_angstrom": "rlnDefocusU",
    "defocus_v_angstrom": "rlnDefocusV",
    "defocus_angle_degrees": "rlnDefocusAngle",
    "voltage_kv": "rlnVoltage",
    "spherical_aberration_mm": "rlnSphericalAberration",
    "amplitude_contrast": "rlnAmplitudeContrast",
    "phase_shift_degrees": "rlnPhaseShift",
    "b_factor_angstrom2": "rlnCtfBfactor",
    "scale": "rlnCtfScalefactor",
    "pixel_size_angstrom": "rlnImagePixelSize",
}
# The flags for a CTF correction that the images have had. If several are set, the first counts.
FLAGS = {
    Applied.CORRECTION: "rlnCtfDataAreCtfCorrected",
    Applied.PREMULTIPLYING: "rlnCtfDataAreCtfPremultiplied",
    Applied.FLIPPING: "rlnCtfDataArePhaseFlipped",
}
IMAGE_NAME, GROUP = "rlnImageName", "rlnOpticsGroup"
_MICROGRAPH = "rlnMicrographName"
_DATA_FILE = "rlnExperimentalDataStarFile"
# What a job chose to do says nothing about its images, but the user may want the same.
_JOB_CHOICES = {
    ("rlnDoCorrectCtf", "0"): "left the CTF uncorrected. To do the same, set CTF to off.",
    ("rlnDoOnlyFlipCtfPhases", "1"): "only flipped the phases. To do the same, set CTF to flip.",
    ("rlnDoIgnoreCtfUntilFirstPeak", "1"): "ignored the CTF up to its first peak. Here it counts.",
}
_TILT_STACKS = "rlnTomoSubTomosAre2DStacks"
NUMERIC = [
    *CTF_LABELS.values(), *FLAGS.values(), GROUP, "rlnDetectorPixelSize", "rlnMagnification",
    "rlnPixelSize", "rlnOriginX", "rlnOriginY", "rlnOriginXAngst", "rlnOriginYAngst",
    "rlnImageSize", "rlnImageDimensionality",
]  # fmt: skip
_MOST_DIGITS = 12  # Limit on the digits of N in "N@path".
_NUMBER_CACHE_SIZE = 4096  # Limit on the cache of parsed image numbers.
_REFERENCE = re.compile(rf"(?:(\d{{1,{_MOST_DIGITS}}})@)?>?(.+?)(?::(?:mrcs?|tiff?))?", re.DOTALL)


@dataclass(frozen=True, eq=False, kw_only=True)
class RelionList(ParticleList):
    """A particle list from a RELION STAR file, with all its tables for writing them back."""

    tables: list[Table]

    def micrograph_names(self) -> Sequence[str] | None:
        particles = particle_table(self.tables)
        return particles.text(_MICROGRAPH) if _MICROGRAPH in particles else None


def read_star(path: Path, tables: list[Table]) -> RelionList:
    """Read the particles of a STAR file. For an optimiser, read the data file that it names."""
    if (data_file := _first_value(tables, _DATA_FILE)) is None:
        return _read_particles(path, tables, [])
    beside = path.with_name(as_path(data_file).name or path.name)
    data = first_file([beside, *(folder / as_path(data_file) for folder in project_folders(path))])
    if data is None:
        raise InputError(
            f"this optimiser's particles are in {data_file}, which was not found. "
            "Keep the two files in one folder."
        )
    with reading(data):
        listed = _read_particles(data, read_tables(data), tables)
    choices = [
        text for (label, on), text in _JOB_CHOICES.items() if _first_value(tables, label) == on
    ]
    notes = [f"That RELION job {text}" for text in choices if "defocus_u_angstrom" in listed.ctf]
    return replace(listed, notes=(*listed.notes, *notes))


def _read_particles(path: Path, tables: list[Table], optimiser: list[Table]) -> RelionList:
    """Join the particle and optics tables. A particle's own column overrides the optics table.

    `optimiser` has the tables of the optimiser file that named this one, if any.
    """
    _refuse_tomography(tables)
    particles = particle_table(tables)
    own, names = particles.columns(NUMERIC, IMAGE_NAME)
    files, indices = _files_and_indices(particles, names)
    optics = optics_table(tables)
    shared = {} if optics is None else by_particle(optics, particles, own.get(GROUP))
    columns = shared | own
    if np.any(columns.get("rlnImageDimensionality", 2) == 3):
        raise InputError(
            "it is a tomography list, whose particles are 3D subtomograms. Project them with "
            "relion_project, and open the projections."
        )
    sizes = pixel_sizes(columns)
    ctf = {name: columns[label] for name, label in CTF_LABELS.items() if label in columns}
    if sizes:
        ctf["pixel_size_angstrom"] = next(iter(sizes.values()))
    general = [table for table in tables if table not in (particles, optics)]
    return RelionList(
        path=path,
        files=files,
        indices=indices,
        ctf=ctf,
        labels=CTF_LABELS,
        box=columns.get("rlnImageSize"),
        origins=origins(columns),
        has_placeholders=has_placeholders(tables),
        applied=_applied_correction(columns, general + optimiser),
        roots=read_roots(path),
        notes=tuple(_contradictions(own, shared, sizes)),
        tables=tables,
    )


def particle_table(tables: list[Table]) -> Table:
    found = [table for table in tables if IMAGE_NAME in table]
    if not found:
        raise InputError(
            f"it has no {IMAGE_NAME} column, so it lists no particle images. "
            "Open the particles.star of an Extract, Select or Refine job."
        )
    if found[1:]:
        raise InputError(f"{len(found)} of its tables list images. Merge them, or keep one.")
    if not found[0].rows:
        raise InputError("its table of particles has no rows. Export it again.")
    return found[0]


def optics_table(tables: list[Table]) -> Table | None:
    return next((t for t in tables if t.name.lower() == "optics" and IMAGE_NAME not in t), None)


def has_placeholders(tables: list[Table]) -> bool:
    return (_first_value(tables, GROUP_NAME) or "").startswith(PLACEHOLDER_GROUP)


def _first_value(tables: list[Table], label: str) -> str | None:
    """Return a label's first value as text, or None. It suits labels that occur once a file."""
    table = next((table for table in tables if label in table and table.rows), None)
    return None if table is None else table.text(label)[0]


def _refuse_tomography(tables: list[Table]) -> None:
    if _first_value(tables, _TILT_STACKS) == "1":
        raise InputError(
            "it is a list in RELION 5's tomography form: each particle is a stack of tilts, whose "
            "CTFs are in tomograms.star. Open the tilt stacks themselves to analyse them without "
            "a CTF, or extract 3D subtomograms and project them with relion_project."
        )
    labels = [label.lower() for table in tables for label in table.labels]
    if IMAGE_NAME.lower() not in labels and any(name.startswith("rlntomo") for name in labels):
        raise InputError(
            "it is a RELION tomography list, with no 2D particle images. Extract 3D subtomograms, "
            "project them with relion_project, and open the projections."
        )


def parse_reference(name: str) -> tuple[int | None, str]:
    """Split "N@path" into (N, path), without RELION's ":mrcs" and cryoSPARC's leading ">".

    N counts from 1, and is None if the name has none.
    """
    match = _REFERENCE.fullmatch(name)
    number, file = match.groups() if match else (None, name)
    return int(number) if number else None, file


def _files_and_indices(table: Table, names: Sequence[str]) -> tuple[list[str], Array]:
    """Return each image's file, and its index there from 0; −1 for a name without "N@"."""
    # Both parts of a name recur in many rows, and so are parsed and kept once.
    file_of = cache(lambda rest: parse_reference(f"1@{rest}")[1])
    number_of = lru_cache(_NUMBER_CACHE_SIZE)(_image_number)
    files, found = [], []
    for name in names:
        start, _, rest = name.partition("@")
        found.append(number := number_of(start) if rest else -1)
        files.append(parse_reference(name)[1] if number < 0 else file_of(rest))
    numbers = np.fromiter(found, int, len(found))
    if (zeros := np.flatnonzero(numbers == 0)).size:
        raise InputError(
            f"line {table.lines[zeros[0]]} names {names[zeros[0]]}, but images count from 1. "
            "Renumber them."
        )
    return files, np.maximum(numbers, 0) - 1


def _image_number(text: str) -> int:
    return int(text) if text.isdecimal() and len(text) <= _MOST_DIGITS else -1


def by_particle(
    optics: Table, particles: Table, groups: Array | None, labels: Sequence[str] = NUMERIC
) -> dict[str, Array]:
    """Return the optics table's columns with a value for each particle, shape (particles,)."""
    columns, rows = optics.columns(labels)[0], optics_rows(optics, particles, groups)
    return {label: values[rows] for label, values in columns.items()}


def optics_rows(optics: Table, table: Table, groups: Array | None) -> Array:
    """Return the optics table's row for each row of `table`, given their optics `groups`."""
    if groups is None or GROUP not in optics:
        if len(optics.rows) != 1:
            raise InputError(f"it lacks the {GROUP} column that joins its tables. Add it.")
        return np.zeros(len(table.rows), int)
    row_of = {group: row for row, group in enumerate(optics.columns([GROUP])[0][GROUP].tolist())}
    if len(row_of) < len(optics.rows):
        raise InputError(f"data_optics lists an {GROUP} twice. Give each its own number.")
    used = np.unique(groups)
    rows: Array = np.array([row_of.get(g, -1) for g in used], int)[np.searchsorted(used, groups)]
    if rows.min(initial=0) < 0:
        raise InputError(
            f"line {table.lines[int(rows.argmin())]} has optics group "
            f"{groups[rows.argmin()]:g}, which data_optics does not list. Add it there."
        )
    return rows


def pixel_sizes(columns: dict[str, Array]) -> dict[str, Array]:
    """Return the pixel sizes in Å by the label that gives them, in order of precedence."""
    sizes = {"rlnImagePixelSize": columns.get("rlnImagePixelSize")}
    if {"rlnDetectorPixelSize", "rlnMagnification"} <= columns.keys():
        with np.errstate(all="ignore"):
            micrometres = columns["rlnDetectorPixelSize"] / columns["rlnMagnification"]
            sizes["rlnMagnification"] = 10_000 * micrometres
    sizes["rlnPixelSize"] = columns.get("rlnPixelSize")
    return {label: values for label, values in sizes.items() if values is not None}


def _contradictions(
    own: dict[str, Array], shared: dict[str, Array], sizes: dict[str, Array]
) -> Iterator[str]:
    """Yield a note wherever the file states a value twice, and differently.

    `own` has the particle table's columns, `shared` those of the optics table, and `sizes` is the
    result of `pixel_sizes`.
    """
    for label in sorted(own.keys() & shared.keys()):
        if (rows := np.flatnonzero(~np.isclose(own[label], shared[label], rtol=1e-3))).size:
            yield (
                f"{label} is {shared[label][rows[0]]:g} in the optics table, but "
                f"{own[label][rows[0]]:g} in the particles' own column, which is used."
            )
    for axis in "XY":
        in_angstrom, in_pixels = (own.get(f"rlnOrigin{axis}{unit}") for unit in ("Angst", ""))
        if in_angstrom is None or in_pixels is None or not sizes:
            continue
        if not np.allclose(in_angstrom, in_pixels * next(iter(sizes.values())), 0.02, 0.01):
            yield f"rlnOrigin{axis} disagrees with rlnOrigin{axis}Angst, which is used."
    for first, other in zip(sizes, list(sizes)[1:2], strict=False):
        if differ(used := sizes[first][0], unused := sizes[other][0]):
            yield f"Pixel size: {first} gives {used:g} Å, which is used, and {other} {unused:g} Å."


def _applied_correction(columns: dict[str, Array], general: list[Table]) -> Applied:
    """Return the CTF correction that the file's flags state for all of its images."""
    for applied, label in FLAGS.items():
        flags = np.asarray(columns.get(label, 0)) != 0
        if flags.all() or (_first_value(general, label) or "").lower() in ("1", "true"):
            return applied
        if flags.any():
            raise InputError(f"only some particles are {applied}. Analyse each kind apart.")
    return Applied.NOTHING


def origins(columns: dict[str, Array]) -> ListedOrigins | None:
    """Return the origins in Å (RELION 3.1 and later), else those in pixels, else None."""
    for unit in "Angst", "":
        labels = [f"rlnOriginX{unit}", f"rlnOriginY{unit}"]
        if not any(label in columns for label in labels):
            continue
        if missing := [label for label in labels if label not in columns]:
            raise InputError(
                f"its origins cannot be applied without {missing[0]}. Add that column."
            )
        return ListedOrigins(np.column_stack([columns[label] for label in labels]), bool(unit))
    return None
