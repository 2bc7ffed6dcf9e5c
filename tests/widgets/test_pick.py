from unittest.mock import patch

import numpy as np
import pytest
from PIL import Image
from qtpy.QtWidgets import QFileDialog

from napari_fbspca import open_stack
from napari_fbspca.viewer.layers import stack_of
from tests.oracles import polar
from tests.synthetic import CTF, add_noise, matched, pasted, plain_star, save_mrc, scattered

DISTANCE = polar(32)[0]
POINTS = scattered(520, 40, 5)
CLEAN = pasted(520, POINTS, [-np.exp(-((DISTANCE - 8) ** 2) / 8)] * len(POINTS))


@pytest.fixture
def open_widgets():
    return lambda viewer: viewer.window.add_plugin_dock_widget("napari-fbspca", "Workflow")


def test_from_png_files_to_classes_and_back_onto_the_image(user, tmp_path):
    user["kind"].setCurrentText("cryo-EM")
    images = [np.rint(9000 + 1000 * add_noise(CLEAN, 0.5, seed)).astype("u2") for seed in (1, 2)]
    for number, image in enumerate(images):
        Image.fromarray(image).save(tmp_path / f"{number}.png")
        user.viewer.open(tmp_path / f"{number}.png", plugin="napari")
    user["diameter"].setValue(22)
    user.finish("pick")
    points = user.viewer.layers["2 images picks"]
    assert matched(points.data[:, 1:], POINTS, 2) == 1
    assert len(points.data) == 2 * len(POINTS)

    # The user's edits outlive the threshold, and the stack follows both.
    user.finish("extract")
    user.click("step_pick")
    deleted = points.data[0]
    points.remove([0])
    points.add([1, 500, 20])
    proposed = user["pick_threshold"].value()
    user["pick_threshold"].setValue(user["pick_threshold"].maximum())
    few = user.pixels("2 images particles")
    assert len(few) < 10
    np.testing.assert_array_equal(few[0], -1.0 * images[1][484:516, 4:36])
    user["pick_threshold"].setValue(proposed)
    assert len(user.viewer.layers["2 images particles"].data) == 2 * len(POINTS)
    assert not matched(deleted[None], points.data, 0.5)

    for _ in "Run", "Classify":
        user.finish("next_step")
    assert "2 images particles class averages" in user.layer_names
    assert not points.visible
    user["colouring"].setCurrentText("kept green, dropped red")
    assert list(points.border_color[:, :2].argmax(axis=1)[:2]) == [0, 1]  # the point on nothing
    assert (
        points.features["fbspca confidence"][0]
        < 0.5
        < points.features["fbspca confidence"].median()
    )
    user["in_place"].setChecked(True)
    user["image"].setValue(1)
    user.wait()
    drawn = user.pixels("2 images in place")
    assert np.corrcoef(drawn[np.isfinite(drawn)], CLEAN[np.isfinite(drawn)])[0, 1] > 0.95

    # The stack follows new picks, and Undo brings the classified one back.
    user.finish("pick_again")
    assert " of only " in user["advice"].text()
    assert matched(POINTS, points.data[points.data[:, 0] == 1, 1:], 2) == 1
    with patch.object(QFileDialog, "getSaveFileName", return_value=(str(tmp_path / "p"), "")):
        user.finish("save_picks")
    saved = open_stack(tmp_path / "p.star")[:]
    np.testing.assert_array_equal(saved, user.pixels("2 images particles"))
    user.finish("undo")
    assert " of only " not in user["advice"].text()


def test_points_come_from_any_layer_or_from_a_file_with_its_ctfs(user, tmp_path):
    image = add_noise(-CLEAN, 0.5)
    user.viewer.add_image(image, name="field", scale=(2, 2), translate=(10, 0))
    user.viewer.add_points(2 * POINTS + (10, 0))
    user.settle()
    user["box"].setValue(20)
    user.finish("extract")
    np.testing.assert_array_equal(user.pixels("field particles")[:, 10, 10], image[*POINTS.T])

    (tmp_path / "field.csv").write_text("x,y\n100,200\n300,50")
    with patch.object(QFileDialog, "getOpenFileNames", return_value=([tmp_path / "field.csv"], "")):
        user.finish("load_points")
    assert list(user.pixels("field particles")[:, 10, 10]) == [image[200, 100], image[50, 300]]
    assert "x is taken as the column" in user.text
    assert user["box"].value() == 20

    points = user.viewer.layers["field picks"]
    user.viewer.layers["field"].scale = 3, 3
    assert list(points.data_to_world(points.data[0])) == [610, 300]
    points.remove([0, 1])
    user.settle()
    assert "field particles" not in user.layer_names

    user.viewer.layers.clear()
    save_mrc(tmp_path / "a.mrc", image, 2.0)
    columns = {"MicrographName": "a.mrc", "CoordinateX": [100, 400], "CoordinateY": 99}
    plain_star(tmp_path / "b.star", None, count=2, **columns | CTF | {"DefocusU": [1e4, 2e4]})
    user.viewer.open(tmp_path / "b.star", plugin="napari-fbspca")
    user.settle()
    user.finish("extract")
    user.viewer.layers["b picks"].add([0, 300, 380])
    ctf = stack_of(user.viewer.layers["b particles"]).metadata.ctf
    assert list(ctf["defocus_u_angstrom"]) == [1e4, 2e4, 2e4]
