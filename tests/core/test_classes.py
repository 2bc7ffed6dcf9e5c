import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from napari_fbspca.core.classes.matching import match
from napari_fbspca.core.classes.points import Points, dot

BLOCKS, ORDERS = (slice(0, 2), slice(2, 5), slice(5, 7)), np.array([1, 2, 5])
K = np.repeat(ORDERS, [2, 3, 2])


def complex_normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)).astype(np.complex64)


@given(st.integers(0, 359), st.booleans(), st.integers(0, 9))
def test_matching_finds_the_class_the_angle_and_the_hand(degrees, mirrored, label):
    means = 5 * complex_normal(np.random.default_rng(0), 10, 7)
    seen = (means[label].conj() if mirrored else means[label]) * np.exp(
        1j * K * np.radians(degrees)
    )
    overlaps = tuple(np.eye(b.stop - b.start, dtype="f4")[None] for b in BLOCKS)
    found = match(
        Points(seen[None].astype("c8"), overlaps, BLOCKS, ORDERS), means, np.full(10, 0.1)
    )
    best = 0, found.evidence.argmax()
    assert (found.classes[best], found.mirrored[best]) == (label, mirrored)
    assert round(np.degrees(found.radians[best])) == degrees


@given(st.integers(0, 1000))
def test_loosening_gives_the_gaussian_likelihood_and_posterior_mean(seed):
    rng = np.random.default_rng(seed)
    transfer, variances = rng.normal(size=(5, 3)), rng.uniform(0, 3, 3)
    data, template = complex_normal(rng, 5), complex_normal(rng, 1, 3)
    overlap = (transfer.T @ transfer)[None].astype("f4")
    points = Points((data @ transfer)[None].astype("c8"), (overlap,), (slice(0, 3),), np.array([1]))

    loose, constant = points.loosened(variances)

    covariance, misfit = (
        transfer * variances @ transfer.T + np.eye(5),
        data - transfer @ template[0],
    )
    expected = sum(
        multivariate_normal.logpdf(part(misfit), cov=covariance)
        - multivariate_normal.logpdf(part(data), cov=np.eye(5))
        for part in (np.real, np.imag)
    )
    found = constant + dot(loose.values, template) - loose.energies(template)[0] / 2
    np.testing.assert_allclose(found, expected, atol=1e-3)
    mean = template + variances * (transfer.T @ np.linalg.solve(covariance, misfit))
    np.testing.assert_allclose(loose.expected(template, variances), mean, atol=1e-3)
