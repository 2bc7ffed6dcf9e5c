import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation
from scipy.stats import mannwhitneyu

from napari_fbspca import fit, load_classes, load_model
from napari_fbspca.pipeline.classes import classify
from tests.oracles import polar, score
from tests.synthetic import add_noise, filtered, moved, particles

pytestmark = pytest.mark.usefixtures("short_search")

COUNT, SIDE, RADIUS = 1200, 41, 19
TURNS = Rotation.random(COUNT, np.random.default_rng(1)).as_matrix()
CLEAN = particles(COUNT, SIDE, turns=TURNS)
NOISY = add_noise(CLEAN, 1.5)


def gain(images, truth, **options):
    """Of the classes over the Wiener filter, in dB."""
    model = fit(images, radius=RADIUS)
    classes = model.classify(images, **options)
    return score(classes.denoise(images), truth, RADIUS) - score(
        model.denoise(images), truth, RADIUS
    )


@pytest.fixture(scope="module")
def model():
    return fit(NOISY, radius=RADIUS)


@pytest.fixture(scope="module")
def classes(model):
    return model.classify(NOISY, max_shift=0)


def test_classmates_show_the_same_view_and_denoise_each_other(model, classes):
    first, second = np.nonzero(np.triu(classes.labels[:, None] == classes.labels, 1))
    cosines = np.abs(np.vecdot(TURNS[first, 2], TURNS[second, 2])).clip(0, 1)
    assert np.degrees(np.median(np.arccos(cosines))) < 20  # by chance it would be 60°
    assert (
        score(classes.denoise(NOISY), CLEAN, RADIUS)
        > score(model.denoise(NOISY), CLEAN, RADIUS) + 2
    )


def test_particles_of_every_batch_are_assigned_at_their_own_remembered_shifts(rng):
    offsets = rng.uniform(-6, 6, (400, 2))
    images = add_noise(moved(CLEAN[:400], offsets), 0.5)
    found = fit(images, radius=RADIUS, centre="off").classify(images, classes=4, max_shift=8)
    assert np.percentile(np.hypot(*(found.shifts + offsets).T), 90) < 2


def test_angle_mirror_and_shift_take_a_particle_to_its_average(rng):
    offsets = rng.uniform(-1.5, 1.5, (COUNT, 2))
    truth = moved(CLEAN, offsets)
    images = add_noise(truth, 1)
    found = fit(images, radius=RADIUS).classify(images, max_shift=2)
    assert np.corrcoef(found.shifts.ravel(), -offsets.ravel())[0, 1] > 0.7
    averages, centred, likeness = found.averages, moved(truth, found.shifts), []
    for row in np.flatnonzero(found.labels >= 0)[:100]:
        average = averages[found.labels[row]][:: -1 if found.mirrored[row] else 1]
        posed = ndimage.rotate(average, found.angles[row], reshape=False)
        likeness.append(np.corrcoef(posed.ravel(), centred[row].ravel())[0, 1])
    assert np.percentile(likeness, 10) > 0.93


def test_the_seed_decides(model, classes):
    again, other = (model.classify(NOISY, max_shift=0, seed=seed) for seed in (0, 1))
    np.testing.assert_array_equal(again.labels, classes.labels)
    np.testing.assert_array_equal(again.averages, classes.averages)
    assert np.mean(other.labels == classes.labels) < 0.5


def test_a_stack_larger_than_the_training_sample_is_streamed(model, monkeypatch):
    monkeypatch.setattr(classify, "_TRAINING_PARTICLES", 700)
    found = model.classify(NOISY, max_shift=0)
    assert found.labels.shape == (COUNT,)
    assert np.mean(found.labels >= 0) > 0.8
    assert (
        score(found.denoise(NOISY), CLEAN, RADIUS) > score(model.denoise(NOISY), CLEAN, RADIUS) + 1
    )


@pytest.mark.parametrize(
    ("count", "sigma"), [(5, 1), (150, 1), (200, 1), (200, 4), (400, 6), (300, 0.01)]
)
def test_too_few_particles_cost_next_to_nothing(count, sigma):
    assert gain(add_noise(CLEAN[:count], sigma), CLEAN[:count]) > -0.2


