import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from napari_fbspca.core import fourier


def spot(side):
    y, x = (np.indices((side, side)) - side // 2) / side
    return np.exp(-((x - 0.1) ** 2 + (y + 0.05) ** 2) / 0.012)[None].astype(np.float32)


@given(st.integers(20, 50), st.integers(20, 50))
def test_resizing_keeps_values_and_centre(old, new):
    resized = fourier.resized(spot(old), new)
    np.testing.assert_allclose(resized, spot(new), atol=1e-4)


@given(st.integers(20, 31), st.integers(-9, 9), st.integers(-9, 9))
def test_a_whole_shift_is_a_roll(side, right, down):
    spectra = fourier.forward(spot(side))
    fourier.shift(spectra, np.array([[right, down]]))
    expected = np.roll(spot(side), (down, right), axis=(1, 2))
    np.testing.assert_allclose(fourier.backward(spectra), expected, atol=1e-5)
