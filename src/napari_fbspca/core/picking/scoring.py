"""Scoring the peaks of a template's correlation, to tell particles from noise, specks and dirt.

The typical particle is found first, and every peak is then judged beside it. A peak that is taken
for dirt keeps a score under the noise's limit, so that a lower threshold still brings it back.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from napari_fbspca.core.picking.peaks import (
    LOWEST_SCORE,
    NOISE_LIMIT,
    WEAKEST,
    Peaks,
    coloured_noise_limit,
    propose_threshold,
)
from napari_fbspca.core.picking.responses import Responses
from napari_fbspca.core.types import Array

# The constants were tuned on simulated dirt and specks, and checked on five real sets.

# A pick adds to a template's merit from so many standard deviations on. Tuned.
_BARELY_SEEN = 4
# A peak is a side lobe of a neighbour with so many times its amplitude. Tuned.
_FRINGE = 2
# The greatest distance of a side lobe from its peak, in diameters. Tuned.
_FRINGE_REACH = 1.1
# The radius within which picks and decoys are compared to find texture, in diameters. Tuned.
_TEXTURE_REACH = 4.5
# A decoy rivals a peak from this fraction of its amplitude on. Tuned: a peak stands out from any
# texture that is lower.
_TEXTURE_RIVAL = 0.35
# In texture, the decoys have over this fraction of the picks' energy. Tuned: the gaps in a crowd of
# particles have far less.
_TEXTURE_DECOYS = 0.6
# A peak's disk is cluttered from so many times the typical particle's variance. Tuned.
_CLUTTERED = 3
# A peak is misshapen under this fraction of the typical correlation with the template. Tuned.
_MISSHAPEN = 0.7
# A dark peak is dirt from so many times the typical amplitude. Tuned: gold is darker than that, and
# no view of a molecule is.
_DENSEST = 3.5
# The same factor for bright particles. Tuned: fluorescent labels vary far more.
_BRIGHTEST = 8
# Specks have over so many times the variance of the image's calmest parts. Tuned: faint particles
# in noise have less.
_SPECK_VARIANCE = 1.5
# Specks correlate with the template less than this. Tuned.
_SPECK_CORRELATION = 0.55
# A particle among specks has over so many times the median peak's amplitude. Tuned.
_OUTSHINES = 3
# It takes so many such peaks to count them as the particles. Tuned.
_FEWEST_OUTSHINING = 3
# The least ratio of those peaks' median amplitude to the specks'. Tuned: the brightest objects of a
# single kind stand out less.
_APART = 6
# Up to so many times the noise variance, a peak's surroundings do not lower its score. Tuned.
_USUAL_VARIANCE = 1.4
# From this fraction of the typical amplitude on, a score grows with the match of the shape, and not
# with the contrast. Tuned.
_SATURATION = 0.4


@dataclass(frozen=True)
class TypicalParticle:
    """The medians over the peaks that are taken for particles."""

    amplitude: float = NOISE_LIMIT  # in standard deviations of the noise
    variance: float = 1  # of its disk, in units of the noise's
    correlation: float = 0  # with the template; zero if no particle was found
    is_speck: bool = False  # whether the peaks are spots too small to match the template
    is_among_specks: bool = False  # whether they are a bright few among such spots

    @classmethod
    def among(
        cls, responses_by_image: Sequence[Responses], masks: Sequence[Array], *, is_bright: bool
    ) -> Self:
        """Estimate the typical particle from the peaks that `masks` select in each image."""
        amplitudes, variances, correlations, over_calm = np.concatenate(
            [
                np.array(
                    [
                        responses.amplitudes,
                        responses.variances,
                        responses.correlations,
                        responses.variances / max(responses.calm_variance, 1e-6),
                    ]
                )[:, mask]
                for responses, mask in zip(responses_by_image, masks, strict=True)
            ],
            axis=1,
        )
        normalised = amplitudes / np.sqrt(variances.clip(1))
        if not (chosen := normalised >= propose_threshold(normalised)).any():
            return cls()
        # A deconvolved or sparse field has thousands of specks. They exceed the background,
        # but are too small to match the template, and the particles outshine them.
        are_specks = (
            np.median(over_calm[chosen]) > _SPECK_VARIANCE
            and np.median(correlations[chosen]) < _SPECK_CORRELATION
        )
        bright = (amplitudes > _OUTSHINES * np.median(amplitudes[chosen])) & (
            correlations > _SPECK_CORRELATION
        )
        is_among_specks = bool(is_bright and are_specks and bright.sum() >= _FEWEST_OUTSHINING)
        if is_among_specks:
            bright &= amplitudes > _SATURATION * _weighted_median(amplitudes[bright])
            is_among_specks = np.median(amplitudes[bright]) > _APART * np.median(amplitudes[chosen])
            chosen = bright if is_among_specks else chosen
        medians = (float(np.median(own[chosen])) for own in (amplitudes, variances, correlations))
        amplitude, variance, correlation = medians
        return cls(
            amplitude, variance, correlation, are_specks and not is_among_specks, is_among_specks
        )

    def scores(self, responses: Responses) -> Array:
        """Return each peak's score: its amplitude, lowered where contrast alone has raised it."""
        busy = _USUAL_VARIANCE + _SATURATION**2 * max(0, self.variance - 1)
        scores = responses.amplitudes / np.sqrt((responses.variances / busy).clip(1))
        # A particle that is sure in a noisy place is as good as one of its size in a calm place.
        return np.asarray(
            scores * np.sqrt(np.where(scores > NOISE_LIMIT, responses.noise_ratios, 1))
        )

    def is_cluttered(self, responses: Responses) -> Array:
        """Return which peaks have far more variance in their disk than the typical particle."""
        return np.asarray(responses.variances > _CLUTTERED * max(1, self.variance))

    def is_dirt(self, responses: Responses, *, is_bright: bool) -> Array:
        """Return which peaks are too strong, or are cluttered and either misshapen or decoys."""
        # Noise lowers a faint particle's correlation, but cannot excuse that of a strong peak.
        is_misshapen = responses.correlations < max(
            _MISSHAPEN * self.correlation, _SPECK_CORRELATION
        )
        strongest = (_BRIGHTEST if is_bright else _DENSEST) * self.amplitude
        is_too_strong = (responses.amplitudes > strongest) & (self.correlation > 0)
        return np.asarray(
            (self.is_cluttered(responses) & (is_misshapen | responses.is_decoy)) | is_too_strong
        )


