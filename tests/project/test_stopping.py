"""Results that sharpen as they form, and are kept when the user stops early."""

import numpy as np
import pytest

from napari_fbspca import open_stack
from napari_fbspca.core.maps import ab_initio
from napari_fbspca.pipeline.classes import classify
from napari_fbspca.pipeline.classes.settings import ClassSettings
from napari_fbspca.pipeline.maps import consensus
from napari_fbspca.pipeline.pca import covariance, fit
from napari_fbspca.pipeline.preprocessing.settings import FitSettings
from napari_fbspca.pipeline.running.runner import EarlyStop, Runner
from napari_fbspca.project.saved import SavedProject
from napari_fbspca.project.state import Project
from napari_fbspca.project.steps import CLASSIFY, FIT, RECONSTRUCT
from tests.synthetic import add_noise, particles, save_mrc

COUNT = 1200


@pytest.fixture(autouse=True)
def small_samples(monkeypatch):
    for module in covariance, fit:
        monkeypatch.setattr(module, "PREVIEW_IMAGES", 60)
    monkeypatch.setattr(classify, "_TRAINING_PARTICLES", 400)
    monkeypatch.setattr(consensus, "_TRAINING_PER_HALF", 100)
    monkeypatch.setattr(ab_initio, "ITERATIONS", 12)


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    path = tmp_path_factory.mktemp("stop") / "a.mrcs"
    save_mrc(path, add_noise(particles(COUNT, 20), 0.3), 4)
    project = FIT.configured(Project(open_stack(path)), FitSettings(8, centre="off"))
    return FIT(CLASSIFY.configured(project, ClassSettings(6, 0)), Runner())


def stopping_at(wanted, done=0):
    """A runner whose user stops when the bar shows a label, and so many parts are done."""
    stop = EarlyStop()

    def progress(label, count, total):
        stop.is_requested |= label == wanted and count >= done

    return Runner(progress, stop)


def reopened(project, folder):
    SavedProject.of(project).save(folder / "work.npz")
    return SavedProject.load(folder / "work.npz", Runner()).reopened(None)


def test_previews_grow_threefold_and_change_nothing(project):
    shown = []
    fitted = FIT.run(project, Runner(), on_preview=shown.append).value
    assert [own.count for own in shown] == [60, 256]
    np.testing.assert_array_equal(fitted.eigenvalues(2), project.fitted.eigenvalues(2))


def test_a_stopped_fit_is_that_of_the_first_images(project, tmp_path):
    stopped = reopened(FIT(project, stopping_at("Analysing", 1)), tmp_path)
    first = covariance.sum_moments(
        project.stack.select(slice(512)), stopped.fitted.preprocessor, Runner()
    )
    expected = fit.with_moments(stopped.fitted, first.moments, Runner())
    np.testing.assert_allclose(stopped.fitted.eigenvalues(2), expected.eigenvalues(2), rtol=1e-4)
    assert len(stopped.round.results["fit"].particles) == 512
    assert "Stopped early, after the first 512 of 1,200 images." in stopped.notes
    assert "of 512 of them" in FIT.methods(stopped.round)
    assert FIT.holds(stopped)


def test_classes_that_stop_in_their_last_pass_are_those_of_the_first_particles(project, tmp_path):
    whole = CLASSIFY(project, Runner()).classes.assignments
    stopped = reopened(CLASSIFY(project, stopping_at("Assigning", 2)), tmp_path)
    count = len(stopped.round.results["classes"].particles)
    assert 400 <= count < COUNT
    assert f"after the first {count} of 1,200" in stopped.classes.summary
    assert "blurred" not in stopped.classes.summary
    assert stopped.round.mask.tolist() == [True] * count + [False] * (COUNT - count)
    found = stopped.classes.assignments
    np.testing.assert_allclose(found.angles[:count], whole.angles[:count], atol=1e-3)


def test_classes_that_stop_while_they_are_learnt_say_so(project):
    full, short = [], []
    CLASSIFY(project, Runner(), on_iteration=lambda *shown: full.append(shown))
    stopped = CLASSIFY(
        project, stopping_at("Classifying", 5), on_iteration=lambda *shown: short.append(shown)
    )
    assert len(short) == 7 < len(full)
    assert "The classes may be blurred" in stopped.classes.summary


@pytest.mark.parametrize("stops", ["classes", "map"])
def test_a_map_of_other_particles_than_its_classes_is_saved_whole(project, tmp_path, stops):
    project = CLASSIFY(project, stopping_at("Assigning") if stops == "classes" else Runner())
    runner = stopping_at("Finding a first shape") if stops == "map" else Runner()
    project = RECONSTRUCT(project, runner, persists=False)
    assert len({len(project.round.results[name].particles) for name in ("classes", "map")}) == 2
    again = reopened(project, tmp_path)
    np.testing.assert_allclose(again.map.poses.rotations, project.map.poses.rotations, atol=1e-5)
    np.testing.assert_array_equal(again.map.selected, project.map.selected)
    assert any("Stopped early" in note for note in again.map.notes) == (stops == "map")
    assert RECONSTRUCT.holds(again)
