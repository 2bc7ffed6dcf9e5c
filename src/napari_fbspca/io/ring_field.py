"""A sample image: rings of eight spots, like nuclear pores, as a camera counts their photons."""

import numpy as np

from napari_fbspca.core.types import Array, Points

RING_PIXEL_NM = 4.0
# In pixels.
_RADIUS, _RADIUS_SPREAD, _SPOT_WIDTH, _GAP, _REACH = 13.0, 0.6, 1.9, 46, 24
_LABELLED, _PHOTONS_PER_SPOT, _BACKGROUND = 0.85, 70, 0.4
_GAIN, _OFFSET, _READ_NOISE = 2.2, 100, 0.7  # the last in photons


def ring_field(side: int = 1280) -> tuple[Array, Points]:
    """The image, and the rings' centres."""
    rng = np.random.default_rng(0)
    centres = _scattered(rng, side)
    light, offsets = np.full((side, side), _BACKGROUND), np.arange(-_REACH, _REACH + 1)
    for centre in centres:
        turns = 2 * np.pi * (rng.random() + np.arange(8) / 8)
        pixel = np.rint(centre).astype(int)
        spots = rng.normal(_RADIUS, _RADIUS_SPREAD) * np.array([np.sin(turns), np.cos(turns)])
        distances = offsets[:, None] - (spots + (centre - pixel)[:, None])[:, None]
        down, right = np.exp(-0.5 * (distances / _SPOT_WIDTH) ** 2) / (
            np.sqrt(2 * np.pi) * _SPOT_WIDTH
        )
        photons = rng.gamma(6, _PHOTONS_PER_SPOT / 6, 8) * (rng.random(8) < _LABELLED)
        light[np.ix_(pixel[0] + offsets, pixel[1] + offsets)] += down * photons @ right.T
    electrons = rng.normal(rng.poisson(light), _READ_NOISE)
    return np.rint(_OFFSET + _GAIN * electrons).astype(np.uint16), centres


def _scattered(rng: np.random.Generator, side: int) -> Points:
    """At random, but none touches another."""
    centres = np.zeros((0, 2))
    for place in rng.uniform(_REACH + 1, side - _REACH - 2, (3 * (side // _GAP) ** 2, 2)):
        if np.all(np.hypot(*(centres - place).T) > _GAP):
            centres = np.vstack([centres, place])
    return centres
