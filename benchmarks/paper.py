"""The paper's results again: its table on the ribosome, and its figures on the sample molecule."""

import time

import matplotlib.pyplot as plt
import numpy as np
from skimage.metrics import structural_similarity

from benchmarks.datasets import ROOT, SCORED, disk, ribosome, sample_molecule, score, with_noise
from benchmarks.rivals import PixelPCA, PolarPCA
from napari_fbspca import fit
from napari_fbspca.core.basis.functions import Basis
from napari_fbspca.core.pca.rank import marchenko_pastur, noise_edge

RADIUS = 42  # of the sample molecule, in its 96 px box


def compare(clean, noisy, radius):
    """By method: denoised images, the number of components, and the seconds to fit."""

    def timed(method):
        started = time.perf_counter()
        return method(noisy, radius=radius), time.perf_counter() - started

    (ours, our_time), (polar, polar_time), (pixel, pixel_time) = map(
        timed, (fit, PolarPCA, PixelPCA)
    )
    few = noisy[:SCORED]
    counts = np.unique(np.geomspace(30, 600, 14).astype(int))
    best = max(counts, key=lambda count: score(polar.denoise(few, count), clean, radius))
    return {
        "FBsPCA": (ours.denoise(few), len(ours.components), our_time),
        "PTsPCA": (polar.denoise(few, best), best, polar_time),
        "PCA": (pixel.denoise(few), pixel.rank, pixel_time),
    }


def table():
    clean, inside = ribosome()[:SCORED], disk(129, 55)
    print("| method | components | MSE | PSNR, dB | SSIM | score, dB | fit, s |")
    for name, (images, count, seconds) in compare(
        clean, with_noise(ribosome(), 1 / 20), 55
    ).items():
        error, span = np.mean((images - clean)[:, inside] ** 2), np.ptp(clean)
        maps = (
            structural_similarity(a, b, data_range=span, full=True)[1]
            for a, b in zip(images, clean, strict=True)
        )
        ssim = np.mean([m[inside].mean() for m in maps])
        psnr = 10 * np.log10(clean.max() ** 2 / error)
        quality = f"{error:.3f} | {psnr:.2f} | {ssim:.3f} | {score(images, clean, 55):.2f}"
        print(f"| {name} | {count} | {quality} | {seconds:.1f} |", flush=True)


def panels(rows, columns, width, height):
    return plt.subplots(rows, columns, figsize=(width, height), layout="constrained")[1]


def save(name):
    plt.savefig(ROOT / "docs" / "images" / f"paper-{name}.png", dpi=70)
    plt.close()


def gram_spectrum():
    for axis, radius in zip(panels(1, 2, 9, 3), (6, 60), strict=True):
        basis, values = Basis.build(radius, orthonormal=False), []
        inside = disk(2 * radius, radius)
        for parity in 0, 1:  # mirror symmetry makes these and the two parts orthogonal
            orders = range(parity, len(basis.sizes), 2)
            rows = [(k, row) for k in orders for row in np.eye(basis.sizes[k])]
            psi = np.array(
                [
                    basis.image(k, row, 2 * radius)[inside] * (2 if k else 1) ** 0.5
                    for k, row in rows
                ]
            )
            for part in psi.real.copy(), psi.imag[[k > 0 for k, _ in rows]]:
                values += list(1 / np.linalg.eigvalsh(part @ part.T))
        values = np.sort(values)[::-1]
        print(
            f"L = {radius}: {len(values)} in all,",
            sum(values > 1.05),
            "over 1.05,",
            sum(values < 0.95),
            "under 0.95",
        )
        axis.plot(values, ".", markersize=3)
        axis.set(title=f"L = {radius}", xlabel="index", ylabel="eigenvalue of (Ψ†Ψ)⁻¹")
    save("gram")


def eigenimages(clean):
    axes = panels(3, 10, 12, 4.2)
    for half, (label, images) in enumerate(
        {"clean": clean, "SNR 1/50": with_noise(clean, 1 / 50)}.items()
    ):
        ours = fit(images, radius=RADIUS)
        polar = PolarPCA(images, RADIUS)
        pixel = PixelPCA(images, RADIUS, 5)
        for place in range(5):
            found = (
                ours.eigenimage(*ours.components[place]).real,
                polar.eigenimage(place),
                pixel.eigenimage(place),
            )
            for axis, image in zip(axes[:, 5 * half + place], found, strict=True):
                axis.imshow(image, cmap="RdBu_r", vmin=-abs(image).max(), vmax=abs(image).max())
                axis.set(xticks=[], yticks=[])
        axes[0, 5 * half + 2].set_title(label)
    for axis, name in zip(axes[:, 0], ("FBsPCA", "PTsPCA", "PCA"), strict=True):
        axis.set_ylabel(name)
    save("eigenimages")


def noise_fits():
    model = fit(np.random.default_rng(0).standard_normal((10_000, 111, 111), np.float32), radius=55)
    for axis, k in zip(panels(1, 3, 10, 2.8), (0, 1, 20), strict=True):
        values, samples = model.eigenvalues(k), 20_000 if k else 10_000
        x = np.linspace(0.8, noise_edge(len(values), samples) + 0.03, 300)
        axis.hist(values, 9, density=True, color="silver")
        axis.plot(x, marchenko_pastur(x, len(values) / samples), "k--")
        axis.set(title=f"k = {k}", xlabel="eigenvalue")
    save("marchenko-pastur")


def eigenvalues_by_snr(clean):
    axes = panels(1, 2, 9, 3.2)
    for snr in 1, 10, 50:
        model = fit(with_noise(clean, 1 / snr), radius=RADIUS)
        for axis, k in zip(axes, (0, 10), strict=True):
            axis.semilogy(range(1, 16), model.eigenvalues(k)[:15], ".-", label=f"SNR 1/{snr}")
            axis.set(title=f"k = {k}", xlabel="l", ylabel="eigenvalue")
    axes[0].legend()
    save("eigenvalues")


def denoised_examples(clean):
    noisy = with_noise(clean, 1 / 20)
    columns = {"clean": clean, "SNR 1/20": noisy}
    columns |= {name: found[0] for name, found in compare(clean, noisy, RADIUS).items()}
    for axes, (name, images) in zip(panels(2, 5, 9, 3.9).T, columns.items(), strict=True):
        for axis, image in zip(axes, images, strict=False):
            axis.imshow(image, cmap="gray")
            axis.set_axis_off()
        axes[0].set_title(name)
    save("denoised")


if __name__ == "__main__":
    plt.switch_backend("agg")
    table()
    gram_spectrum()
    noise_fits()
    for figure in eigenimages, eigenvalues_by_snr, denoised_examples:
        figure(sample_molecule())
