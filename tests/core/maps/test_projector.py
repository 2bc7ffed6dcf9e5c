import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from napari_fbspca.core.maps import volume
from napari_fbspca.core.maps.projector import Projector
from napari_fbspca.core.maps.symmetry import point_group
from napari_fbspca.core.maps.views import Views, turned
from napari_fbspca.core.matching.band import band_of
from napari_fbspca.pipeline.running.transforms import transform_for
from tests.synthetic import density, lumps, projections

SIDE, RADIUS = 33, 15
BAND, PIXELS = band_of(SIDE, RADIUS, 5), np.arange(SIDE) - SIDE // 2
seeds = st.integers(0, 2**16)


def molecule(seed):
    centres, widths = lumps(seed)
    return SIDE * centres, SIDE * widths


def expanded(images):
    return BAND.from_coefficients(transform_for(RADIUS).analyse(images))


@settings(max_examples=8)
@given(seeds, st.sampled_from(["C1", "C3", "D2", "D3", "O"]))
def test_a_projection_is_that_of_the_closed_form_averaged_over_the_group(seed, symmetry):
    group, rotations = point_group(symmetry), Rotation.random(3, seed).as_matrix()
    projector = Projector.of(BAND, Views(rotations, group))
    found = projector.project(density(*molecule(seed), RADIUS * volume.positions(projector.side)))
    images = np.mean([projections(*molecule(seed), rotations @ g, PIXELS) for g in group], axis=0)
    assert np.linalg.norm(found - expanded(images)) < 0.02 * np.linalg.norm(found)


@settings(max_examples=8)
@given(seeds)
def test_back_projection_is_the_transpose(seed):
    rng, projector = np.random.default_rng(seed), Projector.for_band(BAND, point_group("C2"))
    x = rng.standard_normal((projector.side,) * 3, np.float32)
    y = projector.project(rng.standard_normal(x.shape, np.float32)) * (BAND.orders > 0)
    left, right = np.vdot(y, projector.project(x)).real, np.mean(projector.back_project(y) * x)
    assert left == pytest.approx(right, abs=1e-5 * float(np.vdot(y, y).real))


def test_a_quarter_turn_of_a_pose_is_rot90_and_half_a_turn_is_the_other_hand():
    (centres, widths), pose = molecule(0), Rotation.random(1, 0).as_matrix()
    image = projections(centres, widths, pose, PIXELS)
    quarter = projections(centres, widths, turned(pose, np.pi / 2), PIXELS)
    np.testing.assert_allclose(quarter[0], np.rot90(image[0]), atol=1e-5)
    places = RADIUS * volume.positions(20)
    np.testing.assert_allclose(
        volume.inverted(density(centres, widths, places)),
        density(-centres, widths, places),
        atol=1e-9,
    )
    np.testing.assert_allclose(
        projections(-centres, widths, turned(pose, np.pi), PIXELS), image, atol=1e-6
    )


@given(st.integers(5, 30), st.floats(0.5, 2.5))
def test_sampling_a_smooth_density_on_another_grid_is_exact(count, reach):
    centres, widths, places = 2 * lumps()[0], np.full(12, 0.2), np.linspace(-reach, reach, count)
    sampled = volume.sampled(density(centres, widths, volume.positions(36)), places)
    np.testing.assert_allclose(sampled, density(centres, widths, places), atol=1e-3)
