"""Simulated stacks with a known truth. They are made once, and kept in benchmarks/out."""

import os
from functools import cache
from pathlib import Path

import mrcfile
import numpy as np
from scipy import fft, ndimage
from scipy.spatial.transform import Rotation

ROOT = Path(__file__).parent.parent
OUT = ROOT / "benchmarks" / "out"
DATA = Path(os.environ.get("FBSPCA_DATA", ROOT.parent / "shared" / "data"))
RIBOSOME = DATA / "clean70SRibosome_vol_65p.mrc"
SCORED = 1000  # scores are taken on the first images


def rotations(count):
    return Rotation.random(count, rng=0).as_matrix()


def fourier_slices(volume, turns, side):
    """Projections of a cubic map, zero-padded in Fourier space to `side` pixels."""
    size, oversampling = len(volume), 3
    padded = np.pad(volume, (oversampling - 1) // 2 * size)
    spectrum = fft.fftshift(fft.fftn(fft.ifftshift(padded)))
    spline = ndimage.spline_filter(spectrum, output=complex)
    ky, kx = np.mgrid[-(size // 2) : size // 2 + 1, : size // 2 + 1]
    inside = np.hypot(kx, ky) < size / 2
    kx, ky = kx[inside], ky[inside]
    images = np.empty((len(turns), side, side), np.float32)
    for image, turn in zip(images, turns, strict=True):
        xyz = np.outer(turn[0], kx) + np.outer(turn[1], ky)
        plane = np.zeros((side, side // 2 + 1), complex)
        points = oversampling * xyz[::-1] + len(padded) // 2
        plane[ky, kx] = ndimage.map_coordinates(spline, points, prefilter=False, mode="mirror")
        image[:] = fft.fftshift(fft.irfft2(plane, (side, side)))
    return images


@cache
def ribosome(count=10_000, side=129):
    """Clean projections of the 70S ribosome in uniformly random directions, of unit variance."""
    path = OUT / f"ribosome-{count}-{side}.npy"
    if not path.exists():
        if not RIBOSOME.exists():
            raise SystemExit(f"{RIBOSOME} is missing. Set FBSPCA_DATA to the folder that has it.")
        OUT.mkdir(exist_ok=True)
        images = fourier_slices(mrcfile.read(RIBOSOME), rotations(count), side)
        np.save(path, images / np.float32(images.std(dtype=float)))
    return np.load(path, mmap_mode="r")


def with_noise(clean, snr, seed=1):
    """Add white noise; the SNR is the clean variance over the whole box by the noise's."""
    noise = np.random.default_rng(seed).standard_normal(clean.shape, np.float32)
    noise *= np.sqrt(clean[:SCORED].var(dtype=float) / snr)
    noise += clean
    return noise


def save(name, images, pixel_size=2.8):
    path = OUT / name
    with mrcfile.new(path, images, overwrite=True) as file:
        file.set_image_stack()
        file.voxel_size = pixel_size
    return path


def disk(side, radius):
    return np.hypot(*(np.indices((side, side)) - side // 2)) < radius


def score(estimate, clean, radius):
    """10·log10(variance of the clean pixels / MSE), inside the disk, in dB."""
    inside = disk(clean.shape[-1], radius)
    truth = clean[:SCORED][:, inside].astype(float)
    return 10 * np.log10(truth.var() / np.mean((estimate[:SCORED][:, inside] - truth) ** 2))
