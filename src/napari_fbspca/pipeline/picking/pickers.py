"""Finding particles in whole images, by their diameter alone or by class averages.

In picking by averages, the steerable PCA of the kept averages screens the whole image, at a cost
that does not grow with their number. Each of its peaks then goes to the matcher, which finds the
particle's class, centre and evidence. A place that fits a dropped class best is no candidate.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Self

import numpy as np

from napari_fbspca.core.classes.averages import Averages
from napari_fbspca.core.matching.matches import POSE_NATS
from napari_fbspca.core.matching.search import COARSE_CYCLES, FINE_CYCLES
from napari_fbspca.core.picking.annotation import without_annotation
from napari_fbspca.core.picking.diameter import diameter_in
from napari_fbspca.core.picking.peaks import SPACING, Peaks, pooled, propose_threshold
from napari_fbspca.core.picking.picking_image import PickingImage, binning_for
from napari_fbspca.core.picking.profile import learn_profile
from napari_fbspca.core.picking.responses import Responses
from napari_fbspca.core.picking.scoring import Scored
from napari_fbspca.core.types import Array, Images, Points
from napari_fbspca.errors import InputError
from napari_fbspca.io.picks.micrographs import Micrograph
from napari_fbspca.io.picks.picks import Picks
from napari_fbspca.io.source import LARGEST_SIDE
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.classes.classification import Classification, drawn
from napari_fbspca.pipeline.micrographs.screening import soundest
from napari_fbspca.pipeline.picking.candidates import Candidates, Mask, Picker
from napari_fbspca.pipeline.preprocessing.preprocessor import Preprocessor
from napari_fbspca.pipeline.running.runner import Runner, threads_for_each

# Bounds the diameter that the user may give, in pixels.
SMALLEST_DIAMETER = 4
# Bounds the images from which the profile is learnt.
_LEARNT_IMAGES = 3
# Bounds the window that is used of each, in binned pixels. It has room for a thousand particles.
_LEARNT_SIDE = 1200
# Bounds the pixels in which the diameter is measured, in all images together, to such a square.
_MEASURED_SIDE = 4096
# Diameters across an image that shows no particles. Any number would do that the picker accepts.
_GUESSED_ACROSS = 20
# Principal components in the screening. Tuned: it only has to come near a particle.
_COMPONENTS = 10
# Scores are lowered where the local variance is above this quantile of the image's. Tuned: dirt
# then gains nothing by its contrast.
_USUAL = 0.95
# The least distance of screened peaks, in diameters. Tuned: the matcher's shifts cover the rest.
_SCREENED_SPACING = 0.45


def pick_by_diameter(
    micrographs: Sequence[Micrograph],
    diameter: float,
    runner: Runner,
    mask: Mask | None = None,
    *,
    is_bright: bool | None = None,
) -> Candidates:
    """Return the candidates in all micrographs, for particles of `diameter` input pixels.

    `is_bright` is True if the kind of images guarantees that particles stand above their
    background, as in AFM heights and fluorescence, and False if they are sure to be darker. Only
    templates of that contrast are then tried. With None, the images decide.
    """
    _check(micrographs, diameter)
    threads, numbers = threads_for_each(micrographs), range(len(micrographs))

    def picking_image_of(number: int, side: int = LARGEST_SIDE) -> PickingImage:
        allowed = mask(number) if mask else None
        window = _window(micrographs[number].shape, side, allowed)
        return PickingImage.of(
            micrographs[number].read()[window],
            diameter,
            None if allowed is None else allowed[window],
        )

    used = [number for number in numbers if mask is None or mask(number).any()] or [0]
    used = [used[place] for place in soundest([micrographs[number] for number in used])]
    learn_from = partial(picking_image_of, side=_LEARNT_SIDE * binning_for(diameter))
    picking_images = list(
        runner.map("Reading", learn_from, used[:: -(-len(used) // _LEARNT_IMAGES)], threads)
    )
    mapper = runner.mapper("Learning the particles' profile")
    profile = learn_profile(picking_images, mapper, is_bright=is_bright)

    def respond(number: int) -> Responses:
        picking_image = picking_image_of(number)
        return Responses.of(picking_image, picking_image.round_template(profile.values))

    scored = Scored.of(
        list(runner.map("Picking", respond, numbers, threads)), is_bright=profile.is_bright
    )
    peaks = [Peaks(picking_images[0].in_input(own.points), own.scores) for own in scored.peaks]
    picker = Picker(diameter, profile, scored.typical, scored.threshold)
    return replace(Candidates.of(peaks, scored.threshold), picker=picker)


def proposed_diameter(
    micrographs: Sequence[Micrograph], runner: Runner, *, is_bright: bool | None
) -> int:
    """Return a diameter for `pick_by_diameter`, in input pixels, as measured in a few micrographs.

    `is_bright` is as there. The time does not grow with the number of micrographs, and with their
    size only by the reading. If they show no particles, the result is a twentieth of their side.
    """
    shortest = min(min(micrograph.shape) for micrograph in micrographs)
    area = max(math.prod(micrograph.shape) for micrograph in micrographs)
    count = min(_LEARNT_IMAGES, max(1, _MEASURED_SIDE**2 // area))

    def middle_of(micrograph: Micrograph) -> Array:
        return without_annotation(
            micrograph.read()[_window(micrograph.shape, _MEASURED_SIDE, None)]
        )

    sound = [micrographs[number] for number in soundest(micrographs)]
    used = sound[:: -(-len(sound) // count)]
    images = list(runner.map("Reading", middle_of, used))
    found = diameter_in(images, runner.mapper("Measuring the particles"), is_bright=is_bright)
    return max(SMALLEST_DIAMETER, min(round(found or shortest / _GUESSED_ACROSS), shortest // 2))


def _window(shape: tuple[int, int], side: int, allowed: Array | None) -> tuple[slice, ...]:
    """Return the slices of a square of at most `side` pixels, around the image's middle.

    With a mask, the square lies around an allowed pixel near the middle of the mask.
    """
    centre = np.array(shape) // 2
    if allowed is not None and max(shape) > side and allowed.any():
        rows = np.flatnonzero(allowed.any(axis=1))
        row = rows[len(rows) // 2]
        columns = np.flatnonzero(allowed[row])
        centre = np.array([row, columns[len(columns) // 2]])
    starts = np.minimum(centre - side // 2, np.subtract(shape, side)).clip(0)
    return tuple(slice(start, start + side) for start in starts.tolist())


def _check(micrographs: Sequence[Micrograph], diameter: float) -> None:
    for micrograph in micrographs:
        (height, width), name = micrograph.shape, micrograph.source.path or micrograph.title
        if max(height, width) > LARGEST_SIDE:
            raise InputError(
                f"{name}: it has {width:,} × {height:,} px, but the limit for picking is "
                f"{LARGEST_SIDE:,} px a side. Crop it, or bin it."
            )
        largest = min(height, width) // 2
        if not (isinstance(diameter, Real) and SMALLEST_DIAMETER <= diameter <= largest):
            raise InputError(
                f"{name}: a diameter of {diameter} px does not suit its {width:,} × {height:,} px. "
                f"Give it in pixels, from {SMALLEST_DIAMETER} to half the image."
            )


def pick_by_averages(
    picks: Picks,
    stack: Stack,
    classes: Classification,
    kept: Array,
    diameter: float,
    runner: Runner,
    mask: Mask | None = None,
) -> Candidates:
    """Pick again in the micrographs of `picks`, with the kept class averages as templates.

    `stack` holds the particles that were classified, and `kept` is a mask of the classes.
    `diameter` is in input pixels. Each candidate gets the CTF of the nearest earlier pick.
    """
    if classes.averages is None or not kept.any():
        raise InputError("No class is kept. Keep those that show your particle, under Select.")
    preprocessor, is_inverted = classes.fitted.preprocessor, stack.metadata.inverted is not None
    screen = _Screen.of(classes, classes.averages[np.flatnonzero(kept)], is_inverted)
    screenings = list(
        runner.map(
            "Screening",
            lambda n: screen(
                PickingImage.of(picks.micrographs[n].read(), diameter, mask(n) if mask else None)
            ),
            range(len(picks.micrographs)),
            threads_for_each(picks.micrographs),
        )
    )
    places, radius = [points for points, _ in screenings], screenings[0][1]
    owners = np.repeat(np.arange(len(places)), list(map(len, places)))
    screened = replace(picks.moved_to(owners, np.concatenate(places)), optics=stack.given).kept()
    centring = replace(preprocessor.centring, use_origins=False)
    judge = _Judge(
        replace(preprocessor.up_to(FINE_CYCLES), centring=centring), classes.averages, kept
    )
    judged = runner.batches("Matching", judge, screened.boxed(stack.shape[1], is_inverted))
    shifts, scores = map(np.concatenate, zip(*judged, strict=True))
    points, peaks = screened.centres - shifts[:, ::-1], []
    for number, micrograph in enumerate(picks.micrographs):
        own = (screened.owners == number) & (scores > 0)
        apart = Peaks(points[own], scores[own]).apart(SPACING * radius)
        inside = apart.are_within(micrograph.shape, radius)
        peaks.append(Peaks(apart.points[inside], apart.scores[inside]))
    return Candidates.of(peaks, propose_threshold(pooled(peaks)))


@dataclass(frozen=True, eq=False)
class _Screen:
    """The fast first stage: correlation with the mean and principal components of the averages."""

    patterns: Images  # the mean, and then the components
    weights: Array  # the Wiener weight of each component
    binning: float  # input pixels per pixel of a pattern

    @classmethod
    def of(cls, classes: Classification, averages: Averages, is_inverted: bool) -> Self:
        preprocessor = classes.fitted.preprocessor
        templates = averages.templates.within(preprocessor.geometry.band(COARSE_CYCLES))
        scales = np.sqrt(templates.precisions)
        components, variances = templates.principal_components(_COMPONENTS, scales)
        expansions = np.concatenate([templates.mean[None] * scales, components])
        patterns = drawn(preprocessor, templates.band, expansions * (-1 if is_inverted else 1))
        return cls(patterns, variances / (1 + variances), preprocessor.geometry.binning)

    def __call__(self, picking_image: PickingImage) -> tuple[Points, float]:
        """Return the places that look most like any template at any angle, and the mean's radius.

        Both are in input pixels.
        """
        mean, *components = (picking_image.template_from(p, self.binning) for p in self.patterns)
        squares = picking_image.amplitudes(mean).clip(0) ** 2
        for weight, component in zip(self.weights, components, strict=True):
            squares += weight * picking_image.amplitudes(component) ** 2
        squares *= picking_image.allowed / (
            picking_image.variances / np.quantile(picking_image.variances, _USUAL).clip(1)
        ).clip(1)
        peaks = Peaks.of(np.sqrt(squares), _SCREENED_SPACING * picking_image.diameter)
        radius = picking_image.radius_of(mean) * picking_image.binning
        return picking_image.in_input(peaks.points), radius


@dataclass(frozen=True, eq=False)
class _Judge:
    """The second stage: matching the box at each screened place against all class averages."""

    preprocessor: Preprocessor
    averages: Averages
    kept: Array

    def __call__(self, stack: Stack, start: int) -> tuple[Array, Array]:
        """Return the shifts that centre the boxes, in input pixels, and the boxes' scores.

        A box that fits a dropped class best scores zero.
        """
        batch, band = self.preprocessor.prepare(stack), self.averages.templates.band
        matches = self.averages.matcher(self.preprocessor.particles(batch, band))
        shifts = matches.shifts[:, 0] + (0 if batch.shifts is None else batch.shifts)
        # A template that fits with z standard deviations gains z²/2, less the cost of its pose.
        scores = np.sqrt(2 * (matches.log_evidence + POSE_NATS).clip(0))
        return shifts * self.preprocessor.geometry.binning, scores * self.kept[
            matches.templates[:, 0]
        ]
