"""RELION's particle STAR files, 3.0 to 5."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_fbspca.core.types import Array
from napari_fbspca.errors import InputError
from napari_fbspca.io.lists.star_tables import Table, read_tables
from napari_fbspca.io.metadata import ParticleList, common_pixel_size, ctf_metadata
from napari_fbspca.io.stack import Stack

_CTF_LABELS = {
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
_GROUP, _PREMULTIPLIED = "rlnOpticsGroup", "rlnCtfDataAreCtfPremultiplied"
_NUMERIC = [
    *_CTF_LABELS.values(), _GROUP, _PREMULTIPLIED, "rlnDetectorPixelSize", "rlnMagnification",
    "rlnOriginX", "rlnOriginY", "rlnOriginXAngst", "rlnOriginYAngst", "rlnImageDimensionality",
]  # fmt: skip
# RELION wants optics even for particles without a CTF.
_PLACEHOLDERS = {"rlnVoltage": 300, "rlnSphericalAberration": 2.7, "rlnAmplitudeContrast": 0.1}
IMAGE_NAME = "rlnImageName"
_REFERENCE = re.compile(r"(?:(\d{1,12})@)?(.+?)(?::mrcs?)?", re.DOTALL)


def read_star(path: Path) -> ParticleList:
    tables = read_tables(path)
    particles = particle_table(tables)
    text = particles.columns([IMAGE_NAME, *_NUMERIC])
    files, indices = _references(particles, text.pop(IMAGE_NAME))
    columns = _numeric_columns(tables, text)
    pixel_size = common_pixel_size(columns.get("rlnImagePixelSize"))
    ctf = {name: columns[label] for name, label in _CTF_LABELS.items() if label in columns}
    metadata = replace(
        ctf_metadata(ctf, _CTF_LABELS),
        premultiplied=_premultiplied(columns),
        origins=_origins(columns, pixel_size),
    )
    return ParticleList(files, indices, pixel_size, metadata)


def _numeric_columns(tables: list[Table], text: dict[str, Sequence[str]]) -> dict[str, Array]:
    """By particle: its own columns, given as text, and those of its optics group."""
    particles = particle_table(tables)
    columns = {label: particles.numbers(label, values) for label, values in text.items()}
    for optics in tables:
        if optics.name.lower() == "optics" and optics is not particles:
            columns = _joined(optics, particles, columns.get(_GROUP)) | columns
    if np.any(columns.get("rlnImageDimensionality", 2) == 3):
        raise InputError("its particles are 3D subtomograms. Open a file of 2D particles.")

    if "rlnImagePixelSize" not in columns and {"rlnDetectorPixelSize", "rlnMagnification"} <= {
        *columns
    }:
        with np.errstate(all="ignore"):
            sizes = 10_000 * columns["rlnDetectorPixelSize"] / columns["rlnMagnification"]
        columns["rlnImagePixelSize"] = sizes
    return columns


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


def parse_reference(name: str) -> tuple[int | None, str]:
    """ "N@path" as (N, path)."""
    match = _REFERENCE.fullmatch(name)
    number, file = match.groups() if match else (None, name)
    return int(number) if number else None, file


def _references(table: Table, names: Sequence[str]) -> tuple[list[str], Array]:
    numbers, files = zip(*map(parse_reference, names), strict=True)
    if 0 in numbers:
        row = numbers.index(0)
        raise InputError(
            f"line {table.lines[row]} names {names[row]}, but images count from 1. Renumber them."
        )
    return list(files), np.array([number or 0 for number in numbers]) - 1


def _joined(optics: Table, particles: Table, groups: Array | None) -> dict[str, Array]:
    """The optics table's columns, with a value for every particle."""
    columns = {
        label: optics.numbers(label, text) for label, text in optics.columns(_NUMERIC).items()
    }
    if groups is None or _GROUP not in columns:
        if len(optics.rows) != 1:
            raise InputError(f"it lacks the {_GROUP} column that joins its tables. Add it.")
        rows = np.zeros(len(particles.rows), int)
    else:
        row_of = {group: row for row, group in enumerate(columns[_GROUP].tolist())}
        if len(row_of) < len(optics.rows):
            raise InputError(f"data_optics lists an {_GROUP} twice. Give each its own number.")
        rows = np.array([row_of.get(group, -1) for group in groups.tolist()])
        if rows.min() < 0:
            raise InputError(
                f"line {particles.lines[int(rows.argmin())]} has optics group "
                f"{groups[rows.argmin()]:g}, which data_optics does not list. Add it there."
            )
    return {label: values[rows] for label, values in columns.items()}


