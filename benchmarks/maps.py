"""First 3D maps, with no option set.

python -m benchmarks.maps            β-galactosidase: times, ten seeds, and D2
python -m benchmarks.maps simulated  against an exact truth, with a CTF and shifts
python -m benchmarks.maps octahedral the same for a hollow shell of high symmetry
python -m benchmarks.maps relion     RELION's initial model; half an hour
"""

import shutil
import subprocess
import sys

import mrcfile
import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks import datasets
from benchmarks.datasets import OUT
from benchmarks.measure import measure
from benchmarks.real import BETAGAL, copy_of_betagal, ours, yardstick
from napari_fbspca import fit, open_stack
from napari_fbspca.core.maps.volume import without_spherical_mean
from napari_fbspca.core.phantom import Molecule

CPU_SECONDS = 3600  # what two cores have in half an hour
# As in RELION 3.1's tutorial, for these particles.
INITIAL_MODEL = """--sgd --denovo_3dref --sgd_ini_iter 25 --sgd_inbetween_iter 100 --sgd_fin_iter 25
    --sgd_write_iter 5 --sgd_ini_resol 35 --sgd_fin_resol 15 --sgd_ini_subset 100
    --sgd_fin_subset 500 --ctf --K 1 --sym C1 --flatten_solvent --zero_mask --pad 1 --skip_gridding
    --particle_diameter 200 --oversampling 1 --healpix_order 1 --offset_range 6 --offset_step 4
    --pool 30 --preread_images --dont_combine_weights_via_disc --j 2 --random_seed 1"""


def times():
    classify, reconstruct = ours("classify", "ours.npz"), ours("reconstruct", "ours.mrc")
    for name, cost in ("classify", classify), ("reconstruct", reconstruct):
        print(
            f"{name}: {cost.seconds:.1f} s, {cost.cpu_seconds:.1f} CPU s, {cost.gigabytes:.2f} GB"
        )
    print(f"ratio: {reconstruct.seconds / classify.seconds:.1f}")


def seeds():
    stack, score = open_stack(BETAGAL), yardstick()
    model = fit(stack)
    print("| | outside map, Å | stated, Å | shape, dB | detail | junk AUC | reliable |")
    for symmetry, seed in [*(("C1", seed) for seed in range(10)), ("D2", 0), ("D2", 1)]:
        solid = model.reconstruct(stack, symmetry=symmetry, seed=seed)
        solid.save(OUT / "seed.mrc", overwrite=True)
        agreed, auc = score["map_score"](OUT / "seed.mrc"), score["junk_score"](solid.confidence)
        shape, detail = score["stack_scores"](solid.denoise(stack))
        figures = f"{agreed:.1f} | {solid.resolution:.1f} | {shape:.2f} | {detail:.3f} | {auc:.3f}"
        print(f"| {symmetry}, seed {seed} | {figures} | {solid.reliable} |", flush=True)


