import numpy as np
import pandas as pd
from scipy.stats import spearmanr

from tests.synthetic import add_noise, hinges, pasted, save_mrc
from tests.widgets.test_panel import NAME, open_widgets  # noqa: F401

CLEAN, OPENINGS = hinges(289, sigma=0)
PLACES = 20 + 36 * np.argwhere(np.ones((17, 17)))


def test_picks_open_and_close_under_the_slider_and_a_range_is_selected(user, tmp_path):
    save_mrc(tmp_path / "a.mrc", add_noise(pasted(620, PLACES, CLEAN), 0.5))
    pd.DataFrame(PLACES, columns=["y", "x"]).to_csv(tmp_path / "a.csv", index=False)
    user.viewer.open(tmp_path / "a.csv", plugin="napari-fbspca")
    user.wait()
    user["box"].setValue(32)
    user.finish("extract")
    user.run(14)
    assert user["step_variability"].isHidden()
    user["classes"].setValue(3)
    user.finish("classify")
    user.finish("find_modes")
    user.settle()
    assert user.viewer.window.dock_widgets[NAME].verticalScrollBar().maximum() == 0
    user.click("step_select")
    user.settle()
    assert user.viewer.window.dock_widgets[NAME].verticalScrollBar().maximum() == 0

    user["position"].setValue(0)
    closed = user.pixels("a particles modes")
    user.click("play_mode")
    user.qtbot.waitUntil(lambda: user["position"].value() > 3)
    user.click("play_mode")
    user["position"].setValue(90)
    assert np.abs(user.pixels("a particles modes") - closed).max() > 0.2 * np.ptp(closed)

    user.save("Coordinates as a table", tmp_path / "t.csv", "export_modes")
    values = pd.read_csv(tmp_path / "t.csv")["mode_1"].to_numpy()
    assert abs(spearmanr(values, OPENINGS).statistic) > 0.85
    user["coordinate"].band.setRegion((-0.8, 9))
    assert f"{np.sum(values > -0.8)} of 289 selected" in user.text
    user.finish("branch_range")
    whole, branch = user.project.rounds.values()
    assert (branch.name, branch.mask.sum()) == ("mode 1, -0.8 to +9.0", np.sum(values > -0.8))
    assert whole.mask.sum() > branch.mask.sum()
    user.finish("undo")
    user["colouring"].setCurrentText("along mode 1: blue to red")
    (points,) = (layer for layer in user.viewer.layers if hasattr(layer, "border_color"))
    red, _, blue, _ = points.border_color.T
    assert spearmanr(red - blue, values).statistic > 0.7

    user.click("draw_mask")
    user.viewer.layers["a particles mask"].add_ellipses([[16, 16], [13, 13]])
    before = user.pixels("a particles consensus")
    user.finish("find_modes")
    assert "within the mask" in user.text
    user.click("draw_mask")
    assert np.corrcoef(before.ravel(), user.pixels("a particles consensus").ravel())[0, 1] > 0.95

    user["position"].setValue(30)
    user.save_project(tmp_path / "w.npz")
    user.viewer.layers.clear()
    user.drop(tmp_path / "w.npz")
    assert user["position"].value() == 30
    assert (user.visible, "within the mask" in user.text) == (["a particles modes"], True)
