import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

from napari_fbspca.core.basis.functions import Basis
from napari_fbspca.core.basis.transform import Transform
from napari_fbspca.core.pca.moments import Moments, Observed
from tests.oracles import psi

TRANSFORM = Transform.build(Basis.build(14, orthonormal=False))


def drawn(centres):
    """Gaussian spots at complex positions, so that any rotation can be drawn exactly."""
    rows, columns = np.indices((29, 29)) - 14
    distance = np.abs(columns - 1j * rows - centres[..., None, None])
    return np.exp(-(distance**2) / 5).sum(axis=-3)


def test_blocks_equal_the_covariance_of_rotated_and_reflected_copies(rng):
    centres = rng.uniform(0, 6, (6, 3)) * np.exp(2j * np.pi * rng.random((6, 3)))
    turns = np.exp(2j * np.pi * np.arange(90) / 90)[:, None, None]
    copies = drawn(np.concatenate([centres * turns, centres.conj() * turns])).reshape(-1, 29 * 29)
    coefficients = np.concatenate(psi(14, 29)).reshape(-1, 29 * 29).conj() @ copies.T

    moments = Moments.of(Observed(TRANSFORM.analyse(drawn(centres).astype(np.float32))))

    blocks = block_diag(*map(moments.covariance, range(len(moments.products))))
    np.testing.assert_allclose(blocks, np.cov(coefficients, bias=True), atol=1e-3)
    np.testing.assert_allclose(moments.mean(), coefficients[:14].mean(axis=1), atol=1e-3)


@given(st.integers(1, 11))
def test_moments_of_parts_add_up_to_those_of_the_whole(cut):
    images = np.random.default_rng(0).normal(3, 1, (12, 29, 29)).astype(np.float32)
    whole, head, tail = (
        Moments.of(Observed(TRANSFORM.analyse(part)))
        for part in (images, images[:cut], images[cut:])
    )
    for k in 0, 1, 7:
        np.testing.assert_allclose((head + tail).covariance(k), whole.covariance(k), atol=1e-4)
