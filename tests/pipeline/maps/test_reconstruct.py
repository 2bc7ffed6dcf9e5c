"""One run of the command on picks with a CTF, shifts, empty boxes and a second molecule."""

import shutil
import subprocess
from contextlib import chdir
from dataclasses import replace

import mrcfile
import numpy as np
import pandas as pd
import pytest
import starfile
from scipy.spatial.transform import Rotation

from napari_fbspca import load_classes, load_map, load_model, open_stack
from napari_fbspca.cli import main
from napari_fbspca.pipeline.classes.exports import export_selection
from napari_fbspca.pipeline.maps.describing import fits_of_sharp_classes
from napari_fbspca.pipeline.maps.pictures import ClassComparison, KamCheck
from napari_fbspca.pipeline.maps.reconstruction import euler_angles
from napari_fbspca.pipeline.running.runner import Runner
from tests import synthetic
from tests.oracles import score, shell_correlation
from tests.synthetic import SAVED, add_noise, density, lumps, projections

pytestmark = pytest.mark.usefixtures("short_calibration")

SIDE, COUNT, GOOD, STRAYS, EMPTY = 32, 641, slice(581), slice(581, 611), slice(611, None)
PIXELS, POSES = np.arange(SIDE) - SIDE // 2, Rotation.random(COUNT, 0).as_matrix()
CENTRES, WIDTHS = SIDE * lumps()[0], 0.75 * SIDE * lumps()[1]


@pytest.fixture(scope="module")
def clean():
    images = projections(CENTRES, WIDTHS, POSES, PIXELS)
    ring = 9 * np.stack([np.cos(np.arange(19)), np.sin(np.arange(19)), np.zeros(19)], axis=1)
    images[STRAYS], images[EMPTY] = projections(ring, np.full(19, 1.5), np.eye(3)[None], PIXELS), 0
    return synthetic.moved(images, np.random.default_rng(0).normal(0, 1, (COUNT, 2)))


@pytest.fixture(scope="module")
def folder(tmp_path_factory, clean):
    folder, columns = tmp_path_factory.mktemp("map"), synthetic.defocus_columns(COUNT)
    images = add_noise(synthetic.filtered(clean, synthetic.ctfs(SIDE, columns)), 0.3)
    optics = {"OpticsGroupName": "one", "ImageSize": SIDE, "ImageDimensionality": 2}
    synthetic.save_star(folder / "a.star", images, optics=optics, **columns)
    outputs = "-o map.mrc --table t.csv --select s.star --save-model all.npz --report r.html"
    outputs += " --half-maps"
    with chdir(folder):
        assert main(f"reconstruct a.star --radius 14 {outputs}".split()) == 0
    return folder


@pytest.fixture(scope="module")
def found(folder):
    return load_map(folder / "all.npz")._found


@pytest.fixture(scope="module")
def frame(folder):
    """By the poses: the matrix, perhaps a mirror, that takes the true molecule to the map."""
    angles = pd.read_csv(folder / "t.csv")[["rot", "tilt", "psi"]][GOOD]
    poses = Rotation.from_euler("ZYZ", angles, degrees=True).as_matrix().mT
    left, _, right = np.linalg.svd(np.sum(poses[:, :2].mT @ POSES[GOOD, :2], axis=0))
    errors = np.linalg.norm(poses[:, :2] @ left @ right - POSES[GOOD, :2], axis=(1, 2))
    assert np.degrees(np.median(errors)) < 10
    return left @ right


