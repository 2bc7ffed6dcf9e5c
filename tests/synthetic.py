"""Test stacks, made without the code under test."""

import mrcfile
import numpy as np
from scipy.spatial.transform import Rotation


def lumps(seed=0):
    rng = np.random.default_rng(seed)
    directions = rng.normal(size=(12, 3))
    centres = (
        directions / np.linalg.norm(directions, axis=1)[:, None] * rng.uniform(0.2, 1, (12, 1))
    )
    return 0.27 * centres, rng.uniform(0.035, 0.055, 12)


def particles(count, side, *, turns=None, molecule=0):
    """Views of twelve lumps, which reach to about 0.4 of the box. Read-only."""
    centres, widths = lumps(molecule)
    turns = Rotation.random(count, rng=1).as_matrix() if turns is None else turns
    x, y = (turns @ centres.T)[:, :2].swapaxes(0, 1)[..., None]
    axis = (np.arange(side) - side // 2) / side
    along_x, along_y = (np.exp(-0.5 * ((axis - c) / widths[:, None]) ** 2) for c in (x, -y))
    images = (2 * along_y.mT @ along_x).astype(np.float32)
    images.flags.writeable = False
    return images


def add_noise(images, sigma, seed=2):
    noise = np.random.default_rng(seed).standard_normal(images.shape, np.float32)
    noisy = images + np.float32(sigma) * noise
    noisy.flags.writeable = False
    return noisy


def save_mrc(path, images, pixel_size=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    with mrcfile.new(path, np.array(images), overwrite=True) as file:
        if pixel_size:
            file.voxel_size = pixel_size
    return path
