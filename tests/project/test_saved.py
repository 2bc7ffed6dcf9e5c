import json
import os
import shutil
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_fbspca import load_classes, load_map, open_stack
from napari_fbspca.io.optics import Optics
from napari_fbspca.io.samples import sample_stack
from napari_fbspca.io.stack import Opened, as_stack
from napari_fbspca.pipeline.classes.settings import ClassSettings
from napari_fbspca.pipeline.maps.settings import MapSettings
from napari_fbspca.pipeline.preprocessing.settings import FitSettings
from napari_fbspca.pipeline.running.runner import Runner
from napari_fbspca.project import recovery
from napari_fbspca.project.fingerprint import fingerprint_of, match
from napari_fbspca.project.picking import Picking
from napari_fbspca.project.saved import SavedProject
from napari_fbspca.project.screening import screening_of
from napari_fbspca.project.state import Project
from napari_fbspca.project.steps import CLASSIFY, FIT, MEASURE, RECONSTRUCT
from napari_fbspca.project.study.files import export_measurements, export_summary
from tests.synthetic import add_noise, matched, particles, pasted, save_mrc, save_star, scattered

SAVED = Path(__file__).parents[1] / "saved"
IMAGES = add_noise(particles(240, 16), 0.3)


def analysed(project, radius=7):
    project = CLASSIFY.configured(FIT.configured(project, FitSettings(radius)), ClassSettings(2, 0))
    return CLASSIFY.ensured(project, Runner())


def reopened(path, data_dir=None):
    return SavedProject.load(path, Runner()).reopened(data_dir)


@pytest.fixture(scope="module")
def folder(quick, tmp_path_factory):
    """A project in results/, of a list in data/."""
    top = tmp_path_factory.mktemp("project")
    star = save_star(top / "data" / "a.star", IMAGES)
    (top / "results").mkdir()
    SavedProject.of(analysed(Project(open_stack(star)))).save(top / "results" / "w.npz")
    return top


def test_a_copied_project_reads_the_inputs_beside_it(folder, tmp_path):
    shutil.copytree(folder, tmp_path / "copy", copy_function=shutil.copyfile)
    project = reopened(tmp_path / "copy" / "results" / "w.npz")
    assert project.images.path == tmp_path / "copy" / "data" / "a.star"
    assert CLASSIFY.holds(project)


def test_a_project_alone_finds_its_inputs_where_they_were(folder, tmp_path):
    shutil.copy(folder / "results" / "w.npz", tmp_path)
    assert reopened(tmp_path / "w.npz").images.path == folder / "data" / "a.star"


def from_windows(folder, target):
    """Writes the project as Windows would have, with its folder on drive D."""
    with np.load(folder / "results" / "w.npz") as arrays:
        header = arrays["fbspca"].item().replace(folder.as_posix(), "D:/Données/run 1")
        np.savez(target, **dict(arrays) | {"fbspca": np.array(header)})


def test_a_project_from_another_system_finds_its_inputs_or_asks(folder, tmp_path, fbspca):
    (tmp_path / "results").mkdir()
    from_windows(folder, path := tmp_path / "results" / "w.npz")
    message = fbspca("info", path, fails=True)
    assert ("w.npz: its input" in message, "a.star" in message, "--data-dir" in message) == (
        True,
    ) * 3
    assert "fit, classes" in fbspca("info", path, "--data-dir", folder)
    shutil.copytree(folder / "data", tmp_path / "data")
    assert CLASSIFY.holds(reopened(path))


def test_images_that_are_in_no_file_go_into_the_project(tmp_path):
    SavedProject.of(analysed(Project(as_stack(IMAGES.astype(float))))).save(tmp_path / "w.npz")
    project = reopened(tmp_path / "w.npz")
    np.testing.assert_array_equal(project.images[:], IMAGES)
    assert CLASSIFY.holds(project)


