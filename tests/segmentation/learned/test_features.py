import numpy as np
import pytest
from scipy import ndimage

from tests.helpers import make_layer
from wiremill.engine.stage import Feed
from wiremill.segmentation.edges import Edges
from wiremill.segmentation.learned.block_reader import BlockReader
from wiremill.segmentation.learned.block_statistics import BlockStatistics
from wiremill.segmentation.learned.features import describe
from wiremill.segmentation.learned.rounds import rounds
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import to_url

VOXEL = (30.0, 12.0, 12.0)


def block(seed, shape=(6, 24, 24)):
    rng = np.random.default_rng(seed)
    seeds = np.zeros(shape, np.uint32)
    seeds.flat[rng.choice(seeds.size, 14, replace=False)] = np.arange(1, 15)
    nearest = ndimage.distance_transform_edt(seeds == 0, VOXEL, False, True)
    labels = seeds[tuple(nearest)] * (rng.random(shape) > 0.02)
    return labels, rng.integers(0, 256, (3, *shape), "u1"), rng.normal(size=shape).astype("f4")


@pytest.mark.parametrize("seed", range(3))
def test_the_survey_equals_plain_sums(seed):
    labels, affinities, image = block(seed)
    statistics = BlockStatistics.of(labels, affinities, image, VOXEL)
    for contact in statistics.contacts:
        for axis in range(3):
            along, edges = (np.moveaxis(own, axis, 0) for own in (labels, affinities[2 - axis]))
            ends = np.sort([along[1:], along[:-1]], 0)
            own = edges[1:][(ends[0] == contact["a"]) & (ends[1] == contact["b"])] / 255
            area = np.prod(VOXEL) / VOXEL[axis]
            found = contact["area"][axis], contact["sum"][axis], contact["peak"][axis]
            assert found == pytest.approx((area * len(own), area * own.sum(), own.max(initial=0)))
        assert labels.ravel()[contact["ends"].astype(int)].tolist() == [contact["a"], contact["b"]]
    for label in range(1, 15):
        sub_blocks, places = (
            statistics.sub_blocks[statistics.sub_blocks["owner"] == label],
            np.argwhere(labels == label),
        )
        assert sub_blocks["volume"].sum() == pytest.approx(len(places) * np.prod(VOXEL))
        centre = np.average(sub_blocks["place"], 0, sub_blocks["volume"])
        assert centre == pytest.approx(places.mean(0) * VOXEL)


def test_features_do_not_depend_on_which_axis_is_x():
    labels, affinities, image = block(0)
    turned = (own.swapaxes(-1, -2).copy() for own in (labels, affinities[[1, 0, 2]], image))
    one, other = (
        describe(BlockStatistics.of(*own, VOXEL), np.arange(15))
        for own in ((labels, affinities, image), turned)
    )
    assert len(one.small) > 20
    np.testing.assert_allclose(one.features, other.features, atol=1e-4)


def test_a_spine_between_two_dendrites_gets_one_parent():
    labels = np.ones((4, 10, 30), np.uint32)
    labels[..., 14:16], labels[..., 16:] = 2, 3
    edges = np.full((3, *labels.shape), 100, np.uint8)
    statistics = BlockStatistics.of(labels, edges, np.zeros(labels.shape, "f4"), VOXEL)
    first = next(rounds(statistics, lambda rows: np.linspace(0.95, 0.99, len(rows)), 0.5))
    of_spine = first.pairs.small == 2
    assert first.pairs.large[of_spine].tolist() == [1, 3]
    assert first.joined[of_spine].tolist() == [False, True]


def test_fine_pixels_are_seen_as_the_coarse_ones_that_they_came_from(tmp_path, monkeypatch):
    monkeypatch.setattr("wiremill.segmentation.learned.block_reader._PART", (4, 15, 17))
    labels, affinities, image = block(1)

    def statistics(zoom):
        def feed(name, array):
            array = array.repeat(zoom, -1).repeat(zoom, -2)
            if name == "edges" and zoom > 1:  # a membrane lies just before the sampled voxel
                array[0, :, :, 1::2] = array[1, :, 1::2] = 255
            voxel = (30, 12 / zoom, 12 / zoom)
            path = make_layer(tmp_path / f"{name}{zoom}", array, (2, -3, 5), voxel)
            return Feed(layer := Layer.open(to_url(path)), layer.bounds, name)

        draft = feed("draft", labels.astype("u8") * np.uint64(2**59))
        edges = Edges(feed("edges", affinities), None, 1)
        scene = BlockReader(draft, edges, feed("image", image), None, (1, zoom, zoom))
        return scene.statistics(draft.box)

    coarse, fine = statistics(1), statistics(2)
    assert len(coarse.contacts) > 20
    for name in ("area", "sum", "brightness", "place"):
        np.testing.assert_allclose(fine.contacts[name], coarse.contacts[name], atol=1e-2)
