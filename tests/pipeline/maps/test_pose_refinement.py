import numpy as np
from scipy.spatial.transform import Rotation

from napari_fbspca.core.maps.local_refinement import Insertion
from napari_fbspca.core.maps.refinement import HalfMapSums
from napari_fbspca.core.maps.symmetry import point_group
from napari_fbspca.io.stack import as_stack
from napari_fbspca.pipeline.maps.posing import PoseRefinement
from napari_fbspca.pipeline.maps.reconstruction import Poses
from napari_fbspca.pipeline.preprocessing.centre_search import read_particles
from napari_fbspca.pipeline.preprocessing.geometry import Geometry
from napari_fbspca.pipeline.preprocessing.preprocessor import Preprocessor
from napari_fbspca.pipeline.running.runner import Runner
from tests.synthetic import add_noise, lumps, moved, projections

SIDE, COUNT, BINNING = 96, 300, 2


def test_passes_widen_the_band_and_bring_poses_nearer_to_the_truth(rng):
    true, offsets = Rotation.random(COUNT, 0), rng.normal(0, 2, (COUNT, 2))
    clean = projections(SIDE * lumps()[0], np.full(12, 1.6), true.as_matrix(), np.arange(SIDE) - 48)
    stack = as_stack(add_noise(moved(clean, offsets), 0.1))
    guesses = true * Rotation.from_rotvec(rng.normal(0, 1.5, (COUNT, 3)), degrees=True)
    poses = Poses(guesses.as_matrix(), rng.normal(-offsets, 0.5), np.ones(COUNT))

    steps, group = Preprocessor(Geometry((SIDE, SIDE), SIDE // BINNING, 42)), point_group("C1")
    plane, noise = steps.geometry.half_plane(7.5), np.full(100, 0.02)
    particles = read_particles(steps, plane, stack, Runner(), "")
    halves = np.arange(COUNT).reshape(-1, 2).T
    first = Insertion.of(np.zeros((8, 8, 8), np.float32), plane, noise)
    sums = (first(particles[r], poses.rotations[r], poses.shifts[r] / BINNING) for r in halves)
    joined = HalfMapSums.of(
        [first.likelihood(s, group) for s in sums], [first.near] * 2, 7.5, 1, map
    )

    joined, found = PoseRefinement(steps, stack, halves, group, noise, Runner())(joined, poses)
    assert joined.fsc.limit > 9  # The first band ended at 7.5, and the pixels end at 10.5.
    before, after = (
        (turns * true.inv()).magnitude().mean()
        for turns in (guesses, Rotation.from_matrix(found.rotations))
    )
    assert after < before / 3
    assert np.abs(found.shifts + offsets).mean() < 0.15