def lumps(molecule, side):
    """The density whose projections `sample_molecule` gives, up to a factor."""
    places, widths = (np.arange(side) - side // 2) / (0.42 * side), molecule.widths[:, None]
    x, y, z = np.exp(-0.5 * ((places - molecule.centres.T[..., None]) / widths) ** 2)
    return np.einsum("lz,ly,lx->zyx", z, y, x, optimize=True).astype(np.float32)


def simulated(count=3000):
    """In boxes of about 64 px, which the yardstick's superposition takes."""
    score = yardstick()
    cases = {"ribosome": (datasets.ribosome(count, 65), mrcfile.read(datasets.RIBOSOME))}
    for name, seed in ("sample", 8), ("another molecule", 21):
        cases[name] = datasets.sample_molecule(count, 64, seed), lumps(Molecule.grow(seed), 64)
    cases["10,000 ribosomes at SNR 1/10"] = datasets.ribosome(10_000, 65), cases["ribosome"][1]
    print("| | truth, Å | stated, Å | Wiener, dB | classes, dB | map, dB |")
    for name, (images, truth) in cases.items():
        clean = datasets.shifted(images, 3)
        stack = open_stack(datasets.with_ctf("map", clean, 1 / 20 if len(clean) == count else 0.1))
        model, few = fit(stack), stack.select(slice(datasets.SCORED))
        solid = model.reconstruct(stack)
        in_its_pixels = score["resolution"](solid.density, score["PIXEL"], truth[:64, :64, :64])
        agreed = in_its_pixels * stack.pixel_size / score["PIXEL"]
        denoisers = model, model.classify(stack), solid
        scores = " | ".join(f"{datasets.score(d.denoise(few), clean, 28):.2f}" for d in denoisers)
        print(f"| {name} | {agreed:.1f} | {solid.resolution:.1f} | {scores} |", flush=True)


def octahedral(count=2000, side=65):
    """A hollow shell with O symmetry, judged without its spherical mean."""
    score = yardstick()
    rng = np.random.default_rng(0)
    group = Rotation.create_group("O").as_matrix()
    unit = Rotation.random(14, rng).as_matrix()[:, 0] * rng.uniform(0.6, 0.85, (14, 1))
    shell = Molecule((unit @ group).reshape(-1, 3), np.full(14 * 24, 0.045))
    truth, turns = lumps(shell, side), np.array_split(datasets.rotations(count), count // 50)
    clean = np.concatenate([shell.project(part, side, 0.42 * side) for part in turns])
    for snr in 1 / 10, 1 / 30:
        stack = open_stack(datasets.with_ctf("shell", datasets.shifted(clean, 3), snr))
        solid = fit(stack).reconstruct(stack, symmetry="O")
        # The yardstick's layers leave a pattern that reaches Nyquist, so ours takes the mean off.
        true, *hands = (
            without_spherical_mean(volume[:64, :64, :64])[None]
            for volume in (truth, solid.density, np.flip(solid.density))
        )
        curve = max((score["shell_correlation"](hand, true) for hand in hands), key=np.nansum)
        curve[:6] = 1  # In those shells there is next to nothing but the spherical mean.
        figures = f"{score['crossing'](curve, stack.pixel_size):.1f} | {solid.resolution:.1f}"
        print(f"| shell at SNR {snr:.2f} | {figures} | reliable: {solid.reliable} |", flush=True)


def relion():
    """It is spared its own 2D classification: it gets our selection, and our centres."""
    if not shutil.which("relion_refine"):
        raise SystemExit("RELION is missing. On Debian, run: apt-get install relion")
    path = copy_of_betagal("float32", open_stack(BETAGAL)[:], 3.54)  # it reads no float16
    outputs = "-o", "sorted.npz", "--select", "sorted.star", "--overwrite"
    measure(sys.executable, "-m", "napari_fbspca.cli", "classify", path, *outputs)
    shutil.rmtree(OUT / "sgd", ignore_errors=True)
    (OUT / "sgd").mkdir()
    command = f"relion_refine --o sgd/run --i sorted.star {INITIAL_MODEL}".split()
    try:
        used = f"{measure('prlimit', f'--cpu={CPU_SECONDS}', *command).cpu_seconds:.0f}"
    except subprocess.SubprocessError as error:
        used = f"at most {CPU_SECONDS}, when it was stopped ({str(error)[-100:]!r})"
    print(f"RELION's CPU seconds: {used}")
    maps = sorted((OUT / "sgd").glob("run_it*_class001.mrc"))
    for path in maps[::-5][::-1]:
        print(f"{path.name} agrees with the outside map to {yardstick()['map_score'](path):.1f} Å")
    print(f"ours: {ours('reconstruct', 'ours.mrc').cpu_seconds:.0f} CPU s")


if __name__ == "__main__":
    OUT.mkdir(exist_ok=True)
    for part in sys.argv[1:] or ["times", "seeds"]:
        globals()[part]()
