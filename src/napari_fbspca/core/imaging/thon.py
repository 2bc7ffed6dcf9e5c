"""Whether the images' own Thon rings agree with the defocus that their list states.

Particles of like defocus are pooled. Their mean power, less its smooth trend, is correlated with
CTF² at the stated defocus and at every other. Images without rings match none, and raise no doubt.
"""

import numpy as np

from napari_fbspca.core import fourier
from napari_fbspca.core.imaging import ctf
from napari_fbspca.core.types import Array, Images

# Coarser than this, the molecule's own shape makes rings. Finer, the CTF's have mostly faded.
_RANGE_ANGSTROM = 25, 5
_DEFOCI_ANGSTROM = np.geomspace(2_000, 80_000, 400)
_GROUPS, _SMALLEST_GROUP = 8, 16
_FEWEST_RINGS = 12  # of the Fourier grid; fewer are matched by some defocus, whatever they show
_TREND_DEGREE = 3
_FEWEST_ZEROS = 3  # fewer could be any bump
_CLEAR_SCORE, _CLEAR_CORRELATION = 6, 0.6  # in standard errors; the best of 400 reaches 3 by chance
_TOLERANCE = 0.1  # of the defocus: no reason to doubt a list
_SUBSAMPLES = np.linspace(-0.4, 0.4, 5)  # across a ring, which blurs the CTF


def contradicting_defocus(images: Images, parameters: Array) -> tuple[float, float] | None:
    """The stated and the apparent defocus in Å, where most rings clearly fit only another."""
    side, pixel_size = images.shape[-1], float(np.median(parameters["pixel_size_angstrom"]))
    low, high = (side * pixel_size / length for length in _RANGE_ANGSTROM)
    rings = np.arange(max(4, int(np.ceil(low))), int(min(high, 0.48 * side)))
    if len(rings) < _FEWEST_RINGS or len(images) < _SMALLEST_GROUP:
        return None
    order = np.argsort(_defocus(parameters), kind="stable")
    groups = np.array_split(order, min(_GROUPS, len(order) // _SMALLEST_GROUP))
    verdicts = [_apparent_defocus(images[group], parameters[group], rings) for group in groups]
    clear = np.array([verdict for verdict in verdicts if verdict]).reshape(-1, 2)
    wrong = clear[clear[:, 0] != clear[:, 1]]
    if 2 * len(wrong) <= len(clear) or 3 * len(wrong) < len(groups):
        return None
    stated, apparent = np.median(wrong, axis=0)
    return float(stated), float(apparent)


def _apparent_defocus(images: Images, parameters: Array, rings: Array) -> tuple[float, ...]:
    """Beside the stated one, which it equals if that fits too; nothing if there are no rings."""
    side, stated = images.shape[-1], float(np.median(_defocus(parameters)))
    ring = np.rint(side * fourier.magnitudes(side)).astype(int).ravel()
    power = np.bincount(ring, np.sum(np.abs(fourier.forward(images)) ** 2, axis=0).ravel())[rings]
    samples = np.bincount(ring)[rings]
    weights = np.sqrt(samples * len(images))  # the inverse standard errors of the logarithm
    seen = _ripples(np.log((power / samples).clip(1e-30))[:, None], rings, weights)[:, 0]

    trials = np.repeat(parameters[len(parameters) // 2], len(_DEFOCI_ANGSTROM))
    trials["defocus_u_angstrom"] = trials["defocus_v_angstrom"] = _DEFOCI_ANGSTROM
    scores = _scores(seen, _ctf_power(trials, rings, side), rings, weights)
    signs = np.signbit(ctf.oscillation(trials, np.zeros(1), rings / side))
    eligible = np.count_nonzero(np.diff(signs), axis=1) >= _FEWEST_ZEROS
    best = np.argmax(scores * eligible)
    if not eligible[best] or scores[best] < max(
        _CLEAR_SCORE, _CLEAR_CORRELATION * np.linalg.norm(seen)
    ):
        return ()
    pooled = _ctf_power(parameters, rings, side).mean(axis=1, keepdims=True)
    near = np.abs(_DEFOCI_ANGSTROM - stated) < _TOLERANCE * stated
    fits = _scores(seen, pooled, rings, weights)[0] > scores[best] / 3 or near[best]
    return stated, stated if fits else float(_DEFOCI_ANGSTROM[best])


def _defocus(parameters: Array) -> Array:
    mean: Array = (parameters["defocus_u_angstrom"] + parameters["defocus_v_angstrom"]) / 2
    return mean


def _ctf_power(parameters: Array, rings: Array, side: int) -> Array:
    """(rings, particles)."""
    frequencies = np.add.outer(rings, _SUBSAMPLES).ravel() / side
    power = ctf.radial_magnitude(parameters, frequencies, rms=True) ** 2
    blurred: Array = power.reshape(len(rings), len(_SUBSAMPLES), -1).mean(axis=1)
    return blurred


def _scores(seen: Array, expected: Array, rings: Array, weights: Array) -> Array:
    """How much of each column's ripples is seen, in standard errors."""
    ripples = _ripples(expected, rings, weights)
    scores: Array = seen @ ripples / np.linalg.norm(ripples, axis=0).clip(1e-12)
    return scores


def _ripples(columns: Array, rings: Array, weights: Array) -> Array:
    """Weighted, and without their trend."""
    trends = np.linalg.qr(np.vander(rings / rings[-1], _TREND_DEGREE + 1) * weights[:, None])[0]
    weighted = columns * weights[:, None]
    ripples: Array = weighted - trends @ (trends.T @ weighted)
    return ripples
