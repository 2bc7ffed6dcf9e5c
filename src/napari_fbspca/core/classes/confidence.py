"""How sure it is that a box holds a particle like the others.

A particle gets a low score when the class averages explain much less of its detail than they do
for most particles, or leave much more unexplained. Its outline does not count, since ice has one
too. Whether a score is low is judged against the median, so most picks must be particles.
"""

import numpy as np

from napari_fbspca.core.classes.expectation import OUTLINE_CYCLES, Members
from napari_fbspca.core.matching.matches import POSE_NATS
from napari_fbspca.core.matching.templates import Templates
from napari_fbspca.core.types import Array

EMPTY, NO_CLASS = -1, -2
"""The labels that are no class."""

_USUAL_RANGE = 0.5  # of the median evidence: a view may halve what a particle shows
_UNLUCKY, _UNLUCKY_SHARE = 2, 0.023  # standard deviations, and how often noise falls so far short
_JUNK_SHARES = 0.002, 0.05  # from a stack that is taken as clean, to one that is not
_DOUBTFUL = 4  # robust standard deviations of the misfit, at which the confidence is halved
_LEAST_SPREAD = 0.1  # of its logarithm: ice thickness alone changes the noise by so much


def symptoms(members: Members, templates: Templates) -> Array:
    """(n, 4): presence, the evidence in detail, how much its CTF lets show, and the log misfit."""
    detail = members.log_evidence - members.outline_evidence
    power = templates.shares @ np.abs(templates.expansions) ** 2
    visible = members.precisions @ (power * (templates.band.frequencies > OUTLINE_CYCLES))
    misfit = np.log(np.mean(members.misfits / templates.noise, axis=1) + 1e-9)
    return np.column_stack([members.weights, detail, visible, misfit])


def rate(labels: Array, symptoms: Array) -> tuple[Array, Array]:
    """The labels, with those that no class fits marked; and the confidence."""
    presence, detail, visible, misfit = symptoms.T
    present = presence > 0.5
    if not present.any():
        return np.full_like(labels, EMPTY), presence.astype(np.float32)
    fits = _fits(misfit, misfit[present])
    confidence = presence * fits * _shows_detail(detail, visible, present)
    labels = np.select([fits < 0.5, ~present], [NO_CLASS, EMPTY], labels)
    return labels.astype(np.int32), confidence.astype(np.float32)


def _shows_detail(evidence: Array, visible: Array, present: Array) -> Array:
    """One half where the evidence falls short by as much as a view or bad luck can explain."""
    relative = (visible + 1e-9) / (np.median(visible[present]) + 1e-9)
    usual = relative * (np.median(evidence[present]) + POSE_NATS)
    # A log-likelihood ratio with the mean m has the variance 2m.
    room = np.maximum(_USUAL_RANGE * (usual - POSE_NATS), _UNLUCKY * np.sqrt(2 * usual.clip(1)))
    margins = (evidence + POSE_NATS - usual) / room + 1
    # Where no more fall short than bad luck explains, those few are not junk either.
    junk = np.clip(np.mean(margins[present] < 0) - _UNLUCKY_SHARE, *_JUNK_SHARES)
    odds = np.exp((_UNLUCKY**2 * margins).clip(-30, 30)) * _JUNK_SHARES[1] / junk
    probability: Array = odds / (1 + odds)
    return probability


def _fits(misfit: Array, usual: Array) -> Array:
    middle = np.median(usual)
    spread = max(1.4826 * np.median(np.abs(usual - middle)), _LEAST_SPREAD)
    probability: Array = 1 / (1 + ((misfit - middle).clip(0) / (_DOUBTFUL * spread)) ** 4)
    return probability
