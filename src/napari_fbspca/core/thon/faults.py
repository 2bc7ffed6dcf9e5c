"""The faults of a micrograph that show in its power spectrum: tilt, drift and crystalline ice."""

from dataclasses import replace
from itertools import product

import numpy as np

from napari_fbspca.core.grid import ring_means
from napari_fbspca.core.thon import search
from napari_fbspca.core.thon.estimate import SMALLEST_SIDE, RingFit, fit_rings
from napari_fbspca.core.thon.periodogram import Periodogram
from napari_fbspca.core.thon.polar import Background, PolarSpectrum
from napari_fbspca.core.thon.profile import refined
from napari_fbspca.core.types import Array

_TILES = 3  # Along each side. More would each have too little of the signal.
_FEWEST_TILES = 5  # A plane has three parameters, and further tiles check it.
_MAX_MISFIT = 0.1  # The largest distance of a tile's defocus from the plane, over their range.
_OUTER_RINGS = 0.4  # Drift is judged past this fraction of the rings, as it spares the first.
_MIN_Z_SCORE = 4  # In standard errors.
# Drift is measured in so many bands of equal width up to Nyquist's frequency. The first is left
# out, since the edges of a hole and astigmatism give it a direction too.
_DRIFT_BANDS = 12
_WEDGES = 4  # In 180°. Narrower ones would each have too little of the signal.
_ICE_WIDTH = 0.006  # In 1/Å. Derived: about the width of a ring from crystals of 150 Å.
_ICE_PEAKS = 3.95, 3.4  # In Å: around the rings of hexagonal ice at 3.9, 3.66 and 3.44 Å.
_BESIDE_ICE = 4.3, 3.15  # In Å: the range whose median is the background of those.


def fit_tilted(
    image: Array, optics: Array, *, with_phase_shift: bool
) -> tuple[RingFit, float] | None:
    """Fit the rings tile by tile, and return the CTF in the middle and the tilt in degrees.

    The result is None unless the tiles' defoci lie on a sloping plane.
    """
    size, sides = float(optics["pixel_size_angstrom"][0]), np.array(image.shape) // _TILES
    if sides.min() < 2 * SMALLEST_SIDE:
        return None
    places, fits = [], list[RingFit]()
    for count, corner in enumerate(map(np.array, product(range(_TILES), repeat=2))):
        if count - len(fits) > _TILES**2 - _FEWEST_TILES:
            break
        (top, left), (bottom, right) = corner * sides, (corner + 1) * sides
        periodogram = Periodogram.of_image(image[top:bottom, left:right], size)
        if fit := fit_rings(periodogram, optics, with_phase_shift=with_phase_shift):
            places.append([1, *((corner + 0.5) * sides - np.array(image.shape) / 2) * size])
            fits.append(fit)
    if len(fits) < _FEWEST_TILES:
        return None
    defoci = np.array([search.mean_defocus(fit.parameters)[0] for fit in fits], float)
    plane = np.linalg.lstsq(np.array(places), defoci)[0]
    if np.abs(places @ plane - defoci).max() > _MAX_MISFIT * np.ptp(defoci):
        return None
    nearest = fits[np.abs(defoci - plane[0]).argmin()]
    astigmatism = sum(search.astigmatism_of(fit.parameters) for fit in fits) / len(fits)
    middle = replace(
        nearest, parameters=search.with_defocus(nearest.parameters, plane[0], astigmatism)
    )
    return middle, float(np.degrees(np.arctan(np.hypot(*plane[1:]))))


def tilt_of(image: Array, fit: RingFit) -> float:
    """Return the grid's tilt in degrees, from the defocus of the image's four quarters."""
    size, sides = float(fit.parameters["pixel_size_angstrom"][0]), np.array(image.shape) // 2
    if sides.min() < 2 * SMALLEST_SIDE:
        return np.nan
    defoci = np.empty((2, 2))
    for row, column in product(range(2), repeat=2):
        quarter = image[row * sides[0] :, column * sides[1] :][: sides[0], : sides[1]]
        spectrum = PolarSpectrum.of(Periodogram.of_image(quarter, size))
        own = refined(spectrum, fit.parameters, with_phase_shift=False)
        defoci[row, column] = search.mean_defocus(own)[0]
    slopes = [np.diff(defoci, axis=axis).mean() / (size * sides[axis]) for axis in range(2)]
    # A plane has no twist, so that shows how much noise has added to each slope.
    twist = np.diff(np.diff(defoci, axis=0), axis=1).item() / (2 * size * sides.mean())
    slope = np.sqrt(max(0, np.sum(np.square(slopes)) - 2 * twist**2))
    return float(np.degrees(np.arctan(slope)))


