import numpy as np
import pytest
import tifffile
from napari.components import ViewerModel
from npe2 import PluginManager


@pytest.fixture(params=["napari", "napari-fbspca"], autouse=True)
def _discovered_last(request, discovered):
    manager = PluginManager.instance()
    manifest = manager.get_manifest(request.param)
    with manager.events.blocked():  # or an earlier test's napari would add the menus twice
        manager.unregister(request.param)
        manager.register(manifest)


@pytest.mark.parametrize("name", ["a.tif", "a"])
@pytest.mark.parametrize("image", [np.ones((5, 9, 9), "u2"), np.ones((40, 40, 3), "u1")])
def test_other_images_are_saved_as_without_us(tmp_path, image, name):
    ViewerModel().add_image(image).save(str(tmp_path / name))
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.tif"), image, strict=True)


@pytest.mark.parametrize("plugin", [None, "napari-fbspca"])
def test_a_lazy_layer_is_saved_as_tiff_by_either_writer(stack_file, noisy, tmp_path, plugin):
    (layer,) = ViewerModel().open(stack_file, plugin="napari-fbspca")
    layer.save(str(tmp_path / "a.tif"), plugin=plugin)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.tif"), noisy)


def test_our_errors_reach_the_user(tmp_path):
    with pytest.raises(OSError, match=r"a.mrcs: RGB images cannot be saved"):
        ViewerModel().add_image(np.ones((40, 40, 3), "u1")).save(str(tmp_path / "a.mrcs"))


def test_naparis_writer_loses_nothing_when_it_replaces_a_layers_own_file(tmp_path, noisy):
    tifffile.imwrite(tmp_path / "a.tif", noisy)
    (layer,) = ViewerModel().open(tmp_path / "a.tif", plugin="napari-fbspca")
    layer.save(str(tmp_path / "a.tif"))
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.tif"), noisy)
