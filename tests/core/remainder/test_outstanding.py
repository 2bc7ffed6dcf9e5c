import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_fbspca.core.remainder.filter import CountingNoise, has_outstanding, outstanding

NOISE = np.random.default_rng(0).standard_normal((500, 32, 32), np.float32)


def test_next_to_nothing_stands_out_in_noise():
    assert outstanding(NOISE).any(axis=(1, 2)).mean() < 0.02
    assert not has_outstanding([NOISE])


@given(st.floats(0.8, 3), st.sampled_from([-8, 8]), st.integers(0, 31))
def test_a_clear_spot_is_returned_at_its_height(width, height, column):
    rows, columns = np.ogrid[-16:16, -column : 32 - column]
    spot = (height * np.exp(-(rows**2 + columns**2) / (2 * width**2))).astype("f4")
    found = outstanding(NOISE[:20] + spot)
    assert found[:, 16, column].mean() == pytest.approx(height, rel=0.35)
    assert has_outstanding(np.split(NOISE[:20] + spot, 2))


@given(st.floats(0, 40))
def test_the_mean_root_of_counts_is_taken_back_to_their_mean(mean):
    noise, counts = CountingNoise(2, 3), np.random.default_rng(0).poisson(mean, 50_000)
    root = noise.stabilised(2 * counts - 3).mean(keepdims=True)
    assert noise.destabilised(root) == pytest.approx(2 * mean - 3, abs=0.2)
