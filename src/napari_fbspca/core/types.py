"""Names for the arrays that pass between the steps."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

Coefficients: TypeAlias = list[Array]
"""One float32 array per k, of shape (functions, 2, images): the cos part, then the sin part.

The sin part of k = 0 is zero. A list that stops early stands for zeros at the higher k.
"""

Mapper: TypeAlias = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
"""Works like the built-in `map`. Through it a caller lends threads, progress and cancellation."""
