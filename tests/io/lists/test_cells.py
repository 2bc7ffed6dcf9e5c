import re

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from napari_fbspca.io.lists.cells import Cells

DECIMAL = r"-?([0-9]+\.?[0-9]*|\.[0-9]+)"
WORDS = st.from_regex(DECIMAL, fullmatch=True) | st.text("019.-+e,é", min_size=1, max_size=18)


@given(st.lists(st.tuples(WORDS, WORDS), min_size=1), st.sampled_from([" ", "\t", "   "]))
def test_cells_are_those_that_python_reads(rows, gap):
    found = Cells.between_spaces([gap.join(row) for row in rows], 2)
    given_apart = Cells.of([word for row in rows for word in row], 2)
    for place, words in enumerate(zip(*rows, strict=True)):
        expected = [float(w) if re.fullmatch(DECIMAL, w) and len(w) < 16 else np.nan for w in words]
        for cells in found, given_apart:
            assert cells.words(place) == list(words)
            np.testing.assert_array_equal(cells.decimals(place), expected)


@given(st.floats(-9e4, 9e4), st.integers(0, 8))
def test_a_decimal_is_rounded_as_python_rounds_it(number, places):
    word = f"{number:.{places}f}"
    assert Cells.of([word], 1).decimals(0)[0] == float(word)


def test_a_value_too_many_does_not_make_up_for_one_too_few():
    assert Cells.between_spaces(["1 2 3", "4"], 2) is None