def test_the_map_is_the_molecule_to_the_stated_resolution(folder, found, frame):
    with mrcfile.open(folder / "map.mrc") as file:
        assert (file.is_volume(), file.voxel_size.item()) == (True, (4, 4, 4))
        voxels = file.data
    assert mrcfile.validate(folder / "map.mrc")
    truth = density(CENTRES @ frame.T, WIDTHS, PIXELS)
    weights = (voxels * (voxels > 0.2 * voxels.max()), truth * (truth > 0.2 * truth.max()))
    own, true = (np.indices(w.shape).reshape(3, -1) @ w.ravel() / w.sum() for w in weights)
    truth = density(CENTRES @ frame.T + (own - true)[::-1], WIDTHS, PIXELS)
    assert voxels.max() == pytest.approx(truth.max(), rel=0.2)
    curve = shell_correlation(voxels, truth)
    agreed = 4 * SIDE / (np.argmax(np.append(curve[1:], 0) < 0.5) + 0.5)
    assert 0.85 * agreed < found.resolution < 1.25 * agreed < 20
    assert (found.doubts, found.is_reliable) == ([], True)
    assert "hand is unknown" in found.summary


def test_junk_is_rated_low_and_only_the_rest_is_exported(folder):
    table = pd.read_csv(folder / "t.csv")
    assert table.confidence[GOOD].median() > 0.9
    assert max(table.confidence[STRAYS].median(), table.confidence[EMPTY].max()) < 0.3
    written = starfile.read(folder / "s.star")["particles"]
    np.testing.assert_allclose(written.rlnAnglePsi, table.psi[table.confidence >= 0.5], atol=2e-3)


def test_classes_of_another_molecule_are_told_from_the_maps_projections(found):
    assert np.median(ClassComparison.of(found).correlations) > 0.9
    only_strays = np.isin(np.arange(COUNT), np.arange(COUNT)[STRAYS])
    strays = ClassComparison.of(replace(found, selected=only_strays))
    assert np.dot(*fits_of_sharp_classes(strays, found.radius)) < 0.76


def test_the_map_denoises_best_and_gives_way_where_it_does_not_fit(folder, clean):
    with chdir(folder):
        assert (
            main(
                ["denoise", "a.star", "-o", "by-map.mrcs", "--method", "map", "--model", "all.npz"]
            )
            == 0
        )
    stack, by_map = open_stack(folder / "a.star"), mrcfile.read(folder / "by-map.mrcs")
    by_classes = load_classes(folder / "all.npz").denoise(stack.select(slice(100)))
    assert score(by_map[:100], clean[:100], 14) > score(by_classes, clean[:100], 14) + 1
    wiener = load_model(folder / "all.npz").denoise(stack.select(STRAYS))
    assert score(by_map[STRAYS], clean[STRAYS], 14) > score(wiener, clean[STRAYS], 14) - 0.5


@pytest.mark.skipif(not shutil.which("relion_reconstruct"), reason="RELION is not installed")
def test_relion_makes_the_same_map_of_the_poses_in_either_hand(folder, found):
    stack, hands = open_stack(folder / "a.star"), (found, found.flipped())
    for mine, other in hands, hands[::-1]:
        chosen = mine.posed(stack).select(GOOD)
        export_selection(folder / "p.star", chosen, Runner(), overwrite=True)
        command = "relion_reconstruct --i p.star --o theirs.mrc --ctf"
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
        theirs = mrcfile.read(folder / "theirs.mrc")
        assert shell_correlation(theirs, mine.voxels())[2:7].min() > 0.9
        assert shell_correlation(theirs, other.voxels())[2:7].mean() < 0.5


