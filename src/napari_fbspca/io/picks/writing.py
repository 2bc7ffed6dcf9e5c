"""Picks as a STAR file from which RELION extracts the same boxes."""

import re
from pathlib import Path

import numpy as np

from napari_fbspca.core.types import Array
from napari_fbspca.io.atomic import making_folder
from napari_fbspca.io.images import mrc
from napari_fbspca.io.images.writing import write_images
from napari_fbspca.io.lists import naming, relion_writing
from napari_fbspca.io.lists.relion import CTF_LABELS, GROUP
from napari_fbspca.io.lists.star_tables import Table, quoted
from napari_fbspca.io.optics import PIXEL_SIZE
from napari_fbspca.io.picks.micrographs import Micrograph
from napari_fbspca.io.picks.picks import Picks
from napari_fbspca.io.picks.relion import MICROGRAPH_NAME, MICROGRAPH_PIXEL_SIZE, X, Y
from napari_fbspca.io.source import BottomUp
from napari_fbspca.io.stack import Stack
from napari_fbspca.wording import counted


def copies_for(path: Path, picks: Picks) -> dict[int, Path]:
    """By micrograph: where it is copied to, if RELION would not read it as we do."""
    folder, copies = path.with_name(f"{path.stem}_micrographs"), dict[int, Path]()
    taken = set[str]()
    for number in np.unique(picks.owners).tolist():
        if not _suits_relion(micrograph := picks.micrographs[number]):
            stem = re.sub(r"[^\w.+-]", "_", micrograph.stem)
            stem += f"_{number + 1}" * (stem.lower() in taken)
            taken.add(stem.lower())
            copies[number] = folder / f"{stem}.mrc"
    return copies


def copy_micrograph(path: Path, micrograph: Micrograph, pixel_size: float | None) -> None:
    with making_folder(path.parent):
        write_images(path, micrograph.read()[None], pixel_size)


def write_picks(path: Path, stack: Stack, picks: Picks) -> list[str]:
    """`picks` are those of the stack, and their copies exist. Returns notes on the file."""
    copies = copies_for(path, picks)
    used, firsts, place = np.unique(picks.owners, return_index=True, return_inverse=True)
    files = [copies.get(n) or picks.micrographs[n].source.path or path for n in used.tolist()]
    names = [naming.name_for_relion(file.absolute(), None, path) for file in files]
    known, notes = relion_writing.known_optics(stack, None)
    optics, columns = relion_writing.grouped(stack, known, MICROGRAPH_PIXEL_SIZE)
    optics.put(CTF_LABELS[PIXEL_SIZE], optics.text(MICROGRAPH_PIXEL_SIZE))
    texts = np.array([quoted(name.text) for name in names])
    of_ctf = {k: v[firsts] for k, v in columns.items() if k in (GROUP, *CTF_LABELS.values())}
    coordinates: dict[str, Array] = {X: picks.centres[:, 1], Y: picks.centres[:, 0]}
    tables = [
        optics,
        Table.of("micrographs", {MICROGRAPH_NAME: texts} | of_ctf),
        Table.of("particles", {MICROGRAPH_NAME: texts[place]} | coordinates | columns),
    ]
    relion_writing.write_tables(path, stack, tables, names)
    if copies:
        folder = next(iter(copies.values())).parent.name
        notes.append(f"RELION needs MRC files, so {folder} has {counted(len(copies), 'image')}.")
    if stack.metadata.inverted is not None:
        notes.append("The particles are dark: let RELION invert their contrast.")
    return [*naming.notes_on_names(names), *notes]


def _suits_relion(micrograph: Micrograph) -> bool:
    source = micrograph.source
    if source.shape[0] > 1 or source.path is None:
        return False
    is_plain = mrc.is_plain(source) and source.path.suffix == ".mrc"
    return isinstance(source, BottomUp) or (is_plain and mrc.suits_relion(source))
