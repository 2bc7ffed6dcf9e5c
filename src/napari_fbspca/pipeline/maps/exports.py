"""A map and its poses as files."""

from pathlib import Path

from napari_fbspca.errors import InputError
from napari_fbspca.io.images.writing import write_map
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.maps.reconstruction import Reconstruction
from napari_fbspca.pipeline.pca.exports import write_csv


def export_map(path: Path, found: Reconstruction) -> None:
    if found.density is None:
        raise InputError(f"{path}: there is nothing to write. {found.summary}")
    write_map(path, found.voxels(), found.pixel_size)


def export_poses(path: Path, found: Reconstruction, stack: Stack) -> None:
    header = ["particle", "rot", "tilt", "psi", "shift_right", "shift_down", "confidence"]
    columns = *found.poses.euler_angles.T.round(3), *found.poses.shifts.T, found.poses.confidence
    write_csv(path, header, zip(stack.numbers, *columns, strict=True))