def test_a_sample_is_saved_by_its_name(tmp_path):
    SavedProject.of(Project(sample_stack())).save(tmp_path / "w.npz")
    assert (tmp_path / "w.npz").stat().st_size < 20_000
    np.testing.assert_array_equal(reopened(tmp_path / "w.npz").images[7], sample_stack()[7])


@given(st.lists(st.integers(0, 29), min_size=1, max_size=40))
def test_a_fingerprint_finds_each_particle_in_any_selection(rows):
    images = np.zeros((30, 32, 32), "f4")
    images[range(30), 1, 1] = np.arange(30)  # They differ in one pixel.
    found = match(fingerprint_of(as_stack(images)), fingerprint_of(as_stack(images[rows])))
    assert found.rows.tolist() == [-1 if row in rows[:n] else row for n, row in enumerate(rows)]


@pytest.fixture(scope="module")
def picked(quick, tmp_path_factory):
    top, places = tmp_path_factory.mktemp("picked"), scattered(520, 40, 5)
    for number in range(3):
        clean = pasted(520, places, particles(len(places), 24))
        save_mrc(top / f"m{number}.mrc", add_noise(clean, 0.2, number))
    project = Project.opening(Opened((top,), None, None), Optics())
    picking = replace(Picking.of(project.images), diameter=20)
    picking = picking.with_candidates(picking.search(Runner())).extracted(24)
    return analysed(project.with_picking(picking), 11).selecting(threshold=0.5)


def test_results_stay_with_the_particles_that_remain(picked, tmp_path):
    before, points = picked.round.columns(), picked.picking
    stays = (points.owners != 1) & (np.arange(len(points.owners)) >= 3)
    edited = points.with_points(points.owners[3:], points.points[3:]).keeping([1], kept=False)
    SavedProject.of(picked.with_picking(edited)).save(tmp_path / "w.npz")
    project = reopened(tmp_path / "w.npz")
    assert CLASSIFY.holds(project)
    assert set(before["class"]) >= {0, 1}
    for name, values in project.round.columns().items():
        np.testing.assert_array_equal(values, before[name][stays])
    assert project.picking.edits == (0, 3)
    back = project.with_picking(project.picking.keeping([1], kept=True))
    np.testing.assert_array_equal(back.round.mask, picked.round.mask[3:])


def test_a_new_pick_is_not_kept_and_puts_the_results_out_of_date(picked):
    points = picked.picking
    added = points.with_points(np.append(points.owners, 0), np.vstack([points.points, (9, 9)]))
    project = picked.with_picking(added)
    old, new = len(picked.stack), len(project.stack)
    assert CLASSIFY.outdated(project) == f"The classes are of only {old} of the {new} particles."
    assert project.round.mask.tolist() == [*picked.round.mask.tolist(), False]


def test_repeat_takes_the_steps_to_other_images_and_the_report_tells_them(picked, fbspca, tmp_path):
    second = analysed(picked.continued(), 10).edited(name="<b>clean</b>")
    SavedProject.of(second).save(tmp_path / "w.npz")
    places = scattered(520, 44, 7)
    (tmp_path / "new").mkdir()
    for seed in 5, 6:
        image = add_noise(pasted(520, places, particles(len(places), 24)), 0.2, seed)
        save_mrc(tmp_path / "new" / f"{seed}.mrc", image)
    fbspca("repeat", "w.npz", "new", "-o", "new.npz", "--report", "r.html")
    project = reopened(tmp_path / "new.npz")
    assert matched(project.picking.points, places, 5) > 0.95
    assert [own.fitted.geometry.radius for own in project.rounds.values()] == [11, 10]
    assert len(project.rounds[0].classes.counts) == 2
    assert len(project.stack) == np.sum(project.rounds[0].classes.assignments.confidence >= 0.5)
    methods = (tmp_path / "r.html").read_text("utf-8").split("<h2>Methods")[1]
    for words in (
        "napari-fbspca 0.",
        "diameter of 20 px",
        "radius of 11 px",
        "A further round",
        "PCA [1]",
    ):
        assert words in methods
    assert methods.index("<li>Z. Zhao") < methods.index("<li>S. Kritchman")
    assert "is an input" in fbspca(
        "repeat", "w.npz", "new", "-o", "w.npz", "--overwrite", fails=True
    )


