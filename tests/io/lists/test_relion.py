import os

import numpy as np
import psutil
import pytest
import tifffile

from napari_fbspca import open_stack
from napari_fbspca.errors import InputError, InputWarning
from tests.synthetic import save_mrc

IMAGES = np.arange(3 * 8 * 8, dtype="f4").reshape(3, 8, 8)
OPTICS = """data_optics

loop_
_rlnOpticsGroup #1
_rlnVoltage #2
_rlnSphericalAberration #3
_rlnAmplitudeContrast #4
_rlnImagePixelSize #5
7 200 2.7 0.1 2.0
2 300 0.01 0.07 2.0

"""
PARTICLES = """data_particles

loop_
_rlnImageName #1
_rlnOpticsGroup #2
_rlnDefocusU #3
_rlnDefocusV #4
_rlnDefocusAngle #5
_rlnOriginXAngst #6
_rlnOriginYAngst #7
000003@Extract/a.mrcs 2 10000 11000 30 4 -6
000001@Extract/b.mrcs 7 20000 21000 60 1 0

"""
STAR = OPTICS + PARTICLES


@pytest.fixture
def read(tmp_path):
    """Opens a STAR file two folders down in a RELION project."""
    for name in "a.mrcs", "it's a #1.mrcs":
        save_mrc(tmp_path / "Extract" / name, IMAGES)
    save_mrc(tmp_path / "Extract" / "b.mrcs", -IMAGES.astype("f2"))

    def write_and_open(content, **options):
        path = tmp_path / "Select" / "job2" / "particles.star"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return open_stack(path, **options)

    return write_and_open


FORMS = {
    "plain": STAR,
    "particles first": PARTICLES + OPTICS,
    "another block": "data_general\n_rlnTomoSubTomosAre2DStacks 0\n" + STAR,
    "no blank lines": STAR.replace("\n\n", "\n").rstrip(),
    "blank lines everywhere": STAR.replace("\n", "\n \n"),
    "comments": "# version 30001\n" + STAR.replace("-6\n", "-6 # it's good\n# bad\n"),
    "tabs": STAR.replace(" ", "\t"),
    "CRLF": STAR.replace("\n", "\r\n"),
    "CR": STAR.replace("\n", "\r"),
    "byte-order mark": STAR.encode("utf-8-sig"),
    "UTF-16": STAR.encode("utf-16"),
    "Latin-1 comment": ("# 2 Å\n" + STAR).encode("latin-1"),
    "quotes": STAR.replace("000003@Extract/a.mrcs", '"3@Extract/it\'s a #1.mrcs"'),
    "from cryoSPARC": STAR.replace("@", "@>"),
    "backslashes": STAR.replace("/", "\\"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_way_of_saving_reads_the_same(read, form):
    stack = read(FORMS[form])
    np.testing.assert_array_equal(stack[:], [IMAGES[2], -IMAGES[0]])
    assert stack.pixel_size == 2
    assert stack.metadata.origins.tolist() == [[2, -3], [0.5, 0]]
    assert stack.metadata.ctf["voltage_kv"].tolist() == [300, 200]
    assert stack.metadata.ctf["defocus_v_angstrom"].tolist() == [11000, 21000]


def test_a_particles_own_column_overrides_the_optics_table(read):
    text = STAR.replace("#7\n", "#7\n_rlnVoltage\n").replace("-6\n", "-6 100\n")
    assert read(text.replace("1 0\n", "1 0 120\n")).metadata.ctf["voltage_kv"].tolist() == [
        100,
        120,
    ]


def test_relion_3_0_has_origins_in_pixels_and_a_magnification(read):
    labels = "ImageName OriginX OriginY DetectorPixelSize Magnification"
    header = "".join(f"_rln{label}\n" for label in labels.split())
    stack = read(f"data_\nloop_\n{header}2@Extract/a.mrcs 6 10 5 40000\n")
    assert (stack.pixel_size, stack.metadata.origins.tolist()) == (1.25, [[6, 10]])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("_rlnDefocusV", "_rlnDefocusU", "line 18 repeats the column rlnDefocusU"),
        ("_rlnImageName", "_rlnMicrographName", "no rlnImageName column"),
        ("_rlnOriginYAngst", "_rlnOther", "without rlnOriginYAngst"),
        (" 4 -6", " 4", "line 22 has 6 values, but data_particles has 7"),
        ("11000", "11000,5", "line 22 has '11000,5' as rlnDefocusV"),
        ("mrcs 7", "mrcs 9", "line 23 has optics group 9"),
        ("000003@", "4@", "particle 1 is image 4 of .*a.mrcs, which has 3"),
        ("000003@", "0@", "count from 1"),
        ("0.07 2.0", "0.07 3.0", "pixel sizes range from 2 to 3"),
        ("data_", "", "not a STAR file"),
        ("loop_", "x" * 70_000, "over 65,536 characters"),
    ],
    ids=lambda value: value[:20],
)
def test_a_fault_is_named(read, old, new, message):
    with pytest.raises(InputError, match=f"particles.star: .*{message}"):
        read(STAR.replace(old, new))


