import threading

import mrcfile
import numpy as np
import pytest

from napari_fbspca import load_classes, open_stack
from napari_fbspca.pipeline.classes import classify
from napari_fbspca.viewer.layers import PROVISIONAL
from tests.widgets.conftest import pairs_on


@pytest.fixture(scope="module")
def expected(model, noisy):
    return model.classify(noisy, classes=4)


@pytest.fixture
def analysed(analysed):
    analysed["classes"].setValue(4)
    return analysed


@pytest.fixture
def classified(analysed):
    analysed.finish("classify")
    return analysed


def test_averages_appear_round_by_round_and_cancel_stops_them(analysed):
    analysed.click("classify")
    analysed.qtbot.waitUntil(lambda: analysed["averages"].count() > 0, timeout=30_000)
    assert not analysed["classify"].isEnabled()
    analysed.click("cancel_classify")
    assert analysed["averages"].count() == 0
    assert analysed["classify"].isEnabled()


def test_clicks_on_averages_show_members_and_make_a_selection_that_is_saved(
    classified, expected, noisy, tmp_path
):
    assert classified["averages"].item(1).text() == str(np.sum(expected.labels == 1))
    classified["averages"].item(1).setSelected(True)
    classified.wait()
    page = classified.pixels("particles class members")
    members = [denoised.ravel() for _, denoised in pairs_on(page)[:4]]
    assert np.corrcoef(expected.averages[1].ravel(), members)[0, 1:].min() > 0.85

    classified.click("select_all")
    for row in 0, 2:
        classified["averages"].item(row).setSelected(True)
    classified["threshold"].setValue(80)
    chosen = np.isin(expected.labels, [0, 2]) & (expected.confidence >= 0.8)
    classified.save("Selection for RELION", tmp_path / "a.star", "export_classes")
    np.testing.assert_array_equal(open_stack(tmp_path / "a.star")[:], noisy[chosen])
    classified.save("Class averages", tmp_path / "a.mrcs", "export_classes")
    np.testing.assert_allclose(mrcfile.read(tmp_path / "a.mrcs"), expected.averages, atol=1e-4)
    classified.save_project(tmp_path / "a.npz")
    np.testing.assert_array_equal(load_classes(tmp_path / "a.npz").selection, chosen)

    classified.click("select_all")
    assert "600 of 600 selected" in classified.text
    classified.viewer.open(tmp_path / "a.npz", plugin="napari-fbspca")
    classified.wait()
    assert f"{chosen.sum()} of 600 selected" in classified.text
    classified["threshold"].setValue(0)
    assert f"{np.isin(expected.labels, [0, 2]).sum()} of 600 selected" in classified.text


def test_the_denoise_dock_offers_the_classes_and_says_that_they_borrow(analysed, expected, noisy):
    analysed["method"].setCurrentText("with its class")
    assert "Press Classify" in analysed.text
    analysed.finish("classify")
    analysed["method"].setCurrentText("with its class")
    assert "borrows from other particles" in analysed.text
    assert "--method classes" in analysed["command"].text()
    np.testing.assert_allclose(
        analysed.pixels("particles denoised", 3), expected.denoise(noisy[3]), atol=1e-3
    )

    # Mirrors can be switched off.
    analysed["mirror"].setChecked(False)
    analysed.finish("classify")
    analysed["method"].setCurrentText("with its class")
    assert "--no-mirror" in analysed["command"].text()


def test_a_symmetric_average_is_shown_and_saved_with_its_checks(user, noisy, tmp_path):
    user.viewer.add_image(noisy[:40], name="few")
    user.run()
    user["classes"].setValue(1)
    user["plane_symmetry"].setValue(2)
    user.finish("classify")
    assert user.visible == ["few averages and deviations"]
    user.save_figure(tmp_path / "a.svg")
    for words in "2-fold average", "without symmetry", "s.d., 0 to", "res. ":
        assert words in (tmp_path / "a.svg").read_text("utf-8")

    user.save("Standard deviations of the classes", tmp_path / "sd.mrcs", "export_classes")
    assert mrcfile.read(tmp_path / "sd.mrcs").min() == 0
    differences = []
    for kind in "Class averages", "Class averages without symmetry":
        user.save(kind, tmp_path / f"{kind}.mrcs", "export_classes")
        image = mrcfile.read(tmp_path / f"{kind}.mrcs").squeeze()
        differences.append(np.abs(image - np.rot90(image, 2)).max())
    assert differences[0] < 1e-3 < 0.1 < differences[1]


def test_the_lasso_selects_what_it_surrounds(classified):
    classified.viewer.show()
    classified.viewer.window.dock_widgets["Classes (napari-fbspca)"].parent().raise_()
    classified["class_views"].setCurrentIndex(1)
    classified.qtbot.wait(200)
    classified.wait()
    classified.lasso_left_half("scatter")
    classified.finish("scatter_keep")

    selection = classified.project.round
    x = selection.classes.assignments.coordinates[:, 0]
    assert 50 < selection.mask.sum() < 550
    assert x[selection.mask].max() <= x[~selection.mask].min() + 0.01 * np.ptp(x)


def test_averages_that_are_being_learnt_say_so(analysed, monkeypatch):
    gate, finish = threading.Event(), classify.final_classes
    monkeypatch.setattr(classify, "final_classes", lambda *given: gate.wait(30) and finish(*given))
    hint = analysed.viewer.canvas.overlays.text
    analysed.click("classify")
    analysed.qtbot.waitUntil(lambda: "Provisional" in hint.text, timeout=30_000)
    assert analysed.viewer.layers["particles class averages"].metadata[PROVISIONAL]
    assert not analysed["cancel_classify_and_keep"].isHidden()
    gate.set()
    analysed.wait()
    assert hint.text == "Click a class to keep or drop it."
    assert not analysed.viewer.layers["particles class averages"].metadata[PROVISIONAL]
