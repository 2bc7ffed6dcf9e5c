import numpy as np
import pytest

from napari_fbspca import fit

LAYER = "particles eigenimage"


@pytest.fixture(scope="module")
def model(noisy):
    return fit(noisy, radius=15)


def test_the_sliders_start_on_the_strongest_component_and_choose_others(analysed, model):
    assert (analysed["k"].value(), analysed["l"].value()) == model.components[0]
    analysed["k"].setValue(3)
    analysed["l"].setValue(2)
    np.testing.assert_allclose(analysed.pixels(LAYER), model.eigenimage(3, 2).real, atol=1e-6)
    low, high = analysed.viewer.layers[LAYER].contrast_limits
    assert -low == high == pytest.approx(np.abs(model.eigenimage(3, 2)).max())
    assert f"{model.eigenvalues(3)[1]:.4g}" in analysed.text
    assert ": signal" in analysed.text

    analysed["l"].setValue(10)
    analysed["k"].setValue(30)
    assert analysed["l"].value() == analysed["l"].maximum() == len(model.eigenvalues(30)) < 10
    assert ": noise" in analysed.text


def test_the_angle_steers_whichever_part_is_shown(analysed, model):
    analysed["k"].setValue(3)
    upright = analysed.pixels(LAYER)
    analysed["angle"].setValue(90)
    np.testing.assert_allclose(analysed.pixels(LAYER), np.rot90(upright), atol=1e-5)
    turned = np.rot90(model.eigenimage(3, 1))
    parts = {
        "imaginary part": turned.imag,
        "magnitude": abs(turned),
        "mean image": model.mean_image,
    }
    for part, expected in parts.items():
        analysed["part"].setCurrentText(part)
        np.testing.assert_allclose(analysed.pixels(LAYER), expected, atol=1e-5)
