import numpy as np
import pytest

from napari_fbspca import open_stack
from napari_fbspca.errors import InputError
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
