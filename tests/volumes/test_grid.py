import numpy as np
import pytest

from wiremill.volumes.box import Box, triple
from wiremill.volumes.grid import Grid, Octree


@pytest.fixture(params=range(20))
def grid(request):
    rng = np.random.default_rng(request.param)
    bounds = Box.at(rng.integers(-20, 20, 3), rng.integers(1, 20, 3))
    return Grid(bounds, triple(rng.integers(2, 12, 3)))


def painted(grid):
    owners = np.full(grid.bounds.shape, -1)
    for index, box in enumerate(grid):
        assert (owners[box.within(grid.bounds)] == -1).all()
        owners[box.within(grid.bounds)] = index
    return owners


def test_chunks_tile_the_volume_and_are_home_to_their_voxels(grid):
    np.testing.assert_array_equal(painted(grid).ravel(), grid.home(np.arange(grid.bounds.size)))


def test_touching(grid):
    box = Box.at(np.add(grid.bounds.start, [-2, 1, 3]), (6, 7, 8))
    expected = np.unique(painted(grid)[(box & grid.bounds).within(grid.bounds)])
    assert list(grid.touching(box)) == expected.tolist()


def test_each_node_is_made_of_its_children_and_the_root_is_alone(grid):
    tree = Octree(grid)
    assert [len(tree.level(n)) == 1 for n in range(tree.height + 1)] == [False] * tree.height + [
        True
    ]
    for level in range(1, tree.height + 1):
        for index, box in enumerate(tree.level(level)):
            parts = [tree.level(level - 1).box(child) for child in tree.children(level, index)]
            assert all(part in box for part in parts)
            assert sum(part.size for part in parts) == box.size
        assert all(b in tree.level(level).box(tree.ancestor(i, level)) for i, b in enumerate(grid))
