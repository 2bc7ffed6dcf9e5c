"""Writing particles as a STAR file that RELION reads."""

from pathlib import Path

import numpy as np

from napari_fbspca.core.types import Array, Shifts
from napari_fbspca.io.atomic import replacing
from napari_fbspca.io.images.files import TIFF_SUFFIXES, has_suffix
from napari_fbspca.io.lists import naming
from napari_fbspca.io.lists.relion import (
    CTF_LABELS,
    FLAGS,
    GROUP,
    IMAGE_NAME,
    RelionList,
    optics_table,
    parse_reference,
    particle_table,
)
from napari_fbspca.io.lists.star_tables import Table, quoted, split, unquote
from napari_fbspca.io.metadata import ParticleList
from napari_fbspca.io.optics import PIXEL_SIZE, QUANTITIES, Optics
from napari_fbspca.io.stack import Stack

# RELION wants optics even for particles without a CTF.
_PLACEHOLDERS = {"pixel_size": 1.0, "voltage": 300.0, "cs": 2.7, "amplitude_contrast": 0.1}


def write_star(path: Path, stack: Stack, listed: ParticleList | None) -> list[str]:
    """The stack's rows of RELION's list, with all else that is in it; or a new, plain list."""
    files = stack.image_files()
    written = [listed.files[row] for row in stack.numbers] if listed else [None] * len(stack)
    pairs = list(zip(files, written, strict=True))
    names = {pair: naming.name_for_relion(*pair, path) for pair in set(pairs)}
    stacks = [names[pair].text for pair in pairs]
    notes = list(naming.notes_on_names(names.values()))
    if isinstance(listed, RelionList):
        tables = _chosen_rows(listed, stack, stacks)
    else:
        optics, on_placeholders = known_optics(stack, listed)
        tables, notes = _new_tables(stack, stacks, optics), notes + on_placeholders
    write_tables(path, stack, tables, list(names.values()))
    return notes


def write_tables(path: Path, stack: Stack, tables: list[Table], names: list[naming.Name]) -> None:
    """With the stack's angles and flags."""
    particles = next((table for table in tables if IMAGE_NAME in table), tables[-1])
    if (angles := stack.metadata.euler_angles) is not None:
        for name, column in zip(("Rot", "Tilt", "Psi"), angles.T, strict=True):
            particles.put(f"rlnAngle{name}", [f"{value:.3f}" for value in column])
    if flag := FLAGS.get(stack.metadata.applied):
        _put_flag(tables, flag)
    # The version line promises an optics table, and RELION refuses a file that breaks the promise.
    version = ["# version 30001"] if optics_table(tables) is not None else []
    lines = (line for table in tables for line in ("", *version, *table.as_lines()))
    with (
        replacing(path) as draft,
        draft.open("w", encoding="utf-8", errors="surrogateescape", newline="\n") as file,
    ):
        file.writelines(f"{line}\n" for line in naming.root_comments(names, path))
        file.writelines(f"{line}\n" for line in lines)


def _chosen_rows(listed: RelionList, stack: Stack, stacks: list[str]) -> list[Table]:
    tables, particles = listed.tables, particle_table(listed.tables)
    particles.keep(stack.numbers)
    place = particles.place(IMAGE_NAME)
    numbers = (parse_reference(unquote(split(row)[place]))[0] for row in particles.rows)
    particles.put(IMAGE_NAME, list(map(_image_name, numbers, stacks)))
    for name, value in stack.given.stated.items():
        _put_given(tables, QUANTITIES[name].parameter, value)
    if (origins := stack.metadata.new_origins) is not None:
        sizes = listed.ctf.get(PIXEL_SIZE)
        if sizes is not None and sizes.min() > 0 and not stack.given.pixel_size:
            _put_origins(tables, origins, sizes[np.asarray(stack.numbers), None])
        else:
            _put_origins(tables, origins, stack.pixel_size)
    return tables


def _put_given(tables: list[Table], parameter: str, value: float) -> None:
    """Set a value for all particles: wherever the file has it, or where its dialect would."""
    particles, optics = particle_table(tables), optics_table(tables)
    labelled = {CTF_LABELS[parameter]: value}
    if parameter == PIXEL_SIZE and (optics is None or "rlnMagnification" in particles):
        old_form = {"rlnDetectorPixelSize": value, "rlnMagnification": 10_000.0}
        is_stated = any("rlnImagePixelSize" in table for table in tables)
        labelled = old_form | labelled if is_stated or optics else old_form
    for label, number in labelled.items():
        for table in [table for table in tables if label in table] or [optics or particles]:
            table.put(label, [f"{number:.7g}"] * len(table.rows))


