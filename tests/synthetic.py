"""Test stacks, made without the code under test."""

from pathlib import Path

import mrcfile
import numpy as np
import pandas as pd
import scipy
import starfile
from scipy.spatial.transform import Rotation

SAVED = Path(__file__).parent / "saved"


def lumps(seed=0):
    rng = np.random.default_rng(seed)
    directions = rng.normal(size=(12, 3))
    centres = (
        directions / np.linalg.norm(directions, axis=1)[:, None] * rng.uniform(0.2, 1, (12, 1))
    )
    return 0.27 * centres, rng.uniform(0.035, 0.055, 12)


def particles(count, side, *, turns=None, molecule=0):
    """Views of twelve lumps, which reach to about 0.4 of the box. Read-only."""
    centres, widths = lumps(molecule)
    turns = Rotation.random(count, np.random.default_rng(1)).as_matrix() if turns is None else turns
    x, y = (turns @ centres.T)[:, :2].swapaxes(0, 1)[..., None]
    axis = (np.arange(side) - side // 2) / side
    along_x, along_y = (np.exp(-0.5 * ((axis - c) / widths[:, None]) ** 2) for c in (x, -y))
    images = (2 * along_y.mT @ along_x).astype(np.float32)
    images.flags.writeable = False
    return images


def add_noise(images, sigma, seed=2):
    noise = np.random.default_rng(seed).standard_normal(images.shape, np.float32)
    noisy = images + np.float32(sigma) * noise
    noisy.flags.writeable = False
    return noisy


def save_mrc(path, images, pixel_size=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    with mrcfile.new(path, np.array(images), overwrite=True) as file:
        if pixel_size:
            file.voxel_size = pixel_size
    return path


def ctf(side, u, v, angle, pixel_size, phase=0.0, b_factor=0.0):
    """RELION's formula at 300 kV, Cs 2.7 mm and Q0 0.1, on the grid of an fft2."""
    axes = (np.fft.fftfreq(length, pixel_size) for length in np.broadcast_to(side, 2))
    ky, kx = np.meshgrid(*axes, indexing="ij")
    wavelength, k2 = 12.2643247 / np.sqrt(3e5 * (1 + 0.978466e-6 * 3e5)), kx**2 + ky**2
    defocus = (u + v) / 2 + (u - v) / 2 * np.cos(2 * (np.arctan2(ky, kx) - np.radians(angle)))
    chi = np.pi * wavelength * defocus * k2 - np.pi / 2 * 2.7e7 * wavelength**3 * k2**2
    return np.exp(-b_factor * k2 / 4) * np.sin(chi + np.radians(phase) + np.arcsin(0.1))


def filtered(images, filters):
    return scipy.fft.ifft2(scipy.fft.fft2(images) * filters).real.astype(np.float32)


def moved(images, shifts):
    """Each image moved by its (right, down)."""
    f = np.fft.fftfreq(images.shape[-1])
    right, down = np.asarray(shifts).T[:, :, None, None]
    return filtered(images, np.exp(-2j * np.pi * (right * f + down * f[:, None])))


def save_star(path, images, pixel_size=4.0, optics=None, **columns):
    """A RELION 3.1 file, written by the starfile library, and its stack beside it."""
    stack = save_mrc(path.with_suffix(".mrcs"), images)
    group = {"OpticsGroup": 1, "Voltage": 300, "SphericalAberration": 2.7, "AmplitudeContrast": 0.1}
    group |= {"ImagePixelSize": pixel_size} | (optics or {})
    names = [f"{number + 1:06}@{stack.name}" for number in range(len(images))]
    columns = {"ImageName": names, "OpticsGroup": 1} | columns
    tables = {"optics": pd.DataFrame([group]), "particles": pd.DataFrame(columns)}
    starfile.write({name: table.add_prefix("rln") for name, table in tables.items()}, path)
    return path


CTF = {"DefocusU": 1e4, "DefocusV": 9e3, "DefocusAngle": 30}
CTF |= {"Voltage": 300, "SphericalAberration": 2.7, "AmplitudeContrast": 0.1}


def plain_star(path, stack, block="", count=6, prefix="rln", **columns):
    """One table, as before RELION 3.1. A column is a value or a sequence; None leaves it out."""
    names = stack and [f"{number + 1}@{stack}" for number in range(count)]
    columns = {k: v for k, v in ({"ImageName": names} | columns).items() if v is not None}
    rows = zip(*(np.broadcast_to(values, count) for values in columns.values()), strict=True)
    lines = [f"data_{block}", "loop_", *(f"_{prefix}{label}" for label in columns)]
    path.write_text("\n".join([*lines, *(" ".join(map(str, row)) for row in rows), ""]))
    return path


def defocus_columns(count, low=8_000, high=25_000):
    rng = np.random.default_rng(4)
    u = rng.uniform(low, high, count)
    return {"DefocusU": u, "DefocusV": u - 600, "DefocusAngle": rng.uniform(0, 180, count)}


def ctfs(side, columns, pixel_size=4.0):
    return np.array([ctf(side, *row, pixel_size) for row in zip(*columns.values(), strict=True)])


def save_cs(path, fields):
    columns = {name: np.asarray(values) for name, values in fields.items()}
    dtype = [(name, values.dtype, values.shape[1:]) for name, values in columns.items()]
    with path.open("wb") as file:
        np.save(file, np.array(list(zip(*columns.values(), strict=True)), dtype))
    return path


def density(centres, widths, places):
    """(z, y, x) Gaussian lumps, each of whose projections peaks at 1, at these places."""
    x, y, z = np.exp(-0.5 * ((places - centres.T[..., None]) / widths[:, None]) ** 2)
    heights = 1 / (np.sqrt(2 * np.pi) * widths)
    return np.einsum("l,lz,ly,lx->zyx", heights, z, y, x).astype(np.float32)


def projections(centres, widths, rotations, places):
    """Of those lumps, in RELION's convention: the rotation's rows are right, down and the beam."""
    right, down = (rotations @ centres.T)[:, :2].swapaxes(0, 1)[..., None]
    along_x, along_y = (np.exp(-0.5 * ((places - c) / widths[:, None]) ** 2) for c in (right, down))
    return (along_y.mT @ along_x).astype(np.float32)


def scattered(side, step, jitter, seed=5):
    """Rows and columns on a loose grid, clear of the edges."""
    grid = np.mgrid[step : side - step : step, step : side - step : step].reshape(2, -1).T
    return grid + np.random.default_rng(seed).integers(-jitter, jitter + 1, grid.shape)


def pasted(side, points, boxes):
    """A whole image with a box's pixel N // 2 on each point."""
    image, box = np.zeros((side, side), np.float32), boxes[0].shape[-1]
    for (top, left), particle in zip(points - box // 2, boxes, strict=False):
        image[top : top + box, left : left + box] += particle
    return image


def matched(points, others, within):
    """The share of the points that have one of the others so near."""
    return np.mean(np.linalg.norm(points[:, None] - others, axis=2).min(axis=1) <= within)


def micrograph(shape, pixel_size, u, v, angle, *, phase=0.0, specimen=None, ice=0.0, seed=0):
    """Amorphous ice under the CTF of `ctf`, in shot noise. `ice` adds the rings of its crystals."""
    rng = np.random.default_rng(seed)
    k = np.hypot(*np.meshgrid(*(np.fft.fftfreq(n, pixel_size) for n in shape), indexing="ij"))
    crystals = sum(np.exp(-(((k - 1 / d) / 0.002) ** 2)) for d in (3.9, 3.67, 3.44))
    specimen = 0.8 * rng.normal(size=shape) + (0 if specimen is None else specimen)
    transfer = ctf(shape, u, v, angle, pixel_size, phase, b_factor=60)
    return filtered(specimen, transfer) + filtered(
        rng.normal(size=shape), np.sqrt(1 + ice * crystals)
    )


def field(seed=0, amplitude=-0.8, shape=(420, 560), count=36):
    """Balls of 24 px at random places, on a level of 20 with noise of σ = 1; and their places."""
    rng, points = np.random.default_rng(seed), np.zeros((0, 2), int)
    while len(points) < count:
        point = rng.integers(30, np.subtract(shape, 30))
        if np.all(np.hypot(*(points - point).T) > 44):
            points = np.vstack([points, point])
    ball = np.sqrt(np.clip(1 - np.sum((np.indices((25, 25)) - 12) ** 2, axis=0) / 144, 0, 1))
    image = (
        20
        + rng.normal(size=shape)
        + pasted(max(shape), points, [amplitude * ball] * count)[: shape[0], : shape[1]]
    )
    return image.astype(np.float32), points


def two_proteins(count, side=40):
    """(count, 2, y, x): a ring of 10 px with a gap, and a spot 6 px out and 60° on from that."""
    rng, (y, x) = np.random.default_rng(0), np.indices((side, side)) - side // 2
    turns, centres = rng.uniform(0, 2 * np.pi, count), rng.normal(0, 1, (count, 2)) @ (1, 1j)
    places = (x - 1j * y - centres[:, None, None]) * np.exp(-1j * turns)[:, None, None]
    ring = np.exp(-((abs(places) - 10) ** 2) / 5) * (1 - np.exp(-(np.angle(places) ** 2) / 0.4))
    spot = np.exp(-(abs(places - 6 * np.exp(1j * np.pi / 3)) ** 2) / 5)
    return np.stack([ring, spot], axis=1).astype(np.float32)


def hinges(count, swing=0.25, sigma=0.7, side=32):
    """A long and a short arm at any angle, and the opening between them, which varies by ±swing."""
    rng = np.random.default_rng(0)
    angles, openings = rng.uniform(0, 2 * np.pi, count), 1.6 + rng.uniform(-swing, swing, count)
    steps = np.arange(5) * side / 11
    arms = np.hstack([np.tile(steps, (count, 1)), np.outer(np.exp(1j * openings), steps[1:4])])
    places = (arms - side * (0.1 + 0.08j)) * np.exp(1j * angles)[:, None]
    x, y = (
        np.exp(-0.5 * ((np.arange(side) - side // 2 - own[..., None]) / 1.5) ** 2)
        for own in (places.real, places.imag)
    )
    return add_noise((2 * y.mT @ x).astype(np.float32), sigma), openings


def _turned_places(count, side, rng):
    y, x = np.indices((side, side)) - side // 2
    return (x + 1j * y) * np.exp(1j * rng.uniform(0, 2 * np.pi, (count, 1, 1)))


def crowded_blocks(count, side=40):
    """Sharp triangles, 13 px to their tips; a block of the same height lies beside each."""
    rng = np.random.default_rng(0)
    own, beside = (_turned_places(count, side, rng) for _ in range(2))
    inward = np.min([6.5 - (own * 1j ** (4 * n / 3)).real for n in range(3)], axis=0)
    block = np.minimum(beside.real - 17, 5 - np.abs(beside.imag))
    return (1 / (1 + np.exp(-2 * np.maximum(inward, block)))).astype(np.float32)


def lattice_cells(count, side=32):
    """Boxes on the dark holes of a closed lattice, which are 12 px apart, at any angle."""
    places = _turned_places(count, side, np.random.default_rng(0)) * (4 * np.pi / 3**0.5 / 12)
    waves = sum(np.cos((places * 1j ** (4 * n / 3)).real) for n in range(3))
    return (1 - 1 / (1 + np.exp(4 - 3 * waves))).astype(np.float32)


def lobed_rings(orders, degrees):
    """Rings of radius 8 in boxes of 33 px. Each has so many lobes, one of them at its angle."""
    y, x = np.indices((33, 33)) - 16
    turns = np.arctan2(-y, x) - np.radians(degrees)[:, None, None]
    lobes = 1 + 0.5 * np.cos(np.asarray(orders)[:, None, None] * turns)
    return (lobes * np.exp(-((np.hypot(y, x) - 8) ** 2) / 8)).astype(np.float32)


def collected(seed, *, has_particles=True, defocus=None, side=520):
    """A micrograph of 4 Å pixels in electron counts, with about 80 dark molecules."""
    points = scattered(side, 52, 4, seed)
    turns = Rotation.random(len(points), np.random.default_rng(seed)).as_matrix()
    specimen = -2 * pasted(side, points, particles(len(points), 44, turns=turns))
    if not has_particles:  # the same power, with random phases
        phases = np.angle(np.fft.fft2(np.random.default_rng(seed).normal(size=specimen.shape)))
        specimen = np.fft.ifft2(np.abs(np.fft.fft2(specimen)) * np.exp(1j * phases)).real
    defocus = defocus or 20_000 + 1000 * (seed % 7)
    return 30 + micrograph((side, side), 4, defocus, defocus, 0, specimen=specimen, seed=seed)
