"""A damaged file gives the right pixels or our own error; never a hang or a traceback."""

import gzip
from contextlib import suppress

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_fbspca import open_stack
from napari_fbspca.errors import InputError
from tests.synthetic import defocus_columns, save_cs, save_mrc, save_star

IMAGES = np.arange(5 * 8 * 9, dtype="f4").reshape(5, 8, 9)
NAMES = ["a.mrcs", "a.mrcs.gz", "plain.tif", "imagej.tif", "zip.tif", "a.star", "a.cs", "a.csg"]
pytestmark = [pytest.mark.parametrize("name", NAMES), pytest.mark.filterwarnings("ignore")]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("damage")
    save_star(folder / "a.star", IMAGES, **defocus_columns(5))
    stack = save_mrc(folder / "a.mrcs", IMAGES)
    (folder / "a.mrcs.gz").write_bytes(gzip.compress(stack.read_bytes(), mtime=0))
    tifffile.imwrite(folder / "plain.tif", IMAGES)
    tifffile.imwrite(folder / "imagej.tif", IMAGES, imagej=True)
    tifffile.imwrite(folder / "zip.tif", IMAGES, compression="zlib")
    save_cs(folder / "a.cs", {"uid": range(5), "blob/path": [b"a.mrcs"] * 5, "blob/idx": range(5)})
    (folder / "a.csg").write_text("results:\n  blob:\n    metafile: '>a.cs'\n    num_items: 5\n")
    return folder


def read_damaged(folder, name, content):
    (folder / f"damaged_{name}").write_bytes(content)
    stack = open_stack(folder / f"damaged_{name}")
    return stack, stack[:6]


@settings(max_examples=100)
@given(share=st.floats(0, 1))
def test_a_truncated_file(folder, name, share):
    content = (folder / name).read_bytes()
    with suppress(InputError):
        _, images = read_damaged(folder, name, content[: int(share * len(content))])
        # A STAR file that ends after a row is a whole, shorter list.
        np.testing.assert_array_equal(images, IMAGES[: len(images)] if "star" in name else IMAGES)


@settings(max_examples=200)
@given(changes=st.lists(st.tuples(st.integers(0, 4000), st.integers(0, 255)), max_size=3))
def test_an_altered_file(folder, name, changes):
    content = bytearray((folder / name).read_bytes())
    for place, value in changes:
        content[place % (min(256, len(content)) if place % 2 else len(content))] = value
    with suppress(InputError):
        stack, images = read_damaged(folder, name, content)
        assert (images.dtype, images.shape[1:]) == (np.float32, stack.shape[1:])
        if (
            name.endswith(("gz", "star", "cs", "csg")) and name != "a.mrcs"
        ):  # the pixels are out of reach
            assert all(any(np.array_equal(found, image) for image in IMAGES) for found in images)
