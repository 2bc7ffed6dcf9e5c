"""Checks of a denoiser's residuals (raw minus denoised), which do not use its noise model.

A good residual is noise alone, and so is no stronger on the particle than around it. Detail is
measured by the Laplacian of binned images, at a few scales. That ignores levels and slopes.
"""

from itertools import pairwise

import numpy as np

from napari_fbspca.core.grid import binned, radii
from napari_fbspca.core.types import Array, Images

# Tuned: the scales at which a particle's detail is looked for, in binned pixels per radius.
_PIXELS_PER_RADIUS = 16, 8, 4
# Tuned: the bounds of the rings that are compared, in particle radii.
_ZONES = 0, 0.4, 0.7, 1, 1.4
# Tuned: past this radius, as a fraction of the box's side, the residual is taken to be noise.
_OUTSKIRTS = 0.42
# Tuned: so many are subtracted, or chance would decide the worst ring of a few images.
_STANDARD_ERRORS = 2
# Tuned: a ring of fewer binned pixels is too noisy to judge.
_FEWEST_PIXELS = 8


def particle_left(raw: Images, residual: Images, radius: float, *, is_shot_noise: bool) -> float:
    """Return how much of the particles is in their residuals, at the worst scale and ring.

    It is the excess of the residual's energy over the noise, as a share of the noise plus the
    particle. So it is near 1 if a clear particle was taken away, and at most 0 if only noise was.
    Shot noise is absent around a particle. It is white, so the finest detail measures it instead.
    """
    side, shares = raw.shape[-1], [0.0]
    for factor in {max(1, round(radius / pixels)) for pixels in _PIXELS_PER_RADIUS}:
        before, distance = _laplacian_energy(raw, factor)
        after, _ = _laplacian_energy(residual, factor)
        outskirts = distance > min(_OUTSKIRTS * side, 0.8 * distance.max(initial=0))
        for inner, outer in pairwise(_ZONES):
            zone = (distance >= inner * radius) & (distance < outer * radius) & ~outskirts
            if min(zone.sum(), outskirts.sum()) < _FEWEST_PIXELS:
                continue
            noise = _typical(after, outskirts)
            if is_shot_noise:
                finest, places = _laplacian_energy(raw, 1)
                noise = _typical(finest, (places >= inner * radius) & (places < outer * radius))
            whole = max(_typical(before, zone), _typical(before, distance < radius))
            error = after[:, zone].mean(axis=1).std() / np.sqrt(len(after))
            excess = _typical(after, zone) - noise - _STANDARD_ERRORS * error
            shares.append(excess / (whole or 1))
    return max(shares)


def share_removed(raw: Images, residual: Images, radius: float) -> float:
    """Return the share of the disk's fine detail that is in the residuals.

    The images are binned by 2, since the basis lacks the very finest waves, and always drops them.
    """
    (before, distance), (after, _) = _laplacian_energy(raw, 2), _laplacian_energy(residual, 2)
    inside = distance < max(0.8 * radius, 3)
    whole = _typical(before, inside) if inside.any() else 0
    return _typical(after, inside) / whole if whole else 1


def has_noisy_outskirts(raw: Images, radius: float) -> bool:
    """Tell whether there is fine detail around the particles too, as there is with any noise."""
    energy, distance = _laplacian_energy(raw, 1)
    around, inside = distance > _OUTSKIRTS * raw.shape[-1], distance < radius
    return bool(around.any() and _typical(energy, around) > _typical(energy, inside) / 2)


def _laplacian_energy(images: Images, factor: int) -> tuple[Array, Array]:
    """Return the squared Laplacian of the binned images, and each pixel's distance from the centre.

    White noise gives its variance at any factor.
    """
    coarse = binned(images, factor)
    laplacian = np.diff(coarse[:, :, 1:-1], 2, axis=1) + np.diff(coarse[:, 1:-1], 2, axis=2)
    return laplacian**2 * (factor**2 / 20), binned(radii(images.shape[-1]), factor)[1:-1, 1:-1]


def _typical(energy: Array, region: Array) -> float:
    """Return the mean energy in a region, without the strongest tenth of the images (junk)."""
    by_image = np.sort(energy[:, region].mean(axis=1))
    return float(by_image[: len(by_image) - len(by_image) // 10].mean())
