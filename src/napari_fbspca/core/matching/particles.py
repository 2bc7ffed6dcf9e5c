"""Particles in Fourier space with their CTFs, and their weighting by the noise spectrum."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from napari_fbspca.core.matching.band import Band
from napari_fbspca.core.matching.half_plane import HalfPlane
from napari_fbspca.core.matching.pruning import leaders
from napari_fbspca.core.types import Array, Expansions, Shifts, Spectra


@dataclass(frozen=True, eq=False)
class Particles:
    """Spectra y = h·x + noise of clean particles x. Phases are flipped, so the CTF h is ≥ 0."""

    spectra: Spectra  # y: (n, frequencies)
    transfer: Array  # h: (n, frequencies), or (1, frequencies) where all share it
    temperature: float = 1  # how much stronger the noise is on the particle than over its box
    # (n, sites): the only places on the grid of shifts to try; see `Matcher.likeliest_sites`.
    sites: Array | None = None

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        transfers = [np.broadcast_to(part.transfer, part.spectra.shape) for part in parts]
        shared = all(np.array_equal(part.transfer, parts[0].transfer[:1]) for part in parts)
        spectra = np.concatenate([part.spectra for part in parts])
        return cls(
            spectra,
            parts[0].transfer if shared else np.concatenate(transfers),
            parts[0].temperature,
        )

    def __len__(self) -> int:
        return len(self.spectra)

    def __getitem__(self, which: slice | Array) -> Self:
        transfer = self.transfer if len(self.transfer) == 1 else self.transfer[which]
        sites = None if self.sites is None else self.sites[which]
        return replace(self, spectra=self.spectra[which], transfer=transfer, sites=sites)

    def within(self, band: HalfPlane) -> Self:
        """Return the particles cropped to a band that is no wider than their own."""
        count = len(band.waves)
        return replace(self, spectra=self.spectra[:, :count], transfer=self.transfer[:, :count])

    def power(self, band: HalfPlane) -> Array:
        """Return each particle's radial power spectrum, the mean of |y|², shape (n, shells)."""
        spectra = self.within(band).spectra
        power: Array = band.sum_by_shell(spectra.real**2 + spectra.imag**2) / band.shell_sizes
        return power

    def weighted(self, band: HalfPlane, noise: Array) -> "Weighted":
        """Return the particles on `band`, weighted by their CTF over the noise variance N.

        `noise` is the mean of |noise|² by shell, which for white noise is twice a pixel's variance.
        So N = temperature · noise / 2.
        """
        own = self.within(band)
        gains = own.transfer * (2 / self.temperature / noise[band.shells]).astype(np.float32)
        precisions = gains * own.transfer
        return Weighted(own.spectra * gains, np.broadcast_to(precisions, own.spectra.shape))


@dataclass(frozen=True, eq=False)
class Weighted:
    """Particles times their CTF h over the noise variance N: all that a likelihood needs.

    Against an empty box, a clean particle x has the log-likelihood ratio ⟨z, x⟩ − ⟨x, w·x⟩/2.
    """

    spectra: Spectra  # z = h·y / N: (n, frequencies)
    precisions: Array  # w = h² / N: (n, frequencies)

    def expanded(self, band: Band, shifts: Shifts) -> Expansions:
        """Expand each particle at its (n, copies, 2) shifts, to shape (n, copies, functions).

        A particle's equal shifts are expanded only once.
        """
        leads, source = leaders(shifts, np.ones(shifts.shape[:2], bool), 0)
        expansions: Expansions = self.expanded_at(band, leads, shifts[leads])[source]
        return expansions

    def expanded_at(self, band: Band, mask: Array, shifts: Shifts) -> Expansions:
        """Expand a particle for each marked place of an (n, poses) mask, moved by its shift.

        `shifts` and the result are flat lists of the marked places.
        """
        moved = band.ramps(shifts)
        moved *= self.spectra[np.nonzero(mask)[0]]
        return band.expand(moved)
