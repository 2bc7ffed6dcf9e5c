"""What picking takes and gives: a mask of where to look, and candidates to put a threshold on."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np

from napari_fbspca.core.picking.peaks import Peaks, pooled
from napari_fbspca.core.picking.picking_image import PickingImage
from napari_fbspca.core.picking.profile import Profile
from napari_fbspca.core.picking.responses import Responses
from napari_fbspca.core.picking.scoring import TypicalParticle, scored_beside
from napari_fbspca.core.types import Array, Points
from napari_fbspca.errors import InputError
from napari_fbspca.io.picks.micrographs import Micrograph, micrographs_of
from napari_fbspca.io.stack import as_stack
from napari_fbspca.wording import counted

Mask: TypeAlias = Callable[[int], Array]
"""Takes a micrograph's number, and returns an array of its shape that is True where to pick."""


@dataclass(frozen=True, eq=False)
class Picker:
    """What picking by the diameter has learnt, with which it can pick further micrographs alike."""

    diameter: float  # in input pixels
    profile: Profile
    typical: TypicalParticle
    threshold: float

    def __call__(self, micrograph: Micrograph) -> Peaks:
        """Return a micrograph's candidates, in its own pixels."""
        image = PickingImage.of(micrograph.read(), self.diameter)
        responses = Responses.of(image, image.round_template(self.profile.values))
        is_bright = self.profile.is_bright
        peaks = scored_beside(self.typical, self.threshold, responses, is_bright=is_bright)
        return Peaks(image.in_input(peaks.points), peaks.scores)


@dataclass(frozen=True, eq=False)
class Candidates:
    """The peaks of all micrographs, with their scores and the threshold that is proposed."""

    owners: Array  # (n,): the index of each candidate's micrograph
    points: Points  # rounded to 0.01 px, so that each can be recognised in a points layer
    scores: Array  # in standard deviations of white noise
    proposed: float  # the proposed threshold on the scores
    picker: Picker | None = None  # None if they were picked by class averages

    @classmethod
    def of(cls, by_micrograph: Sequence[Peaks], proposed: float) -> Self:
        owners = np.repeat(np.arange(len(by_micrograph)), [len(p.scores) for p in by_micrograph])
        points = np.concatenate([peaks.points for peaks in by_micrograph]).round(2)
        return cls(owners, points, pooled(by_micrograph), math.ceil(round(10 * proposed, 6)) / 10)

    def without(self, micrographs: Sequence[int]) -> Self:
        stays = ~np.isin(self.owners, micrographs)
        return replace(
            self, owners=self.owners[stays], points=self.points[stays], scores=self.scores[stays]
        )

    def joined(self, other: Self) -> Self:
        """Add those of other micrographs, with their scores scaled to this threshold."""
        return replace(
            self,
            owners=np.append(self.owners, other.owners),
            points=np.vstack([self.points, other.points]),
            scores=np.append(self.scores, other.scores * (self.proposed / other.proposed)),
            picker=other.picker,
        )

    def above(self, threshold: float | None = None) -> tuple[Array, Points]:
        """Return the micrograph indices and points from a threshold on, by default the proposed."""
        if threshold is not None and not math.isfinite(threshold):
            raise InputError(f"the threshold is {threshold}. Choose a number, such as 5.")
        picked = self.scores >= (self.proposed if threshold is None else threshold)
        return self.owners[picked], self.points[picked]


def describe_picks(owners: Array) -> str:
    return f"{counted(len(owners), 'particle')} in {counted(len(np.unique(owners)), 'image')}"


def mask_from(images: Any, micrographs: Sequence[Micrograph], name: str = "the mask") -> Mask:
    """Make a `Mask` from one image for all micrographs, or from one image for each.

    Nothing is picked where an image is zero. `name` stands for the images in error messages.
    """
    masks = micrographs_of(as_stack(images, name))
    if len(masks) not in (1, len(micrographs)):
        raise InputError(
            f"{name}: it has {len(masks):,} images. Give one for all, or one for each of the "
            f"{len(micrographs):,} that are picked in."
        )
    masks *= len(micrographs) // len(masks)
    largest = tuple(max(sides) for sides in zip(*(m.shape for m in micrographs), strict=True))
    for mask, micrograph in zip(masks, micrographs, strict=True):
        if mask.shape not in (micrograph.shape, largest):
            raise InputError(
                f"{name}: it has {mask.shape[1]:,} × {mask.shape[0]:,} px, but "
                f"{micrograph.title} has another size. Draw it on that image."
            )

    def allowed(number: int) -> Array:
        height, width = micrographs[number].shape
        return abs(masks[number].read()[:height, :width]) > 0

    return allowed
