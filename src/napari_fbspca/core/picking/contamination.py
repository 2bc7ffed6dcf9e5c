"""How much of a micrograph is covered by dense contamination, such as frost or ethane."""

import numpy as np
import scipy

from napari_fbspca.core.grid import binned
from napari_fbspca.core.statistics import MAD_TO_DEVIATION
from napari_fbspca.core.types import Array

# The σ of the blur, in Å. Derived: it halves the contrast of a ribosome, and keeps that of anything
# twice as wide.
_BLUR_ANGSTROM = 100
# A place is covered if it is darker than clean ice by so many standard deviations of that, and
# by more than the particles' own contrast.
_DEVIATIONS = 5
_WIDEST = 1 / 3  # Of the image. Anything wider is taken for thicker ice.
_FEWEST_BLURS = 8  # An image must be so many σ across to tell the ice from what lies on it.


def covered_share(image: Array, pixel_size_angstrom: float) -> float:
    """Return the share of the area that is far darker than the ice, or NaN for a tiny image.

    The ice grows thicker towards the hole's edge. So its level is a morphological closing of the
    image, which follows any slope but bridges a lump.
    """
    if min(image.shape) * pixel_size_angstrom < _FEWEST_BLURS * _BLUR_ANGSTROM:
        return np.nan
    factor = max(1, int(_BLUR_ANGSTROM / 4 / pixel_size_angstrom))
    small = binned(image, factor).astype(float)
    if not (is_known := np.isfinite(small)).any():
        return np.nan
    small = np.where(is_known, small - np.median(small[is_known]), 0)
    levels = scipy.ndimage.gaussian_filter(small, _BLUR_ANGSTROM / (factor * pixel_size_angstrom))
    depths = scipy.ndimage.black_tophat(levels, round(_WIDEST * min(levels.shape)), mode="nearest")
    # The lower half of the depths is that of clean ice, even if much is covered.
    low, middle = np.quantile(depths, [0.16, 0.5])
    texture = MAD_TO_DEVIATION * np.median(np.abs(small - levels))
    return float(np.mean(depths > middle + max(_DEVIATIONS * (middle - low), texture)))
