import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from napari_fbspca.core import fourier
from napari_fbspca.core.imaging import ctf
from tests import synthetic


def parameters(u, v, angle, pixel_size=1.0, phase=0.0, b_factor=0.0):
    return np.array([(u, v, angle, 300, 2.7, 0.1, phase, b_factor, 1, pixel_size)], ctf.PARAMETERS)


def test_values_are_relions():
    ky, kx = np.array([0, 0.04, -0.04]), np.array([0.05, 0.03, 0.03])
    values = ctf.evaluate(parameters(20_000, 18_000, 30), ky, kx)[0]
    np.testing.assert_allclose(values, [0.028234, -0.001355, 0.252973], atol=2e-6)


@given(*(st.floats(*r) for r in [(3e3, 4e4), (3e3, 4e4), (-180, 180), (1, 5), (0, 180), (0, 200)]))
def test_values_follow_the_formula(u, v, angle, pixel_size, phase, b_factor):
    arguments = u, v, angle, pixel_size, phase, b_factor
    values = ctf.evaluate(parameters(*arguments), *fourier.frequencies(21))[0]
    np.testing.assert_allclose(values, synthetic.ctf(21, *arguments)[:, :11], atol=1e-3)


def test_the_radial_magnitude_is_the_average_over_directions():
    frequencies = np.fft.rfftfreq(65)
    around = [synthetic.ctf(65, 20_000, 19_500, angle, 2.0)[0, :33] for angle in range(180)]
    radial = ctf.radial_magnitude(parameters(20_000, 19_500, 0, 2.0), frequencies)[:, 0]
    np.testing.assert_allclose(radial, np.abs(around).mean(axis=0), atol=0.05)
