"""Maps under the groups of the regular solids."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from napari_fbspca import fit
from napari_fbspca.core.maps import ab_initio
from napari_fbspca.core.maps.halves import unfiltered
from napari_fbspca.core.maps.maximisation import Likelihood
from napari_fbspca.core.maps.volume import shells
from tests.synthetic import add_noise, density, projections

pytestmark = pytest.mark.usefixtures("short_search")


def test_an_octahedral_shell_is_found_on_its_axes(monkeypatch, rng):
    monkeypatch.setattr(ab_initio, "STARTS", 1)
    unit = np.array([[0.62, 0.25, 0.1], [0.3, 0.35, 0.42], [0.7, 0.02, 0.05]])
    centres = (unit @ Rotation.create_group("O").as_matrix()).reshape(-1, 3)
    widths, places = np.full(len(centres), 0.08), (np.arange(28) - 14) / 12
    clean = projections(centres, widths, Rotation.random(300, rng).as_matrix(), places)
    images = add_noise(clean.astype("f4"), 0.5)
    solid = fit(images, radius=13, centre="off").reconstruct(images, symmetry="O")
    radii = np.linalg.norm(np.indices((28,) * 3) - 14, axis=0).round(3).ravel()
    layers = np.unique(radii, return_inverse=True)[1]

    def detail(volume):  # Any hollow ball has the spherical mean.
        return volume.ravel() - (np.bincount(layers, volume.ravel()) / np.bincount(layers))[layers]

    hands = (detail(density(sign * centres, widths, places)) for sign in (1, -1))
    assert max(np.corrcoef(detail(solid.density), hand)[0, 1] for hand in hands) > 0.95
    assert solid.reliable


def test_a_half_map_stays_small_if_the_last_shell_of_its_band_is_empty():
    precisions = np.where(shells(20) < 4, 1e6, 0).astype("f4")
    leaked = np.ones(precisions.shape, "c8")
    assert np.abs(unfiltered(Likelihood(leaked, precisions), 2.0)).max() < 1