def _put_flag(tables: list[Table], label: str) -> None:
    """An optimiser or another program's list may have been the only one to say so."""
    for table in [t for t in tables if label in t] or [optics_table(tables) or tables[-1]]:
        table.put(label, ["1"] * len(table.rows))


def _put_origins(tables: list[Table], origins: Shifts, sizes: Array | float | None) -> None:
    """In the unit of the file's dialect."""
    particles, units = particle_table(tables), {}
    if sizes is not None and (optics_table(tables) or "rlnOriginXAngst" in particles):
        units["Angst"] = origins * sizes
    elif "rlnOriginXAngst" in particles:  # zeros, which would hide those in pixels
        particles.drop(["rlnOriginXAngst", "rlnOriginYAngst"])
    if not units or "rlnOriginX" in particles:
        units[""] = origins
    for unit, values in units.items():
        for axis, column in zip("XY", values.T, strict=True):
            particles.put(f"rlnOrigin{axis}{unit}", [f"{value:.4f}" for value in column])


def known_optics(stack: Stack, listed: ParticleList | None) -> tuple[dict[str, Array], list[str]]:
    """The fields of `PARAMETERS` that are known, with placeholders for those that RELION needs."""
    rows = np.asarray(stack.numbers)
    known = {name: values[rows] for name, values in (listed.ctf if listed else {}).items()}
    known.pop(PIXEL_SIZE, None)
    known |= Optics(stack.pixel_size).parameters(len(stack)) | stack.given.parameters(len(stack))
    if (ctf := stack.metadata.ctf) is not None:
        known = {name: ctf[name] for name in CTF_LABELS}
    unknown = {n: v for n, v in _PLACEHOLDERS.items() if QUANTITIES[n].parameter not in known}
    spelt = [f"{QUANTITIES[n].title} {QUANTITIES[n].spelt(v)}" for n, v in unknown.items()]
    note = f"RELION needs optics, so placeholders are written; check them: {', '.join(spelt)}."
    return known | Optics(**unknown).parameters(len(stack)), [note] * bool(unknown)


def _new_tables(stack: Stack, stacks: list[str], known: dict[str, Array]) -> list[Table]:
    """In the form of RELION 3.1."""
    optics, columns = grouped(stack, known, CTF_LABELS[PIXEL_SIZE])
    names = list(map(_image_name, (stack.locate()[1] + 1).tolist(), stacks))
    return [optics, Table.of("particles", {IMAGE_NAME: names, **columns})]


def grouped(
    stack: Stack, known: dict[str, Array], size_label: str
) -> tuple[Table, dict[str, Array]]:
    """The table of the optics that particles share, and the columns that are left to each."""
    labels = CTF_LABELS | {PIXEL_SIZE: size_label}
    columns = {labels[name]: values for name, values in known.items()}
    if stack.metadata.origins is not None:
        x, y = known[PIXEL_SIZE] * stack.metadata.origins.T
        columns |= {"rlnOriginXAngst": x, "rlnOriginYAngst": y}
    shared_labels = [labels[quantity.parameter] for quantity in QUANTITIES.values()]
    shared = np.column_stack([columns.pop(label) for label in shared_labels])
    groups, group_of = np.unique(shared, axis=0, return_inverse=True)
    numbers = np.arange(1, len(groups) + 1)
    optics = {
        GROUP: numbers,
        "rlnOpticsGroupName": np.char.add("optics", numbers.astype(str)),
        "rlnImageSize": np.full(len(groups), stack.shape[2]),
        "rlnImageDimensionality": np.full(len(groups), 2),
    } | dict(zip(shared_labels, groups.T, strict=True))
    return Table.of("optics", optics), {GROUP: group_of.ravel() + 1} | columns


def _image_name(number: int | None, stack: str) -> str:
    """RELION goes by the suffix, unless ":format" follows. To it, .mrc is never a stack."""
    lower = stack.lower()
    if not lower.endswith((".mrcs", ".tif", ".tiff") if number else (".mrc", ".tif", ".tiff")):
        is_tiff = has_suffix(Path(stack), TIFF_SUFFIXES)
        stack += ":tif" if is_tiff else ":mrcs" if number else ":mrc"
    return quoted(f"{number:06}@{stack}" if number else stack)
