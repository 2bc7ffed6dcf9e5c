"""Splitting particles into two half sets that share no noise, and follow no order of the rows."""

import math
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from napari_fbspca.core.copies import fingerprints, originals_of
from napari_fbspca.core.matching.search import FINE_CYCLES
from napari_fbspca.core.types import Array
from napari_fbspca.io.lists.selections import micrograph_numbers
from napari_fbspca.io.notes import Doubt
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.preprocessing.centring import Centring
from napari_fbspca.pipeline.preprocessing.preprocessor import Preprocessor
from napari_fbspca.pipeline.running.runner import Runner, batch_size
from napari_fbspca.wording import counted

# Micrographs stay whole if none has more than this fraction of the particles. With fewer of them,
# the halves would differ in defocus and ice.
_LARGEST_MICROGRAPH = 0.05
_MANY_COPIES = 0.1  # From this fraction on, copies are a fault of the input, and get a warning.
LOOKING_FOR_COPIES = "Looking for copies"


@dataclass(frozen=True, eq=False)
class HalfSets:
    """Each particle's half set, 0 or 1, and whether it repeats an earlier particle; both (n,)."""

    halves: Array
    is_copy: Array

    @classmethod
    def of(
        cls,
        preprocessor: Preprocessor,
        stack: Stack,
        seed: int,
        runner: Runner,
        least: float = math.inf,
    ) -> Self:
        """Read a stack, and split it. Copies stay together, and so may each micrograph.

        With `least`, the pass may stop early; see `EarlyStop.cut`.
        """
        # A shift does not change a fingerprint.
        steps = replace(preprocessor.up_to(FINE_CYCLES), centring=Centring())

        def prints_of(part: Stack, start: int) -> Array:
            return fingerprints(steps.prepare(part).images)

        with closing(runner.batches(LOOKING_FOR_COPIES, prints_of, stack)) as batches:
            prints = runner.stop.cut(batches, batch_size(stack), len(stack), least)
            originals = originals_of(prints, runner.mapper(LOOKING_FOR_COPIES))
        stack = stack.select(slice(len(originals)))
        groups = _joined(originals, micrograph_numbers(stack))
        if np.bincount(groups).max() > _LARGEST_MICROGRAPH * len(stack):
            groups = originals
        return cls(
            split(np.asarray(stack.numbers), groups, seed), originals != np.arange(len(stack))
        )

    def notes(self) -> list[str]:
        """Return a note on any copies, which is a warning if they are many."""
        if not (count := int(self.is_copy.sum())):
            return []
        note = (
            f"Copies: {counted(count, 'particle')} of {len(self.is_copy):,} repeat another, turned "
            "or picked twice. Each stays in the half set of its original."
        )
        return [Doubt(note) if count >= _MANY_COPIES * len(self.is_copy) else note]


def split(numbers: Array, groups: Array, seed: int) -> Array:
    """Return half sets of about equal size, in which each group stays whole.

    Groups are ordered by a seeded hash of their first particle's number in its file. So most
    particles keep their half when others are dropped.
    """
    _, firsts, members, sizes = np.unique(groups, True, True, True)
    order = np.argsort(_hashed(numbers[firsts], seed), kind="stable")
    halves = np.empty(len(sizes), np.int8)
    halves[order] = np.cumsum(sizes[order]) - sizes[order] / 2 > len(groups) / 2
    return np.asarray(halves[members])


def _hashed(numbers: Array, seed: int) -> Array:
    """Scramble whole numbers with the constants of SplitMix64."""
    keys = numbers.astype(np.uint64) + np.uint64((seed + 1) * 0x9E3779B97F4A7C15 % 2**64)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        keys = (keys ^ (keys >> np.uint64(shift))) * np.uint64(factor)
    return keys


def _joined(originals: Array, micrographs: Array) -> Array:
    """Return groups in which a particle is with its original, and with all of its micrograph."""
    size = micrographs.max() + 1
    links = np.ones(len(originals)), (micrographs, micrographs[originals])
    graph = scipy.sparse.coo_array(links, shape=(size, size))
    return np.asarray(
        scipy.sparse.csgraph.connected_components(graph, directed=False)[1][micrographs]
    )