def test_a_branch_has_settings_and_results_of_its_own(picked):
    branch = picked.branched()
    branch = RECONSTRUCT.configured(branch, MapSettings("D2")).selecting(dropped=frozenset({0}))
    trunk = branch.switched(0)
    assert (branch.round.name, RECONSTRUCT.settings(trunk).symmetry) == ("round 1, branch 2", "C1")
    assert trunk.round.mask.sum() > branch.round.mask.sum()
    assert [*branch.continued().switched(1).without_round().rounds] == [0]


def test_an_older_file_can_be_saved_again_and_still_finds_its_particles(tmp_path):
    load_classes(SAVED / "classes-v2-round.npz").save(tmp_path / "w.npz")
    project = SavedProject.load(tmp_path / "w.npz", Runner()).on(
        as_stack(add_noise(particles(300, 16), 0.3))
    )
    assert project.stack.numbers.tolist() == list(range(50, 300))
    assert CLASSIFY.holds(project)


@pytest.mark.parametrize("change", [{"current": 5}, {"rounds": {}}, {"inputs": 3}])
def test_a_damaged_project_is_refused(folder, tmp_path, change):
    with np.load(folder / "results" / "w.npz") as arrays:
        header = json.loads(arrays["fbspca"].item())
        header["project"] |= change
        np.savez(tmp_path / "w.npz", **dict(arrays) | {"fbspca": np.array(json.dumps(header))})
    with pytest.raises(ValueError, match=r"w\.npz: it is damaged"):
        load_classes(tmp_path / "w.npz")


SAVING_FOREVER = """
import itertools, sys
from dataclasses import replace
from pathlib import Path
from napari_fbspca.pipeline.running.runner import Runner
from napari_fbspca.project.saved import SavedProject

saved = SavedProject.load(Path(sys.argv[1]), Runner())
for number in itertools.count():
    replace(saved, display={"number": number}).save(Path(sys.argv[1]))
    print(number, flush=True)
"""


def test_the_last_good_project_opens_after_a_kill_during_a_save(folder, tmp_path, rng):
    path = Path(shutil.copy(folder / "results" / "w.npz", tmp_path))
    for _ in range(5):
        command = [sys.executable, "-c", SAVING_FOREVER, path]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            finished = [process.stdout.readline()]
            time.sleep(rng.uniform(0, 0.1))
            process.kill()
            finished += process.stdout.readlines()
        saved = SavedProject.load(path, Runner())
        assert saved.display["number"] - int(finished[-1]) in (0, 1)
        assert CLASSIFY.holds(saved.reopened())


def test_background_saves_are_offered_only_once_their_program_has_let_go(monkeypatch):
    monkeypatch.setattr(recovery, "_QUIET_SECONDS", 0.2)
    autosave, written = recovery.Autosave("a/b"), []
    for number in range(3):
        done = autosave.request(lambda path, n=number: (written.append(n), path.write_bytes(b"x")))
    done.result()
    assert (written, autosave.path.exists(), recovery.left_behind()) == ([2], True, [])
    autosave.release().result()
    assert [recovery.title_of_file(path) for path in recovery.left_behind()] == ["a_b"]


