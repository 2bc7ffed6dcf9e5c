"""Photon counts, with no option set, beside the best Gaussian blur.

python -m benchmarks.photons
"""

import numpy as np
import tifffile
from scipy import fft, ndimage

from benchmarks import datasets
from napari_fbspca import fit

FOLDER = datasets.DATA / "localisations"
SPLITS = 8
BLURS = np.arange(0.4, 5, 0.1)


def beside_a_blur(counts, score):
    model = fit(counts)
    blur = max(score(ndimage.gaussian_filter(counts.astype("f4"), (0, s, s))) for s in BLURS)
    plain, classes = fit(counts, noise="gaussian"), model.classify(counts)
    return blur, *(score(denoiser.denoise(counts)) for denoiser in (plain, model, classes))


def show(name, runs):
    cells = (f"{np.mean(c):.2f}" + f" ± {np.std(c):.2f}" * (len(c) > 1) for c in np.transpose(runs))
    print(f"| {name} |", " | ".join(cells), f"| least Wiener: {np.min(runs, axis=0)[2]:.2f}")


def split(counts, rng):
    """One half of the counts is denoised, and scored against the other."""
    half = rng.binomial(counts, 0.5)

    def score(images, other=counts - half):
        error = np.mean((images - other) ** 2) - other.mean()
        return -10 * np.log10(error / (other.var() - other.mean()))

    return beside_a_blur(half, score)


def real(rng):
    for name in "pores", "origami":
        counts = tifffile.imread(FOLDER / f"{name}.tif")
        show(name, [split(counts, rng) for _ in range(SPLITS)])


def simulated(rng):
    views = datasets.sample_molecule(2000, 64)
    for photons in 30, 300, 3000:
        clean = views * (photons / views.sum(axis=(1, 2)).mean())

        def score(images, clean=clean):
            return 10 * np.log10(clean.var() / np.mean((images - clean) ** 2))

        show(f"{photons} photons", [beside_a_blur(rng.poisson(clean), score)])


def correlation(image, reference):
    """At the best turn, hand and shift."""
    hands = reference, reference[::-1]
    turned = [ndimage.rotate(h, angle, reshape=False) for h in hands for angle in range(0, 360, 2)]
    images = np.array([image, *turned])
    images -= images.mean(axis=(1, 2), keepdims=True)
    own, *others = fft.rfft2(images / np.linalg.norm(images, axis=(1, 2), keepdims=True))
    return fft.irfft2(own * np.conj(others)).max()


def origami():
    counts = tifffile.imread(FOLDER / "origami.tif")
    model, published = fit(counts), tifffile.imread(FOLDER / "origami_aligned_mean.tif")
    for seed in range(5):
        classes = model.classify(counts, seed=seed)
        sizes = np.bincount(classes.labels[classes.labels >= 0])
        agreement = correlation(classes.averages[sizes.argmax()], published)
        print(f"origami, seed {seed}: classes of {sizes}; the largest correlates {agreement:.3f}")


if __name__ == "__main__":
    print("| dB | best blur | Gaussian model | Wiener | classes |")
    real(np.random.default_rng(0))
    simulated(np.random.default_rng(0))
    origami()
