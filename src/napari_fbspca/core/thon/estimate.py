"""Estimating a CTF from Thon rings, and checking for rings in a stack of particles.

The method is that of CTFFIND (Rohou and Grigorieff, 2015) in outline: a search over the defocus
and the astigmatism, a local refinement, and a correlation ring by ring to tell how far they fit.

In a stack, one box shows too little, so boxes of like defocus are pooled. Two of three groups must
agree.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_fbspca.core.imaging.ctf import PARAMETERS
from napari_fbspca.core.thon import search
from napari_fbspca.core.thon.periodogram import Periodogram
from napari_fbspca.core.thon.polar import PolarSpectrum
from napari_fbspca.core.thon.profile import RingProfile, refined
from napari_fbspca.core.thon.search import mean_defocus
from napari_fbspca.core.types import Array, Images

# The least defocus of each octave that is searched. Together they span 0.21 to 7.4 µm.
_OCTAVES_ANGSTROM = 2200 * 2.0 ** np.arange(5)
# Tuned: the best CTFs of up to so many octaves are refined.
_MAX_CANDIDATES = 3
# Tuned: an octave with under this fraction of the best octave's score is not refined.
_MIN_SCORE_FRACTION = 0.6
# Tuned: defoci within this fraction are one CTF, which two overlapping octaves have both found.
_SAME_DEFOCUS = 0.05
# Tuned: the least search score, in standard errors. Pure noise scores about as much.
_MIN_SEARCH_SCORE = 4.5
# Tuned: pixel sizes to try if it is unknown. With these, the search covers any likely pixel size.
_TRIAL_PIXELS_ANGSTROM = 3.5, 1.0
# The lower bound of a reported phase shift. Shifts that differ by 180° have the same rings. A
# phase plate's is positive, but an estimate of a small one may fall below 0.
_LEAST_PHASE_DEGREES = -10
GROUP_PLACES = 1 / 2, 1 / 6, 5 / 6
"""Where the three groups lie, as fractions of the stack in its own order or sorted by defocus."""

SMALLEST_SIDE = 32
"""Tuned: a box of fewer pixels a side has too few frequencies to show rings."""

# The fewest images that are pooled into one power spectrum.
_SMALLEST_GROUP = 16
# Tuned: the fraction of the images in a group. In more, differing defoci would blur the rings.
_GROUP_SHARE = 1 / 8
# Tuned: a relative difference in defocus up to this is no reason to doubt the stated one.
_TOLERANCE = 0.1


class _RingCriteria(NamedTuple):
    """A set of minimum values of `RingProfile` properties that together show rings to be real."""

    rings: float
    significance: float
    agreement: float = -1
    correlation: float = 0
    depth: float = 0
    coherence: float = -np.inf


# Tuned: a fit must meet one of these sets. A filter, a round particle or a bend in the background
# can imitate a few rings, but not many. Chosen on 38 such spectra under 18 settings each, and on
# the micrographs of four cryo-EM sets.
_CRITERIA_WITH_PHASE_SHIFT = (
    _RingCriteria(8, 7.5, agreement=0.6, correlation=0.6),
    _RingCriteria(7, 7.5, agreement=0.8),
    # No agreement is asked for here, so a step further out, as from an aperture, does no harm.
    _RingCriteria(4.6, 12, correlation=0.8),
)
# Tuned: without a free phase shift, a round particle's evenly spaced rings imitate a CTF less well,
# so fewer rings suffice.
_CRITERIA = (
    *_CRITERIA_WITH_PHASE_SHIFT,
    _RingCriteria(3.5, 12, agreement=0.85, correlation=0.72),
    _RingCriteria(2.2, 12, agreement=0.85, correlation=0.72, depth=0.03),
    _RingCriteria(1.6, 12, agreement=0.95, depth=0.03),
)
# Far from focus the rings are many, but each is too thin to stand out. Tuned: 160 spectra of noise
# and of specimens without a CTF had a coherence of up to 1.9, and noise a significance of up to
# 5.3. That margin is too small to guess the kind of images by.
_FAINT_RINGS = _RingCriteria(0, 6, correlation=-1, coherence=2)


@dataclass(frozen=True, eq=False)
class RingFit:
    """A CTF, and how it fits a spectrum."""

    parameters: Array  # one record of `PARAMETERS`, with the shape (1,)
    profile: RingProfile


def optics_record(
    pixel_size_angstrom: float, voltage_kv: float, cs_mm: float, amplitude_contrast: float
) -> Array:
    """Return a record of `PARAMETERS` that has no defocus yet."""
    record = np.zeros(1, PARAMETERS)
    record["pixel_size_angstrom"], record["voltage_kv"] = pixel_size_angstrom, voltage_kv
    record["spherical_aberration_mm"], record["amplitude_contrast"] = cs_mm, amplitude_contrast
    record["scale"] = 1
    return record


def fit_rings(
    periodogram: Periodogram | PolarSpectrum,
    optics: Array,
    *,
    with_phase_shift: bool = False,
    are_expected: bool = False,
) -> RingFit | None:
    """Fit defocus and astigmatism, or return None if the spectrum shows no Thon rings.

    `optics` is one record of `PARAMETERS`, as from `optics_record`. Fainter rings count if they
    `are_expected`.
    """
    spectrum = (
        periodogram if isinstance(periodogram, PolarSpectrum) else PolarSpectrum.of(periodogram)
    )
    fits = []
    enough: Sequence[_RingCriteria] = (*_CRITERIA, *[_FAINT_RINGS] * are_expected)
    enough = _CRITERIA_WITH_PHASE_SHIFT if with_phase_shift else enough
    for score, start in _candidates(spectrum, optics, with_phase_shift):
        parameters = refined(spectrum, start, with_phase_shift=with_phase_shift)
        profile = RingProfile.of(spectrum, parameters)
        if profile and is_convincing(profile, score, enough):
            fits.append(RingFit(parameters, profile))
    best = max(fits, key=lambda f: f.profile.ring_count * f.profile.correlation**2, default=None)
    if best and with_phase_shift:
        shift = best.parameters["phase_shift_degrees"]
        shift[:] = (shift - _LEAST_PHASE_DEGREES) % 180 + _LEAST_PHASE_DEGREES
    return best


def is_convincing(
    profile: RingProfile, score: float = 0, enough: Sequence[_RingCriteria] = _CRITERIA
) -> bool:
    """Tell whether a CTF's rings are really in the spectrum. The score is that of the search."""
    significance = max(profile.significance, score)
    found = profile.ring_count, significance, profile.agreement, profile.correlation, profile.depth
    return bool(np.all(np.greater_equal((*found, profile.coherence), enough), axis=1).any())


