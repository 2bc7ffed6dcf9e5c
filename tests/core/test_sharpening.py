import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_fbspca.core.sharpening import Sharpening


def blurred_noise(b_factor, axes, side=48, pixel=2):
    """White noise, whose spectrum is flat as a molecule's is past 15 Å, and its blurred copy."""
    sharp = np.random.default_rng(0).normal(size=(20 if axes == 2 else 1, *[side] * axes))
    squares = sum(k**2 for k in np.meshgrid(*[np.fft.fftfreq(side, pixel)] * axes))
    last = tuple(range(1, 1 + axes))
    spectrum = np.fft.fftn(sharp, axes=last) * np.exp(-b_factor * squares / 4)
    return sharp, np.fft.ifftn(spectrum, axes=last).real


@given(st.integers(20, 180), st.sampled_from([2, 3]))
def test_a_known_b_factor_is_found(b_factor, axes):
    found = Sharpening.of(blurred_noise(b_factor, axes)[1], 0.4, 2, "Å")
    assert found.b_factor * 2**2 == pytest.approx(b_factor, abs=6)


def test_sharpening_restores_a_wave_within_the_limit_and_leaves_the_mean_and_finer_ones():
    x = np.arange(40) * np.ones((1, 40, 1))
    coarse, fine = np.cos(2 * np.pi * 0.1 * x), np.cos(2 * np.pi * 0.4 * x)
    sharpening = Sharpening(200, 0.2, 3, "Å")
    expected = 5 + np.exp(0.5 * 200 * 0.1**2 / 4) * coarse + fine
    np.testing.assert_allclose(sharpening(5 + coarse + fine, 0.5), expected, atol=1e-4)
    assert sharpening.text(0.5) == "B = −900 Å²"


def test_a_spectrum_that_does_not_fall_is_left_alone():
    rising = blurred_noise(-50, 2)[1]
    assert Sharpening.of(rising, 0.4, 2, "Å")(rising) is rising
