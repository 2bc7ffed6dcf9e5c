"""A fitted model as the contents of an archive. docs/formats.md describes the layout."""

import math
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from napari_fbspca.core.imaging import noise
from napari_fbspca.core.imaging.photons import Photons
from napari_fbspca.core.matching.search import COARSE_CYCLES, Matcher
from napari_fbspca.core.pca.shot_noise import ShotNoise
from napari_fbspca.core.pca.spectrum import Block, Spectrum
from napari_fbspca.io.archive import Archive, read_archive, write_archive
from napari_fbspca.io.source import LARGEST_BOX
from napari_fbspca.pipeline.pca.fitted import Fitted
from napari_fbspca.pipeline.pca.limits import LARGEST_RADIUS
from napari_fbspca.pipeline.pca.preparation import Preparation
from napari_fbspca.pipeline.pca.settings import Settings
from napari_fbspca.pipeline.pca.template_file import pack_templates, unpack_templates
from napari_fbspca.pipeline.pca.version_one import VersionOneAligner
from napari_fbspca.pipeline.running.runner import Runner
from napari_fbspca.pipeline.running.transforms import basis_for

_PREPARATION = {
    "side": int, "radius": float, "level": float, "scale": float, "level_varies": bool,
    "ctf": str, "use_origins": bool, "least_squares": bool,
}  # fmt: skip
_PER_FUNCTION = "eigenvalues", "weights", "transfer", "gains"


def save_model(path: Path, fitted: Fitted) -> None:
    write_archive(path, pack_model(fitted))


def load_model(path: Path, runner: Runner) -> Fitted:
    with read_archive(path) as archive:
        return unpack_model(archive, runner)


def pack_model(fitted: Fitted) -> Archive:
    plan, spectrum, blocks = fitted.preparation, fitted.spectrum, fitted.spectrum.blocks
    header = {
        "settings": asdict(fitted.settings),
        "preparation": {name: kind(getattr(plan, name)) for name, kind in _PREPARATION.items()},
        "shape": plan.shape,
        "outlier_limit": plan.outlier_limit,
        "blanks_streaks": plan.blanks_streaks,
        "count": fitted.count,
        "pixel_size": fitted.input_pixel_size,
        "noise_variance": spectrum.noise_variance,
        "notes": fitted.notes,
    }
    arrays = {name: np.concatenate([getattr(b, name) for b in blocks]) for name in _PER_FUNCTION}
    arrays |= {
        "vectors": np.concatenate([block.vectors.ravel() for block in blocks]),
        "sizes": np.array(fitted.basis.sizes),
        "ranks": np.array([block.rank for block in blocks]),
        "mean": spectrum.mean,
        "preview": fitted.mean_image(),
    }
    if plan.photons is not None and spectrum.shot_noise is not None:
        header["photons"], arrays["shot_noise"] = (
            asdict(plan.photons),
            spectrum.shot_noise.variances,
        )
        header["temperature"] = plan.temperature
    if math.isfinite(plan.cycles):
        header["cycles"] = plan.cycles
    if plan.whitening is not None:
        arrays["whitening"] = plan.whitening
    if isinstance(plan.centring, Matcher):
        return Archive(header, arrays) | pack_templates("centring", plan.centring.templates)
    if aligner := plan.centring:
        header["aligner"] = {"noise_variance": aligner.noise_variance, "spread": aligner.spread}
        arrays |= {"aligner_mean": aligner.mean, "aligner_patterns": aligner.patterns}
    return Archive(header, arrays)


def unpack_model(archive: Archive, runner: Runner) -> Fitted:
    header, plan = archive.header, _unpack_preparation(archive)
    basis = basis_for(plan.binned_radius, runner=runner)
    if archive.array("sizes", -1).tolist() != basis.sizes:
        raise ValueError("its blocks do not match its radius")
    spectrum = _unpack_spectrum(archive, basis.sizes_up_to(plan.cycles))
    if plan.photons is not None:
        variances = archive.array("shot_noise", len(basis.rings.points))
        if not (variances.min() > 0 and plan.photons.gain > 0):
            raise ValueError("its shot noise is impossible")
        spectrum = spectrum.under(ShotNoise.of(basis, variances, spectrum.noise_variance))
    return Fitted(
        settings=Settings(**header["settings"]),
        preparation=plan.with_mean_ctf(spectrum, basis),
        spectrum=spectrum,
        basis=basis,
        count=int(header["count"]),
        input_pixel_size=header["pixel_size"] and float(header["pixel_size"]),
        notes=tuple(map(str, header["notes"])),
    )


def _unpack_preparation(archive: Archive) -> Preparation:
    header, aligner, whitening = archive.header, None, None
    if "aligner" in header:
        mean = archive.array("aligner_mean", -1, -1)
        aligner = VersionOneAligner(
            mean, archive.array("aligner_patterns", -1, *mean.shape), **header["aligner"]
        )
    if "whitening" in archive.arrays:
        whitening = archive.array("whitening", len(noise.FREQUENCIES))
    height, width = map(int, header["shape"])
    plan = Preparation(
        shape=(height, width),
        outlier_limit=header["outlier_limit"] and float(header["outlier_limit"]),
        whitening=whitening,
        centring=aligner,
        cycles=float(header.get("cycles", math.inf)),
        temperature=max(1, float(header.get("temperature", 1))),
        photons=Photons(**header["photons"]) if "photons" in header else None,
        blanks_streaks=bool(header.get("blanks_streaks")),
        **{name: kind(header["preparation"][name]) for name, kind in _PREPARATION.items()},
    )
    radius_fits = 1 < plan.binned_radius <= min(plan.side / 2, LARGEST_RADIUS) + 1e-6
    if not (
        radius_fits
        and plan.cycles > COARSE_CYCLES
        and plan.side <= min(plan.shape) <= max(plan.shape) <= LARGEST_BOX
    ):
        raise ValueError("its box or radius is impossible")
    if "centring" in header:
        return replace(plan, centring=Matcher.of(unpack_templates("centring", archive, plan)))
    return plan


def _unpack_spectrum(archive: Archive, tested: list[int]) -> Spectrum:
    sizes, count = archive.array("sizes", -1), int(archive.header["count"])
    ranks = archive.array("ranks", len(sizes)).clip(0, sizes)
    ends = np.cumsum(sizes)
    split = {name: np.split(archive.array(name, ends[-1]), ends[:-1]) for name in _PER_FUNCTION}
    vectors = np.split(archive.array("vectors", np.sum(sizes**2)), np.cumsum(sizes**2)[:-1])
    blocks = tuple(
        Block(
            vectors=vectors[k].reshape(size, size),
            tested=tested[k] if k < len(tested) else None,
            rank=int(ranks[k]),
            samples=2 * count if k else count - 1,
            **{name: values[k] for name, values in split.items()},
        )
        for k, size in enumerate(sizes)
    )
    return Spectrum(
        blocks, archive.array("mean", sizes[0]), float(archive.header["noise_variance"])
    )
