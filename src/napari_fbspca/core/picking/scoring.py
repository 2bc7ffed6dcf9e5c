"""Scoring the peaks of a template's correlation, to tell particles from noise, specks and dirt.

The typical particle is found first, and every peak is then judged beside it. A peak that is taken
for dirt keeps a score under the noise's limit, so that a lower threshold still brings it back.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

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

# Picks and decoys are compared within this many diameters to find texture. Tuned on ribosomes and
# simulated carbon, from 3 to 6: less picks the carbon, and more loses ribosomes beside ice.
_TEXTURE_REACH = 4.5
# A decoy rivals a peak from this fraction of the peak's amplitude on. Tuned on centrioles and
# simulated carbon, from 0 to 0.5: at 0, centrioles among specks are lost.
_TEXTURE_RIVAL = 0.35
# In texture, the decoys have over this fraction of the picks' energy. Tuned on simulated carbon and
# a patch of the DNA lattice, from 0.4 to 0.8: less drops the patch, and more picks the carbon.
_TEXTURE_DECOYS = 0.6
# A peak's disk is cluttered from this many times the typical particle's variance. Tuned on DNA
# triangles and simulated foil and scale bars, from 2 to 5.
_CLUTTER_RATIO = 3
# Specks and clutter correlate with the template less than this. Tuned on centrioles, DNA triangles
# and simulated specks, from 0.45 to 0.65.
_MIN_CORRELATION = 0.55
# A dark peak is dirt from this many times the typical contrast. Tuned on gold rods, stained hinges
# and simulated gold beads, from 2.5 to 5: at 5, dense dirt is picked.
_DENSEST = 3.5
# A bright peak is of another kind from this many times the typical contrast, as labels vary more
# than densities do. Tuned on centrioles and simulated beads, from 5 to 12.
_BRIGHTEST = 8
# It takes this many bright peaks among specks to count as the particles. Tuned on simulated fields,
# from 1 to 8: at 1 a single bead wins, and at 8 a field of five rings is lost.
_FEWEST_AMONG_SPECKS = 3
# Up to this many times the noise variance, a peak's surroundings do not lower its score. Tuned on
# TRPV1 and simulated fields, from 1 to 2: less loses TRPV1, and more loses faint particles beside
# strong ones.
_USUAL_VARIANCE = 1.4
# From this fraction of the typical amplitude on, a score grows with the match of the shape and not
# with the contrast. Tuned on centrioles, DNA triangles and gold rods, from 0.3 to 0.6.
_SATURATION = 0.4


@dataclass(frozen=True)
class TypicalParticle:
    """The medians over the peaks that are taken for particles."""

    contrast: float = np.inf  # in standard deviations of the noise; infinite if there is none
    variance: float = 1  # of its disk, in units of the noise's
    is_among_specks: bool = False  # whether they are a bright few among spots of another shape

    @classmethod
    def among(
        cls, responses_by_image: Sequence[Responses], masks: Sequence[Array], *, is_bright: bool
    ) -> Self:
        """Estimate the typical particle from the peaks that `masks` select in each image."""
        contrasts, variances, normalised, correlations, unexplained, signs = np.hstack(
            [
                np.array(
                    [
                        own.contrasts,
                        own.variances,
                        own.normalised,
                        own.correlations,
                        _misfits(own),
                        own.signs,
                    ]
                )[:, mask]
                for own, mask in zip(responses_by_image, masks, strict=True)
            ]
        )
        is_pick = signs > 0
        least = coloured_noise_limit(signs * normalised)
        if not (
            chosen := is_pick & (normalised >= propose_threshold(normalised[is_pick], least))
        ).any():
            return cls()
        # A deconvolved or sparse field has thousands of specks, which do not match the template.
        # There the peaks that would be too bright are the particles, if they do match it.
        outshine = contrasts > _BRIGHTEST * np.median(contrasts[chosen])
        outshine &= is_pick & (correlations > _MIN_CORRELATION)
        are_specks = is_bright and np.median(unexplained[chosen]) > 0
        if is_among_specks := bool(are_specks and outshine.sum() >= _FEWEST_AMONG_SPECKS):
            chosen = outshine
        contrast, variance = (float(np.median(own[chosen])) for own in (contrasts, variances))
        return cls(contrast, variance, is_among_specks)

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
        return np.asarray(responses.variances > _CLUTTER_RATIO * max(1, self.variance))

    def is_dirt(self, responses: Responses, *, is_bright: bool) -> Array:
        """Return which peaks are too strong, or are cluttered and either misshapen or decoys."""
        # Noise lowers a faint particle's correlation, but cannot excuse that of a strong peak.
        is_unlike = (responses.correlations < _MIN_CORRELATION) | responses.is_decoy
        strongest = (_BRIGHTEST if is_bright else _DENSEST) * self.contrast
        return np.asarray(
            (self.is_cluttered(responses) & is_unlike) | (responses.contrasts > strongest)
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
        rivals = [_Rivals.of(responses) for responses in responses_by_image]
        likely = [own.likely for own in rivals]
        typical = TypicalParticle.among(responses_by_image, likely, is_bright=is_bright)
        judged = [own.judged(typical, is_bright=is_bright) for own in rivals]
        scores, signs, normalised = np.hstack([own.contest() for own in judged])
        least = (
            WEAKEST * _SATURATION * typical.contrast
            if typical.is_among_specks
            else coloured_noise_limit(signs * scores)
        )
        sound_scores = np.hstack([own.sound_scores() for own in judged])
        threshold = math.ceil(10 * propose_threshold(sound_scores, least)) / 10
        gains = signs * np.log((normalised / NOISE_LIMIT).clip(1))
        ranked = [own.ranked(threshold) for own in judged]
        return cls(ranked, threshold, float(gains[scores >= threshold].sum()), typical)


def scored_beside(
    typical: TypicalParticle, threshold: float, responses: Responses, *, is_bright: bool
) -> Peaks:
    """Return one more image's peaks, with scores that compare to those of a `Scored`."""
    return _Rivals.of(responses).judged(typical, is_bright=is_bright).ranked(threshold)


