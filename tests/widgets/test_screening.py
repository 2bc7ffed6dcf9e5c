"""Following a folder, and sorting a mixture, by clicking."""

from unittest.mock import patch

import numpy as np
from qtpy.QtWidgets import QFileDialog

from napari_fbspca.core.maps import ab_initio, mixture
from napari_fbspca.pipeline.maps import consensus
from tests.pipeline.maps.test_mixtures import IS_MINOR, UNLIKE
from tests.project.test_following import arrive
from tests.synthetic import add_noise, save_mrc
from tests.widgets.test_panel import open_widgets  # noqa: F401


def test_one_tick_follows_the_folder_and_a_limit_drops_by_any_column(user, tmp_path):
    def verdicts():
        rows = user["micrographs"].model()
        return [rows.index(row, 1).data() for row in range(rows.rowCount())]

    arrive(tmp_path, 0), arrive(tmp_path, 1)
    with patch.object(QFileDialog, "getExistingDirectory", return_value=str(tmp_path)):
        user.finish("open_folder")
    user.wait()
    user["follow"].click()
    assert ("Type what the files lack" in user.text, user["follow"].isChecked()) == (True, False)
    user["ctf_voltage"].setText("300"), user["ctf_cs"].setText("2.7")
    user["diameter"].setValue(30)
    user["follow"].click()
    user.qtbot.waitUntil(lambda: verdicts() == ["good"] * 2, timeout=60_000)
    arrive(tmp_path, 2, has_particles=False), arrive(tmp_path, 3)
    user.qtbot.waitUntil(lambda: verdicts()[2:] == ["few particles", "good"], timeout=60_000)
    user["follow"].click()
    assert "4 of 4 kept, 1 flagged" in user.text
    assert user.viewer.dims.nsteps[0] == len(user.project.stack) > 190

    user["limit_column"].setCurrentText("Good")
    user["limit_value"].setValue(20)
    assert user["drop_by_limit"].text() == "Drop 1"
    user.click("drop_by_limit")
    user.wait()
    assert ("3 of 4 kept" in user.text, "Limits: good < 20." in user.text) == (True, True)
    user.finish("keep_micrographs")
    user.finish("drop_flagged")
    assert [m.row.is_dropped for m in user.project.picking.micrographs] == [0, 0, 1, 0]


def test_a_mixture_is_sorted_by_one_click_or_by_two_maps(user, tmp_path, monkeypatch):
    for module in ab_initio, mixture:
        monkeypatch.setattr(module, "STARTS", 1)
    monkeypatch.setattr(consensus, "LATER_STARTS", ())
    user.drop(save_mrc(tmp_path / "a.mrcs", add_noise(UNLIKE, 0.5), 2.0))
    user.run(11)
    user.finish("classify")
    plain = user.pixels("a class averages")
    user["sharpen_classes"].setValue(150)
    assert not np.array_equal(user.pixels("a class averages"), plain)
    user.finish("branch_group_b")
    assert user.project.round.name == "group B"
    assert np.mean(user.project.round.mask == IS_MINOR) > 0.85
    user.finish("undo")

    user["maps"].setValue(2)
    user.finish("reconstruct")
    assert (user.project.round.name, user["maps"].value(), user.viewer.dims.ndisplay) == (
        "map 1",
        1,
        3,
    )
    surface = user.viewer.layers["a map 1 map"].data[0]
    user["sharpen_map"].setValue(200)
    assert len(user.viewer.layers["a map 1 map"].data[0]) != len(surface)
    user["mixture_map"].setCurrentIndex(2)
    user.wait()
    assert IS_MINOR[user.project.stack.numbers].mean() > 0.9
    user.save("3D map", tmp_path / "b.mrc", "export_map")
    assert (tmp_path / "b_sharpened.mrc").exists()
    user.finish("undo")
    assert len(user.project.rounds) == 1
