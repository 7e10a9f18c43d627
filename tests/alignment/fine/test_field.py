import numpy as np
import pytest
from scipy import ndimage

from tests.alignment.scene import texture
from wiremill.alignment.correlation import band_pass
from wiremill.alignment.drift import drift
from wiremill.alignment.fine.displacement_field import Field
from wiremill.alignment.fine.knife_chatter import without_chatter
from wiremill.alignment.fine.misalignment import classify
from wiremill.alignment.fine.vector_voting import vote
from wiremill.alignment.stored import SLIP, STEP
from wiremill.alignment.window import Window
from wiremill.simulation.damage import smooth_noise

WINDOW = Window(np.array([-20.5, 7.0]), (60, 70), 2)


def smooth_field(rng, window=WINDOW):
    return Field(np.dstack([2 * smooth_noise(window.shape, 25, rng) for _ in "xy"]), window)


def inner_points(rng):
    return WINDOW.points(rng.uniform(10, 50, (200, 2)))


@pytest.mark.parametrize("seed", range(4))
def test_composing_inverting_and_resampling_agree_with_the_maps(seed):
    rng = np.random.default_rng(seed)
    first, second, points = smooth_field(rng), smooth_field(rng), inner_points(rng)
    np.testing.assert_allclose(first.then(second)(points), second(first(points)), atol=0.05)
    np.testing.assert_allclose(first.inverse(WINDOW)(first(points)), points, atol=0.05)
    finer = Window(WINDOW.corner + 1, (110, 130), 1)
    np.testing.assert_allclose(first.resampled(finer)(points), first(points), atol=0.05)


def test_warping_equals_scipy():
    image = texture((1, 60, 70))[0].astype("f4")
    field = smooth_field(np.random.default_rng(0), Window.covering(image.shape))
    places = np.indices(image.shape) + np.moveaxis(field.shifts, 2, 0)[::-1]
    expected = ndimage.map_coordinates(image, places, order=1)
    np.testing.assert_allclose(field.warp(image)[8:-8, 8:-8], expected[8:-8, 8:-8], atol=1.5)


@pytest.mark.parametrize("half", [9, -6], ids=["fold", "crack"])
def test_a_torn_field_inverts_on_both_sides_of_its_tear(half):
    across = WINDOW.grid()[..., 0] - 50
    shifts = np.dstack([half * (across / 6).clip(-1, 1), 0 * across]).astype("f4")
    field, points = Field(shifts, WINDOW), inner_points(np.random.default_rng(0))
    points = points[np.abs(points[:, 0] - 50) > 11]
    np.testing.assert_allclose(field.inverse(WINDOW)(field(points)), points, atol=0.05)


def test_three_votes_outweigh_a_nearer_section_that_is_more_alike():
    votes = np.array([[20, 0, 0.9], [1, 1, 0.5], [1.5, 1, 0.3], [0.5, 1, 0.2]])
    np.testing.assert_allclose(vote(votes)[:2], (1, 1), atol=0.1)


def test_a_slant_is_drift_but_a_wandering_stage_is_not():
    rng, z = np.random.default_rng(0), np.arange(200.0)[:, None]
    slanted, jitter = 12 * np.sin(z / 40), rng.normal(0, 2, (200, 2))
    assert np.abs(drift(slanted + jitter, np.ones(200), 0.3) - slanted).mean() < 0.7
    assert np.abs(np.diff(drift(8 * z[:30] + jitter[:30], np.ones(30), 0.3), axis=0)).max() < 0.1


def test_the_chatter_filter_removes_stripes_of_its_angle_only():
    image, (y, x) = texture((1, 128, 128))[0].astype("f4"), np.indices((128, 128))
    across = y * np.cos(np.radians(87)) - x * np.sin(np.radians(87))
    striped = band_pass(image + np.float32(60 * np.sin(across)))
    alike = [
        np.corrcoef(without_chatter(striped, angle).ravel(), band_pass(image).ravel())[0, 1]
        for angle in (87, 20)
    ]
    assert alike[0] > 0.85 > 0.6 > alike[1]


def test_planted_slips_and_steps_are_told_apart_and_clean_tissue_is_left_alone(data):
    import h5py

    with h5py.File(data / "kasthuri/train.h5") as file:
        sections = file["raw"][20:40].reshape(20, 256, 2, 256, 2).mean((2, 4), np.float32)
    assert classify(np.stack([band_pass(own) for own in sections])).astype(bool).mean() < 0.002
    sections[5, :, :128] = np.roll(sections[5], 9, 0)[:, :128]
    sections[13:] = np.roll(sections[13:], 9, 2)
    kinds = classify(np.stack([band_pass(own) for own in sections]))
    assert (kinds[5, :, :128] == SLIP).mean() > 0.7 > 0.05 > kinds[5, :, 160:].astype(bool).mean()
    assert (kinds[12:14] == STEP).mean() > 0.7
    assert (kinds[5] == STEP).mean() + (kinds[12:14] == SLIP).mean() < 0.02
    assert np.delete(kinds, [5, 12, 13], 0).astype(bool).mean() < 0.005