def test_the_oldest_recovery_files_go_beyond_the_cap(recovery_folder, monkeypatch):
    monkeypatch.setattr(recovery, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(recovery, "MOST_BYTES", 250)
    for age, name in enumerate(["0-0.a.new.npz", "0-0.b.old.npz", ".0-0.c.x.npz.1.part"], 1):
        (recovery_folder / name).write_bytes(bytes(100))
        os.utime(recovery_folder / name, (0, time.time() - 100 * age))
    autosave = recovery.Autosave("now")
    autosave.request(lambda path: path.write_bytes(bytes(100))).result()
    assert {path.name for path in recovery_folder.iterdir()} == {
        autosave.path.name,
        "0-0.a.new.npz",
    }


def test_a_project_of_version_7_opens_whole():
    saved = SavedProject.load(SAVED / "project-v7" / "project.npz", Runner())
    project, expected = saved.reopened(), np.load(SAVED / "project-v7" / "results.npz")
    assert [own.name for own in project.rounds.values()] == ["round 1", "clean", "clean, branch 2"]
    assert (len(project.picking.points), saved.display["scene"]) == (398, "kept")
    assert RECONSTRUCT.settings(project).symmetry == "D2"
    for number in project.rounds:
        assert CLASSIFY.holds(project.switched(number))
        kept = project.switched(number).selected.numbers
        np.testing.assert_array_equal(kept, expected[f"kept_{number}"])
    np.testing.assert_array_equal(project.classes.assignments.labels, expected["labels"])
    denoised = project.round.denoiser(project.stack.select(slice(3)))
    np.testing.assert_allclose(denoised, expected["denoised"], atol=1e-3)


def test_a_project_on_particles_is_repeated_on_coordinates_but_not_on_bare_images(folder, fbspca):
    work, files = folder / "results" / "w.npz", SAVED / "project-v7"
    fbspca("repeat", work, files / "field.csv", "-o", "new.npz")
    assert reopened(Path("new.npz")).stack.shape == (400, 16, 16)
    assert "whole images" in fbspca("repeat", work, files / "field.mrc", "-o", "b.npz", fails=True)


@pytest.fixture(scope="module")
def study():
    return SavedProject.load(SAVED / "study-v7" / "project.npz", Runner()).reopened()


@pytest.mark.parametrize(
    ("name", "export"), [("table.csv", export_measurements), ("summary.csv", export_summary)]
)
def test_a_study_of_version_7_gives_the_tables_that_it_gave(study, tmp_path, name, export):
    assert MEASURE.holds(study)
    export(tmp_path / name, study, Runner())
    expected = pd.read_csv(SAVED / "study-v7" / name)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / name)[expected.columns], expected)


def test_a_symmetric_average_of_version_7_opens_with_its_deviations(study):
    classes, expected = study.classes, np.load(SAVED / "study-v7" / "results.npz")
    assert classes.settings.symmetry == 2
    np.testing.assert_array_equal(classes.deviations(), expected["deviations"])
    np.testing.assert_array_equal(classes.images_without_symmetry(), expected["without_symmetry"])


def test_a_followed_project_of_version_8_opens_with_its_verdicts_limits_and_sums():
    project = SavedProject.load(SAVED / "screening-v8" / "project.npz", Runner()).reopened()
    expected, found = pd.read_csv(SAVED / "screening-v8" / "micrographs.csv"), screening_of(project)
    for key, values in found.columns.items():
        np.testing.assert_allclose(values, expected[key], rtol=1e-5)
    assert ([*map(str, project.picking.limits)], CLASSIFY.holds(project)) == (["fit > 20"], True)
    assert project.round.results["classes"].sums.moments.count == len(project.stack)
    picked = project.picking.candidates.picker(project.picking.micrographs[0])
    assert matched(project.picking.points, picked.points, 0.1) == 1


def test_the_maps_of_a_mixture_of_version_8_open_with_their_particles():
    solid, expected = load_map(SAVED / "mixture-v8.npz"), np.load(SAVED / "mixture-v8-results.npz")
    np.testing.assert_allclose(solid.density, expected["density"], atol=1e-4)
    for name in "map", "probability", "tilt":
        np.testing.assert_allclose(solid.table[name], expected[name], atol=1e-2)