def shows_rings(
    periodogram: Periodogram,
    pixel_size_angstrom: float | None,
    *,
    with_phase_shift: bool = False,
    fewest: float = 0,
) -> bool:
    """Tell whether a spectrum has at least `fewest` Thon rings, whatever the microscope."""
    # A header may state 1 Å for unknown, and a light microscope's pixel is outside the range.
    is_known = pixel_size_angstrom is not None and pixel_size_angstrom != 1
    trials = [optics_record(size, 300, 0, 0.1) for size in _TRIAL_PIXELS_ANGSTROM]
    if pixel_size_angstrom and is_known:
        trials = [optics_record(pixel_size_angstrom, 300, 2, 0.1)]
    fits = (fit_rings(periodogram, trial, with_phase_shift=with_phase_shift) for trial in trials)
    return any(fit and fit.profile.ring_count >= fewest for fit in fits)


def _candidates(
    spectrum: PolarSpectrum, optics: Array, with_phase_shift: bool
) -> list[tuple[float, Array]]:
    """Return the search's scores and CTF records that are worth refining, best first."""
    found = (
        search.best_of_octave(spectrum, optics, least, with_phase_shift=with_phase_shift)
        for least in _OCTAVES_ANGSTROM
    )
    starts: list[tuple[float, Array]] = []
    for score, record in sorted(filter(None, found), key=lambda pair: -pair[0])[:_MAX_CANDIDATES]:
        ratios = [search.mean_defocus(record)[0] / search.mean_defocus(r)[0] for _, r in starts]
        is_new = all(abs(ratio - 1) > _SAME_DEFOCUS for ratio in ratios)
        if is_new and score > max(
            [_MIN_SEARCH_SCORE, *(_MIN_SCORE_FRACTION * s for s, _ in starts)]
        ):
            starts.append((score, record))
    return starts


def two_of_three(verdicts: Iterable[bool]) -> bool:
    """Return the verdict that comes up twice, without asking for a third if two agree."""
    seen = []
    for verdict in verdicts:
        if verdict in seen:
            return verdict
        seen.append(verdict)
    return seen == [True]


def contradicting_defocus(images: Images, parameters: Array) -> tuple[float, float] | None:
    """Return the stated and the apparent defocus in Å, if the rings fit only the latter."""
    if images.shape[-1] < SMALLEST_SIDE or len(images) < _SMALLEST_GROUP:
        return None
    order = np.argsort(mean_defocus(parameters), kind="stable")
    size, wrong = max(_SMALLEST_GROUP, int(_GROUP_SHARE * len(images))), []

    def is_wrong(place: float) -> bool:
        group = order[int(place * (len(order) - size)) :][:size]
        stated = parameters[group[[size // 2]]]
        if (apparent := _other_defocus(Periodogram.of_boxes(images[group]), stated)) is not None:
            wrong.append((float(mean_defocus(stated)[0]), apparent))
        return apparent is not None

    return wrong[0] if two_of_three(map(is_wrong, GROUP_PLACES)) else None


def _other_defocus(periodogram: Periodogram, stated: Array) -> float | None:
    """Return the defocus of the rings, unless there are none or it is about the stated one."""
    profile = RingProfile.of(PolarSpectrum.of(periodogram), stated)
    if (profile and is_convincing(profile)) or (fit := fit_rings(periodogram, stated)) is None:
        return None
    apparent, expected = mean_defocus(fit.parameters)[0], mean_defocus(stated)[0]
    return float(apparent) if abs(apparent - expected) > _TOLERANCE * abs(expected) else None
