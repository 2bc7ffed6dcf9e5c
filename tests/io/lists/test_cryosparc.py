import numpy as np
import pytest

from napari_fbspca import open_stack, save_selection
from napari_fbspca.errors import InputError, InputWarning
from tests.synthetic import save_cs, save_mrc

IMAGES = np.arange(3 * 8 * 8, dtype="f4").reshape(3, 8, 8)
UIDS = np.array([2**63 + 1, 2**63 + 2, 5], np.uint64)  # the first two are equal as floats
BLOBS = {"blob/path": [b">J1/a.mrc"] * 3, "blob/idx": [2, 0, 1], "blob/psize_A": [1.5] * 3}


@pytest.fixture
def job(tmp_path):
    save_mrc(tmp_path / "J1" / "a.mrc", IMAGES)
    (tmp_path / "J2").mkdir()
    return tmp_path / "J2"


def test_indices_count_from_0_and_angles_are_radians(job):
    values = {"df1_A": 1e4, "df2_A": 9e3, "df_angle_rad": np.pi / 2, "phase_shift_rad": np.pi}
    values |= {"accel_kv": 300, "cs_mm": 2.7, "amp_contrast": 0.1}
    padding = {f"a/long/field/name/{number}": [0] * 3 for number in range(400)}  # a long header
    ctf = {f"ctf/{name}": [value] * 3 for name, value in values.items()}
    stack = open_stack(save_cs(job / "particles.cs", {"uid": UIDS} | BLOBS | ctf | padding))
    np.testing.assert_array_equal(stack[:], IMAGES[[2, 0, 1]])
    assert stack.metadata.ctf[0][["defocus_angle_degrees", "phase_shift_degrees"]].item() == (
        90,
        180,
    )


@pytest.mark.parametrize("name", ["J2_010_particles.cs", "J2_passthrough_particles.cs"])
def test_the_halves_are_joined_on_uid_and_shifts_rescaled(job, name):
    save_cs(job / "J2_passthrough_particles.cs", {"uid": UIDS} | BLOBS)
    for iteration, factor in ("002", 0), ("010", 1):
        shifts = factor * np.array([[5.0, 6], [3, 4], [1, 2]])
        fields = {
            "uid": UIDS[::-1],
            "alignments2D/shift": shifts,
            "alignments2D/psize_A": [3.0] * 3,
        }
        save_cs(job / f"J2_{iteration}_particles.cs", fields)
    stack = open_stack(job / name)
    stack = stack if "passthrough" in name else stack.select(slice(None, None, -1))
    np.testing.assert_array_equal(stack[:], IMAGES[[2, 0, 1]])
    assert stack.metadata.origins.tolist() == [[2, 4], [6, 8], [10, 12]]


def test_a_half_without_its_companion_says_so(job):
    with pytest.raises(InputError, match=r"lacks blob/path.*passthrough"):
        open_stack(save_cs(job / "particles.cs", {"uid": UIDS}))


def test_the_compressed_format_is_named(job):
    (job / "a.cs").write_bytes(b"\x95CSDAT" + bytes(50))
    with pytest.raises(InputError, match="compressed CSDAT"):
        open_stack(job / "a.cs")


def test_pickles_are_refused(job):
    with pytest.raises(InputError, match="not a readable"):
        open_stack(save_cs(job / "a.cs", {"uid": np.array([{}, {}], object)}))


def ctf(defocus):
    values = {"df1_A": defocus, "df2_A": defocus, "df_angle_rad": 0.0}
    values |= {"accel_kv": 300, "cs_mm": 2.7, "amp_contrast": 0.1}
    return {"uid": UIDS} | {f"ctf/{name}": [value] * 3 for name, value in values.items()}


def defocus_of(stack):
    return stack.metadata.ctf["defocus_u_angstrom"][0]


def test_a_file_takes_its_own_jobs_passthrough_or_the_one_that_is_given(job):
    particles = save_cs(job / "cryosparc_P1_J6_particles.cs", {"uid": UIDS} | BLOBS)
    own = save_cs(job / "P1_J6_passthrough_particles.cs", ctf(6e3))
    other = save_cs(job / "P1_J60_passthrough_particles.cs", ctf(6e4))
    assert defocus_of(open_stack(particles)) == 6e3
    assert defocus_of(open_stack([other, particles])) == 6e4
    own.unlink()
    with pytest.warns(
        InputWarning, match="J60_passthrough_particles.cs, which is from another job"
    ):
        assert defocus_of(open_stack(particles)) == 6e4


def test_halves_that_disagree_are_named(job):
    particles = save_cs(job / "J2_particles.cs", BLOBS | ctf(1e4))
    for path in particles, save_cs(job / "J2_passthrough_particles.cs", ctf(2e4)):
        with pytest.warns(InputWarning, match="J2_passthrough_particles.cs disagree on ctf/df1_A"):
            assert defocus_of(open_stack(path)) == 1e4


def test_a_passthrough_that_lacks_particles_is_named_and_joins_if_given(job):
    particles = save_cs(job / "J2_particles.cs", {"uid": UIDS} | BLOBS)
    part = save_cs(job / "J2_passthrough.cs", {name: v[1:] for name, v in ctf(1e4).items()})
    with pytest.warns(InputWarning, match="J2_passthrough.cs lacks 1 of its particles"):
        assert open_stack(particles).metadata.ctf is None
    np.testing.assert_array_equal(open_stack([particles, part])[:], IMAGES[:2])
    with pytest.raises(InputError, match="different particles"):
        open_stack([particles, save_cs(job / "b.cs", {"uid": [7, 8, 9]})])


