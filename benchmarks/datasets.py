"""Simulated stacks with a known truth. They are made once, and kept in benchmarks/out."""

import os
from functools import cache
from pathlib import Path

import mrcfile
import numpy as np
from scipy import fft, ndimage
from scipy.spatial.transform import Rotation

from napari_fbspca.core.phantom import Molecule

ROOT = Path(__file__).parent.parent
OUT = ROOT / "benchmarks" / "out"
DATA = Path(os.environ.get("FBSPCA_DATA", ROOT.parent / "shared" / "data"))
RIBOSOME = DATA / "clean70SRibosome_vol_65p.mrc"
SCORED = 1000  # scores are taken on the first images


def rotations(count):
    return Rotation.random(count, np.random.default_rng(0)).as_matrix()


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


@cache
def sample_molecule(count=10_000, side=96, seed=8):
    """Clean projections of the plugin's own molecule, or with another seed of a different one."""
    molecule, turns = Molecule.grow(seed), np.array_split(rotations(count), count // 100 + 1)
    return np.concatenate([molecule.project(part, side, 0.42 * side) for part in turns])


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


def ctf(side, defocus_u, defocus_v, angle, pixel_size=2.8):
    """RELION's formula at 300 kV, Cs 2.7 mm and Q0 0.1, on the grid of an rfft2."""
    ky, kx = np.meshgrid(
        fft.fftfreq(side, pixel_size), fft.rfftfreq(side, pixel_size), indexing="ij"
    )
    wavelength, squared = 12.2643247 / np.sqrt(3e5 * (1 + 0.978466e-6 * 3e5)), kx**2 + ky**2
    astigmatism = np.cos(2 * (np.arctan2(ky, kx) - np.radians(angle)))
    defocus = (defocus_u + defocus_v) / 2 + (defocus_u - defocus_v) / 2 * astigmatism
    chi = np.pi * wavelength * (defocus * squared - 2.7e7 / 2 * wavelength**2 * squared**2)
    return np.sin(chi + np.arcsin(0.1))


def filtered(images, filters):
    """Each image times its own filter in Fourier space."""
    result = np.empty(images.shape, np.float32)
    for target, image, factor in zip(result, images, filters, strict=False):
        target[:] = fft.irfft2(fft.rfft2(image) * factor, image.shape)
    return result


def shifts(count, reach, seed=3):
    return np.random.default_rng(seed).uniform(-reach, reach, (count, 2))


def shifted(images, reach, seed=3):
    """Moved by up to `reach` pixels along each axis, uniformly."""
    side = images.shape[-1]
    ky, kx = fft.fftfreq(side)[:, None], fft.rfftfreq(side)
    moves = shifts(len(images), reach, seed)
    return filtered(images, (np.exp(-2j * np.pi * (ky * y + kx * x)) for x, y in moves))


def with_ctf(name, clean, snr, groups=None, pixel_size=2.8):
    """A STAR file and its stack, with defocus from 1 to 3 µm; in `groups`, if given.

    The SNR is that of the images after the CTF.
    """
    count, side = clean.shape[:2]
    share = np.random.default_rng(2).random(count)
    defocus = 10_000 + 20_000 * (share if groups is None else (share * groups // 1 + 0.5) / groups)
    save(
        f"{name}.mrcs",
        with_noise(filtered(clean, (ctf(side, d, d, 0, pixel_size) for d in defocus)), snr),
        pixel_size,
    )
    optics = "OpticsGroup Voltage SphericalAberration AmplitudeContrast ImagePixelSize ImageSize"
    particles = "ImageName DefocusU DefocusV DefocusAngle OpticsGroup"
    lines = ["data_optics", "loop_", *(f"_rln{label}" for label in optics.split())]
    lines += [f"1 300 2.7 0.1 {pixel_size} {side}", "", "data_particles", "loop_"]
    lines += [f"_rln{label}" for label in particles.split()]
    lines += [f"{i}@{name}.mrcs {d:.2f} {d:.2f} 0 1" for i, d in enumerate(defocus, start=1)]
    (OUT / f"{name}.star").write_text("\n".join(lines) + "\n")
    return OUT / f"{name}.star"


def disk(side, radius):
    return np.hypot(*(np.indices((side, side)) - side // 2)) < radius


def score(estimate, clean, radius):
    """10·log10(variance of the clean pixels / MSE), inside the disk, in dB."""
    inside = disk(clean.shape[-1], radius)
    truth = clean[:SCORED][:, inside].astype(float)
    return 10 * np.log10(truth.var() / np.mean((estimate[:SCORED][:, inside] - truth) ** 2))
