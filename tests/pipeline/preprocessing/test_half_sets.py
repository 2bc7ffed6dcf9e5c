import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from napari_fbspca import fit, open_stack
from napari_fbspca.io.stack import as_stack
from napari_fbspca.pipeline.preprocessing.half_sets import HalfSets, split
from napari_fbspca.pipeline.running.runner import Runner
from tests.shapes import draw, noisy, rod
from tests.synthetic import add_noise, particles, save_mrc, save_star

pytestmark = pytest.mark.usefixtures("short_calibration")
FIELDS = add_noise(np.pad(particles(200, 40), [(0, 0), (4, 4), (4, 4)]), 1)
BOXES = FIELDS[:, 4:44, 4:44]
COPIES = {
    "picked twice": FIELDS[:, 7:47, :40],
    "turned by 90°": np.rot90(BOXES, 1, (1, 2)),
    "mirrored and turned": ndimage.rotate(BOXES[:, ::-1], 37, (1, 2), False, mode="reflect"),
}


def half_sets(images):
    stack = as_stack(images)
    return HalfSets.of(fit(stack, centre="off")._fitted.preprocessor, stack, 0, Runner())


@pytest.mark.parametrize("how", COPIES)
def test_a_copy_is_named_and_stays_with_its_original(how):
    found = half_sets(np.concatenate([BOXES, COPIES[how]]))
    assert np.mean(found.halves[:200] == found.halves[200:]) > 0.99
    assert (found.is_copy[:200].any(), abs(found.halves.sum() - 200) <= 2) == (False, True)
    assert "of 400 repeat another" in found.notes()[0]


@pytest.mark.parametrize("deviation", [0, 0.02, 0.5])
def test_particles_that_only_look_alike_are_no_copies(deviation):
    assert not half_sets(noisy(draw(rod, 200, 40, 23).images, deviation)).notes()


@pytest.mark.parametrize(("files", "are_whole"), [(25, True), (4, False)])
def test_micrographs_stay_whole_if_they_are_many(tmp_path, files, are_whole):
    for number, part in enumerate(np.split(BOXES, files)):
        save_mrc(tmp_path / f"{number}.mrcs", part)
    halves = half_sets(open_stack(tmp_path)).halves.reshape(files, -1)
    assert (np.ptp(halves, axis=1) == 0).tolist() == [are_whole] * files
    assert 0.45 < halves.mean() < 0.55


def test_micrographs_that_a_list_names_within_one_stack_stay_whole(tmp_path):
    names = [f"m{number % 25}.mrc" for number in range(len(BOXES))]
    stack = open_stack(save_star(tmp_path / "a.star", BOXES, MicrographName=names))
    assert not np.ptp(half_sets(stack).halves.reshape(-1, 25), axis=0).any()


@given(st.integers(0, 2**40), st.sampled_from([2, 3, 4, 5, 8, 12]))
def test_halves_are_equal_follow_no_period_and_outlast_a_selection(seed, period):
    rows = np.arange(2400)
    halves = split(rows, rows, seed)
    assert halves.sum() == 1200
    assert np.abs(halves.reshape(-1, period).mean(axis=0) - 0.5).max() < 0.17
    assert np.mean(split(rows[:1500], rows[:1500], seed) == halves[:1500]) > 0.9
    assert 0.4 < np.mean(split(rows, rows, seed + 1) == halves) < 0.6
