from unittest.mock import patch

import numpy as np
import pytest
import starfile
from PIL import Image
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog

from napari_fbspca.plugin.reader import read_saved
from napari_fbspca.viewer.layers import stack_of
from tests.oracles import polar
from tests.synthetic import SAVED, add_noise, micrograph, pasted, save_mrc, scattered

POINTS = scattered(520, 40, 5)
BLOBS = pasted(520, POINTS, [-2 * np.exp(-((polar(32)[0] / 7) ** 2))] * len(POINTS))
DEFOCI = 18_000, 11_000, 14_000


@pytest.fixture
def open_widgets(open_panel):
    return open_panel


@pytest.fixture
def dropped(user, tmp_path):
    """Three micrographs with rings and one without, as PNG files that napari has read."""
    images = [micrograph(BLOBS.shape, 3, d + 200, d - 200, 0, seed=d) for d in DEFOCI]
    for number, image in enumerate([*images, add_noise(0 * BLOBS, 1.2)]):
        grey = np.rint(9000 + 1000 * (image + BLOBS)).astype("u2")
        Image.fromarray(grey).save(tmp_path / f"m{number}.png")
        user.viewer.open(tmp_path / f"m{number}.png", plugin="napari")
    user.wait()
    return user


def estimate(user):
    for name, text in {"pixel_size": "3", "voltage": "300", "cs": "2,7"}.items():
        user.qtbot.keyClicks(user[f"ctf_{name}"], text)
    user.finish("estimate")
    user.wait()


def pick_and_extract(user):
    user["diameter"].setValue(20)
    for button in "pick", "extract":
        user.finish(button)


def defoci_of(user):
    ctf = stack_of(user.viewer.layers["4 images particles"]).metadata.ctf
    return np.unique(ctf["defocus_u_angstrom"] + ctf["defocus_v_angstrom"]) / 2


def test_from_png_files_to_particles_with_ctfs_and_back_to_saved_work(circles, dropped, tmp_path):
    user = dropped
    user.finish("next_step")
    assert "Type what the files lack first: Pixel size, Voltage, Cs" in user.text
    estimate(user)
    assert "No Thon rings were found in m3" in user.text
    assert user.viewer.layers["4 images"].scale[-1] == 3

    table = user["micrographs"]
    table.sortByColumn(3, Qt.SortOrder.AscendingOrder)
    rows = table.model()
    assert [rows.index(row, 0).data() for row in range(4)] == ["m1", "m2", "m0", "m3"]
    table.selectRow(1)
    user.wait()
    user.wait()
    assert user.viewer.dims.current_step[0] == 2
    spectrum, fitted, _ = (curve.getData()[1] for curve in user["ring_profile"].listDataItems())
    assert np.corrcoef(spectrum, fitted)[0, 1] > 0.7

    pick_and_extract(user)
    assert defoci_of(user) == pytest.approx(sorted(DEFOCI), abs=150)
    user.click("step_ctf")
    user.settle()
    rows.setData(rows.index(0, 0), Qt.CheckState.Unchecked, Qt.ItemDataRole.CheckStateRole)
    assert defoci_of(user) == pytest.approx([14_000, 18_000], abs=150)
    with patch.object(QFileDialog, "getSaveFileName", return_value=(str(tmp_path / "c.star"), "")):
        user.finish("save_ctf")
    assert len(starfile.read(tmp_path / "c.star")["micrographs"]) == 2

    for _ in "Run", "Classify":
        user.finish("next_step")
    assert "CTF: phases and amplitudes corrected" in user.text
    user.settle()
    assert (
        user.viewer.window.dock_widgets["Workflow (napari-fbspca)"].verticalScrollBar().maximum()
        == 0
    )
    user.click("earlier_steps")
    assert user["step_particles"].isVisible()
    user.click("step_export")
    user.save_project(tmp_path / "work.npz")
    user.save("Web page", tmp_path / "report.html", "report")
    assert "<td>1.10</td>" in (tmp_path / "report.html").read_text("utf-8")

    user.viewer.layers.clear()
    for number in range(4):
        user.viewer.open(tmp_path / f"m{number}.png", plugin="napari")
    user.wait()
    user.click("skip_ctf")
    user.settle()
    pick_and_extract(user)
    user.viewer.open(tmp_path / "work.npz", plugin="napari-fbspca")
    user.wait()
    user.wait()
    assert defoci_of(user) == pytest.approx([14_000, 18_000], abs=150)
    assert "belong to another stack" not in user.text


def test_run_warns_if_the_ctf_was_skipped(dropped):
    dropped.click("skip_ctf")
    dropped.settle()
    dropped["diameter"].setValue(20)
    dropped.run_through()
    assert "Thon rings, but have no CTF" in dropped.text


def test_a_list_of_micrographs_brings_its_ctfs(user, tmp_path):
    save_mrc(tmp_path / "a.mrc", micrograph(BLOBS.shape, 3, 9e3, 9e3, 0) + BLOBS)
    labels = "MicrographName DefocusU DefocusV Voltage SphericalAberration AmplitudeContrast"
    header = "".join(f"_rln{label}\n" for label in f"{labels} MicrographPixelSize".split())
    (tmp_path / "list.star").write_text(f"data_\nloop_\n{header}a.mrc 9100 8900 300 2.7 0.1 3\n")
    user.viewer.open(tmp_path / "list.star", plugin="napari-fbspca")
    user.wait()
    pick_and_extract(user)
    ctf = stack_of(user.viewer.layers["list particles"]).metadata.ctf
    assert set(ctf["defocus_u_angstrom"]) == {9100}


def test_fluorescence_never_sees_the_step(user):
    user.viewer.open_sample("napari-fbspca", "rings")
    user.wait()
    assert user["step_ctf"].isHidden()
    assert not user["step_pick"].isHidden()


def test_the_panel_is_open_once_whichever_way_it_is_asked_for(user):
    window, (panel,) = user.viewer.window, user.viewer.window.dock_widgets.values()
    window.add_dock_widget(type(panel)(user.viewer), name="Workflow (FBsPCA)")  # as the menu does
    user.settle()
    read_saved(str(SAVED / "model-v2.npz"))
    assert list(window.dock_widgets) == ["Workflow (FBsPCA)"]
    window.remove_dock_widget(window.dock_widgets["Workflow (FBsPCA)"])
