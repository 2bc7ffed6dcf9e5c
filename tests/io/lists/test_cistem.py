import numpy as np
import pytest

from napari_fbspca import open_stack
from napari_fbspca.errors import InputError
from tests.synthetic import plain_star, save_mrc

IMAGES = np.arange(3 * 8 * 8, dtype="f4").reshape(3, 8, 8)
COLUMNS = {"PositionInStack": [3, 1], "XShift": 4, "YShift": -6, "PixelSize": 2, "PhaseShift": 90}
COLUMNS |= {"Defocus1": 15000, "Defocus2": 14000, "DefocusAngle": 20, "MicroscopeCsMM": 2.5}
COLUMNS |= {"MicroscopeVoltagekV": 300, "AmplitudeContrast": 0.25}


def read(folder, **columns):
    return open_stack(plain_star(folder / "p.star", None, "", 2, "cisTEM", **COLUMNS | columns))


@pytest.mark.parametrize(
    ("name", "listed"), [("a.mrc", "'a.mrc'"), ("p.mrc", "''"), ("p.mrcs", None)]
)
def test_a_list_opens_with_its_ctf_and_its_shifts_negated(tmp_path, name, listed):
    save_mrc(tmp_path / name, IMAGES)
    stack = read(tmp_path, StackFilename=listed)
    np.testing.assert_array_equal(stack[:], IMAGES[[2, 0]])
    assert stack.metadata.ctf[0].item() == (15000, 14000, 20, 300, 2.5, 0.25, 90, 0, 1, 2)
    assert stack.metadata.origins.tolist() == [[-2, 3]] * 2  # as cisTEM's import from RELION has it
    assert bool(stack.notes) == (name != "a.mrc")


def test_faults_are_named(tmp_path):
    with pytest.raises(InputError, match=r"stack is unknown.*p\.mrc"):
        read(tmp_path)
    with pytest.raises(InputError, match="count from 1"):
        read(tmp_path, PositionInStack=[0, 1])
