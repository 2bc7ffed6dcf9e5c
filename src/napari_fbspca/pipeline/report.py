"""A fit's results in words, for the docks and the command line."""

import math

from napari_fbspca.core.spectrum import Component
from napari_fbspca.pipeline.fitted import Fitted


def headline(fitted: Fitted) -> str:
    return (
        f"{len(fitted.spectrum.kept):,} components kept from {fitted.count:,} images. "
        f"Noise level σ = {math.sqrt(fitted.noise_variance):.3g}."
    )


def describe_component(fitted: Fitted, component: Component) -> str:
    k, l = component
    value = fitted.eigenvalues(k)[l - 1]
    verdict = "signal" if l <= fitted.spectrum.blocks[k].rank else "noise"
    return f"Eigenvalue {value:.4g}, {value / fitted.noise_variance:.3g} × the noise: {verdict}."
