import threading

import numpy as np
import pytest
from qtpy.QtCore import Qt, QThreadPool, QTimer
from qtpy.QtWidgets import QFileDialog

from napari_fbspca import fit, open_stack
from napari_fbspca.io.samples import realistic_stack
from napari_fbspca.pipeline.pca import fit as algorithm
from napari_fbspca.pipeline.preprocessing.survey import Survey
from napari_fbspca.viewer.layers import stack_layer
from napari_fbspca.viewer.workspace import Workspace
from napari_fbspca.widgets.docks import open_docks
from tests.synthetic import CTF, add_noise, moved, particles, plain_star, save_star
from tests.widgets.conftest import GatedArray


def let_workers_end(user, gate):
    gate.set()
    # A worker waits until its interim result is shown, so the event loop must go on.
    user.qtbot.waitUntil(lambda: QThreadPool.globalInstance().waitForDone(10), timeout=30_000)
    user.qtbot.wait(100)


def test_run_shows_the_denoised_stack_and_a_second_run_updates_it(circles, analysed, noisy):
    for radius in 15, 12:
        analysed.run(radius)
        model = fit(noisy, radius=radius)
        assert analysed.layer_names == ["particles", "particles denoised", "particles eigenimage"]
        shown = analysed.pixels("particles denoised", 9)
        np.testing.assert_allclose(shown, model.denoise(noisy[9]), atol=1e-4)
        assert f"{len(model.components)} components kept" in analysed.text
    assert all(layer.scale[-1] == 1.5 for layer in analysed.viewer.layers)


def test_the_circle_shows_the_estimated_radius_and_follows_the_control(circles, user, noisy):
    user.viewer.add_image(noisy, name="foreign")
    user.wait()
    assert user["radius"].value() == fit(noisy).radius
    user["radius"].setValue(9)
    on_the_stack, *others = user.viewer.layers["foreign radius"].data
    assert (on_the_stack.min(), on_the_stack.max()) == (16 - 9, 16 + 9)
    np.testing.assert_allclose(np.ptp(others, axis=1), 18, atol=1e-4)


def test_a_radius_set_by_hand_is_previewed_before_it_is_surveyed(user, noisy, monkeypatch):
    user.viewer.add_image(noisy, name="foreign")
    user.wait()
    steps, survey, fit_preview = [], algorithm.survey, algorithm.fit_preview

    def surveying(stack, settings, *more):
        steps.append(("survey", settings.radius))
        return survey(stack, settings, *more)

    def previewing(subset, surveyed, runner):
        steps.append(("preview", surveyed.preprocessor.geometry.radius))
        return fit_preview(subset, surveyed, runner)

    monkeypatch.setattr(algorithm, "survey", surveying)
    monkeypatch.setattr(algorithm, "fit_preview", previewing)
    monkeypatch.setattr(algorithm, "_preview_subset", lambda stack, _: stack.spread(50))
    user.run(11)
    assert steps[:2] == [("preview", 11), ("survey", 11)]
    expected = fit(noisy, radius=11).denoise(noisy[9])
    np.testing.assert_allclose(user.pixels("foreign denoised", 9), expected, atol=1e-4)


def test_cancel_frees_run_at_once_and_shows_no_result(user, running):
    assert not user["run"].isEnabled()
    user.click("cancel")
    assert user["run"].isEnabled()
    let_workers_end(user, running)
    assert "slow denoised" not in user.layer_names
    user.run()
    assert "slow denoised" in user.layer_names


def test_removing_the_layer_in_mid_run_is_safe(user, running):
    user.viewer.layers.remove("slow")
    let_workers_end(user, running)
    assert user.layer_names == []
    assert user["run"].isEnabled()


def test_closing_the_docks_in_mid_run_is_safe(user, running):
    user.viewer.window.remove_dock_widget("all")
    let_workers_end(user, running)
    assert user.layer_names == ["slow"]


def test_closed_docks_are_deleted_at_once_and_a_result_outlives_them(analysed):
    (slider := analysed["k"]).setValue(5)
    with analysed.qtbot.waitSignal(slider.destroyed):
        analysed.viewer.window.remove_dock_widget("all")
    open_docks(analysed.viewer)
    assert analysed["k"].value() == 5


def test_errors_appear_as_plain_text_and_run_works_again(user, noisy):
    user.finish("run")
    assert "no stack yet" in user.text
    broken = noisy.copy()
    broken[41, 0, 0] = np.nan
    for images, message in (broken, "image 41"), (noisy[0], "single image"):
        user.viewer.layers.clear()
        user.viewer.add_image(images, name="<b>bad</b>")
        user.finish("run")
        label = user["cancel"].parent().parent().message
        assert message in label.text()
        assert label.text().startswith("<b>bad</b>: ")
        assert label.textFormat() == Qt.TextFormat.PlainText
    user.viewer.add_image(noisy, name="good")
    user.run()
    assert "good denoised" in user.layer_names


