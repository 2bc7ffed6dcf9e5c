import runpy

import numpy as np
import pytest
from scipy import ndimage

from napari_fbspca import fit, load_classes, load_model, open_stack
from napari_fbspca.io.samples import stained_stack
from tests.oracles import score
from tests.synthetic import SAVED, add_noise, moved, particles

pytestmark = pytest.mark.usefixtures("few_poses")


def blurred(images, sigma):
    return ndimage.gaussian_filter(images, (0, sigma, sigma))


def test_particles_in_pools_of_stain_are_denoised_better_than_by_any_blur():
    stack = stained_stack(count=600)
    raw, clean, model = stack[:], stack.sources[0].clean(np.arange(600)), fit(stack)

    def error(images):
        difference = (images - clean) / raw.std(axis=(1, 2), keepdims=True)
        return np.mean(difference[:, 8:-8, 8:-8] ** 2)

    assert error(model.denoise(stack)) < 0.9 * min(error(blurred(raw, s)) for s in (1, 1.5, 2, 3))
    assert "pools of stain" in " ".join(model.notes)


def test_real_hinges_keep_their_arms(data):
    stack = open_stack(data / "hinges" / "picks.csv", box=64)
    hinge_score = runpy.run_path(str(data.parent / "score.py"))["hinge_score"]
    assert hinge_score(fit(stack).denoise(stack)) > 6.3


def test_images_that_went_through_a_median_filter_are_no_photon_counts():
    clean = particles(600, 49)
    images = ndimage.median_filter(add_noise(clean, 1), (1, 3, 3))
    model = fit(images)
    assert "hoton" not in " ".join(model.notes)
    assert score(model.denoise(images), clean, 21) > score(images, clean, 21) + 3


def test_a_disk_as_large_as_the_box_does_not_wrap_round(rng):
    shifts = rng.uniform(-4, 4, (400, 2))
    shifts[0] = 7, 0
    images = add_noise(moved(particles(400, 40), shifts), 0.3)
    denoised = fit(images, radius=20, centre="align").denoise(images, residual=False)[0]
    assert np.ptp(denoised[:, :4]) == 0
    assert np.ptp(denoised[:, -4:]) > 0.1


@pytest.mark.parametrize(("load", "name"), [(load_model, "wiener"), (load_classes, "classes")])
def test_saved_classes_of_stain_denoise_as_they_did(load, name):
    with np.load(SAVED / "stain-v4-results.npz") as then:
        now = load(SAVED / "stain-v4.npz").denoise(then["images"])
        np.testing.assert_allclose(now, then[name], atol=0.002 * np.ptp(then[name]))
