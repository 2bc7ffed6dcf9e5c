import shutil
import subprocess

import mrcfile
import numpy as np
import pandas as pd
import pytest
import starfile

from napari_fbspca import open_stack, save_selection
from napari_fbspca.errors import InputError
from napari_fbspca.io.stack import as_stack
from tests.synthetic import defocus_columns, save_cs, save_mrc, save_star

IMAGES = np.arange(6 * 8 * 8, dtype="f4").reshape(6, 8, 8)
ROWS = [4, 1, 2]


@pytest.fixture
def elsewhere(tmp_path):
    (tmp_path / "elsewhere").mkdir()
    return tmp_path / "elsewhere"


def test_a_star_selection_keeps_every_column_and_the_optics_and_works_anywhere(tmp_path, elsewhere):
    extra = {"MicrographName": [f"grid 1/{n}.mrc" for n in range(6)], "AnglePsi": np.arange(6) / 7}
    source = save_star(tmp_path / "my project" / "a.star", IMAGES, **defocus_columns(6), **extra)
    save_selection(open_stack(source).select(ROWS), elsewhere / "b.star")
    before, after = starfile.read(source), starfile.read(elsewhere / "b.star")
    pd.testing.assert_frame_equal(after["optics"], before["optics"])
    expected = before["particles"].iloc[ROWS].reset_index(drop=True)
    assert after["particles"].pop("rlnImageName")[0] == f"000005@{source.with_suffix('.mrcs')}"
    pd.testing.assert_frame_equal(after["particles"], expected.drop(columns="rlnImageName"))
    np.testing.assert_array_equal(open_stack(elsewhere / "b.star")[:], IMAGES[ROWS])


def test_a_star_file_that_changed_since_it_was_opened_is_refused(tmp_path):
    source = save_star(tmp_path / "a.star", IMAGES)
    stack = open_stack(source)
    source.write_text(source.read_text().replace("000002@", "000003@"))
    with pytest.raises(InputError, match="has changed"):
        save_selection(stack.select(ROWS), tmp_path / "b.star")


@pytest.mark.parametrize("in_project", [True, False])
def test_a_cs_selection_keeps_its_uids_and_both_halves(tmp_path, elsewhere, in_project):
    project, uids = tmp_path / "P1", np.arange(6, dtype=np.uint64) + np.uint64(2**63)
    save_mrc(project / "J1" / "a.mrc", IMAGES)
    blobs = {"uid": uids, "blob/path": [b">J1/a.mrc"] * 6, "blob/idx": np.arange(6, dtype="u4")}
    save_cs(project / "J1" / "passthrough.cs", blobs)
    source = save_cs(project / "J1" / "a.cs", {"uid": uids, "alignments2D/class": np.arange(6)})
    target = (project if in_project else elsewhere) / "b.cs"
    save_selection(open_stack(source).select(ROWS), target)
    records = np.load(target)
    assert records["uid"].tolist() == uids[ROWS].tolist()
    assert records["alignments2D/class"].tolist() == ROWS
    assert (records["blob/path"][0] == b">J1/a.mrc") == in_project
    np.testing.assert_array_equal(open_stack(target)[:], IMAGES[ROWS])


def test_cryosparc_particles_go_to_relion_with_their_ctf(data, tmp_path):
    save_selection(open_stack(data / "empiar_10076_7.cs").select(ROWS), tmp_path / "b.star")
    written, expected = (
        starfile.read(tmp_path / "b.star"),
        starfile.read(data / "empiar_10076_7.star"),
    )
    for label in "rlnDefocusU", "rlnDefocusAngle":
        np.testing.assert_allclose(written["particles"][label], expected[label][ROWS], rtol=1e-5)
    assert written["optics"]["rlnVoltage"].tolist() == [300]


def test_a_plain_stack_gives_a_list_or_a_copy_with_its_indices(tmp_path):
    chosen = open_stack(save_mrc(tmp_path / "a.mrcs", IMAGES, 1.5)).select(ROWS)
    for name in "b.star", "b.mrcs":
        save_selection(chosen, tmp_path / name)
        np.testing.assert_array_equal(open_stack(tmp_path / name)[:], IMAGES[ROWS])
        assert open_stack(tmp_path / name).pixel_size == 1.5
    assert pd.read_csv(tmp_path / "b.mrcs.indices.csv")["particle"].tolist() == ROWS


