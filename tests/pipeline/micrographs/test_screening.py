"""Each fault of a micrograph is measured, and flagged by its own name."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from napari_fbspca.io.optics import Optics
from napari_fbspca.io.picks.micrographs import micrographs_of
from napari_fbspca.io.stack import as_stack
from napari_fbspca.pipeline.micrographs.ctf_estimation import estimate_ctfs
from napari_fbspca.pipeline.micrographs.screening import COLUMNS, Limit, Screening
from napari_fbspca.pipeline.running.runner import Runner
from tests.synthetic import add_noise, micrograph

SIDE = 640


def sound(seed, pixel=1.6, defocus=9000, **options):
    return 20 + micrograph((SIDE, SIDE), pixel, defocus, defocus, 0, seed=seed, **options)


def screened(images, pixel=1.6, picks=None, good=None):
    whole = micrographs_of(as_stack(np.array(images, "f4"), "grid"))
    rows, notes = estimate_ctfs(whole, Optics(pixel, 300, 2.7), Runner(), with_phase_shift=False)
    counts = [np.array(own or [np.nan] * len(rows), float) for own in (picks, good)]
    return Screening.of(
        [replace(m, row=row) for m, row in zip(whole, rows, strict=True)], *counts
    ), notes


@pytest.fixture(scope="module")
def grid():
    lump = np.hypot(*(np.indices((SIDE, SIDE)) - 300)) < 100
    images = [sound(seed) for seed in range(4)] + [sound(4, ice=3), 0.8 * sound(5)]
    images += [sound(6) - 3 * lump, ndimage.uniform_filter1d(sound(7), 9, axis=0), sound(8)]
    return screened(images, picks=[120] * 9, good=[100] * 8 + [3])


def test_each_fault_is_flagged_with_its_cause_and_no_sound_micrograph(grid):
    faults = ["crystalline ice", "thick ice", "contamination", "drift", "few particles"]
    assert [*map(grid[0].verdict, range(9))] == ["good"] * 4 + faults
    assert grid[0].summary().startswith("Usable micrographs: 4 of 9.")


def test_the_figures_are_those_that_were_simulated(grid):
    columns = grid[0].columns
    assert columns["thickness"][5] == pytest.approx(-100 * np.log(0.8), abs=1)
    assert columns["ice"][:4] == pytest.approx(1, abs=0.1)
    # The blur widens a lump.
    assert 1 < columns["contamination"][6] / (100 * np.pi * 100**2 / SIDE**2) < 3


def test_drift_is_not_blamed_on_the_pixel_size():
    smeared = ndimage.uniform_filter1d(sound(1, 5, 20_000), 15, axis=1)
    found, notes = screened([sound(0, 5, 20_000), smeared], 5)
    assert found.verdict(1) == "drift"
    assert ("drift" in " ".join(notes), "pixel size" in " ".join(notes)) == (True, False)


def test_a_fit_that_only_reaches_nyquist_is_marked():
    coarse, _ = screened([sound(0, 5, 40_000)], 5)
    fine, _ = screened([add_noise(sound(0, 1.4, 9000), 1)], 1.4)  # Its envelope ends the rings.
    assert (coarse.text("fit", 0), float(fine.text("fit", 0)) > 3) == ("≤10.0", True)


def test_a_tilted_micrograph_stands_out_among_flat_ones():
    strips = np.split(np.arange(SIDE), 16)
    defoci = [20_000 + (strip.mean() - SIDE / 2) * 5 * np.tan(np.radians(35)) for strip in strips]
    tilted = np.hstack(
        [sound(9, 5, own)[:, strip] for own, strip in zip(defoci, strips, strict=True)]
    )
    found, _ = screened([*(sound(seed, 5, 20_000) for seed in range(3)), tilted], 5)
    assert found.columns["tilt"][3] == pytest.approx(35, abs=7)
    assert found.causes == [[], [], [], ["tilt"]]


def test_normalised_images_have_no_thickness():
    found, _ = screened([sound(0) - 20, 2 * (sound(1) - 19.9)])
    assert "thickness" not in found.shown


def test_the_table_reads_back_and_keeps_a_name_as_text(grid, tmp_path):
    named = [replace(m, title="=1+1") for m in grid[0].micrographs]
    replace(grid[0], micrographs=named).save(tmp_path / "t.csv")
    table = pd.read_csv(tmp_path / "t.csv")
    assert (table.micrograph[0][:2], table.verdict[8], table.usable.sum()) == (
        "'=",
        "few particles",
        4,
    )
    assert table.defocus[0] == pytest.approx(0.9, abs=0.02)


@given(st.sampled_from([*COLUMNS]), st.booleans(), st.integers(-999, 99_999))
def test_a_limit_reads_back_from_its_text(key, is_upper, hundredths):
    limit = Limit(key, is_upper, hundredths / 100)
    assert Limit.parse(str(limit)) == Limit.parse(str(limit).upper().replace(".", ",")) == limit


@pytest.mark.parametrize("text", ["fit", "fit=6", "size>3", "fit>nan", ""])
def test_a_bad_limit_is_refused_with_an_example(text):
    with pytest.raises(ValueError, match="such as 'fit>6'"):
        Limit.parse(text)