@pytest.mark.skipif(not shutil.which("relion_postprocess"), reason="RELION is not installed")
def test_relion_finds_the_stated_resolution_in_the_half_maps_and_their_sets(folder, found):
    radii = np.linalg.norm(np.indices((SIDE,) * 3) - SIDE // 2, axis=0)
    synthetic.save_mrc(folder / "mask.mrc", np.float32((15.5 - radii) / 3).clip(0, 1), 4)
    command = "relion_postprocess --i map_half1.mrc --mask mask.mrc --o ./post --angpix 4"
    subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    theirs = starfile.read(folder / "post.star")["general"]["rlnFinalResolution"]
    assert theirs == pytest.approx(found.resolution, rel=0.15)
    for half, ours in enumerate(load_map(folder / "all.npz").half_maps, 1):
        np.testing.assert_allclose(ours, mrcfile.read(folder / f"map_half{half}.mrc"), atol=1e-4)
    command = "relion_reconstruct --i s.star --o first.mrc --ctf --subset 1"
    subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    first, own, other = (
        mrcfile.read(folder / f"{n}.mrc") for n in ("first", "map_half1", "map_half2")
    )
    assert shell_correlation(first, own)[11:14].min() > shell_correlation(first, other)[11:14].max()


def test_saved_work_gives_the_map_again_and_the_report_shows_it(folder, found):
    np.testing.assert_array_equal(found.voxels(), mrcfile.read(folder / "map.mrc"))
    page, kam = (folder / "r.html").read_text("utf-8"), KamCheck.of(found).correlation
    assert kam > 0.85
    for words in f"agree to {found.resolution:.1f} Å", f"correlate at {kam:.2f}", "surface, along":
        assert words in page


def test_a_map_from_an_earlier_release_opens_whole():
    saved = load_map(SAVED / "map-v2.npz")._found
    expected = np.load(SAVED / "map-v2-results.npz")
    np.testing.assert_allclose(saved.voxels(), expected["density"], atol=1e-3)
    np.testing.assert_allclose(euler_angles(saved.poses.rotations), expected["angles"], atol=1e-3)
    assert (saved.summary, saved.settings.symmetry) == (expected["summary"], "C2")
    assert (saved.is_reliable, saved.is_rejected, saved.half_maps()) == (False, False, ())


def test_a_map_with_its_halves_and_runs_opens_whole():
    solid, expected = load_map(SAVED / "map-v5.npz"), np.load(SAVED / "map-v5-results.npz")
    np.testing.assert_allclose([solid.density, *solid.half_maps], expected["maps"], atol=1e-3)
    assert (solid.summary, solid.reliable) == (expected["summary"], True)
    assert solid.resolution == pytest.approx(expected["resolution"])
    np.testing.assert_array_equal(solid.table["half_set"], expected["half_sets"])
    assert len(solid._found.verdict.candidates) == 2


@pytest.mark.parametrize("member", ["map_rotations", "map_volume", "map_correlations"])
def test_a_damaged_map_is_refused(tmp_path, member):
    with np.load(SAVED / "map-v2.npz") as arrays:
        np.savez(tmp_path / "a.npz", **dict(arrays) | {member: 0 * arrays[member]})
    with pytest.raises(ValueError, match=r"a\.npz: it is damaged"):
        load_map(tmp_path / "a.npz")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("reconstruct a.star -o m.tif", "End the name in .mrc"),
        ("reconstruct a.star -o m.mrc --symmetry X3", "a.star: there is no symmetry 'X3'"),
        ("reconstruct a.star -o map.mrc", "map.mrc: the file exists"),
        ("denoise a.star -o d.mrcs --method classes --symmetry C2", "do not apply"),
        ("reconstruct a.star -o m.mrc --reference none.mrc", "none.mrc: "),
        ("reconstruct a.star -o map.mrc --reference map.mrc --overwrite", "this is an input"),
    ],
)
def test_bad_options_are_refused_before_the_work(folder, capsys, words, message):
    with chdir(folder):
        assert main(words.split()) == 1
    assert message in capsys.readouterr().err


@pytest.mark.skipif(not shutil.which("relion_refine"), reason="RELION is not installed")
def test_relion_takes_the_map_of_binned_particles_as_their_reference(folder, tmp_path):
    options = "reconstruct a.star --radius 14 --bin 2 --reference map.mrc"
    with chdir(folder):
        assert main([*options.split(), "-o", f"{tmp_path}/binned.mrc"]) == 0
        command = f"""relion_refine --i s.star --ref {tmp_path}/binned.mrc --o {tmp_path}/run
            --iter 1 --healpix_order 0 --oversampling 0 --offset_range 1 --particle_diameter 110"""
        subprocess.run(command.split(), check=True, capture_output=True)
    binned, whole = mrcfile.read(tmp_path / "binned.mrc"), mrcfile.read(folder / "map.mrc")
    assert binned.shape == whole.shape
    assert binned.sum() == pytest.approx(whole.sum(), rel=0.3)
