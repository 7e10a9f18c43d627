"""Each augmentation is applied to a volume whose voxels hold their own coordinates."""

import numpy as np
import pytest

from wiremill.nets.training import augment, targets
from wiremill.nets.training.augment import Augmentation
from wiremill.nets.training.patch_geometry import PatchGeometry

SHAPE, SETTINGS = (10, 16, 16), Augmentation(shifts=(30,), sections=3)
seeds = pytest.mark.parametrize("seed", range(8))


def sources(cut):
    """Where the image and the truth of each voxel come from, each as (3, z, y, x)."""
    box = cut.reach()
    grids = np.indices(box.shape, np.float32) + np.reshape(box.start, (3, 1, 1, 1))
    return np.stack([cut.image(grid) for grid in grids]), np.stack(cut.truth(*grids))


def moved(change, seed):
    """How far `change` moves the image and the truth of each section, each as (z, 3)."""
    cut = PatchGeometry.plain(SHAPE)
    change(cut, SETTINGS, np.random.default_rng(seed))
    image, truth = (places - sources(PatchGeometry.plain(SHAPE))[0] for places in sources(cut))
    assert (truth == truth[..., :1, :1]).all()
    return image[..., 0, 0].T, truth[..., 0, 0].T


def changes(values):
    return np.flatnonzero(np.diff(values, axis=0).any(1)) + 1


def test_flips_and_turns_give_all_sixteen_orientations_of_both():
    seen = set()
    for seed in range(120):
        augment.flip_and_turn(cut := PatchGeometry.plain((3, 5, 5)), np.random.default_rng(seed))
        image, truth = sources(cut)
        np.testing.assert_array_equal(image, truth)
        seen.add(tuple(truth[:, 0, 0, 1]))
    assert len(seen) == 16


@seeds
def test_warping_moves_image_and_truth_alike_and_twists(seed):
    augment.warp(cut := PatchGeometry.plain(SHAPE), np.random.default_rng(seed))
    image, truth = sources(cut)
    assert np.abs(image - truth).max() <= 0.501
    assert not np.allclose(image[1:, 0], image[1:, -1])
    assert np.abs(np.diff(image[1:], 2)).max() > 1e-4  # perspective: not affine


@seeds
def test_contrast_keeps_the_order_of_grey_levels(seed):
    image = np.linspace(-2, 2, 5, dtype="f4")[:, None] * np.ones((3, 5, 4000), "f4")
    levels = augment.vary_contrast(image, np.random.default_rng(seed)).mean(2)
    assert (np.diff(levels) > 0.4).all()
    assert np.ptp(levels, axis=0).min() > 0


@seeds
def test_a_step_shifts_image_and_truth_from_one_section_on(seed):
    image, truth = moved(augment.step, seed)
    np.testing.assert_array_equal(image, truth)
    assert len(changes(truth)) == 1
    assert np.abs(truth).max() <= 30


@seeds
def test_a_slip_moves_one_section_of_the_input_only(seed):
    image, truth = moved(augment.slip, seed)
    assert not truth.any()
    assert image.any(1).sum() == 1


@seeds
def test_missing_and_blurred_sections_change_the_input_only(seed):
    rng = np.random.default_rng(seed)
    for change, most in ((augment.miss, 5), (augment.defocus, 3)):
        change(cut := PatchGeometry.plain(SHAPE), SETTINGS, rng)
        noise = rng.random(cut.reach().shape, np.float32)
        image, (truth,) = cut.image(noise), cut.truth(noise)
        np.testing.assert_array_equal(truth, noise[:, :16, :16])
        changed = image != truth
        assert 1 <= changed.any((1, 2)).sum() <= most
        assert np.isnan(image[changed]).all() if most == 5 else image[changed].std() < 0.25


@seeds
def test_the_truth_moves_evenly_through_the_missing_sections_of_a_step(seed):
    image, truth = moved(augment.misalign_and_miss, seed)
    blank = np.flatnonzero(np.isnan(image[:, 0]))
    first, last = blank[0] - 1, blank[-1] + 1
    assert len(blank) in (1, 2)
    assert not truth[: first + 1].any()
    assert (truth[last:] == truth[-1]).all()
    np.testing.assert_allclose(
        truth[first : last + 1], np.linspace(0, truth[-1], last - first + 1), atol=0.5
    )


@seeds
def test_lost_sections_are_gone_from_both(seed):
    image, truth = moved(augment.lose, seed)
    np.testing.assert_array_equal(image, truth)
    assert 1 <= truth[-1, 0] <= 3
    assert not truth[:, 1:].any()


@seeds
def test_three_lost_sections_leave_a_blank_one_with_the_middle_truth(seed):
    image, truth = moved(augment.lose_and_miss, seed)
    (z,) = np.flatnonzero(np.isnan(image[:, 0]))
    np.testing.assert_array_equal(truth[:, 0], np.sign(np.arange(SHAPE[0]) - z))


def test_a_patch_gets_at_most_one_defect_and_blur_besides(monkeypatch):
    calls = []
    spies = {(lambda *_, d=d: calls.append(d)): odds for d, odds in augment.DEFECTS.items()}
    monkeypatch.setattr(augment, "DEFECTS", spies)
    settings = Augmentation(defects=1, blur=1)
    cuts = [augment.draw_geometry(SHAPE, settings, np.random.default_rng(n)) for n in range(100)]
    assert (len(calls), len(set(calls))) == (100, 5)
    assert all(cut.blurs for cut in cuts)


def test_each_affinity_target_looks_its_offset_back_and_classes_balance():
    rng, offsets = np.random.default_rng(0), (*targets.NEAREST, (2, 0, 0), (0, 1, 3))
    labels, known = rng.integers(0, 3, (6, 7, 8)), rng.random((6, 7, 8)) < 0.9
    target, weight = targets.affinities(labels, known, offsets)
    for (channel, *here), value in np.ndenumerate(target):
        here, there = tuple(here), tuple(np.subtract(here, offsets[channel]))
        assert weight[channel][here] == (min(there) >= 0 and known[here] and known[there])
        assert value == (min(there) >= 0 and labels[here] == labels[there] != 0)
    weight = targets.rebalance(target, weight)
    sums = [(weight * side).sum((1, 2, 3)) for side in (target, 1 - target)]
    np.testing.assert_allclose(*sums, rtol=1e-4)
