"""Reading a rotational symmetry off the eigenimages: an n-fold pattern lives in k = n, 2n, ..."""

import numpy as np

from napari_fbspca.core.pca.spectrum import Spectrum
from napari_fbspca.core.types import Array

# Any lumpy shape favours some k by chance. A ring has about k independent stretches at frequency k,
# so the log ratio to the neighbouring k scatters as 1/√k. This is the limit in that unit.
_STANDS_OUT = 2.0
_FAINTEST = 0.05  # of the strongest k: the last patterns above the noise have no neighbours
_SURE = 3  # standard errors


def shares_by_k(spectrum: Spectrum) -> tuple[Array, Array]:
    """The share of the signal's variance in each k, and in its first eigenimage alone."""
    highest = max((k for k, _ in spectrum.kept), default=0)
    total, first = np.zeros((2, min(highest + 2, len(spectrum.blocks))))
    for k, l in spectrum.kept:
        total[k] += spectrum.share((k, l))
        first[k] += spectrum.share((k, l)) * (l == 1)
    return total, first


def outstanding_k(spectrum: Spectrum) -> int | None:
    """The k that stands out from its neighbours, if only it and its multiples do.

    A symmetry is one pattern that all particles share, so each k counts by its first eigenimage.
    Disorder and shot noise, which fill the others, would blunt the comparison.
    """
    leading = np.array([block.eigenvalues[0] for block in spectrum.blocks])
    strengths = (leading / spectrum.noise_variance - 1).clip(0)
    # Noise scatters an eigenvalue, and so lifts some faint k over its neighbours by chance.
    errors = np.sqrt((2 + 4 * strengths) / [block.samples for block in spectrum.blocks])
    at_least = strengths - _SURE * errors
    if spectrum.shot_noise:  # dividing it out has magnified the rim, where few lumps take turns
        scales = [np.sum(b.restored(b.vectors[:, 0]) ** 2) for b in spectrum.blocks]
        strengths, at_least = strengths * scales, at_least * scales
    found = [
        k
        for k in range(2, len(strengths) - 1)
        if spectrum.blocks[k].rank
        and strengths[k] > _FAINTEST * strengths[1:].max()
        and at_least[k] > np.exp(_STANDS_OUT / k**0.5) * max(strengths[k - 1], strengths[k + 1])
    ]
    return found[0] if found and not any(k % found[0] for k in found) else None
