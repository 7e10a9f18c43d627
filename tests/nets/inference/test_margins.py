import numpy as np
import pytest

from tests.helpers import make_layer, read, run
from wiremill.engine.stage import Feed
from wiremill.nets.inference.margins import background, missing
from wiremill.volumes.grid import Grid
from wiremill.volumes.layer import Layer


@pytest.mark.parametrize("value", [0, 128, 255])
def test_margins_are_background_and_lost_sections_are_not_in_any_chunk(tmp_path, value):
    image = np.random.default_rng(0).integers(1, 100, (12, 90, 100), np.uint8)
    margin = np.zeros(image.shape, bool)
    margin[:, :, :3] = margin[:, 50:] = margin[0] = True
    empty = margin.copy()
    empty[4:7] = True
    image[empty] = image[9, 8:38, 30:60] = value  # the second is saturated tissue
    layer = Layer.open(make_layer(tmp_path / "image", image, offset=(5, -3, 7)))
    feed = Feed(layer, layer.bounds, "", with_margins=True)
    for box in (layer.bounds, *Grid(layer.bounds, (5, 37, 41))):
        part = box.within(layer.bounds)
        np.testing.assert_array_equal(missing(feed, None, box), empty[part])
        np.testing.assert_array_equal(background(feed, None, box), margin[part])


def test_a_slanted_black_margin_joins_no_cells(tissue, tmp_path):
    image, (y, x) = tissue.image[8:16, :96, :128].copy(), np.indices((96, 128))
    margin = x + y / 5 < 60
    image[:, margin] = 0
    inputs = {"image": make_layer(tmp_path / "image", image)}
    run(tmp_path / "run", inputs=inputs, affinities={}, segment={})
    found = read(tmp_path / "run/segmentation")
    assert not found[:, x + y / 5 < 58].any()
    assert found[:, ~margin].astype(bool).mean() > 0.8
