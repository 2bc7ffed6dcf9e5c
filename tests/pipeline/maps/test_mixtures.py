"""Two molecules of one size get a map each, and one map of both says so."""

import json
import warnings
from pathlib import Path

import mrcfile
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_fbspca import fit, load_map, save_report
from napari_fbspca.core.maps import mixture
from napari_fbspca.pipeline.maps import consensus
from napari_fbspca.pipeline.running.runner import Runner
from napari_fbspca.project.saved import SavedProject
from tests.synthetic import add_noise, particles, save_mrc

pytestmark = pytest.mark.usefixtures("short_search", "fewer_starts")
COUNT, SIDE = 800, 24
IS_MINOR = np.random.default_rng(0).random(COUNT) < 0.35
CLEAN = np.where(IS_MINOR[:, None, None], *(particles(COUNT, SIDE, molecule=m) for m in (4, 0)))
IMAGES = add_noise(CLEAN, 0.5)
# Here the second molecule is also a quarter smaller.
SMALLER = np.pad(particles(COUNT, 18, molecule=4), [(0, 0), (3, 3), (3, 3)])
UNLIKE = np.where(IS_MINOR[:, None, None], SMALLER, CLEAN)


@pytest.fixture(scope="module")
def fewer_starts():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(mixture, "STARTS", 1)
        patch.setattr(consensus, "LATER_STARTS", ())
        yield


@pytest.fixture(scope="module")
def classified(short_search):
    model = fit(IMAGES, radius=11, centre="off")
    return model, model.classify(IMAGES)


@pytest.fixture(scope="module")
def maps(classified, fewer_starts):
    with warnings.catch_warnings(action="ignore"):
        return classified[0].separate(IMAGES, count=3, classes=classified[1])


def test_each_molecule_gets_its_own_map_and_the_third_is_spare(maps):
    table = maps[0].table
    assert np.mean(table["map"] == 1 + IS_MINOR) > 0.9
    assert np.median(table["probability"]) > 0.9
    for number, solid in enumerate(maps[:2], 1):
        is_own = table["map"] == number
        assert (solid.confidence[~is_own].max(), np.median(solid.confidence[is_own]) > 0.5) == (
            0,
            True,
        )
        rows = np.flatnonzero(is_own)[:40]
        assert np.corrcoef(solid.denoise(IMAGES[rows]).ravel(), CLEAN[rows].ravel())[0, 1] > 0.95
    assert maps[0].reliable
    assert (maps[2].density.size, maps[2].summary.endswith(("junk.", "spare."))) == (0, True)


def test_a_map_of_a_mixture_is_saved_and_reported_with_all_particles(maps, tmp_path):
    maps[1].save(tmp_path / "second.npz")
    again = load_map(tmp_path / "second.npz")
    np.testing.assert_allclose(again.density, maps[1].density, atol=1e-5)
    pd.testing.assert_frame_equal(pd.DataFrame(again.table), pd.DataFrame(maps[0].table))
    save_report(again, IMAGES, tmp_path / "r.html")
    assert "dealt out to 3 maps" in (tmp_path / "r.html").read_text("utf-8")


def test_one_map_of_two_molecules_says_so_and_proposes_two(classified):
    with pytest.warns(UserWarning, match="not reliable|look mixed: about [34][05]% .* two maps"):
        solid = classified[0].reconstruct(IMAGES, classes=classified[1])
    assert (solid.reliable, "look mixed" in solid.summary) == (False, True)


def test_the_classes_of_each_molecule_form_a_group():
    def classes_of(clean):
        images = add_noise(clean, 0.5)
        return fit(images, radius=11, centre="off").classify(images)

    classes = classes_of(UNLIKE)
    _, minor = classes._found.groups
    assert np.mean(np.isin(classes.labels, minor) == IS_MINOR) > 0.9
    assert len(classes_of(particles(COUNT, SIDE))._found.groups) == 1


@pytest.mark.filterwarnings("ignore:.*map")
def test_the_command_writes_each_map_and_can_flip_their_hands(maps, classified, tmp_path, fbspca):
    save_mrc(tmp_path / "both.mrcs", IMAGES)
    classified[1].save("classes.npz")
    words = "reconstruct", "both.mrcs", "--model", "classes.npz", "-o", "map.mrc"
    assert "Choose 1 to 8" in fbspca(*words, "--maps", 9, fails=True)
    assert "Leave out the reference" in fbspca(*words, "--maps", 2, "--reference", "a", fails=True)
    outputs = "--table", "t.csv", "--select", "s.pkl", "--save-model", "w.npz", "--json"
    found = json.loads(fbspca(*words, "--maps", 3, "--flip-hand", *outputs))
    assert [own["output"] for own in found["maps"]] == ["map_1.mrc", "map_2.mrc"]
    names = {"map_1_sharpened.mrc", "map_2_sharpened.mrc", "s_1.pkl", "s_2.pkl"}
    assert names <= {path.name for path in tmp_path.iterdir()}
    np.testing.assert_array_equal(pd.read_csv("t.csv")["map"], maps[0].table["map"])
    flipped = np.flip(mrcfile.read("map_1.mrc")[1:, 1:, 1:])
    np.testing.assert_allclose(flipped, maps[0].density[1:, 1:, 1:], atol=1e-3)
    rounds = SavedProject.load(Path("w.npz"), Runner()).rounds.values()
    assert [own.name for own in rounds] == ["round 1", "map 1", "map 2"]


@given(st.integers(0, 1000))
def test_a_class_decides_for_its_members_without_evidence(seed):
    rng = np.random.default_rng(seed)
    classes = rng.integers(-1, 3, 200)
    evidence = np.where(classes[:, None] % 2 == np.arange(2), 30.0, 10.0)
    evidence[::10] = -20
    found = mixture.posteriors(evidence, classes)
    np.testing.assert_allclose(found.sum(axis=1), 1, atol=1e-5)
    np.testing.assert_array_equal(found.argmax(axis=1), classes % 2)
