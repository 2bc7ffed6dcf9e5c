from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from scipy.spatial.transform import Rotation

from napari_fbspca.core.basis.functions import Basis
from napari_fbspca.core.basis.transform import Transform
from napari_fbspca.core.matching.band import band_of
from napari_fbspca.core.matching.particles import Particles
from napari_fbspca.core.matching.search import Matcher
from napari_fbspca.core.matching.templates import ShiftPrior, Templates
from tests.synthetic import add_noise, ctf, filtered, moved, particles

SIDE, COUNT = 49, 8
BAND = band_of(SIDE, 22.0, 8)
VIEWS = Rotation.random(COUNT, np.random.default_rng(3)).as_matrix()
EXPANSIONS = BAND.from_coefficients(
    Transform.build(Basis.build(22.0)).analyse(particles(COUNT, SIDE, turns=VIEWS))
)


def templates(sigma, reach=10):
    noise = np.full(len(BAND.profiles), 2 * sigma**2)
    return Templates(BAND, EXPANSIONS, np.full(COUNT, 1 / COUNT), noise, ShiftPrior(reach, 4))


def posed(view, degrees, mirrored=False):
    """Projected anew, and so free of interpolation."""
    turn = Rotation.from_euler("z", degrees, degrees=True).as_matrix()
    flip = np.diag([1, -1 if mirrored else 1, 1])
    return particles(1, SIDE, turns=(turn @ flip @ VIEWS[view])[None])


def match(templates, images, transfer=None):
    right, down = BAND.waves.T
    transfer = np.ones((SIDE, SIDE)) if transfer is None else transfer
    spectra = BAND.spectra(filtered(images, transfer))
    return Matcher.of(templates)(Particles(spectra, transfer[None, down, right].astype("f4")))


@given(
    st.integers(0, COUNT - 1), st.floats(0, 360), st.booleans(), st.floats(-9, 9), st.floats(-9, 9)
)
def test_template_hand_angle_and_a_wide_shift_are_found(view, degrees, mirrored, right, down):
    image = moved(posed(view, degrees, mirrored), [(right, down)])
    found = match(templates(0.5), image, np.abs(ctf(SIDE, 15_000, 14_000, 30, 4.0)))
    assert (found.templates[0, 0], found.mirrored[0, 0]) == (view, mirrored)
    assert abs((np.degrees(found.radians[0, 0]) - degrees + 180) % 360 - 180) < 2
    np.testing.assert_allclose(found.shifts[0, 0], [-right, -down], atol=0.25)


def test_without_mirrors_a_mirror_image_fits_badly():
    image, both = posed(2, 50, mirrored=True), templates(0.5)
    one_hand = match(replace(both, mirror=False), image)
    assert not one_hand.mirrored.any()
    assert one_hand.log_evidence[0] < match(both, image).log_evidence[0] - 50


def test_the_evidence_is_the_likelihood_ratio_averaged_over_poses():
    sigma, image = 4.0, add_noise(posed(1, 70), 4.0)
    poses = [
        posed(view, degrees, mirrored)[0]
        for view in range(COUNT)
        for mirrored in (False, True)
        for degrees in range(0, 360, 2)
    ]
    poses = np.array(poses) - np.mean(poses, axis=(1, 2), keepdims=True)
    ratios = np.sum(poses * (image - poses / 2), axis=(1, 2)) / sigma**2
    expected = special.logsumexp(ratios) - np.log(len(ratios))
    found = match(templates(sigma, reach=0), image)
    assert found.log_evidence[0] == pytest.approx(expected, abs=0.5)


def test_noise_is_taken_for_an_empty_box_and_left_in_place():
    found = match(templates(1), add_noise(np.zeros((50, SIDE, SIDE), "f4"), 1))
    assert found.presence.max() < 0.01
    assert np.abs(found.expected_shifts).max() < 0.1
