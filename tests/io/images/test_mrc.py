import bz2
import gzip
import struct
import warnings

import mrcfile
import numpy as np
import pytest

from napari_fbspca import open_stack
from napari_fbspca.errors import InputError, InputWarning

IMAGES = np.arange(3 * 4 * 5).reshape(3, 4, 5) * 2
STANDARD = {"<": b"MAP DD\0\0", ">": b"MAP \x11\x11\0\0"}


def mrc_bytes(pixels=None, *, mode=2, order="<", shape=(3, 4, 5), patches=None, extended=b""):
    """A file laid out by hand, after the MRC2014 table of byte offsets."""
    header = bytearray(1024)
    struct.pack_into(order + "4i", header, 0, *shape[::-1], mode)
    struct.pack_into(order + "3i3f", header, 28, 5, 4, 1, 6.5, 5.2, 1.3)
    struct.pack_into(order + "3i", header, 64, 1, 2, 3)
    struct.pack_into(order + "i", header, 92, len(extended))
    for offset, value in ({208: STANDARD[order]} | (patches or {})).items():
        header[offset : offset + len(value)] = value
    return bytes(header) + extended + (pixels or IMAGES.astype(order + "f4").tobytes())


@pytest.fixture
def read(tmp_path):
    def write_and_open(content, name="stack.mrcs", **options):
        (tmp_path / name).write_bytes(content)
        return open_stack(tmp_path / name, **options)

    return write_and_open


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(
    ("mode", "dtype"), [(0, "i1"), (1, "i2"), (2, "f4"), (6, "u2"), (12, "f2")]
)
def test_every_mode_and_byte_order_gives_float32(read, mode, dtype, order):
    stack = read(mrc_bytes(IMAGES.astype(order + dtype).tobytes(), mode=mode, order=order))
    np.testing.assert_array_equal(stack[:], IMAGES.astype(np.float32), strict=True)
    assert stack.pixel_size == 1.3


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("mark", [b"MAP\0DD\0\0", bytes(8), b"MAP \0\0\0\0", b"MAP D   "])
def test_an_odd_id_or_stamp_gives_one_warning(read, mark, order):
    with pytest.warns(InputWarning, match="stack.mrcs.*stamp") as caught:
        stack = read(mrc_bytes(order=order, patches={208: mark}))
    assert len(caught) == 1
    np.testing.assert_array_equal(stack[:], IMAGES)


@pytest.mark.parametrize(
    ("flags", "override", "value"),
    [(None, None, -56), (0, None, 200), (1, None, -56), (0, True, -56), (None, False, 200)],
)
def test_bytes_are_signed_unless_imod_or_the_user_says_otherwise(read, flags, override, value):
    patches = {} if flags is None else {152: struct.pack("<2i", 1146047817, flags)}
    stack = read(mrc_bytes(bytes([200]) * 60, mode=0, patches=patches), signed_bytes=override)
    assert np.all(stack[:] == value)


def test_four_bit_pixels_come_low_nibble_first_in_padded_rows(read):
    stack = read(mrc_bytes(bytes([0x21, 0x03, 0x54, 0x0F]), mode=101, shape=(1, 2, 3)))
    assert stack[:].tolist() == [[[1, 2, 3], [4, 5, 15]]]


@pytest.mark.parametrize("name", ["a.MRC", "a.map", "a.St", "a.mrcs.gz", "a.MRC.BZ2"])
def test_any_suffix_in_any_case_is_a_stack(read, name):
    pack = {"gz": gzip.compress, "BZ2": bz2.compress}.get(name.split(".")[-1], bytes)
    stack = read(pack(mrc_bytes(patches={88: struct.pack("<i", 1)})), name)
    np.testing.assert_array_equal(stack[[2, 0]], IMAGES[[2, 0]])


def test_an_extended_header_is_skipped_whatever_it_holds(read):
    stack = read(mrc_bytes(extended=b"?" * 77, patches={104: b"FEI1"}))
    np.testing.assert_array_equal(stack[:], IMAGES)


def test_a_cell_of_zero_means_an_unknown_pixel_size(read):
    assert read(mrc_bytes(patches={40: bytes(12)})).pixel_size is None


def test_swapped_axes_give_a_warning(read):
    with pytest.warns(InputWarning, match=r"axis order is \(2, 1, 3\)"):
        read(mrc_bytes(patches={64: struct.pack("<3i", 2, 1, 3)}))


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        (mrc_bytes(mode=4), "a.mrc", r"mode 4 \(complex"),
        (mrc_bytes(mode=16), "a.mrc", r"mode 16 \(RGB"),
        (mrc_bytes()[:-10], "a.mrc", "promises 1,264 bytes, but it has 1,254"),
        (gzip.compress(mrc_bytes()[:-10]), "a.mrc.gz", "promises 1,264 bytes, but it has 1,254"),
        (gzip.compress(mrc_bytes())[:-20], "a.mrc.gz", "cannot be unpacked"),
        (mrc_bytes(shape=(2**31 - 1,) * 3), "a.mrc", "claims 2,147,483,647 images"),
        (mrc_bytes(patches={92: struct.pack("<i", -5)}), "a.mrc", "extended header of -5"),
        (b"", "a.mrc", "has 0 bytes"),
        (b"text", "a.doc", "not known"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_named_with_the_cause(read, content, name, message):
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        read(content, name)


def test_a_file_that_shrinks_or_vanishes_while_open_gives_a_message(read):
    stack = read(mrc_bytes())
    stack.path.write_bytes(mrc_bytes()[:1100])
    with pytest.raises(InputError, match="cut short"):
        stack[2]
    stack.path.unlink()
    with pytest.raises(InputError, match="cannot be read"):
        stack[0]


def test_the_public_files_read_as_mrcfile_reads_them(data):
    paths = sorted(data.glob("*.mrc*"))
    assert len(paths) >= 7
    for path in paths:
        with warnings.catch_warnings(action="ignore"), mrcfile.open(path, permissive=True) as file:
            np.testing.assert_array_equal(open_stack(path)[:], file.data)
