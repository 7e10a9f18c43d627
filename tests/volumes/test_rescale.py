import numpy as np
import pytest
import torch

from wiremill.volumes.box import Box, triple
from wiremill.volumes.grid import Grid
from wiremill.volumes.rescale import Rescaling


@pytest.mark.parametrize("seed", range(15))
def test_interpolation_agrees_with_torch_and_is_the_same_in_any_box(seed):
    rng = np.random.default_rng(seed)
    shape, wanted = rng.integers(12, 40, (2, 2))
    source = Box.at(rng.integers(-9, 9, 3), (3, *shape))
    scaling, data = Rescaling.of(source, (1, *(shape / wanted))), rng.random(source.shape, "f4")

    def smooth(box):
        return scaling.smooth(data[scaling.needs(box).within(source)], box)

    whole = smooth(scaling.target)
    expected = torch.nn.functional.interpolate(
        torch.tensor(data)[None], tuple(wanted), mode="bilinear", antialias=True
    )
    np.testing.assert_allclose(whole[:, 2:-2, 2:-2], expected[0, :, 2:-2, 2:-2], atol=1e-5)
    for box in Grid(scaling.target, triple(rng.integers(3, 15, 3))):
        np.testing.assert_array_equal(smooth(box), whole[box.within(scaling.target)])