def test_a_jobs_own_shifts_beat_those_it_handed_on_also_in_a_selection(job):
    fresh = {"uid": UIDS, "alignments2D/shift": [[2.0, 1.0]] * 3}
    stale = {"uid": UIDS, "alignments3D/shift": [[-7.0, 5.0]] * 3}
    save_cs(job / "J5_passthrough_particles.cs", stale | BLOBS)
    stack = open_stack(save_cs(job / "J5_020_particles.cs", fresh))
    assert "not from alignments3D" in stack.notes[0]
    save_selection(stack, job / "J5_selected.cs", shifts=np.ones((3, 2)))
    save_selection(stack, job / "kept.cs")
    for path in job / "J5_020_particles.cs", job / "J5_passthrough_particles.cs", job / "kept.cs":
        assert open_stack(path).metadata.origins.tolist() == [[2, 1]] * 3


POSTERIORS = np.array([[0.9, 0.1], [0.2, 0.8], [0.4, 0.6]])
BY_CLASS = np.arange(12.0).reshape(3, 2, 2)
MULTI = {"shift": BY_CLASS, "class_posterior": POSTERIORS, "psize_A": np.full((3, 2), 3.0)}


@pytest.mark.parametrize(
    "fields",
    [
        {f"alignments3D_multi/{name}": values for name, values in MULTI.items()},
        {f"alignments_class_{c}/{name}": v[:, c] for name, v in MULTI.items() for c in (0, 1)},
    ],
    ids=["multi", "class_N"],
)
def test_a_particle_takes_the_shift_of_its_likeliest_class(job, fields):
    stack = open_stack(save_cs(job / "a.cs", BLOBS | fields))
    assert stack.metadata.origins.tolist() == [[0, 2], [12, 14], [20, 22]]
    save_selection(stack, job / "b.cs", shifts=POSTERIORS)
    np.testing.assert_allclose(open_stack(job / "b.cs").metadata.origins, POSTERIORS, rtol=1e-6)


@pytest.mark.parametrize(("signs", "factors"), [([-1, 1, -1], [1, -1, 1]), ([-1] * 3, [1] * 3)])
def test_all_particles_get_the_commoner_contrast(job, signs, factors):
    stack = open_stack(save_cs(job / "a.cs", BLOBS | {"blob/sign": np.array(signs, "f4")}))
    expected = IMAGES[[2, 0, 1]] * np.array(factors)[:, None, None]
    for form in stack, stack.portable(), stack.holding(stack[:]):
        np.testing.assert_array_equal(form[1:], expected[1:])


GROUP = """created: 2024-01-05 10:11:12.131415
group:
  name: particles
  type: particle
results:
  blob:
    metafile: '>one.cs'
    num_items: 3
    type: particle.blob
  ctf:
    metafile: J2/other.cs
    num_items: 3
    type: particle.ctf
version: v4.4.1
"""


def test_a_group_takes_each_slot_from_the_file_that_it_names(job):
    save_cs(job / "one.cs", BLOBS | ctf(1e4))
    save_cs(job / "other.cs", ctf(2e4))
    (job / "a.csg").write_text(GROUP)
    stack = open_stack(job / "a.csg")
    np.testing.assert_array_equal(stack[:], IMAGES[[2, 0, 1]])
    assert defocus_of(stack) == 2e4
    assert {job / "one.cs", job / "other.cs"} < set(stack.files)
    (job / "a.csg").write_text(GROUP.replace("num_items: 3", "num_items: 4"))
    with pytest.warns(InputWarning, match="counts 4 particles, but .* has 3"):
        open_stack(job / "a.csg")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GROUP, "one.cs, which was not found"),
        (GROUP.replace("type: particle\n", "type: volume\n"), "volume group holds no particles"),
        ("results: [", "not a readable .csg"),
        ("", "not a readable .csg"),
    ],
    ids=["missing", "volume", "cut", "empty"],
)
def test_a_bad_group_is_named(job, text, message):
    (job / "a.csg").write_text(text)
    with pytest.raises(InputError, match=f"a.csg: .*{message}"):
        open_stack(job / "a.csg")


def test_a_complete_file_without_a_job_in_its_name_takes_the_passthrough(job):
    save_cs(job / "J2_passthrough.cs", {"uid": UIDS, "alignments3D/shift": np.ones((3, 2))})
    stack = open_stack(save_cs(job / "extracted_particles.cs", BLOBS | ctf(1e4)))
    assert stack.metadata.origins.tolist() == [[1, 1]] * 3


def test_shifts_stay_in_pixels_when_the_pixel_size_is_corrected(job):
    aligned = {"shift": np.ones((3, 2)), "psize_A": [3.0] * 3, "class_posterior": [np.nan] * 3}
    fields = BLOBS | {f"alignments3D/{name}": values for name, values in aligned.items()}
    stack = open_stack(save_cs(job / "a.cs", fields), pixel_size=4)
    save_selection(stack, job / "b.cs")
    for read in stack, open_stack(job / "b.cs"):
        assert (read.pixel_size, read.metadata.origins.tolist()) == (4, [[2, 2]] * 3)
