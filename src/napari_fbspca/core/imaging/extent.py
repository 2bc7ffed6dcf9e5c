"""How far the particles reach from the centre."""

import numpy as np

from napari_fbspca.core.grid import radii, ring_means
from napari_fbspca.core.types import Array

SMALLEST_RADIUS = 3
_COARSE_SIDE = 40  # particles stand out from the noise when binned to about this
_FAINTEST = 0.003  # of the strongest ring's energy
_MARGIN = 1.08


def particle_radius(images: Array) -> int:
    """A radius that holds the particles in (n, side, side) images.

    It reaches a little past the last ring with more energy than the corners. Energy has no
    sign, so dark particles serve as well as bright ones. Where no ring stands out, the
    answer is the largest disk.
    """
    side: int = images.shape[-1]
    factor = max(1, round(side / _COARSE_SIDE))
    coarse, distance = _binned(images, factor), _binned(radii(side), factor)
    corners = distance >= min(side / 2, distance.max())
    energy = np.mean((coarse - coarse[:, corners].mean(axis=1)[:, None, None]) ** 2, axis=0)
    ring = (distance / factor).astype(int)
    baseline = np.median(energy[corners])
    excess = (ring_means(energy, ring) - baseline)[: side // 2 // factor]
    # Neighbouring pixels of coloured noise are alike, so count only half of them.
    error = baseline * np.sqrt(4 / (len(images) * np.bincount(ring.ravel()).clip(1)))
    standing_out = excess > np.maximum(2.5 * error[: len(excess)], _FAINTEST * excess.max())
    supported = np.flatnonzero(standing_out[1:] & standing_out[:-1])
    if not supported.size:
        return side // 2
    reach = (supported[-1] + 2) * factor
    return int(np.clip(np.ceil(reach * _MARGIN + 1), SMALLEST_RADIUS, side // 2))


def mask_radius(images: Array) -> float:
    """Where noisy images have been masked off, or infinity if they have not.

    A checkerboard filter passes noise alone, since particles have no power that far out.
    """
    side = images.shape[-1]
    roughness = np.mean(np.diff(np.diff(images, 2, axis=1), 2, axis=2) ** 2, axis=0) / 36
    distance = radii(side)[1:-1, 1:-1]
    profile = ring_means(roughness, distance.astype(int))
    inner = np.median(profile[: max(2, side // 5)])
    is_noisy = inner > 0.01 * images[:, radii(side) < side / 5].var()
    if not is_noisy or np.median(roughness[distance >= side / 2 - 1]) > inner / 10:
        return np.inf
    return float(np.flatnonzero(profile > 0.85 * inner)[-1])


def _binned(images: Array, factor: int) -> Array:
    side = images.shape[-1] // factor * factor
    rows = np.sum([images[..., start:side:factor, :side] for start in range(factor)], axis=0)
    binned: Array = np.sum([rows[..., start::factor] for start in range(factor)], axis=0)
    return binned / factor**2