def test_junk_gets_low_confidence_and_empty_boxes_stay_empty(rng):
    truth, kind = CLEAN.copy(), rng.choice(3, COUNT, p=[0.85, 0.1, 0.05])
    truth[kind == 1] = 0
    for row in np.flatnonzero(kind == 2):
        y, x = np.indices((SIDE, SIDE)) - rng.uniform(13, 27, (2, 1, 1))
        truth[row] = rng.uniform(2, 5) * np.exp(-(x**2 + y**2) / rng.uniform(4, 9) ** 2)
    images = add_noise(truth, 0.7)  # in more noise, this molecule shows no finer detail than ice
    found = fit(images, radius=RADIUS).classify(images)
    good, bad = found.confidence[kind == 0], found.confidence[kind > 0]
    assert mannwhitneyu(good, bad).statistic / (len(good) * len(bad)) > 0.95
    assert np.mean(found.labels[kind == 1] == -1) > 0.95
    assert np.mean(found.denoise(images[kind == 1]) ** 2) < 0.1 * np.mean(CLEAN**2)


def test_pure_noise_gives_no_classes_and_says_so():
    noise = NOISY - CLEAN
    found = fit(noise).classify(noise)
    assert found.averages.shape == (0, SIDE, SIDE)
    assert "nothing but noise" in found.summary
    assert not found.confidence.any()


def test_round_particles_get_one_class_and_are_all_kept():
    shell = np.exp(-(((polar(SIDE)[0] - 11) / 3) ** 2)).astype("f4")
    images = add_noise(shell + 0 * CLEAN[:600], 1)
    found = fit(images).classify(images)
    assert len(found.averages) == 1
    assert np.corrcoef(found.averages[0].ravel(), shell.ravel())[0, 1] > 0.99
    assert np.mean(found.confidence >= 0.5) > 0.99


def test_a_small_stack_is_told_why_it_has_no_classes_and_is_kept():
    found = fit(NOISY[:19]).classify(NOISY[:19])
    assert "at least 20 " in found.summary
    assert np.all(found.confidence >= 0.5)


def test_without_mirrors_the_two_hands_of_a_flat_object_get_a_class_each(rng):
    turns = Rotation.from_euler("z", rng.uniform(0, 7, (300, 1))).as_matrix()
    flipped = np.arange(300) % 3 == 0
    turns[flipped, 1] *= -1
    images = add_noise(particles(300, SIDE, turns=turns), 1)
    model = fit(images, radius=RADIUS)
    apart = model.classify(images, classes=2, mirror=False)
    together = model.classify(images, classes=1)
    assert not apart.mirrored.any()
    assert abs(np.corrcoef(apart.labels, flipped)[0, 1]) > 0.98
    assert abs(np.corrcoef(together.mirrored, flipped)[0, 1]) > 0.98


@pytest.mark.parametrize("finest", [4, 7])
def test_the_resolution_is_where_the_detail_ends(rng, finest):
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(65)] * 2))
    pattern = filtered(rng.normal(size=(65, 65)) * (polar(65)[0] < 24), frequency < 1 / finest)
    images = add_noise(np.array([np.rot90(pattern, turns) for turns in range(240)]), 2)
    found = fit(images, radius=30).classify(images, classes=1)
    assert found.resolution[0] == pytest.approx(finest, rel=0.25)
    likeness = max(
        np.corrcoef(ndimage.rotate(hand, degrees, reshape=False).ravel(), pattern.ravel())[0, 1]
        for hand in (found.averages[0], found.averages[0][::-1])
        for degrees in range(360)
    )
    assert likeness > 0.9


def test_a_rare_molecule_gets_classes_of_its_own():
    truth, rare = CLEAN.copy(), np.arange(COUNT) % 10 == 0
    truth[rare] = particles(rare.sum(), SIDE, molecule=5)
    images = add_noise(truth, 1)
    model = fit(images, radius=RADIUS)
    found = model.classify(images)
    assert any(np.mean(rare[found.labels == label]) > 0.9 for label in set(found.labels) - {-1, -2})
    wiener, pooled = (score(m.denoise(images[rare]), truth[rare], RADIUS) for m in (model, found))
    assert pooled > wiener


@pytest.mark.parametrize("images", [NOISY[:400], NOISY[:15]], ids=["classes", "none"])
def test_saved_classes_come_back_and_hold_their_model(tmp_path, images):
    model = fit(images, radius=RADIUS)
    found = model.classify(images)
    found.save(tmp_path / "classes.npz")
    loaded = load_classes(tmp_path / "classes.npz")
    for name in "labels", "angles", "mirrored", "shifts", "confidence", "averages", "selection":
        np.testing.assert_array_equal(getattr(loaded, name), getattr(found, name))
    np.testing.assert_allclose(loaded.denoise(images), found.denoise(images), atol=1e-4)
    assert load_model(tmp_path / "classes.npz").components == model.components


@pytest.mark.parametrize(
    ("options", "message"),
    [({"classes": 900}, "1 to 75"), ({"max_shift": 11}, "0 to 10.25"), ({"seed": -1}, "seed")],
)
def test_impossible_options_are_refused(model, options, message):
    with pytest.raises(ValueError, match=message):
        model.classify(NOISY, **options)