def lost_to_drift(periodogram: Periodogram, optics: Array, fit: RingFit | None) -> float:
    """Return the share of the power that one direction has lost beside another.

    It is 1 if that direction has lost its Thon rings, even if that has spoilt their `fit`.
    """
    spectrum = PolarSpectrum.of(periodogram)
    if _lacks_rings_one_way(spectrum, fit) if fit else _has_rings_one_way(spectrum, optics):
        return 1
    is_known = (spectrum.weights > 0).all(axis=0) & (spectrum.radii < periodogram.columns[-1])
    deviations = spectrum.values - spectrum.values.mean(axis=0)
    waves = 2 * np.mean(deviations * np.exp(2j * spectrum.directions), axis=0)[is_known]
    bands = (_DRIFT_BANDS * spectrum.radii / periodogram.columns[-1]).astype(int)[is_known]
    # A median over the rings of a band ignores the spots of ice, and stripes.
    in_bands = (waves[bands == band] for band in np.unique(bands[bands > 0]))
    swing = max((np.hypot(np.median(own.real), np.median(own.imag)) for own in in_bands), default=0)
    return float(1 - np.exp(-2 * swing))


def _has_rings_one_way(spectrum: PolarSpectrum, optics: Array) -> bool:
    """Tell whether Thon rings fit in some wedge of directions, but not in the one across it."""

    def has_rings(direction: float) -> bool:
        is_near = np.cos(2 * (spectrum.directions - direction)) > np.cos(np.pi / _WEDGES)
        wedge = replace(spectrum, weights=spectrum.weights * is_near)
        return fit_rings(wedge, optics, are_expected=True) is not None

    directions = np.arange(_WEDGES // 2) * np.pi / _WEDGES
    return any(has_rings(one) != has_rings(one + np.pi / 2) for one in directions)


def ice_ring(periodogram: Periodogram, pixel_size_angstrom: float) -> float:
    """Return the power in the strongest ring of crystalline ice, over that around it.

    It is about 1 for vitreous ice, and NaN if the pixels are too coarse to show those rings.
    """
    if pixel_size_angstrom / _ICE_PEAKS[1] > periodogram.columns[-1]:
        return np.nan
    frequencies = np.hypot(periodogram.rows[:, None], periodogram.columns) / pixel_size_angstrom
    step = max(_ICE_WIDTH / 2, periodogram.step / pixel_size_angstrom)
    rings = np.rint(frequencies / step).astype(int)
    levels = np.convolve(ring_means(periodogram.power, rings), [0.5, 0.5], "valid")
    spacings = 1 / (step * (np.arange(len(levels)) + 0.5))
    peak, beside = ((spacings < a) & (spacings > b) for a, b in (_ICE_PEAKS, _BESIDE_ICE))
    if not peak.any() or not (background := np.median(levels[beside])):
        return np.nan
    return float(levels[peak].max() / background)


def _lacks_rings_one_way(spectrum: PolarSpectrum, fit: RingFit) -> bool:
    """Tell whether the outer rings vanish along one direction, as they do in a drifted sum.

    Their amplitude by direction is a + b·cos 2(θ − angle), so they vanish if b reaches a.
    """
    record = fit.parameters
    is_fitted = spectrum.radii * fit.profile.resolution <= record["pixel_size_angstrom"]
    if (is_used := search.usable_rings(spectrum, record) & is_fitted).sum() < 4:
        return False
    band = spectrum.within(is_used)
    orders = search.thon_orders(band, record)
    cells = np.array([band.values, -np.cos(2 * band.phases(record))])
    observed, expected = Background.along(orders, band.weights).ripples(cells)
    weights = band.weights * (orders > _OUTER_RINGS * orders[-1])
    precisions = np.sum(weights * expected**2, axis=1).clip(1e-30)
    amplitudes = np.sum(weights * observed * expected, axis=1) / precisions
    turns = np.exp(2j * np.pi * np.arange(len(amplitudes)) / len(amplitudes))
    swing, error = (
        2 * abs(np.mean(amplitudes * turns)),
        np.sqrt(2 * np.mean(1 / precisions) / len(turns)),
    )
    return bool(swing > max(amplitudes.mean(), _MIN_Z_SCORE * error))
