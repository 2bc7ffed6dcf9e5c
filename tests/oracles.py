"""Slow and plain versions of the maths, straight from the paper and from SciPy."""

from functools import cache

import numpy as np
from scipy import special


def polar(side):
    rows, columns = np.indices((side, side)) - side // 2
    return np.hypot(rows, columns), np.arctan2(-rows, columns)


@cache
def psi(radius, side):
    """By k, the complex (functions, side, side) ψ_kq of the paper's eq. 1, per pixel."""
    r, theta = polar(side)
    blocks = []
    for k in range(int(np.pi * radius)):
        roots = special.jn_zeros(k, int(radius) + 2)
        roots = roots[roots <= np.pi * radius, None, None]
        if not roots.size:
            break
        norm = 1 / (np.sqrt(np.pi) * radius * np.abs(special.jv(k + 1, roots)))
        radial = norm * special.jv(k, roots * r / radius) * (r < radius)
        blocks.append(radial * np.exp(1j * k * theta))
    return blocks


def dense(radius, side):
    """The real Ψᵀ, with rows in the order of `flatten`. The sin rows of k = 0 are zero."""
    rows = [
        np.stack([block.real, block.imag], axis=1) * (np.sqrt(2) if k else 1)
        for k, block in enumerate(psi(radius, side))
    ]
    return np.concatenate(rows).reshape(-1, side * side)


def flatten(coefficients):
    joined = np.concatenate(coefficients)
    return joined.reshape(-1, joined.shape[-1])


def score(estimate, clean, radius):
    """10·log10(variance of the clean pixels / MSE) inside the disk, in dB."""
    disk = polar(clean.shape[-1])[0] < radius
    error = (np.asarray(estimate) - clean)[:, disk].astype(float)
    return 10 * np.log10(clean[:, disk].astype(float).var() / np.mean(error**2))


def shell_correlation(left, right):
    """Of two cubes, by whole cycles per box."""
    a, b, side = np.fft.fftn(left), np.fft.fftn(right), len(left)
    waves = np.fft.ifftshift(np.indices(left.shape) - side // 2, (1, 2, 3))
    shells = np.rint(np.linalg.norm(waves, axis=0)).astype(int).ravel()
    cross, first, second = (
        np.bincount(shells, (x * y.conj()).real.ravel())[: side // 2]
        for x, y in ((a, b), (a, a), (b, b))
    )
    return cross / np.sqrt(first * second)