@dataclass(frozen=True, eq=False)
class _Judged:
    """One image's peaks, with their scores beside the typical particle."""

    responses: Responses
    scores: Array
    wins: Array  # beats all peaks of either sign within a diameter
    is_sound: Array  # is not a ridge, a side lobe, texture or dirt

    def contest(self) -> Array:
        """Return the scores, signs and normalised amplitudes of the sound winners, shape (3, n).

        The sign is −1 for a decoy.
        """
        columns = self.scores, self.responses.signs, self.responses.normalised
        return np.asarray(np.array(columns)[:, self.is_sound & self.wins])

    def sound_scores(self) -> Array:
        return np.asarray(self.scores[self.is_sound & ~self.responses.is_decoy])

    def ranked(self, threshold: float) -> Peaks:
        """Return the peaks without the decoys, sorted by their final scores.

        A pick scores at least its amplitude, so the strongest come first. Unsound peaks score low.
        """
        scores = np.where(
            self.scores >= threshold,
            np.maximum(self.scores, self.responses.amplitudes),
            self.scores,
        )
        scores = np.where(self.is_sound, scores, np.minimum(scores, _demoted(scores)))
        rows = np.flatnonzero(~self.responses.is_decoy)
        rows = rows[np.argsort(-scores[rows], kind="stable")]
        return Peaks(self.responses.points[rows], scores[rows])


@dataclass(frozen=True, eq=False)
class _Rivals:
    """One image's peaks, and how each compares with its neighbours of either sign."""

    responses: Responses
    wins: Array  # is above the noise, and beats all peaks within a diameter
    is_side_lobe: Array  # has a far stronger peak within a diameter

    @classmethod
    def of(cls, responses: Responses) -> Self:
        amplitudes = responses.amplitudes
        wins, is_side_lobe = np.zeros((2, len(amplitudes)), bool)
        strong = np.flatnonzero(amplitudes > NOISE_LIMIT)
        winners = Peaks(responses.points[strong], amplitudes[strong]).winners(responses.diameter)
        wins[strong[winners]] = True
        own, other = responses.neighbours(1)
        is_side_lobe[own[amplitudes[own] < WEAKEST * amplitudes[other]]] = True
        return cls(responses, wins, is_side_lobe)

    @property
    def likely(self) -> Array:
        """A mask of the peaks from which the typical particle is estimated."""
        return np.asarray(self.wins & ~self.is_side_lobe & ~self.responses.is_on_ridge)

    def judged(self, typical: TypicalParticle, *, is_bright: bool) -> _Judged:
        responses = self.responses
        is_unsound = (
            responses.is_on_ridge
            | self.is_side_lobe
            | typical.is_dirt(responses, is_bright=is_bright)
            | self._is_texture(~self.is_side_lobe & ~typical.is_cluttered(responses))
        )
        return _Judged(responses, typical.scores(responses), self.wins, ~is_unsound)

    def _is_texture(self, counted: Array) -> Array:
        """Return which peaks lie in a rough area where decoys rival the picks, as on carbon.

        Only the peaks in the mask `counted` are evidence. The gaps in a crowd are decoys too, but
        they lose against the particles beside them.
        """
        responses, amplitudes = self.responses, self.responses.amplitudes
        if not responses.is_in_rough_area.any():
            return responses.is_in_rough_area
        own, other = responses.neighbours(_TEXTURE_REACH)
        counted = counted & responses.is_in_rough_area & (amplitudes > NOISE_LIMIT)
        decoys, picks = (
            np.bincount(own, (amplitudes**2 * (counted & kind))[other], len(counted))
            for kind in (responses.is_decoy, ~responses.is_decoy)
        )
        is_rival = (counted & self.wins & responses.is_decoy)[other]
        is_rival &= amplitudes[other] > _TEXTURE_RIVAL * amplitudes[own]
        has_rivals = np.bincount(own[is_rival], minlength=len(counted)) > 1
        return np.asarray(
            responses.is_in_rough_area & has_rivals & (decoys > _TEXTURE_DECOYS * picks)
        )


def _misfits(responses: Responses) -> Array:
    """Return numbers that are positive where a peak's disk would not match even without noise."""
    structure = responses.variances - responses.white_fraction
    explained = responses.amplitudes**2 / responses.template_area
    return np.asarray(_MIN_CORRELATION**2 * structure - explained)


def _demoted(scores: Array) -> Array:
    """Squeeze scores into the range from `LOWEST_SCORE` to one more, and keep their order."""
    return LOWEST_SCORE + scores / (scores + NOISE_LIMIT)
