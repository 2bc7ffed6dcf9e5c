"""How far the particles reach from the centre."""

import numpy as np

from napari_fbspca.core.grid import binned, radii, ring_means
from napari_fbspca.core.types import Array

SMALLEST_RADIUS = 3
_COARSE_SIDE = 40  # particles stand out from the noise when binned to about this
_FAINTEST = 0.003  # of the strongest ring's energy
_MARGIN = 1.08
_STANDARD_ERRORS = 4  # noise passes this in one of twenty rings once in a thousand stacks
_FEWEST_TO_AVERAGE = 100


def particle_radius(images: Array) -> int | None:
    """A radius that holds the particles in (n, side, side) images.

    It reaches a little past the last ring with more energy than the corners. Energy has no
    sign, so dark particles serve as well as bright ones. Where no ring stands out, the
    answer is the largest disk. If the images average to nothing, there is none.
    """
    side: int = images.shape[-1]
    factor = max(1, round(side / _COARSE_SIDE))
    coarse, distance = binned(images, factor), binned(radii(side), factor)
    corners = distance >= min(side / 2, distance.max())
    coarse = coarse - coarse[:, corners].mean(axis=1)[:, None, None]
    energy, ring = np.mean(coarse**2, axis=0), (distance / factor).astype(int)
    baseline = np.median(energy[corners])
    excess = (ring_means(energy, ring) - baseline)[: side // 2 // factor]
    # Neighbouring pixels of coloured noise are alike, so count only half of them.
    error = baseline * np.sqrt(4 / (len(images) * np.bincount(ring.ravel()).clip(1)))
    standing_out = excess > np.maximum(2.5 * error[: len(excess)], _FAINTEST * excess.max())
    supported = np.flatnonzero(standing_out[1:] & standing_out[:-1])
    if not _has_mean(coarse, ring):
        return None
    if not supported.size:
        return side // 2
    reach = (supported[-1] + 2) * factor
    return int(np.clip(np.ceil(reach * _MARGIN + 1), SMALLEST_RADIUS, side // 2))


def _has_mean(images: Array, ring: Array) -> bool:
    """Long waves of noise give the middle more energy than the corners too, but average out."""
    if len(images) < _FEWEST_TO_AVERAGE:
        return True
    sums = images.reshape(len(images), -1) @ (ring.reshape(-1, 1) == np.unique(ring)).astype("f4")
    errors = sums.std(axis=0) / np.sqrt(len(images))
    return bool(np.any(np.abs(sums.mean(axis=0)) > _STANDARD_ERRORS * errors))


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
    edge = np.flatnonzero(profile > 0.85 * inner)[-1]
    # Photon noise follows the particle, and fades with it. Under a mask, noise is even, and ends.
    is_even = np.ptp(profile[side // 16 : edge + 1]) < inner if edge > side // 16 else False
    ends = np.all(profile[edge + max(4, side // 8) : side // 2] < inner / 10)
    return float(edge) if is_even and ends else np.inf
