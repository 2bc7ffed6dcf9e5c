"""Densities on a cube of four radii, with as many voxels as their band needs.

The molecule lies in the ball of one radius around voxel N // 2. The empty room around it makes its
spectrum smooth enough to interpolate. Lengths are in radii, and frequencies in cycles per radius.
"""

import math
from functools import lru_cache

import numpy as np
import scipy

from napari_fbspca.core.types import Array, Volume

# The side of the cube, in radii. Derived: the particle's diameter, padded twofold.
SPAN = 4
# Fourier shells per cycle per radius. Derived: the spectrum of a density that is two radii wide
# changes no faster.
SHELLS_PER_CYCLE = 2
# Samples of a radial spectrum per voxel of the side. Tuned: it is then interpolated to about 0.1%.
_SAMPLES_PER_VOXEL = 8


def side_for(cycles: float) -> int:
    """Return the side, in voxels, of a cube whose spectrum reaches past `cycles` per radius."""
    return 2 * scipy.fft.next_fast_len(math.ceil(SPAN * cycles) + 2, real=True)


def positions(side: int) -> Array:
    """Return the voxels' coordinates along one axis, in radii from the centre, shape (side,)."""
    return (np.arange(side) - side // 2) * SPAN / side


@lru_cache(maxsize=4)
def distances(side: int) -> Array:
    """Return each voxel's distance from the centre, in radii, shape (side, side, side)."""
    return _lengths(*[positions(side)] * 3)


@lru_cache(maxsize=4)
def frequencies(side: int) -> Array:
    """Return the frequency of each point on the grid of `forward`, in cycles per radius."""
    whole, half = np.fft.fftfreq(side, SPAN / side), np.fft.rfftfreq(side, SPAN / side)
    return _lengths(whole, whole, half)


@lru_cache(maxsize=4)
def shells(side: int) -> Array:
    """Return the index of the Fourier shell of each point on the grid of `forward`."""
    shell: Array = np.rint(SHELLS_PER_CYCLE * frequencies(side)).astype(np.int16)
    return shell


def shell_means(values: Array) -> Array:
    """Return the mean in each Fourier shell of values on the grid of `forward`."""
    means: Array = _shell_averaging(len(values)) @ values.ravel()
    return means


@lru_cache(maxsize=4)
def _shell_averaging(side: int) -> "scipy.sparse.csr_array":
    """Return the matrix that takes flattened values to their mean in each shell.

    Every EM iteration needs several such means, and this is over twice as fast as `ring_means`.
    """
    shell = shells(side).ravel()
    shares = 1 / np.bincount(shell)[shell]
    return scipy.sparse.csc_array(
        (shares, shell, np.arange(len(shell) + 1, dtype=np.int32))
    ).tocsr()


def forward(volume: Volume) -> Array:
    """Return a volume's real FFT, shape (side, side, side // 2 + 1).

    It is scaled so that its values do not depend on the number of voxels.
    """
    return scipy.fft.rfftn(volume, norm="forward")


def backward(spectrum: Array) -> Volume:
    """Return the volume that has this spectrum: the inverse of `forward`."""
    return scipy.fft.irfftn(spectrum, (len(spectrum),) * 3, norm="forward")


def low_passed(volume: Volume, cycles: float) -> Volume:
    """Low-pass filter a volume, with a soft edge from `cycles` − 1 to `cycles` per radius."""
    return backward(forward(volume) * soft_step(cycles - frequencies(len(volume))))


def without_spherical_mean(volume: Volume) -> Volume:
    """Subtract a volume's spherical mean, its average over all rotations about the centre."""
    return np.asarray(volume - backward(spherical_mean(volume)))


def spherical_mean(volume: Volume) -> Array:
    """Return the spectrum of a volume's spherical mean, as `forward` would.

    It is Σ v(x)·sinc(2·f·|x|), exactly. Means over layers of voxels would leave a fine pattern,
    which any two maps of one molecule would share.
    """
    squares, table, waves, wave_squares, signs = _spherical_tables(len(volume))
    masses = np.bincount(squares, volume.ravel())[: waves.shape[1]] / volume.size
    exact = np.sqrt(np.arange(wave_squares.max() + 1)) / SPAN
    mean = np.interp(exact, table, waves @ masses.astype(np.float32)).astype(np.float32)
    return np.asarray(mean[wave_squares] * signs)


@lru_cache(maxsize=2)
def _spherical_tables(side: int) -> tuple[Array, ...]:
    """Return what `spherical_mean` needs for volumes of this side.

    That is each voxel's squared distance in voxels; some frequencies; sinc(2·f·|x|) at those, by
    squared distance; and on the grid of `forward`, the squared wave numbers and the signs that move
    the origin to the central voxel.
    """
    squares = np.rint((distances(side) * side / SPAN) ** 2).astype(np.int32).ravel()
    table = np.linspace(0, frequencies(side).max(), _SAMPLES_PER_VOXEL * side, dtype=np.float32)
    radii = np.sqrt(np.arange(side**2 // 4, dtype=np.float32)) * SPAN / side
    wave_squares = np.rint((frequencies(side) * SPAN) ** 2).astype(np.int32)
    signs = (1 - 2 * (wave_squares & 1)).astype(np.int8)  # a number's square has its parity
    return squares, table, np.sinc(2 * np.outer(table, radii)), wave_squares, signs


def sampled(volume: Volume, places: Array, sections: slice = slice(None)) -> Volume:
    """Resample a density by Fourier interpolation, at `places` along each axis, in radii.

    `sections` selects among the z sections of the result. The density is zero outside its cube.
    """
    side = len(volume)
    gaps = (places[:, None] - positions(side)) / SPAN
    waves = np.cos(2 * np.pi * gaps[..., None] * np.arange(1, side // 2))
    weights = (1 + 2 * waves.sum(axis=-1)) / side * (np.abs(places) <= SPAN / 2)[:, None]
    for along_axis in weights[sections], weights, weights:
        volume = np.tensordot(volume, along_axis.astype(np.float32), (0, 1))
    return volume


def positive(volume: Volume) -> Volume:
    """Return the density with zeros where it is negative, and outside the particle's radius."""
    allowed: Volume = np.maximum(volume, 0) * (distances(len(volume)) < 1)
    return allowed


def ball_of(volume: Volume, side: int) -> Volume:
    """Return the density, made bright, on a cube of `side` voxels that spans one diameter."""
    return sampled(contrast(volume) * volume, np.linspace(-1, 1, side))


def inverted(volume: Volume) -> Volume:
    """Invert a volume through its centre, which gives the other hand with the same axes."""
    return np.roll(np.flip(volume), 1, (0, 1, 2))


def contrast(volume: Volume) -> int:
    """Return −1 if the molecule is darker than its solvent, else 1.

    A molecule fills less of the cube than its solvent, so this is the sign of the third moment.
    """
    return -1 if np.vdot(np.square(volume, dtype=float), volume) < 0 else 1


def soft_step(values: Array) -> Array:
    """Return a raised-cosine step, which goes from 0 to 1 as the values go from 0 to 1."""
    step: Array = np.sin(np.pi / 2 * values.clip(0, 1)) ** 2
    return step


def _lengths(z: Array, y: Array, x: Array) -> Array:
    lengths: Array = np.sqrt(z[:, None, None] ** 2 + y[:, None] ** 2 + x**2, dtype=np.float32)
    return lengths