@pytest.mark.filterwarnings("ignore:.*id or machine stamp")
@pytest.mark.parametrize("name", ["hand.mrcs", "sample.mrcs"])
def test_public_stacks_run_with_defaults(user, data, name):
    (layer,) = user.viewer.open(data / name, plugin="napari-fbspca")
    user.finish("run")
    assert 0 < user.pixels(f"{layer.name} denoised", 0).std() < 1.01 * layer.data[0].std()


def test_options_reach_the_fit_and_are_reported(user):
    data, options, _ = stack_layer(realistic_stack(count=800))
    user.viewer.add_image(data, **options)
    user["ctf"].setCurrentText("flip phases only")
    user["whiten"].setChecked(False)
    user.run(26)
    for note in "CTF: phases flipped only", "Whitening: off", "Centring: by search":
        assert note in user.text


def test_binning_is_suggested_for_large_boxes_but_never_silent(user):
    user.viewer.add_image(add_noise(particles(20, 200), 1), name="large", scale=(1, 3, 3))
    assert not user["bin"].isHidden()
    assert user["binning"].value() == 1
    user.click("bin")
    user.run(26)
    assert "Binning: from 200 to 100 px" in user.text
    assert user.pixels("large denoised", 0).shape == (200, 200)
    assert user.viewer.layers["large eigenimage"].data_to_world((50, 50)) == (300, 300)


def test_a_missing_stack_can_be_pointed_at(user, noisy, tmp_path, monkeypatch):
    star = save_star(tmp_path / "job" / "run.star", noisy)
    (tmp_path / "elsewhere").mkdir()
    star.with_suffix(".mrcs").rename(tmp_path / "elsewhere" / "run.mrcs")
    monkeypatch.setattr(QFileDialog, "getOpenFileNames", lambda *_: ([str(star)], ""))
    monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_: str(tmp_path / "elsewhere"))
    user.finish("open")
    assert str(star.with_suffix(".mrcs")) in user.text
    assert not user["find"].isHidden()
    user.finish("find")
    np.testing.assert_array_equal(user.pixels("run", 3), noisy[3])


def test_a_large_stack_is_previewed_from_a_subset_and_then_refined(user, noisy):
    array = GatedArray(np.tile(noisy, (11, 1, 1)), shortest_held=100)
    user.viewer.add_image(array, name="large", contrast_limits=(-3, 6))
    user.click("run")
    user.qtbot.waitUntil(lambda: "Provisional: " in user.text, timeout=30_000)
    assert "large denoised" in user.layer_names
    assert "from 2,000 images" in user.text
    user["k"].setValue(6)
    array.gate.set()
    user.wait()
    assert "Provisional" not in user.text
    assert "from 6,600 images" in user.text
    assert user["k"].value() == 6


def test_stop_and_keep_gives_a_finished_result_of_the_first_images(user, noisy, tmp_path):
    array = GatedArray(np.tile(noisy, (11, 1, 1)), shortest_held=100)
    user.viewer.add_image(array, name="large", contrast_limits=(-3, 6))
    user.click("run")
    assert user["cancel_and_keep"].isHidden()
    user.qtbot.waitUntil(lambda: "Provisional: " in user.text, timeout=30_000)
    assert "Provisional" in user.viewer.canvas.overlays.text.text
    user.click("cancel_and_keep")
    array.gate.set()
    user.wait()
    assert "Provisional" not in user.text + user.viewer.canvas.overlays.text.text
    assert "Stopped early, after the first 2,048 of 6,600 images." in user.text
    assert "from 2,048 images" in user.text
    assert user.viewer.layers["large denoised"].save(str(tmp_path / "a.mrcs"))


def test_the_window_rests_during_a_run_that_began_before_any_radius_was_proposed(user, running):
    user.qtbot.wait(50)
    changes = []
    Workspace.of(user.viewer).changed.connect(lambda: changes.append(1))
    user.qtbot.wait(100)
    assert not changes


def test_the_first_picture_does_not_wait_for_the_centres(user, clean, rng, monkeypatch):
    gate, search = threading.Event(), Survey.with_centring
    monkeypatch.setattr(Survey, "with_centring", lambda *args: gate.wait(30) and search(*args))
    user.viewer.add_image(add_noise(moved(clean, rng.normal(0, 2, (600, 2))), 1), name="picks")
    user.click("run")
    user.qtbot.waitUntil(lambda: "Provisional: " in user.text, timeout=30_000)
    assert "picks denoised" in user.layer_names
    user["k"].setValue(6)
    gate.set()
    user.wait()
    assert "Centring: by search" in user.text
    assert user["k"].value() == 6


