"""A fit's results in words, for the docks and the command line."""

import math

import numpy as np

from napari_fbspca.core.imaging.outliers import Outliers
from napari_fbspca.core.imaging.photons import Photons
from napari_fbspca.core.matching.search import Matcher
from napari_fbspca.core.pca.spectrum import Component, Spectrum
from napari_fbspca.core.pca.symmetry import outstanding_k
from napari_fbspca.core.pca.wiener import Filter
from napari_fbspca.io.stack import Stack
from napari_fbspca.pipeline.pca.fitted import Fitted
from napari_fbspca.pipeline.pca.preparation import Preparation
from napari_fbspca.pipeline.pca.settings import Settings
from napari_fbspca.wording import counted

_FEW_IMAGES = 100
_MEDIAN_DISTANCE = 1.29  # of the shifts' prior, in units of its spread
_CTF_NOTES = {
    "full": "phases and amplitudes corrected",
    "flip": "phases flipped only",
    "flipped": "taken as already flipped; amplitudes corrected",
    "premultiplied": "taken as premultiplied; amplitudes corrected",
}


def headline(fitted: Fitted) -> str:
    return (
        f"{counted(len(fitted.spectrum.kept), 'component')} kept from {fitted.count:,} images. "
        f"Noise level σ = {math.sqrt(fitted.noise_variance):.3g}."
    )


def describe_component(fitted: Fitted, component: Component) -> str:
    k, l = component
    value = fitted.eigenvalues(k)[l - 1]
    verdict = "signal" if l <= fitted.spectrum.blocks[k].rank else "noise"
    ratio = float(f"{value / fitted.noise_variance:.3g}")
    return f"Eigenvalue {value:.4g}, {ratio:,g} × the noise: {verdict}."


def describe_share(fitted: Fitted, component: Component) -> str:
    """For k > 0 an eigenimage is two patterns. Each one's share falls in the order of strength."""
    share = fitted.spectrum.share(component)
    return f"2 × {share / 2:.1%}" if component[0] and share else f"{share:.1%}"


def describe_symmetry(spectrum: Spectrum) -> str:
    """Empty if no k stands out."""
    k = outstanding_k(spectrum)
    return f"k = {k} stands out: the particles may have {k}-fold symmetry." if k else ""


def describe_choice(chosen: Filter) -> str:
    weights = np.concatenate(chosen.weights)
    idle = int(np.sum(weights == 0))
    remark = f" Wiener weights give {idle} of them nothing: they are noise." if idle else ""
    return f"{counted(len(weights), 'component')} in use.{remark}"


def describe_preparation(preparation: Preparation, settings: Settings, stack: Stack) -> list[str]:
    has_ctf = stack.metadata.ctf is not None
    estimated = "" if settings.radius else ", estimated"
    uncorrected = "off" if settings.ctf == "off" or has_ctf else "none (no defocus values)"
    origins = (
        "by the centres that were found"
        if stack.metadata.origins_are_new
        else "by the file's origins"
    )
    centring = [origins] * preparation.use_origins
    centring += [_describe_search(preparation)] if preparation.centring else []
    notes = [
        f"Radius: {preparation.radius:g} px{estimated}.",
        f"CTF: {_CTF_NOTES.get(preparation.ctf, uncorrected)}.",
        f"Centring: {', then '.join(centring) or 'none'}.",
    ]
    if preparation.photons is not None:
        notes.append(f"Noise: {_describe_photons(preparation.photons)}.")
    if preparation.binning > 1:
        notes.append(f"Binning: from {min(preparation.shape)} to {preparation.side} px.")
    if preparation.whitening is not None or not settings.whiten:
        notes.append(f"Whitening: {'by the background spectrum' if settings.whiten else 'off'}.")
    return notes


def _describe_photons(photons: Photons) -> str:
    if photons == Photons(gain=1, zero=0):
        return "shot noise of photon counts (Poisson)"
    return (
        f"shot noise (Poisson), with about {photons.gain:.3g} grey levels to a photon, counted "
        f"from {photons.zero:.4g}"
    )


def _describe_search(preparation: Preparation) -> str:
    if not isinstance(preparation.centring, Matcher):
        return "by search"
    distance = _MEDIAN_DISTANCE * preparation.centring.templates.shifts.spread * preparation.binning
    return f"by search; the particles were about {distance:.1f} px off centre"


def describe_images(count: int, outliers: Outliers) -> list[str]:
    notes = [f"Hot pixels: {outliers.hot_pixels:,} replaced."] if outliers.hot_pixels else []
    if outliers.streaked:
        notes.append(
            f"Streaks from a micrograph's edge: blanked in {counted(outliers.streaked, 'image')}."
        )
    if outliers.left_out:
        listed = ", ".join(map(str, outliers.examples))
        more = ", …" if outliers.left_out > len(outliers.examples) else ""
        notes.append(
            f"Dead frames: {outliers.left_out:,} left out ({listed}{more}; counting from 0)."
        )
    if count < _FEW_IMAGES:
        notes.append("So few images, if noisy, show little more than their mean.")
    return notes