@pytest.mark.parametrize(
    ("rows", "name", "message"),
    [([], "b.mrcs", "no particle"), (ROWS, "b.cs", "no uids"), (ROWS, "b.star", "as a stack")],
)
def test_what_cannot_be_written_is_explained(tmp_path, rows, name, message):
    with pytest.raises(InputError, match=message):
        save_selection(as_stack(IMAGES).select(rows), tmp_path / name)


SHIFTS = np.array([[1.0, -2.0], [0.0, 3.0], [-1.0, 1.0]])


@pytest.mark.parametrize("origins", [{}, {"OriginXAngst": 9.0, "OriginYAngst": 9.0}])
def test_found_centres_replace_the_origins_of_a_star_file(tmp_path, origins):
    source = save_star(tmp_path / "a.star", IMAGES, 4.0, CoordinateX=np.arange(6.0), **origins)
    save_selection(open_stack(source).select(ROWS), tmp_path / "b.star", shifts=SHIFTS)
    written = starfile.read(tmp_path / "b.star")["particles"]
    np.testing.assert_allclose(written[["rlnOriginXAngst", "rlnOriginYAngst"]], 4 * SHIFTS)
    assert written["rlnCoordinateX"].tolist() == ROWS


def test_a_relion_3_0_file_gets_its_centres_in_pixels(tmp_path):
    save_mrc(tmp_path / "a.mrcs", IMAGES, 4.0)
    names = pd.DataFrame({"rlnImageName": [f"{n}@a.mrcs" for n in range(1, 7)]})
    starfile.write(names, tmp_path / "a.star")
    save_selection(open_stack(tmp_path / "a.star").select(ROWS), tmp_path / "b.star", shifts=SHIFTS)
    written = starfile.read(tmp_path / "b.star")
    np.testing.assert_allclose(written[["rlnOriginX", "rlnOriginY"]], SHIFTS)


@pytest.mark.parametrize(("group", "binning"), [("alignments2D", 1), ("alignments3D", 2)])
def test_a_cs_file_gets_its_centres_in_the_pixels_of_its_alignment(tmp_path, group, binning):
    save_mrc(tmp_path / "a.mrc", IMAGES)
    fields = {"blob/path": [b"a.mrc"] * 6, "blob/idx": np.arange(6), "blob/psize_A": [1.5] * 6}
    if binning > 1:
        fields |= {f"{group}/shift": np.ones((6, 2)), f"{group}/psize_A": [3.0] * 6}
    stack = open_stack(save_cs(tmp_path / "a.cs", fields))
    save_selection(stack.select(ROWS), tmp_path / "b.cs", shifts=SHIFTS)
    np.testing.assert_allclose(np.load(tmp_path / "b.cs")[f"{group}/shift"], SHIFTS / binning)


def test_shifts_of_other_particles_are_refused(tmp_path):
    with pytest.raises(InputError, match="each of the 6 selected"):
        save_selection(as_stack(IMAGES), tmp_path / "b.mrcs", shifts=SHIFTS)


@pytest.mark.skipif(not shutil.which("relion_preprocess"), reason="RELION is not installed")
def test_relion_extracts_again_on_the_centres(tmp_path):
    picks, shifts = np.array([[20, 20], [44, 30], [24, 46]]), SHIFTS.astype(int)
    micrograph = np.zeros((64, 64), "f4")
    micrograph[*(picks - shifts).T[::-1]] = 1  # a particle lies at its pick, less its shift
    save_mrc(tmp_path / "mic.mrc", micrograph, 4.0)
    optics = {"MicrographPixelSize": 4.0, "OpticsGroupName": "one", "ImageSize": 8}
    optics |= {"ImageDimensionality": 2}
    columns = {"MicrographName": "mic.mrc", "CoordinateX": picks[:, 0], "CoordinateY": picks[:, 1]}
    source = save_star(tmp_path / "a.star", IMAGES[:3], 4.0, optics, **columns)
    save_selection(open_stack(source), tmp_path / "b.star", shifts=shifts)
    tables = starfile.read(source)
    listed = tables["particles"][["rlnMicrographName", "rlnOpticsGroup"]][:1]
    starfile.write({"optics": tables["optics"], "micrographs": listed}, tmp_path / "mics.star")

    flags = "--i mics.star --reextract_data_star b.star --recenter --extract --extract_size 16"
    command = ["relion_preprocess", *flags.split(), "--part_dir", "out/", "--part_star", "c.star"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    assert mrcfile.read(tmp_path / "out" / "mic.mrcs")[:, 8, 8].tolist() == [1, 1, 1]