@dataclass(frozen=True, eq=False)
class Scored:
    """The peaks of each image, the threshold that is proposed, and the template's merit."""

    peaks: list[Peaks]
    threshold: float
    merit: float  # ranks templates: it counts picks less decoys, each by its log contrast
    typical: TypicalParticle

    @classmethod
    def of(cls, responses_by_image: Sequence[Responses], *, is_bright: bool) -> Self:
        """Score the peaks of all images against their typical particle, and propose a threshold."""
        peaks = [_Judged.of(responses) for responses in responses_by_image]
        likely = [own.is_sound & own.wins & ~own.responses.is_decoy for own in peaks]
        typical = TypicalParticle.among(responses_by_image, likely, is_bright=is_bright)
        peaks = [own.beside(typical, is_bright=is_bright) for own in peaks]
        scores, signs, normalised = np.hstack([own.contest(typical) for own in peaks])
        least = coloured_noise_limit(signs * scores)
        if typical.is_among_specks:
            least = max(NOISE_LIMIT, WEAKEST * _SATURATION * typical.amplitude)
        threshold = (
            math.ceil(
                10
                * propose_threshold(np.hstack([own.sound_scores(typical) for own in peaks]), least)
            )
            / 10
        )
        gains = signs * np.log((normalised / _BARELY_SEEN).clip(1))
        ranked = [own.ranked(typical, threshold) for own in peaks]
        return cls(ranked, threshold, float(gains[scores >= threshold].sum()), typical)


