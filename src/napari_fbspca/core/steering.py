"""Rotation as a change of phase (the paper's eq. 15). Degrees, counter-clockwise on screen."""

import numpy as np

from napari_fbspca.core.types import Array, Coefficients


def phase(k: int, angle: float) -> complex:
    """The factor that turns a complex eigenimage."""
    return complex(np.exp(-1j * k * np.radians(angle)))


def steer(coefficients: Coefficients, angle: Array | float) -> Coefficients:
    """Turn images by one angle, or each by its own."""
    turned = []
    for k, block in enumerate(coefficients):
        value = (block[:, 0] + 1j * block[:, 1]) * np.exp(1j * k * np.radians(angle))
        turned.append(np.stack([value.real, value.imag], axis=1, dtype=np.float32))
    return turned
