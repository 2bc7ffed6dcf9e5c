import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from napari_fbspca.core.matching.band import band_of
from tests.oracles import polar
from tests.synthetic import moved, particles

RADIUS = 18.0


def spectra_of(band, images):
    return band.spectra(np.asarray(images, "f4"))


@pytest.mark.parametrize("side", [48, 49])
@pytest.mark.parametrize(("k", "q"), [(0, 2), (1, 1), (2, 3), (3, 2), (12, 1)])
def test_a_function_has_the_spectrum_of_its_pixels(side, k, q):
    band, (r, theta), root = band_of(side, RADIUS, 5), polar(side), special.jn_zeros(k, q)[-1]
    radial = special.jv(k, root * r / RADIUS) * (r < RADIUS)
    image = radial * (3 * np.cos(k * theta) + 4 * np.sin(k * theta))
    amount = (3 + 4j) / 5 if k else 1
    expansion = amount * ((band.orders == k) & (band.ranks == q - 1))
    expected = spectra_of(band, [image / np.linalg.norm(image)])[0]
    np.testing.assert_allclose(band.render(expansion), expected, atol=3e-3)


@given(st.integers(0, 1000), st.integers(20, 41))
def test_expanding_is_the_transpose_of_rendering(seed, side):
    band, rng = band_of(side, side / 2.5, 3), np.random.default_rng(seed)
    spectrum, expansion = (
        (rng.normal(size=n) + 1j * rng.normal(size=n)).astype("c8")
        for n in (len(band.waves), len(band.orders))
    )
    assert np.vdot(band.expand(spectrum), expansion).real == pytest.approx(
        np.vdot(spectrum, band.render(expansion)).real, abs=1e-3
    )


@given(st.floats(-4, 4), st.floats(-4, 4))
def test_ramps_move_an_image_right_and_down(right, down):
    band, image = band_of(48, RADIUS, 5), particles(1, 48)
    ramped = spectra_of(band, image) * band.ramps(np.array([right, down]))
    np.testing.assert_allclose(ramped, spectra_of(band, moved(image, [(right, down)])), atol=1e-3)


def test_the_power_by_shell_sums_to_the_variance_of_the_pixels():
    band, images = band_of(80, 24.0, 9), np.pad(particles(4, 48), ((0, 0), (16, 16), (16, 16)))
    level = band.expand(spectra_of(band, images))
    shown = np.sum(np.abs(band.render(level)) ** 2, axis=1)
    np.testing.assert_allclose(band.power(level) @ band.shell_sizes, shown, rtol=0.02)
    total = np.sum(np.abs(spectra_of(band, images)) ** 2, axis=1)
    np.testing.assert_allclose(total, 80**2 * images.var(axis=(1, 2)), rtol=1e-3)
