"""How sure it is that a box holds a particle like the others.

That a class fits is not enough: blobs of ice resemble each other, and form classes too. But
they lack a molecule's fine detail, or differ more among themselves than views of one do. Such
symptoms are judged against the majority.
"""

import numpy as np

from napari_fbspca.core.classes.mixture import Explanation
from napari_fbspca.core.types import Array

_DOUBTFUL = 4  # robust standard deviations, at which the confidence is halved
# By symptom. Two sound molecules differ by this much, and a rare one must not count as junk.
_LEAST_SPREAD = 0.3, 0.15, 0.05


def fine_dimensions(frequencies: Array, variances: Array) -> Array:
    """The finer half of what the Wiener filter recovers."""
    order = np.argsort(frequencies)
    recovered = np.cumsum((variances / (1 + variances))[order])
    fine: Array = frequencies > frequencies[order][np.searchsorted(recovered, recovered[-1] / 2)]
    return fine


def symptoms(found: Explanation, fine: Array) -> Array:
    """(n, 3), higher for junk.

    They are how smooth its class's mean is, how badly that mean fits, and how little of the
    evidence for it lies in fine detail.
    """
    power = np.abs(found.template) ** 2
    smoothness = np.log(power.sum(axis=1) + 1) - np.log(power[:, fine].sum(axis=1) + 1)
    expected = found.centred.times(found.template[:, None])[:, 0]
    noise = np.hstack([block.diagonal(axis1=1, axis2=2) for block in found.centred.overlaps])
    misfit = np.sum(np.abs(found.centred.values - expected) ** 2 / (noise + 0.01), axis=1)
    evidence = ((found.centred.values - expected / 2) * found.template.conj()).real
    detail = evidence[:, fine].sum(axis=1) / evidence.sum(axis=1).clip(1)
    return np.column_stack([smoothness, np.log(misfit + 1), -detail])


def rate(in_class: Array, labels: Array, symptoms: Array) -> Array:
    """The probability of being in a class, lowered for those with unusual symptoms."""
    members = labels >= 0
    if not members.any():
        return in_class.astype(np.float32)
    usual = np.median(symptoms[members], axis=0)
    spread = 1.4826 * np.median(np.abs(symptoms[members] - usual), axis=0)
    excess = (symptoms - usual) / np.maximum(spread, _LEAST_SPREAD)
    doubt = np.linalg.norm(excess.clip(0), axis=1)
    confidence: Array = in_class / (1 + (doubt / _DOUBTFUL) ** 4)
    return confidence.astype(np.float32)
