"""Classification: scores, time, junk, a rare molecule, and ASPIRE beside it."""

import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy.stats import mannwhitneyu

from benchmarks import datasets, peers
from benchmarks.datasets import OUT, SCORED, ribosome, sample_molecule, score, with_noise
from napari_fbspca import fit, open_stack, save_selection
from napari_fbspca.io.samples import Content, realistic_stack

MOLECULES = {"ribosome": (ribosome, 55), "sample": (sample_molecule, 42)}


def both(images, clean, radius, **options):
    model = fit(images, radius=radius)
    few = images[:SCORED] if isinstance(images, np.ndarray) else images.select(slice(SCORED))
    wiener, classes = (
        score(m.denoise(few), clean, radius) for m in (model, model.classify(images, **options))
    )
    return f"Wiener {wiener:.2f} dB, classes {classes:.2f}"


def scores():
    for name, (molecule, radius) in MOLECULES.items():
        clean = molecule()
        for snr in 20, 50:
            print(f"{name}, SNR 1/{snr}: {both(with_noise(clean, 1 / snr), clean, radius)}")
        moved = datasets.shifted(clean, 3)
        stack = open_stack(datasets.with_ctf("moved", moved, 1 / 20))
        print(f"{name}, CTF and shifts: {both(stack, moved, clean.shape[-1] // 2)}")
        for count, snr in (100, 20), (200, 20), (200, 50), (500, 50), (1000, 100):
            few = clean[:count]
            print(f"{name}, {count} at SNR 1/{snr}: {both(with_noise(few, 1 / snr), few, radius)}")


def ice(count, side, radius, energy, rng):
    """Blobs of any size, place and hardness, with half to four times a particle's energy."""
    y, x = np.indices((side, side)) - side // 2
    blobs = np.empty((count, side, side), np.float32)
    for blob in blobs:
        (down, right), size = rng.uniform(-0.4, 0.4, 2) * radius, rng.uniform(0.15, 0.5) * radius
        blob[:] = np.exp(-((np.hypot(x - right, y - down) / size) ** rng.uniform(2, 6)))
        blob *= np.sqrt(energy * 2 ** rng.uniform(-1, 2) / np.sum(blob**2))
    return blobs


def junk():
    rng = np.random.default_rng(5)
    for name, (molecule, radius) in MOLECULES.items():
        clean, kind = np.array(molecule()), rng.choice(3, 10_000, p=[0.85, 0.1, 0.05])
        noise = with_noise(clean, 1 / 20) - clean
        energy = np.mean(np.sum(clean[:SCORED] ** 2, axis=(1, 2)))
        clean[kind == 1] = 0
        clean[kind == 2] = ice(np.sum(kind == 2), clean.shape[-1], radius, energy, rng)
        classes = fit(clean + noise, radius=radius).classify(clean + noise)
        good, confidence = kind == 0, classes.confidence
        areas = [
            mannwhitneyu(confidence[good], confidence[bad]).statistic / (good.sum() * bad.sum())
            for bad in (~good, kind == 1, kind == 2)
        ]
        left = np.mean(np.sum(classes.denoise(noise[kind == 1]) ** 2, axis=(1, 2))) / energy
        print(f"{name}: AUC {areas[0]:.3f}; empty boxes {areas[1]:.3f}, ice {areas[2]:.3f}")
        print(f"  over 0.5: {[f'{np.mean(confidence[kind == k] >= 0.5):.1%}' for k in range(3)]}")
        print(f"  denoised empty boxes hold {left:.2%} of a particle's energy")
    print("pure noise:", fit(noise, radius=radius).classify(noise).summary)


def mixture():
    for name, (molecule, radius) in MOLECULES.items():
        clean = np.array(molecule())
        other = sample_molecule(1000, clean.shape[-1], seed=3)
        rare = np.arange(len(clean)) % 10 == 0
        clean[rare] = other * (clean[:SCORED].std() / other.std())
        noisy = with_noise(clean, 1 / 20)
        model = fit(noisy, radius=radius)
        classes = model.classify(noisy)
        own = [c for c in range(len(classes.averages)) if np.mean(rare[classes.labels == c]) > 0.9]
        wiener, pooled = (
            score(m.denoise(noisy[rare]), clean[rare], radius) for m in (model, classes)
        )
        print(f"{name} with 10% of another: {len(own)} classes are over 90% the rare one,")
        print(f"  and hold {np.isin(classes.labels[rare], own).mean():.1%} of its particles;")
        print(f"  its score: Wiener {wiener:.2f} dB, classes {pooled:.2f}")
        print(f"  its median confidence: {np.median(classes.confidence[rare]):.2f}")


def picks():
    stack = realistic_stack()
    truth, model = stack.sources[0], fit(stack)
    good, classes = truth.contents == Content.PARTICLE, model.classify(stack)
    few = np.flatnonzero(good)[:SCORED]
    off, wiener, pooled = (
        score(each.denoise(stack.select(few)), truth.clean(few), stack.shape[1] // 2)
        for each in (fit(stack, centre="off"), model, classes)
    )
    kept = [f"{np.mean(classes.confidence[truth.contents == c] >= 0.5):.1%}" for c in Content]
    print(f"second sample: uncentred {off:.2f} dB, centred {wiener:.2f}, classes {pooled:.2f}")
    print(f"  over 0.5, of particles, empty boxes and ice: {kept}")


def timed(function, *arguments, **options):
    started = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - started


def median_angle(first, second):
    """Between viewing directions. Opposite ones give mirror images, and count as the same."""
    views = datasets.rotations(10_000)[:, 2]
    return np.degrees(
        np.median(np.arccos(np.abs(np.vecdot(views[first], views[second])).clip(0, 1)))
    )


def speed():
    for name, (molecule, radius) in MOLECULES.items():
        path = datasets.save(f"{name}.mrcs", with_noise(molecule(), 1 / 20))
        stack = open_stack(path)
        model, fitting = timed(fit, stack, radius=radius)
        classes, plain = timed(model.classify, stack, max_shift=0)
        searching = timed(model.classify, stack)[1]
        labels = classes.labels
        pairs = np.nonzero((labels[:1000, None] == labels[1000:]) & (labels[1000:] >= 0))
        print(f"{name}: fit {fitting:.1f} s; classify {plain:.1f} s, ratio {plain / fitting:.1f}")
        angle = median_angle(pairs[0], pairs[1] + 1000)
        print(f"  with shifts {searching:.1f} s; classmates {angle:.1f}°")
        if name == "ribosome":
            (found, seconds), _ = peers.run("aspire_classmates", path, 100)
            angle = median_angle(np.arange(1000)[:, None], np.array(found))
            print(
                f"  ASPIRE's RIRClass2D, 100 neighbours: {seconds:.0f} s; classmates {angle:.1f}°"
            )


def export():
    stack = open_stack(datasets.with_ctf("few", sample_molecule()[:500], 1 / 20))
    chosen = stack.select(np.random.default_rng(0).random(500) < 0.3)
    (OUT / "job").mkdir(exist_ok=True)
    with TemporaryDirectory() as elsewhere:
        for folder, project in (OUT / "job", OUT), (Path(elsewhere), None):
            save_selection(chosen, folder / "chosen.star", overwrite=True)
            peers.run("aspire_read", folder / "chosen.star", project, OUT / "chosen.npy")
            same = np.array_equal(np.load(OUT / "chosen.npy"), chosen[:])
            print(f"From {folder}, ASPIRE reads exactly the {len(chosen)} selected images: {same}")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["scores", "junk", "mixture", "picks", "export", "speed"]:
        globals()[part]()
