from dataclasses import dataclass

import numpy as np
import pytest

from tests.helpers import invoke
from wiremill.errors import WiremillError
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import to_url

STACK = np.random.default_rng(0).integers(1, 255, (6, 20, 28), np.uint8)
DEEP = STACK.astype(np.uint16) * 257
NM = "--resolution=4,5,40"
VOXEL = (40, 5, 4)


@dataclass
class Imported:
    voxels: np.ndarray
    resolution: tuple
    offset: tuple
    said: str

    def check(self, voxels=STACK, offset=(0, 0, 0), note=None, resolution=VOXEL):
        np.testing.assert_array_equal(self.voxels, voxels)
        assert (self.resolution, self.offset) == (resolution, offset)
        assert note in self.said if note else "Note" not in self.said


def imported(folder, source, *flags):
    """`wiremill import` of `source` within `folder`."""
    dest = folder / f"layer{len(list(folder.glob('layer*')))}"
    said = invoke("import", f"{folder}/{source}", dest, *flags)
    layer = Layer.open(to_url(dest))
    return Imported(layer.read(layer.bounds), layer.resolution, layer.bounds.start, said)


def refused(cause, folder, source, *flags):
    with pytest.raises(WiremillError, match=cause):
        imported(folder, source, *flags)
