"""Screening a folder while files arrive in it."""

import json
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from napari_fbspca.core.maps import ab_initio
from napari_fbspca.io import watching
from napari_fbspca.io.images.raw import RawImages
from napari_fbspca.io.optics import Optics
from napari_fbspca.io.stack import Opened
from napari_fbspca.pipeline.classes.growing import grown
from napari_fbspca.pipeline.maps import consensus
from napari_fbspca.pipeline.micrographs.screening import Limit
from napari_fbspca.pipeline.pca.covariance import sum_moments
from napari_fbspca.pipeline.running.runner import Runner
from napari_fbspca.project import following
from napari_fbspca.project.following import Follower, FollowSettings
from napari_fbspca.project.picking import CtfSettings
from napari_fbspca.project.saved import SavedProject
from napari_fbspca.project.screening import limited, screening_of
from napari_fbspca.project.steps import CLASSIFY, FIT
from tests.synthetic import collected, save_mrc

pytestmark = pytest.mark.usefixtures("short_search")
FLAGS = "--voltage", 300, "--cs", 2.7, "--diameter", 30


@pytest.fixture(scope="module", autouse=True)
def no_wait():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(following, "QUIET_SECONDS", 0)
        patch.setattr(consensus, "LATER_STARTS", ())
        patch.setattr(ab_initio, "STARTS", 1)
        yield


def arrive(folder, seed, **options):
    return save_mrc(folder / f"m{seed}.mrc", collected(seed, **options).astype("f4"), 4)


def follower_of(folder, patience=0):
    opened = Opened((folder,), None, None, projection="sum")
    return Follower(FollowSettings(opened, CtfSettings(Optics(None, 300, 2.7)), 30), patience)


def step(follower, project):
    follower.look(project, Runner())
    return follower.updated(project, Runner())


def verdicts(project):
    found = screening_of(project)
    return {m.stem: found.verdict(number) for number, m in enumerate(found.micrographs)}


def start(folder):
    for seed in range(3):
        arrive(folder, seed)
    return folder, (follower := follower_of(folder)), step(follower, None)


@pytest.fixture(scope="module")
def first_three(quick, no_wait, tmp_path_factory):
    return start(tmp_path_factory.mktemp("follow") / "grid")


@pytest.fixture
def started(first_three):
    """A folder with three micrographs, which must not be changed, a follower, and their project."""
    folder, _, project = first_three
    present = set(folder.iterdir())
    yield folder, follower_of(folder), project
    for path in set(folder.iterdir()) - present:
        path.unlink()


def test_new_files_are_added_without_reading_the_earlier_ones(started, monkeypatch):
    folder, follower, first = started
    first = first.selecting(dropped=frozenset({1}))
    arrive(folder, 3), arrive(folder, 4, has_particles=False)
    read = set()
    for name in "read", "window":
        original = getattr(RawImages, name)
        spy = lambda source, *rest, call=original: read.add(source.path.stem) or call(source, *rest)  # noqa: E731
        monkeypatch.setattr(RawImages, name, spy)
    project = step(follower, first)
    assert read == {"m3", "m4"}
    assert [*verdicts(project).values()] == ["good"] * 4 + ["few particles"]
    assert screening_of(project).columns["good"][3] > 50
    assert (FIT.holds(project), CLASSIFY.holds(project)) == (True, True)
    count, labels = len(first.stack), project.classes.assignments.labels
    assert np.mean(labels[:count] == first.classes.assignments.labels) > 0.95
    assert not project.round.mask[labels == 1].any()
    whole = sum_moments(project.stack, project.fitted.preprocessor, Runner()).moments
    added = project.round.results["classes"].sums.moments
    assert added.count == whole.count == project.fitted.count
    np.testing.assert_allclose(added.covariance(2), whole.covariance(2), atol=1e-3)


def test_a_micrograph_with_a_single_pick_is_added(started):
    project = started[2]
    sums = project.round.results["classes"].sums
    classes, more = grown(project.classes, sums, project.stack.select([0]), Runner())
    assert more.moments.count == len(classes.assignments.labels) == len(project.stack) + 1


def test_the_classes_are_learnt_anew_only_while_the_user_has_not_touched_them(tmp_path):
    arrive(tmp_path, 0)
    first = step(follower := follower_of(tmp_path), None)
    arrive(tmp_path, 1), arrive(tmp_path, 2)
    touched = step(follower, first.selecting(threshold=0.2))
    assert (touched.picking.learnt_from, touched.round.selection.threshold) == (1, 0.2)
    assert len(step(follower, first).classes.counts) > len(touched.classes.counts)


def test_a_limit_holds_for_later_micrographs_and_a_dropped_one_keeps_its_verdict(started):
    folder, follower, project = started
    arrive(folder, 3, has_particles=False), arrive(folder, 4, defocus=30_000), arrive(folder, 5)
    project = step(follower, limited(project, [Limit.parse("good<20"), Limit.parse("defocus>2.9")]))
    assert screening_of(project).is_kept.tolist() == [True] * 3 + [False, False, True]
    assert verdicts(project)["m3"] == "few particles"