def test_a_missing_stack_lists_where_we_looked_and_data_dir_finds_it(read, tmp_path):
    (tmp_path / "Extract").rename(tmp_path / "moved")
    with pytest.raises(InputError, match="--data-dir") as caught:
        read(STAR)
    assert str(tmp_path / "Select" / "Extract" / "a.mrcs") in str(caught.value)
    np.testing.assert_array_equal(read(STAR, data_dir=tmp_path / "moved")[0], IMAGES[2])


def test_equal_base_names_are_never_guessed_between(read, tmp_path):
    twins = STAR.replace("Extract/a", "day1/a").replace("Extract/b", "day2/a")
    with pytest.raises(InputError, match="same name"):
        read(twins, data_dir=tmp_path / "Extract")


def test_many_stacks_in_shuffled_order_keep_no_file_open(read, tmp_path, rng):
    template = save_mrc(tmp_path / "template.mrcs", IMAGES).read_bytes()[:1024]
    for number in range(1500):
        (tmp_path / f"{number}.mrcs").write_bytes(template + (IMAGES + number).tobytes())
    files, images = np.divmod(rng.permutation(4500), 3)
    rows = "".join(f"{i + 1}@{f}.mrcs\n" for f, i in zip(files, images, strict=True))
    stack = read("data_\nloop_\n_rlnImageName\n" + rows)
    np.testing.assert_array_equal(stack[:], IMAGES[images] + files[:, None, None])
    assert not [f for f in psutil.Process(os.getpid()).open_files() if str(tmp_path) in f.path]


def test_a_moved_project_with_full_paths_is_found_with_a_warning(read):
    with pytest.warns(InputWarning, match="as if the project had moved"):
        stack = read(STAR.replace("@Extract", "@/old/project/Extract"))
    np.testing.assert_array_equal(stack[0], IMAGES[2])


def test_a_tiff_that_a_list_names_is_read_bottom_up_as_in_relion(read, tmp_path):
    tifffile.imwrite(tmp_path / "Extract" / "a.tif", IMAGES, photometric="minisblack")
    np.testing.assert_array_equal(read(STAR.replace("a.mrcs", "a.tif"))[0], IMAGES[2, ::-1])
    np.testing.assert_array_equal(open_stack(tmp_path / "Extract" / "a.tif")[2], IMAGES[2])


@pytest.mark.parametrize("data", ["Refine/job9/data.star", "/gone/data.star"])
def test_an_optimiser_opens_as_its_particles_with_its_flags(read, tmp_path, data):
    place = tmp_path / ("Select/job2/data.star" if "gone" in data else data)
    place.parent.mkdir(parents=True)
    place.write_text(STAR)
    text = f"data_optimiser_general\n_rlnExperimentalDataStarFile {data}\n"
    stack = read(f"{text}_rlnCtfDataArePhaseFlipped 1\n")
    np.testing.assert_array_equal(stack[:], [IMAGES[2], -IMAGES[0]])
    assert stack.metadata.applied == "phase-flipped"
    assert place in stack.files
    place.unlink()
    with pytest.raises(InputError, match=r"data.star, which was not found"):
        read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("data_general\n_rlnTomoSubTomosAre2DStacks 1\n" + STAR, "RELION 5's tomography form"),
        ("data_\n_rlnTomoParticlesFile p.star\n", "tomography list"),
        ("data_\nloop_\n_rlnImageName\n_rlnImageDimensionality\na.mrc 3\n", "3D subtomograms"),
        ("data_\nloop_\n_rlnImageName\nExtract/a.mrcs\n", "subtomogram"),
    ],
    ids=["tilt stacks", "optimisation set", "subtomograms", "RELION 3 subtomograms"],
)
def test_tomography_is_named_with_a_way_to_convert_it(read, text, message):
    with pytest.raises(InputError, match=f"{message}.*relion_project") as caught:
        read(text)
    assert "belong together" not in str(caught.value)


def test_a_name_starts_at_the_project_that_relion_has_marked(read, tmp_path):
    save_mrc(tmp_path / "Select" / "job2" / "Extract" / "a.mrcs", 0 * IMAGES)
    (tmp_path / "default_pipeline.star").touch()
    np.testing.assert_array_equal(read(STAR)[0], IMAGES[2])


def test_a_listed_mrc_file_may_have_the_suffix_of_another_format(read, tmp_path):
    save_mrc(tmp_path / "Extract" / "a.stk", IMAGES)
    np.testing.assert_array_equal(read(STAR.replace("a.mrcs", "a.stk:mrcs"))[0], IMAGES[2])
