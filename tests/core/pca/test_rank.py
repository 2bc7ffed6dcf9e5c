import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

from napari_fbspca.core.pca.rank import (
    marchenko_pastur,
    noise_and_ranks,
    noise_edge,
    spike_strength,
    wiener_weights,
)


@pytest.mark.parametrize("ratio", [0.05, 0.5, 3])
def test_the_density_has_unit_mean_and_the_mass_of_the_nonzero_eigenvalues(ratio):
    limits = (1 - ratio**0.5) ** 2, noise_edge(int(100 * ratio), 100)
    assert quad(marchenko_pastur, *limits, args=(ratio,))[0] == pytest.approx(min(1, 1 / ratio))
    assert quad(lambda x: x * marchenko_pastur(x, ratio), *limits)[0] == pytest.approx(1)


@given(st.floats(0.001, 4), st.floats(1.01, 1000))
def test_spike_strength_inverts_the_bias_of_sample_eigenvalues(ratio, factor):
    strength = factor * ratio**0.5
    observed = np.array([(1 + strength) * (1 + ratio / strength)])
    assert spike_strength(observed, ratio)[0] == pytest.approx(strength)


@pytest.mark.parametrize("samples", [20, 2000])
def test_planted_ranks_and_the_noise_variance_are_found(rng, samples):
    planted, spectra = [3, 0, 1, 2, 0] * 6, []
    for rank in planted:
        spread = 2 * np.sqrt(1 + 60 * (np.arange(40) < rank))
        draws = rng.normal(size=(samples, 40)) * spread
        spectra.append(np.linalg.eigvalsh(draws.T @ draws / samples)[::-1])
    variance, ranks = noise_and_ranks(spectra, [samples] * len(planted))
    assert ranks.tolist() == planted
    assert variance == pytest.approx(4, rel=0.03)


def test_the_wiener_weight_is_the_one_with_the_least_error(rng):
    signal = np.outer(rng.normal(size=1500) * 1.5, np.eye(750)[0])
    noisy = signal + rng.normal(size=signal.shape)
    values, vectors = np.linalg.eigh(noisy.T @ noisy / 1500)
    projected = np.outer(noisy @ vectors[:, -1], vectors[:, -1])
    best = np.vdot(projected, signal) / np.vdot(projected, projected)
    weights = wiener_weights(values[[-1, -100]], 0.5)
    np.testing.assert_allclose(weights, [best, 0], atol=0.03)
