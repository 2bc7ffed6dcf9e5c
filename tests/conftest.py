import gc
import locale
import os
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import settings
from npe2 import PluginManager
from threadpoolctl import threadpool_limits

from napari_fbspca.cli import main
from napari_fbspca.core.classes import learning
from napari_fbspca.core.maps import ab_initio, mixture
from napari_fbspca.core.matching import search
from napari_fbspca.core.remainder import patches
from napari_fbspca.pipeline.pca import calibration
from napari_fbspca.project import recovery
from tests import synthetic

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")
# With napari loaded, a full collection of garbage takes a fifth of a second. Make them rare.
gc.set_threshold(700, 10, 300)


def pytest_collection_finish():
    """Parallel workers get a core each. Their threads would only fight over the others."""
    worker = os.environ.get("PYTEST_XDIST_WORKER")
    if worker and hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, {cores[int(worker.removeprefix("gw")) % len(cores)]})
        threadpool_limits(1)


@pytest.fixture(scope="session")
def data():
    """The folder of files that other people's software wrote. They may not be copied here."""
    folder = Path(os.environ.get("FBSPCA_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"the public test files are not in {folder}; set FBSPCA_DATA")
    return folder


@pytest.fixture(autouse=True)
def recovery_folder(tmp_path_factory, monkeypatch):
    """Keeps each test's unsaved work out of the user's own data folder."""
    folder = tmp_path_factory.mktemp("recovery")
    monkeypatch.setattr(recovery, "folder", lambda: folder)
    return folder


@pytest.fixture(autouse=True)
def default_encoding_is_not_utf8():
    """As on Windows, a file that is opened with no encoding is not UTF-8, though its name is."""
    before = locale.setlocale(locale.LC_CTYPE)
    locale.setlocale(locale.LC_CTYPE, "C")
    yield
    locale.setlocale(locale.LC_CTYPE, before)


@pytest.fixture
def discovered():
    """A viewer with a window discovers plugins by itself; a bare model does not."""
    PluginManager.instance().discover()


@pytest.fixture(scope="module")
def short_calibration():
    """Measures the denoisers' error on fewer images, and learns fewer kinds of patches."""
    with (
        patch.multiple(patches, _MOST_GAUSSIANS=6, _ITERATIONS=4),
        patch.object(calibration, "_SAMPLE_IMAGES", (8, 96)),
    ):
        yield


@pytest.fixture(scope="module")
def short_learning():
    """Halves the EM of centres and classes, which is enough for small, clear stacks."""
    with patch.multiple(
        learning, COARSE_ITERATIONS=10, _SPREAD_FROM_ITERATION=5, _SITES_FROM_ITERATION=7
    ):
        yield


@pytest.fixture(scope="module")
def few_poses(short_learning):
    """Also tries fewer poses. The tests of centres, maps and saved files keep the full search."""
    with patch.multiple(search, _SCREENED_SHIFTS=5, _COARSE_CANDIDATES=3, _FINE_CANDIDATES=2):
        yield


@pytest.fixture(scope="module")
def short_search(few_poses, short_calibration):
    """Shortens all that can be, for tests that need no precise score."""
    with patch.object(ab_initio, "ITERATIONS", 24), patch.object(mixture, "ITERATIONS", 24):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def clean():
    return synthetic.particles(600, 33)


@pytest.fixture(scope="session")
def noisy(clean):
    return synthetic.add_noise(clean, sigma=1.0)


@pytest.fixture
def stack_file(tmp_path, noisy):
    return synthetic.save_mrc(tmp_path / "particles.mrcs", noisy, pixel_size=1.5)


@pytest.fixture
def fbspca(capsys, monkeypatch, tmp_path):
    """Runs a command in a scratch folder, and gives its output, or its one-line error."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, fails=False):
        status = main([str(argument) for argument in arguments])
        output, errors = capsys.readouterr()
        assert bool(status) == fails, errors
        if fails:
            assert errors.count("fbspca:") == 1
        return errors if fails else output

    return run