@dataclass(frozen=True, eq=False)
class _Judged:
    """One image's peaks, with masks of what has been found out about them."""

    responses: Responses
    wins: Array  # beats all peaks of either sign within a diameter
    is_fringe: Array  # is a side lobe of a stronger peak
    is_sound: Array  # is not known to be a ridge, a side lobe, texture or dirt

    @classmethod
    def of(cls, responses: Responses) -> Self:
        wins, is_fringe = _winners(responses), _is_fringe(responses)
        is_clean = ~responses.is_on_ridge & ~is_fringe
        return cls(responses, wins, is_fringe, is_clean & ~_is_texture(responses, is_clean, wins))

    def beside(self, typical: TypicalParticle, *, is_bright: bool) -> Self:
        """Judge the peaks again, with the typical particle to tell dirt from texture."""
        responses = self.responses
        is_texture = _is_texture(
            responses, ~self.is_fringe & ~typical.is_cluttered(responses), self.wins
        )
        is_bad = (
            responses.is_on_ridge | self.is_fringe | typical.is_dirt(responses, is_bright=is_bright)
        )
        return replace(self, is_sound=~is_bad & ~is_texture)

    def contest(self, typical: TypicalParticle) -> Array:
        """Return the scores, signs and normalised amplitudes of the sound winners, shape (3, n).

        The sign is −1 for a decoy. An amplitude is normalised by the deviation in its own disk.
        """
        responses = self.responses
        normalised = responses.amplitudes / np.sqrt(responses.variances.clip(1))
        columns = typical.scores(responses), 1 - 2 * responses.is_decoy, normalised
        return np.asarray(np.array(columns)[:, self.is_sound & self.wins])

    def sound_scores(self, typical: TypicalParticle) -> Array:
        return np.asarray(typical.scores(self.responses)[self.is_sound & ~self.responses.is_decoy])

    def ranked(self, typical: TypicalParticle, threshold: float) -> Peaks:
        """Return the peaks without the decoys, sorted by their final scores.

        A pick scores at least its amplitude, so the strongest come first. Unsound peaks score low.
        """
        scores = typical.scores(self.responses)
        scores = np.where(
            scores >= threshold, np.maximum(scores, self.responses.amplitudes), scores
        )
        scores = np.where(self.is_sound, scores, np.minimum(scores, _demoted(scores)))
        rows = np.flatnonzero(~self.responses.is_decoy)
        rows = rows[np.argsort(-scores[rows], kind="stable")]
        return Peaks(self.responses.points[rows], scores[rows])


def _weighted_median(amplitudes: Array) -> float:
    """Return the weighted median: the peaks above it hold half of the summed amplitude."""
    return float(np.quantile(amplitudes, 0.5, weights=amplitudes, method="inverted_cdf"))


def _demoted(scores: Array) -> Array:
    """Squeeze scores into the range from `LOWEST_SCORE` to one more, and keep their order."""
    return LOWEST_SCORE + scores / (scores + NOISE_LIMIT)


def _winners(responses: Responses) -> Array:
    """Return a mask of the peaks that beat all of either kind within a diameter."""
    wins = np.zeros(len(responses.points), bool)
    strong = np.flatnonzero(responses.amplitudes > 0.7 * NOISE_LIMIT)
    wins[
        strong[
            Peaks(responses.points[strong], responses.amplitudes[strong]).winners(
                responses.diameter
            )
        ]
    ] = True
    return wins


def _is_fringe(responses: Responses) -> Array:
    """Return which peaks are the side lobes of a far stronger one, of either sign."""
    own, other = _neighbours(responses, _FRINGE_REACH * responses.diameter)
    is_beaten = responses.amplitudes[other] > _FRINGE * responses.amplitudes[own]
    is_opposite = responses.is_decoy[own] != responses.is_decoy[other]
    correlations = responses.correlations
    is_beaten &= is_opposite | (correlations[other] > _FRINGE * correlations[own])
    return np.bincount(own[is_beaten], minlength=len(responses.points)) > 0


def _is_texture(responses: Responses, counted: Array, wins: Array) -> Array:
    """Return which peaks lie in a rough area where decoys are as strong as picks, as on carbon."""
    if not responses.is_in_rough_area.any():
        return responses.is_in_rough_area
    own, other = _neighbours(responses, _TEXTURE_REACH * responses.diameter)
    counted = counted & responses.is_in_rough_area & (responses.amplitudes > NOISE_LIMIT)

    def around(values: Array) -> Array:
        return np.bincount(own, (values * counted)[other], len(counted))

    decoys, picks = (
        around(responses.amplitudes**2 * kind) for kind in (responses.is_decoy, ~responses.is_decoy)
    )
    is_rival = (counted & wins & responses.is_decoy)[other]
    is_rival &= responses.amplitudes[other] > _TEXTURE_RIVAL * responses.amplitudes[own]
    have_won = np.bincount(own[is_rival], minlength=len(counted)) >= 2
    return np.asarray(responses.is_in_rough_area & have_won & (decoys > _TEXTURE_DECOYS * picks))


def _neighbours(responses: Responses, reach: float) -> Array:
    """Return the index pairs of peaks within `reach` pixels, in both orders, shape (2, pairs)."""
    pairs = scipy.spatial.KDTree(responses.points).query_pairs(reach, output_type="ndarray")
    return np.vstack([pairs, pairs[:, ::-1]]).T