def _premultiplied(columns: dict[str, Array]) -> bool:
    flags = np.asarray(columns.get(_PREMULTIPLIED, 0)) != 0
    if flags.any() != flags.all():
        raise InputError("only some particles are CTF-premultiplied. Analyse each kind apart.")
    return bool(flags.any())


def _origins(columns: dict[str, Array], pixel_size: float | None) -> Array | None:
    for unit in "Angst", "":
        labels = [f"rlnOriginX{unit}", f"rlnOriginY{unit}"]
        if not any(label in columns for label in labels):
            continue
        missing = [label for label in labels if label not in columns]
        if missing := missing + ["rlnImagePixelSize"] * bool(unit and not pixel_size):
            raise InputError(
                f"its origins cannot be applied without {missing[0]}. Add that column."
            )
        origins = np.column_stack([columns[label] for label in labels])
        return origins / columns["rlnImagePixelSize"][:, None] if unit else origins
    return None


def put_origins(tables: list[Table], origins: Array) -> None:
    """Write origins in pixels into a file's tables, in the unit of its dialect."""
    particles = particle_table(tables)
    columns = _numeric_columns(tables, particles.columns(_NUMERIC))
    sizes = columns.get("rlnImagePixelSize")
    has_optics = any(table.name.lower() == "optics" for table in tables)
    units: dict[str, Array] = {}
    if sizes is not None and (has_optics or "rlnOriginXAngst" in columns):
        units["Angst"] = origins * sizes[:, None]
    if not units or "rlnOriginX" in columns:
        units[""] = origins
    for unit, values in units.items():
        for axis, column in zip("XY", values.T, strict=True):
            particles.put(f"rlnOrigin{axis}{unit}", [f"{value:.4f}" for value in column])


def new_tables(stack: Stack, image_names: list[str]) -> list[Table]:
    """A RELION 3.1 file for a stack that did not come from one, with what is known of it."""
    metadata, size = stack.metadata, stack.pixel_size or 1.0
    columns: dict[str, Array] = {_CTF_LABELS["pixel_size_angstrom"]: np.full(len(stack), size)}
    columns |= {label: np.full(len(stack), value) for label, value in _PLACEHOLDERS.items()}
    if metadata.ctf is not None:
        columns |= {label: metadata.ctf[name] for name, label in _CTF_LABELS.items()}
    if metadata.origins is not None:
        x, y = size * metadata.origins.T
        columns |= {"rlnOriginXAngst": x, "rlnOriginYAngst": y}
    shared = {label: columns.pop(label) for label in ["rlnImagePixelSize", *_PLACEHOLDERS]}
    groups, group_of = np.unique(np.column_stack([*shared.values()]), axis=0, return_inverse=True)

    def text(values: Iterable[float]) -> str:
        return " ".join(f"{value:.7g}" for value in values)

    optics = [
        f"{n} optics{n} {stack.shape[2]} 2 {text(row)}" for n, row in enumerate(groups, start=1)
    ]
    rows = zip(image_names, group_of.ravel() + 1, *columns.values(), strict=True)
    optics_labels = [
        _GROUP,
        "rlnOpticsGroupName",
        "rlnImageSize",
        "rlnImageDimensionality",
        *shared,
    ]
    return [
        Table("optics", optics_labels, optics, is_loop=True),
        Table(
            "particles",
            [IMAGE_NAME, _GROUP, *columns],
            [f"{name} {text(rest)}" for name, *rest in rows],
            is_loop=True,
        ),
    ]
