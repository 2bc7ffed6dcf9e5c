import errno
import os
import threading

import numpy as np
import pytest

from napari_fbspca.errors import InputError
from napari_fbspca.io.images import raw
from napari_fbspca.io.images.files import open_images
from napari_fbspca.io.images.writing import write_images, write_stack


def test_a_failure_that_only_an_early_flush_hears_of_loses_the_draft(tmp_path, monkeypatch):
    has_failed, images = threading.Event(), np.ones((2, 4, 4), np.float32)

    def failing_once(descriptor):
        if not has_failed.is_set():
            has_failed.set()
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", failing_once)
    with pytest.raises(InputError, match="No space left"):
        write_stack(
            tmp_path / "a.mrcs", (2, 4, 4), 1, lambda d: has_failed.wait(9) and [d.put(0, images)]
        )
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("longest", [0, 2**15])
def test_a_window_is_the_same_from_whole_rows_and_from_their_parts(
    tmp_path, rng, monkeypatch, longest
):
    monkeypatch.setattr(raw, "_LONGEST_WHOLE_ROW", longest)
    images = rng.random((2, 20, 30), np.float32)
    write_images(tmp_path / "a.mrcs", images, 1)
    (source,) = open_images(tmp_path / "a.mrcs", None)
    np.testing.assert_array_equal(source.window(1, slice(3, 9), slice(5, 17)), images[1, 3:9, 5:17])
