"""Screening, mixtures and following a folder.

python -m benchmarks.screening           all of the following, then `mixtures` and `unseen`
python -m benchmarks.screening faults    real micrographs, with copies that have one fault each
python -m benchmarks.screening follow    200 simulated micrographs of 4,096 px, one every 2.5 s
"""

import json
import shutil
import signal
import subprocess
import sys
import threading
import time
import warnings

import mrcfile
import numpy as np
import psutil
from PIL import Image
from scipy import fft
from scipy.spatial.transform import Rotation

from benchmarks import datasets, mixtures, spoilt, unseen
from benchmarks.datasets import DATA, OUT
from napari_fbspca.core.phantom import Protein

SCREEN = sys.executable, "-m", "napari_fbspca.cli", "screen"
COPIES = {
    "drift": spoilt.drifted,
    "few particles": spoilt.emptied,
    "contamination": spoilt.contaminated,
}
# The folders, the pixel size, Cs and amplitude contrast.
SETS = {
    "ribosome": (["ribosome"], 5.36, 2, 0.1),
    "apoferritin": (["apoferritin", "apoferritin_map"], 1.5, 0.001, 0.07),
    "trpv1": (["trpv1"], 4.5, 2, 0.1),
}


def fresh(name):
    shutil.rmtree(OUT / name, ignore_errors=True)
    (OUT / name).mkdir()
    return OUT / name


def faults(seed=5):
    rng = np.random.default_rng(seed)
    print("| | copies flagged with their cause | sound ones flagged | others | seconds |")
    for name, (folders, pixel, cs, contrast) in SETS.items():
        folder, files = (
            fresh("grid"),
            [f for own in folders for f in sorted((DATA / own).glob("*.png"))],
        )
        for file in files:
            shutil.copy(file, folder)
        copies = COPIES | {
            "crystalline ice": lambda im, rng, size=pixel: spoilt.with_ice(im, rng, size)
        }
        causes = list(copies)[: 3 + (pixel < 1.7)]
        for cause, file in zip(causes, rng.permutation(files), strict=False):
            image = copies[cause](np.asarray(Image.open(file), float), rng)
            levels = np.uint16(60_000 * (image - image.min()) / np.ptp(image))
            Image.fromarray(levels).save(folder / f"{cause}.png")
        optics = f"--pixel-size {pixel} --voltage 300 --cs {cs} --amplitude-contrast {contrast}"
        command = *SCREEN, folder, "-o", fresh(f"screened-{name}"), "--json", *optics.split()
        found = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
        verdicts = found["verdicts"]
        right = sum(verdicts[cause] == cause for cause in causes)
        flagged = sum(verdicts[file.stem] != "good" for file in files)
        wrong = {k: v for k, v in verdicts.items() if v != (k if k in causes else "good")}
        figures = f"{right} of {len(causes)} | {flagged} of {len(files)} | {wrong}"
        print(
            f"| {name} | {figures} | {found['seconds']:.0f} |",
            *found["notes"],
            sep="\n    ",
            flush=True,
        )


def micrograph(seed, side=4096, pixel=1.1, radius=75):
    """About 150 proteins of 165 Å in a film of ice, under a CTF and white noise."""
    rng, box = np.random.default_rng(seed), 2 * radius + 10
    places = np.mgrid[box : side - box : 280, box : side - box : 280].reshape(2, -1).T
    places = places + rng.integers(-55, 55, places.shape) - box // 2
    views = Protein.grow(0).project(Rotation.random(len(places), rng).as_matrix(), box, radius)
    specimen = rng.standard_normal((side, side), np.float32)
    for (top, left), view in zip(places, views / views.std(), strict=True):
        specimen[top : top + box, left : left + box] += 0.9 * view
    defocus = rng.uniform(12_000, 25_000)
    transfer = datasets.ctf(side, defocus + 200, defocus - 200, rng.uniform(0, 180), pixel)
    image = fft.irfft2(fft.rfft2(specimen) * np.float32(transfer))
    return 40 - image + 2 * rng.standard_normal((side, side), np.float32)


def follow(count=200, interval=2.5, distinct=25):
    """Each file is one of a few simulations, turned or mirrored, and appears by being renamed."""
    folder, store, waits = fresh("collection"), fresh("drafts"), {}
    images = [micrograph(seed).astype(np.float16) for seed in range(distinct)]
    for number in range(count):
        image = np.rot90(images[number % distinct], (turn := number // distinct) % 4)
        with mrcfile.new(
            store / f"m{number:03}.mrc", np.ascontiguousarray(image.T if turn > 3 else image)
        ) as file:
            file.voxel_size = 1.1
    del images
    command = *SCREEN, folder, "-o", fresh("followed"), "--watch", "--voltage", "300", "--cs", "2.7"
    child, arrived, memory = subprocess.Popen(command, stdout=subprocess.PIPE, text=True), {}, []

    def listen():
        for line in child.stdout:
            name = line.split(":")[0]
            waits.setdefault(name, []).append((time.monotonic() - arrived[name], line))

    (listener := threading.Thread(target=listen)).start()
    time.sleep(3)
    for path in sorted(store.iterdir()):
        arrived[path.stem] = time.monotonic()
        path.rename(folder / path.name)
        time.sleep(interval)
        memory.append(psutil.Process(child.pid).memory_info().rss / 2**30)
    child.send_signal(signal.SIGINT)
    child.wait()
    listener.join()
    first = np.array([waits[name][0][0] for name in arrived])
    whole = np.array(
        [next((t for t, line in waits[name] if "picks" in line), np.inf) for name in arrived]
    )
    print("| files | first verdict: median, longest, s | with classes: median, longest, s | GB |")
    for part in np.array_split(np.arange(count), max(1, count // 40)):
        figures = " | ".join(
            f"{np.median(t[part]):.2f}, {t[part].max():.2f}" for t in (first, whole)
        )
        held = np.median(np.take(memory, part))
        print(f"| {part[0] + 1} to {part[-1] + 1} | {figures} | {held:.2f} |")
    print(f"Within 2 s: {np.sum(first <= 2)} first verdicts, {np.sum(whole <= 2)} with classes.")
    print("Last:", waits[[*arrived][-1]][-1][1])
    shutil.rmtree(folder)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    OUT.mkdir(exist_ok=True)
    parts = {
        "faults": faults,
        "follow": follow,
        "real": mixtures.real,
        "simulated": mixtures.simulated,
        "unseen": unseen.main,
    }
    for part in sys.argv[1:] or parts:
        parts[part]()
