import errno
import io

import mrcfile
import numpy as np
import pytest
import tifffile

from napari_fbspca import open_stack
from napari_fbspca.errors import InputError
from napari_fbspca.io.atomic import check_target
from napari_fbspca.io.images.writing import write_images, write_stack


def test_an_mrc_stack_written_out_of_order_is_valid(tmp_path, rng):
    images = (rng.normal(30_000, 1, (7, 8, 9)) + np.arange(7)[:, None, None]).astype("f4")
    path = tmp_path / "out.mrcs"
    write_stack(path, images.shape, 1.25, lambda d: [d.put(4, images[4:]), d.put(0, images[:4])])
    assert mrcfile.validate(path, print_file=io.StringIO())
    with mrcfile.open(path) as file:
        assert file.is_image_stack()
        assert file.voxel_size.x == 1.25
        assert file.header.rms == pytest.approx(images.std(dtype=float), rel=1e-3)
        np.testing.assert_array_equal(file.data, images)


@pytest.mark.parametrize("count", [1, 3, 7])
def test_a_tiff_stack_keeps_pixels_and_pixel_size(tmp_path, noisy, count):
    write_images(tmp_path / "out.tif", noisy[:count], 1.31)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.tif"), noisy[:count].squeeze())
    assert open_stack(tmp_path / "out.tif").pixel_size == pytest.approx(1.31)


@pytest.mark.parametrize(
    ("failure", "raised"),
    [
        (OSError(errno.ENOSPC, "No space left"), InputError),
        (KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, noisy, failure, raised):
    def fill(draft):
        yield draft.put(0, noisy[:2])
        assert path.read_bytes() == b"old"  # what a kill at this moment would leave
        raise failure

    path = tmp_path / "out.mrcs"
    path.write_bytes(b"old")
    with pytest.raises(raised):
        write_stack(path, noisy.shape, None, fill)
    assert [(file.name, file.read_bytes()) for file in tmp_path.iterdir()] == [("out.mrcs", b"old")]


def test_an_input_is_recognised_under_another_name(tmp_path, stack_file):
    (tmp_path / "link.mrcs").hardlink_to(stack_file)
    with pytest.raises(InputError, match="never overwritten"):
        check_target(tmp_path / "link.mrcs", overwrite=True, inputs=[stack_file])
