"""A map as members of a project's archive, and as MRC files.

The members `map_*` hold the poses, and densities on a cube of four radii less its empty `rim`.
"""

import math
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from napari_fbspca.core.classes.residual import ResidualFilter
from napari_fbspca.core.maps.halves import FSC, RIM, THRESHOLD
from napari_fbspca.core.maps.projector import Projector
from napari_fbspca.core.maps.reference import Reference
from napari_fbspca.core.maps.volume import SPAN
from napari_fbspca.errors import InputError
from napari_fbspca.io.archive import Archive
from napari_fbspca.io.atomic import check_target
from napari_fbspca.io.images.writing import write_map
from napari_fbspca.io.notes import Doubt, with_doubts
from napari_fbspca.pipeline.classes.classification import Classification
from napari_fbspca.pipeline.maps.reconstruction import Density, Poses, Reconstruction, Verdict
from napari_fbspca.pipeline.maps.settings import MapSettings
from napari_fbspca.pipeline.pca.fitted import FittedPCA
from napari_fbspca.pipeline.pca.model_file import pack_calibration, unpack_calibration
from napari_fbspca.pipeline.preprocessing.centring import pack_search, unpack_search

# Bounds the side of an exported map, in voxels. Such a file takes 4 GiB.
_LARGEST_FILE = 1024


def pack_map(found: Reconstruction) -> Archive:
    """Return the archive members of a map.

    Its projections are not saved but made again on loading, so a release may change the views.
    """
    assert found.density is not None
    volume, templates = found.density.volume, found.density.projections.templates
    header: dict[str, Any] = {
        "settings": asdict(found.settings),
        "notes": found.notes,
        "doubts": found.doubts,
    }
    rim = len(volume) // 2 - math.ceil(len(volume) / SPAN)  # empty voxels outside the ball
    arrays = {
        "selected": found.selected,
        "volume": volume[rim:-rim, rim:-rim, rim:-rim],
        "correlations": found.density.fsc.correlations,
        "leftover": ResidualFilter.of(found.fitted.spectrum, found.leftover).leftover,
    }
    if (verdict := found.verdict) is not None:
        header["verdict"] = {
            "reliable": verdict.is_reliable,
            "shared_cycles": verdict.shared_cycles,
            "likenesses": verdict.likenesses,
        }
        margin = rim - math.ceil(RIM * len(volume) / SPAN)  # The half maps fade out past the ball.
        inner = slice(margin, -margin)
        arrays |= {
            "correlations_with_mean": found.density.fsc.with_mean,
            "halves": np.array(found.density.halves)[:, inner, inner, inner],
            "candidates": np.array([c / np.abs(c).max() for c in verdict.candidates], np.float16),
        }
    members = {f"map_{name}": values for name, values in arrays.items()}
    archive = Archive({"map": header | {"rim": rim}}, members) | found.poses.pack("map_")
    archive |= pack_calibration("map_calibration", found.calibration)
    return archive | pack_search("map_search", templates)


def unpack_map(archive: Archive, classes: Classification) -> Reconstruction:
    """Return the map in an archive. Raise ValueError if it is damaged."""
    header = archive.header["map"]
    if classes.averages is None:
        raise ValueError("it has a map, but no classes")
    count, settings = len(classes.assignments.labels), MapSettings(**header["settings"])
    poses = Poses.unpack(archive, count, "map_")
    if np.abs(np.linalg.det(poses.rotations) - 1).max() > 1e-3:
        raise ValueError("the map's poses are no rotations")
    return Reconstruction(
        classes,
        settings,
        archive.array("map_selected", count).astype(bool),
        poses,
        with_doubts(header["notes"], header["doubts"]),
        _unpack_density(archive, classes.fitted, settings),
        archive.array("map_leftover", len(classes.fitted.spectrum.kept)),
        _unpack_verdict(archive),
        unpack_calibration("map_calibration", archive),
    )


def _unpack_verdict(archive: Archive) -> Verdict | None:
    if (saved := archive.header["map"].get("verdict")) is None:
        return None
    likenesses, shared = list(map(float, saved["likenesses"])), saved["shared_cycles"]
    candidates = archive.array("map_candidates", len(likenesses), -1, -1, -1).astype(np.float32)
    return Verdict(bool(saved["reliable"]), shared and float(shared), list(candidates), likenesses)


def _unpack_density(archive: Archive, fitted: FittedPCA, settings: MapSettings) -> Density:
    band, noise, shifts = unpack_search("map_search", archive, fitted.geometry)
    rim, side = int(archive.header["map"]["rim"]), len(archive.arrays["map_volume"])
    if not 0 <= rim <= side:
        raise ValueError("the map has an impossible size")
    volume = np.pad(archive.array("map_volume", side, side, side).astype(np.float32), rim)
    projector = Projector.for_band(band, settings.group)
    reference = Reference(projector, volume, noise, shifts)
    correlations = archive.array("map_correlations", -1)
    if not volume.any() or len(correlations) < 2 or correlations[:2].min() < THRESHOLD:
        raise ValueError("the map is empty, or has no resolution")
    if "verdict" not in archive.header["map"]:
        return Density.of(fitted, volume, reference, FSC(correlations, correlations), ())
    with_mean = archive.array("map_correlations_with_mean", len(correlations))
    cores = archive.array("map_halves", 2, -1, -1, -1).astype(np.float32)
    halves = [np.pad(half, (len(volume) - len(half)) // 2) for half in cores]
    fsc = FSC(correlations, with_mean, len(settings.group))
    return Density.of(fitted, volume, reference, fsc, halves)


def half_map_files(path: Path) -> list[Path]:
    """Return the paths of a map's two half maps. RELION finds the second from the first."""
    return [path.with_name(f"{path.stem}_half{half}{path.suffix}") for half in (1, 2)]


def sharpened_file(path: Path) -> Path:
    return path.with_name(f"{path.stem}_sharpened{path.suffix}")


def export_both_maps(
    path: Path, found: Reconstruction, *, overwrite: bool, inputs: Sequence[Path]
) -> list[str]:
    """Write the map, and beside it the sharpened one unless that is in the way. Return notes."""
    export_map(path, found)
    try:
        check_target(beside := sharpened_file(path), overwrite=overwrite, inputs=inputs)
    except InputError as error:
        return [Doubt(f"The sharpened map was not written. {error}")]
    export_map(beside, found.sharpened())
    return [f"{beside.name} is sharpened, with {found.sharpening.text()}."]


def export_half_maps(paths: Sequence[Path], found: Reconstruction) -> None:
    if found.density is not None and not found.density.halves:
        raise InputError(
            f"{paths[0]}: this map was saved without its halves. Reconstruct it again."
        )
    for half, path in enumerate(paths):
        export_map(path, found, half)


def export_map(path: Path, found: Reconstruction, half: int | None = None) -> None:
    """Write the map, or half map 0 or 1, in the box and pixel size of the input particles."""
    if found.density is None:
        raise InputError(f"{path}: there is nothing to write. {found.summary}")
    # RELION takes a reference only in the box and the pixel of its particles, even if we binned.
    box, size = min(found.fitted.geometry.shape), found.fitted.input_pixel_size
    side = min(box, _LARGEST_FILE)
    write_map(path, side, found.sections(side, half), size and size * box / side)
