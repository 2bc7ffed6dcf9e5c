"""A cached property that several threads can compute at once."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import cached_property
from typing import Any, TypeVar

T = TypeVar("T")


class unlocked_cache(cached_property[T]):
    """A `cached_property` without the lock that Python 3.11 shares among all instances.

    With that lock, threads could compute the property of only one instance at a time.
    """

    def __init__(self, function: Callable[[Any], T]) -> None:
        super().__init__(function)
        self.lock = nullcontext()
