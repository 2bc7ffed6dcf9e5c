"""cisTEM's STAR files: one table, with shifts in Å that are the negative of RELION's origins."""

from pathlib import Path

import numpy as np

from napari_fbspca.errors import InputError
from napari_fbspca.io.lists.star_tables import Table
from napari_fbspca.io.metadata import ListedOrigins, ParticleList

_CTF_LABELS = {
    "defocus_u_angstrom": "cisTEMDefocus1",
    "defocus_v_angstrom": "cisTEMDefocus2",
    "defocus_angle_degrees": "cisTEMDefocusAngle",
    "voltage_kv": "cisTEMMicroscopeVoltagekV",
    "spherical_aberration_mm": "cisTEMMicroscopeCsMM",
    "amplitude_contrast": "cisTEMAmplitudeContrast",
    "phase_shift_degrees": "cisTEMPhaseShift",
    "pixel_size_angstrom": "cisTEMPixelSize",
}
_POSITION, _STACK, _ACTIVITY = "cisTEMPositionInStack", "cisTEMStackFilename", "cisTEMImageActivity"
_SHIFTS = "cisTEMXShift", "cisTEMYShift"


def particle_table(tables: list[Table]) -> Table | None:
    return next((table for table in tables if _POSITION in table and table.rows), None)


def read_table(path: Path, table: Table) -> ParticleList:
    numeric = [_POSITION, _ACTIVITY, *_SHIFTS, *_CTF_LABELS.values()]
    columns, named = table.columns(numeric, _STACK)
    files, notes = named or [""] * len(table.rows), []
    positions = columns[_POSITION]
    if (bad := np.flatnonzero((positions < 1) | (positions > 2**53) | (positions % 1 > 0))).size:
        raise InputError(
            f"line {table.lines[bad[0]]} has {positions[bad[0]]:g} as {_POSITION}, but images "
            "count from 1. Renumber them."
        )
    if not all(files):
        beside = _stack_beside(path)
        files = [file or beside for file in files]
        notes.append(f"The list names no stack, so {beside} is taken.")
    if inactive := int(np.sum(columns.get(_ACTIVITY, 1) < 0)):
        notes.append(f"cisTEM marked {inactive:,} particles as inactive. They count here.")
    origins = None
    if any(label in columns for label in _SHIFTS):
        shifts = [columns.get(label, np.zeros(len(files))) for label in _SHIFTS]
        origins = ListedOrigins(0 - np.column_stack(shifts), in_angstrom=True)
    return ParticleList(
        path=path,
        files=files,
        indices=positions.astype(np.int64) - 1,
        ctf={name: columns[label] for name, label in _CTF_LABELS.items() if label in columns},
        labels=_CTF_LABELS,
        origins=origins,
        notes=tuple(notes),
    )


def _stack_beside(path: Path) -> str:
    """cisTEM's programs are given the stack and its list apart, so only the name ties them."""
    names = [f"{path.stem}{suffix}" for suffix in (".mrc", ".mrcs")]
    found = [name for name in names if path.with_name(name).is_file()]
    if len(found) != 1:
        raise InputError(
            f"this cisTEM list has no {_STACK}, so its stack is unknown. "
            f"Put the stack beside it, as either {' or '.join(names)}."
        )
    return found[0]
