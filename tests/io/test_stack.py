import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_fbspca.io.samples import sample_stack
from napari_fbspca.io.stack import Stack, as_stack

IMAGES = np.arange(12 * 5 * 6, dtype=np.float32).reshape(12, 5, 6)
JOINED = Stack.of([as_stack(part).sources[0] for part in np.split(IMAGES, [1, 8])], "joined")
KEYS = st.integers(-12, 11) | st.slices(12) | st.lists(st.integers(-12, 11), min_size=1)


@given(KEYS, st.slices(5))
def test_a_stack_indexes_like_an_array(key, rows):
    np.testing.assert_array_equal(JOINED[key], IMAGES[key], strict=True)
    np.testing.assert_array_equal(JOINED[key, rows], IMAGES[key, rows], strict=True)


@given(st.slices(12), st.slices(12))
def test_a_selection_of_a_selection_remembers_the_original_numbers(first, second):
    chosen = JOINED.select(first).select(second)
    np.testing.assert_array_equal(chosen[:], IMAGES[first][second])
    assert list(chosen.numbers) == list(range(12))[first][second]


@pytest.mark.parametrize("key", [12, -13, [0, 12], [0.5]])
def test_a_bad_index_is_an_index_error(key):
    with pytest.raises(IndexError):
        JOINED[key]


def test_leading_axes_count_as_one():
    np.testing.assert_array_equal(as_stack(IMAGES.reshape(3, 4, 5, 6))[2:11], IMAGES[2:11])


def test_a_sample_image_is_the_same_however_it_is_read():
    stack = sample_stack()
    np.testing.assert_allclose(stack[17], stack[10:20][7], atol=1e-5)
    clean = stack.sources[0].clean(np.arange(100))
    assert clean.var() / (stack[:100] - clean).var() == pytest.approx(0.2, rel=0.1)
