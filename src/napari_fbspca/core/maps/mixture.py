"""Learning several densities at once, so that the particles of a mixture can be told apart.

The densities grow from random starts, and share each particle by how well they explain it. Each is
then refined on its own particles. More densities than molecules end as copies of one shape, and
such copies are joined.

The members of a 2D class mostly show one molecule. So each class has its own prior over the
densities, and that decides for a particle whose own evidence is weak.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Self

import numpy as np

from napari_fbspca.core.classes.expectation import chunks
from napari_fbspca.core.maps.ab_initio import (
    FIRST_CYCLES,
    ITERATIONS,
    STARTS,
    AbInitio,
    Candidate,
)
from napari_fbspca.core.maps.minibatch import Start, learnt
from napari_fbspca.core.maps.projector import Projector
from napari_fbspca.core.maps.reference import Reference
from napari_fbspca.core.maps.runs import Pair, Run, refined_runs
from napari_fbspca.core.matching.matches import Matches, marginalised, softmax
from napari_fbspca.core.matching.particles import Particles
from napari_fbspca.core.matching.templates import ShiftPrior
from napari_fbspca.core.types import Array, Mapper

ROUNDS = 2
"""How often the particles are dealt out, and each density is refined on its own.

Tuned on seven mixtures, simulated and real: the second round changes the share that is right by
under 1%.
"""

_FEWEST_MEMBERS = 20  # A density with fewer particles is given up, since its FSC needs two parts.
_PRIOR_ITERATIONS = 10  # EM iterations for the priors alone. They settle within a few.


@dataclass(frozen=True, eq=False)
class Mixture:
    """Densities of different shapes, and the likeliest one for each of their particles."""

    runs: Sequence[Run]
    labels: Array

    @classmethod
    def learnt(
        cls,
        search: AbInitio,
        classes: Array,
        count: int,
        shifts: ShiftPrior,
        noise: Array,
        projectors: Callable[[float], Projector],
    ) -> Self:
        """Learn up to `count` densities from the one set of particles that `search` has.

        `classes` has each particle's 2D class. See `refined_runs` for the last two arguments.
        """
        (particles,), mapper = search.halves, search.mapper

        def labels_by(references: Sequence[Reference]) -> Array:
            evidence = _log_evidence(references, particles, mapper)
            return np.asarray(posteriors(evidence, classes).argmax(axis=1))

        blank = search.blank(projectors(FIRST_CYCLES), shifts)
        starts = [
            Start(particles, [search.random(blank) for _ in range(count)]) for _ in range(STARTS)
        ]
        ends = learnt(starts, ITERATIONS, search.rng, mapper, search.on_iteration)
        references = max(
            (end.references for end in ends), key=partial(_score, search.held_out, mapper)
        )
        for _ in range(ROUNDS):
            labels = labels_by(references)
            sizes = np.bincount(labels)
            order = [k for k in np.argsort(-sizes) if sizes[k] >= min(_FEWEST_MEMBERS, sizes.max())]
            own = replace(search, halves=[particles[labels == k] for k in order])
            shapes = [Candidate(n, references[k], np.zeros(0)) for n, k in enumerate(order)]
            runs = _distinct(refined_runs(shapes, own, noise, projectors), mapper)
            # Evidence can be compared only under one model of the noise.
            shared = np.mean([run.reference.noise for run in runs], axis=0)
            references = [replace(run.reference, noise=shared) for run in runs]
        pairs = zip(runs, references, strict=True)
        return cls([replace(run, reference=own) for run, own in pairs], labels_by(references))


def _log_evidence(references: Sequence[Reference], particles: Particles, mapper: Mapper) -> Array:
    """Return each density's evidence against an empty box in nats, shape (n, densities)."""
    matchers = [reference.matcher.quick() for reference in references]

    def of_chunk(chunk: Particles) -> Array:
        return evidence_of([matcher(chunk) for matcher in matchers])

    return np.concatenate(list(mapper(of_chunk, chunks(particles))))


def evidence_of(matches: Sequence[Matches]) -> Array:
    return np.column_stack([own.log_evidence for own in matches])


def posteriors(evidence: Array, classes: Array) -> Array:
    """Return each particle's probability of each density, from (n, densities) log evidence.

    The priors of each of the (n,) `classes` are estimated by EM. A box that no density explains
    tells nothing, and so gets those.
    """
    evidence, members = np.logaddexp(0, evidence), np.unique(classes, return_inverse=True)[1]
    found = softmax(evidence)
    for _ in range(_PRIOR_ITERATIONS):
        counts = 1 + np.column_stack([np.bincount(members, own) for own in found.T])
        found = softmax(evidence + np.log(counts, dtype=np.float32)[members])
    return found


def _score(held_out: Particles, mapper: Mapper, references: Sequence[Reference]) -> float:
    return float(
        marginalised(np.logaddexp(0, _log_evidence(references, held_out, mapper)))[1].sum()
    )


def _distinct(runs: Sequence[Run], mapper: Mapper) -> list[Run]:
    """Leave out each run that has the shape of an earlier one."""
    pairs = mapper(lambda couple: Pair.of(*couple), list(combinations(runs, 2)))
    repeated = [pair.runs[1] for pair in pairs if pair.agrees]
    return [run for run in runs if run not in repeated]
