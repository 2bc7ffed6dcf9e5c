"""The band that holds the signal, so that the rest need only be measured on a sample.

Past that band there is noise alone, whose blocks say nothing that a few hundred images do not.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from napari_fbspca.core.pca.moments import Moments
from napari_fbspca.core.pca.spectrum import Block, Spectrum, leading_axes
from napari_fbspca.core.types import Array, Mapper

# Shares of the filter's error. The first is 0.013 dB.
_NEGLIGIBLE, _AT_THE_EDGE = 0.003, 0.02
_EDGE = 0.85  # of a band
_QUIET = 0.7  # of all functions' band: past this, a sample shows what chance adds
_MOST_CHANCE = 4  # times the theory's, which holds for white noise and one CTF
_SURE = 3  # standard errors


def signal_cycles(spectrum: Spectrum, cycles: Sequence[Array]) -> float:
    """Past which the filter recovers next to nothing. `cycles` are the functions', by k.

    A sample without any signal rules out no band.
    """
    limits = np.arange(1, cycles[0][-1] + 1, 0.5)
    seen, chance, errors = _past(spectrum, cycles, limits)
    quiet = int(_QUIET * len(limits))
    factor = np.clip(seen[quiet] / max(chance[quiet], 1e-30), 1, _MOST_CHANCE)
    matters = seen > _NEGLIGIBLE + factor * (chance + _SURE * errors)
    return float(limits[matters].max() + 0.5) if matters.any() else np.inf


def outgrows(spectrum: Spectrum, cycles: Sequence[Array], limit: float) -> bool:
    """Whether a spectrum on the band up to this limit still has signal at its edge."""
    seen, chance, errors = _past(spectrum, cycles, np.array([_EDGE * limit]))
    return bool(seen > _AT_THE_EDGE + chance + _SURE * errors)


def _past(spectrum: Spectrum, cycles: Sequence[Array], limits: Array) -> Array:
    """By limit, in shares of the filter's error: what it recovers past that; how much of it is
    the sample's noise; and the standard error."""
    (seen, by_chance, variances), error = np.zeros((3, len(limits))), 1.0
    for k, (block, own) in enumerate(zip(spectrum.blocks, cycles, strict=True)):
        if k and not block.rank:
            continue
        parts, weights = 2 if k else 1, block.weights[: block.rank]
        values = block.eigenvalues[: block.rank] / spectrum.noise_variance
        patterns = block.vectors[:, : block.rank] * weights * np.sqrt(parts * values)
        chance = parts * (weights * values / (values - 1)) ** 2 / block.samples  # in each entry
        if not k:
            patterns = np.column_stack([patterns, spectrum.mean / np.sqrt(spectrum.noise_variance)])
            chance = np.append(chance, 1 / block.samples)
        past = own > limits[:, None]
        # Ice and neighbours do not end at the rim as the functions do. That step is no detail.
        step = past * (-1.0) ** np.arange(len(own)) / own
        of_step = np.sum((step @ patterns) ** 2, axis=1) / np.sum(step**2, axis=1).clip(1e-30)
        freedom = (past.sum(axis=1) - 1).clip(0)
        seen += past @ np.sum(patterns**2, axis=1) - of_step
        by_chance += freedom * chance.sum()
        variances += 2 * freedom * np.sum(chance**2)
        error += parts * weights.sum()
    shares: Array = np.array([seen, by_chance, np.sqrt(variances)]) / error
    return shares


@dataclass(frozen=True, eq=False)
class OuterBand:
    """By k, the principal components of the functions past a band."""

    blocks: tuple[Block, ...]
    filled: list[int]  # how many of them the images have any power in

    @classmethod
    def of(
        cls,
        sample: Moments,
        gains: Sequence[Array],
        sizes: Sequence[int],
        inner: Moments,
        mapper: Mapper,
    ) -> Self:
        """`sizes` is as for `Spectrum.of`; `inner` has the whole stack, within the band.

        Eigenvalues of noise scatter by √γ. They get the scatter of those within the band.
        """
        starts = [len(block) for block in inner.products] + [0] * len(sizes)
        filled = [max(0, size - start) for size, start in zip(sizes, starts, strict=False)]

        def axes(k: int) -> tuple[Array, Array]:
            return leading_axes(sample.covariance(k)[starts[k] :, starts[k] :], filled[k])

        found = list(mapper(axes, range(len(sizes))))
        level = sum(values.sum() for values, _ in found) / max(1, sum(filled))
        blocks = []
        for k, (values, vectors) in enumerate(found):
            ratios = (starts[k] or filled[k]) / inner.count, max(1, filled[k]) / sample.count
            values[: filled[k]] = level + (values[: filled[k]] - level) * np.sqrt(
                np.divide(*ratios)
            )
            rest = sample.transfer(k)[starts[k] :], gains[k][starts[k] :]
            blocks.append(Block(values, vectors, 0 * values, 0, inner.samples(k), *rest))
        return cls(tuple(blocks), filled)

    @property
    def noise(self) -> list[tuple[Array, int]]:
        """As `Spectrum.of` takes it."""
        pairs = zip(self.blocks, self.filled, strict=True)
        return [(block.eigenvalues[:size], block.samples) for block, size in pairs if size]

    def around(self, inner: Spectrum) -> Spectrum:
        """The spectrum of all functions. Nothing of this band counts as signal."""
        joined = [_joined(*pair) for pair in zip(inner.blocks, self.blocks, strict=False)]
        mean = np.pad(inner.mean, (0, len(self.blocks[0].eigenvalues)))
        blocks = (*joined, *self.blocks[len(joined) :])
        return replace(inner, blocks=blocks, mean=mean)


def _joined(inner: Block, outer: Block) -> Block:
    size, rank = len(inner.eigenvalues), inner.rank
    highest = inner.eigenvalues[rank - 1] if rank else np.inf
    values = np.append(inner.eigenvalues, outer.eigenvalues.clip(max=highest))
    order = np.argsort(-values, kind="stable")
    vectors = np.zeros((len(values),) * 2, np.float32)
    vectors[:size, :size], vectors[size:, size:] = inner.vectors, outer.vectors
    return replace(
        inner,
        tested=size,
        eigenvalues=values[order],
        vectors=vectors[:, order],
        weights=np.append(inner.weights, outer.weights)[order],
        transfer=np.append(inner.transfer, outer.transfer),
        gains=np.append(inner.gains, outer.gains),
    )