def test_a_file_that_is_being_written_waits_and_a_bad_one_is_noted(started, monkeypatch):
    folder, _, project = started
    content = arrive(folder, 3).read_bytes()
    (folder / "m3.mrc").write_bytes(content[:100_000])
    save_mrc(folder / "other.mrc", collected(4).astype("f4"), 2)
    follower = follower_of(folder, patience=60)
    assert (follower.look(project, Runner()), follower.is_waiting, follower.skipped) == (
        [],
        True,
        {},
    )
    (folder / "m3.mrc").write_bytes(content)
    monkeypatch.setattr(following, "QUIET_SECONDS", 30)
    assert follower.look(project, Runner()) == []
    now = time.monotonic()
    monkeypatch.setattr(watching.time, "monotonic", lambda: now + 100)
    assert [m.stem for m in follower.look(project, Runner())] == ["m3"]
    (note,) = follower.skipped.values()
    assert (note.startswith("other.mrc is skipped: its pixels have 2 Å"), follower.is_waiting) == (
        True,
        False,
    )


def test_a_file_that_changes_is_screened_again_in_its_place(tmp_path):
    folder, follower, project = start(tmp_path / "grid")
    arrive(folder, 1, defocus=35_000, side=540)
    found = screening_of(project := step(follower, project))
    assert found.columns["defocus"] == pytest.approx([2, 3.5, 2.2], abs=0.05)
    assert (found.verdict(1), CLASSIFY.holds(project)) == ("good", True)


def test_a_movie_is_summed_and_the_saved_project_goes_on_alike(started, tmp_path, rng):
    folder, follower, project = started
    frames = collected(3) / 4 + rng.normal(0, 0.1, (4, 520, 520))
    save_mrc(folder / "a_movie.mrc", frames.astype("f4"), 4)
    project = step(follower, project)
    assert (verdicts(project)["a_movie"], len(project.images)) == ("good", 4)
    SavedProject.of(project).save(tmp_path / "p.npz")
    arrive(folder, 4)
    again = SavedProject.load(tmp_path / "p.npz", Runner()).reopened()
    one, other = step(follower_of(folder), again), step(follower, project)
    assert verdicts(one) == verdicts(other)
    np.testing.assert_allclose(one.classes.images(), other.classes.images(), atol=1e-3)


def test_picks_from_a_file_cannot_be_followed(started):
    picking = replace(started[2].picking, labels=np.ones(3))
    with pytest.raises(ValueError, match="come from a file"):
        following.check_can_follow(picking)


def test_the_command_writes_a_table_and_a_report_that_opens_with_the_overview(tmp_path, fbspca):
    arrive(tmp_path / "grid", 0), arrive(tmp_path / "grid", 1)
    arrive(tmp_path / "grid", 2, has_particles=False)
    (tmp_path / "grid" / "a&b.mrc").write_bytes(b"no image")
    found = json.loads(fbspca("screen", "grid", "-o", "out", *FLAGS, "--json", "--drop", "good<20"))
    assert (found["images"], found["usable"], found["verdicts"]["m2"]) == (3, 2, "few particles")
    assert pd.read_csv("out/micrographs.csv").kept.tolist() == [1, 1, 0]
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert page.index("Usable micrographs: 2 of 3") < page.index("Evenness") < page.index("<h2>")
    assert "a&amp;b.mrc is skipped" in page
    assert "another --voltage" in fbspca(
        "screen", "grid", "-o", "out", "--voltage", 200, fails=True
    )
    arrive(tmp_path / "other", 5)
    assert "of other images" in fbspca("screen", "other", "-o", "out", *FLAGS, fails=True)
    assert "Voltage, Cs" in fbspca("screen", "other", "-o", "new", fails=True)
    assert "no rule to drop by" in fbspca("screen", "grid", "-o", "new", "--drop", "x", fails=True)
    assert not (tmp_path / "new").exists()


def test_a_watch_goes_on_from_its_project_after_a_kill(tmp_path, fbspca):
    (tmp_path / "grid").mkdir()
    words = "-m", "napari_fbspca.cli", "screen", "grid", "-o", "out", "--watch", *map(str, FLAGS)
    with subprocess.Popen([sys.executable, *words], stdout=subprocess.PIPE, cwd=tmp_path) as watch:
        try:
            arrive(tmp_path / "grid", 0)
            assert watch.stdout.readline().startswith(b"m0: good")
            while not (tmp_path / "out" / "report.html").exists():
                time.sleep(0.05)
        finally:
            watch.kill()
    arrive(tmp_path / "grid", 1)
    printed = fbspca("screen", "grid", "-o", "out")
    assert ("m0:" in printed, "m1: good" in printed, "2 of 2" in printed) == (False, True, True)