def test_the_cluster_field_is_used(user, noisy):
    user.viewer.add_image(noisy)
    user["scheduler"].setText("nonsense://127.0.0.1")
    user.run()
    assert "nonsense://127.0.0.1: no Dask scheduler answers" in user.text


def test_cancelling_a_second_run_brings_the_finished_result_back(user, noisy, tmp_path):
    array = GatedArray(np.tile(noisy, (11, 1, 1)), shortest_held=100)
    array.gate.set()
    user.viewer.add_image(array, name="large", contrast_limits=(-3, 6))
    user.wait()
    user.run(15)
    finished = user.pixels("large denoised", 0)
    array.gate.clear()
    user["radius"].setValue(9)
    user.click("run")
    user.qtbot.waitUntil(lambda: "Provisional: " in user.text, timeout=30_000)
    with pytest.raises(OSError, match="provisional"):
        user.viewer.layers["large denoised"].save(str(tmp_path / "a.mrcs"))
    user.click("cancel")
    let_workers_end(user, array.gate)
    np.testing.assert_array_equal(user.pixels("large denoised", 0), finished)
    assert "Provisional" not in user.text


def test_options_belong_to_their_stack(analysed, noisy):
    analysed["whiten"].setChecked(False)
    analysed.run()
    analysed.viewer.add_image(noisy, name="other", scale=(1, 1.5, 1.5), units=("pixel", "Å", "Å"))
    assert analysed["whiten"].isChecked()
    analysed["layer"].setCurrentText("particles")
    assert not analysed["whiten"].isChecked()


def test_a_stack_that_is_opened_again_takes_over_its_layers_and_is_never_overwritten(
    analysed, stack_file, noisy
):
    analysed.viewer.layers.remove("particles")
    analysed.viewer.open(stack_file, plugin="napari-fbspca")
    analysed.run()
    assert analysed.layer_names == ["particles", "particles denoised", "particles eigenimage"]

    with pytest.raises(OSError, match="never overwritten"):
        analysed.viewer.add_image(noisy).save(str(stack_file))


def test_a_missing_voltage_is_asked_for_and_typed_in(user, stack_file):
    columns = CTF | {"Voltage": None}
    path = plain_star(stack_file.with_name("a.star"), stack_file.name, count=600, **columns)
    (layer,) = user.viewer.open(path, plugin="napari-fbspca")
    assert "1.5 Å from the header" in user.text
    assert "missing" in user["voltage"].placeholderText()
    assert not user["voltage"].parent().parent().isHidden()
    user.run()
    assert "lacks rlnVoltage" in user.text
    user.qtbot.keyClicks(user["voltage"], "high")
    user.run()
    assert "Type a number" in user.text

    user["voltage"].setText("200")
    user["pixel_size"].setText("2,5")
    user.run()
    stack = open_stack(path, voltage=200, pixel_size=2.5)
    expected = fit(stack, radius=15).denoise(stack.select([7]))[0]
    np.testing.assert_allclose(user.pixels("a denoised", 7), expected, atol=1e-5)
    assert layer.scale[-1] == user.viewer.layers["a denoised"].scale[-1] == 2.5
    assert "--pixel-size 2.5 --voltage 200" in user["command"].text()


def test_a_pixel_size_can_be_typed_for_a_layer_of_another_reader(user, noisy):
    layer = user.viewer.add_image(noisy, name="plain")
    user["pixel_size"].setText("3")
    user.run()
    assert (layer.scale[-1], str(layer.units[-1])) == (3, "angstrom")
    assert user["radius"].text() == "45 Å (15 px)"
    for typed, pixels in ("30", 10), ("2.4 nm", 8), ("12 px", 12), ("wide", 12):
        user["radius"].lineEdit().setText(typed)
        user["radius"].interpretText()
        assert user["radius"].value() == pixels


def test_the_dock_gives_its_height_back_when_the_options_are_folded(user):
    user.viewer.show()
    user["run"].window().resize(1366, 768)
    user.qtbot.wait(200)
    user.settle()
    dock = user.viewer.window.dock_widgets["Analyse (napari-fbspca)"]
    before = dock.height()
    user.click("options")
    user.qtbot.waitUntil(lambda: dock.height() > before + 50)
    user.click("options")
    user.qtbot.waitUntil(lambda: dock.height() <= before)


def test_the_window_answers_between_two_new_layers(user, noisy):
    user.viewer.add_image(noisy, name="particles")
    user.wait()
    happenings = []

    def on_inserted(event):
        happenings.append("layer")
        QTimer.singleShot(0, lambda: happenings.append("answer"))

    user.viewer.layers.events.inserted.connect(on_inserted)
    user.finish("run")
    assert happenings == ["layer", "answer"] * 2
