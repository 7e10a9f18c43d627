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


@pytest.mark.parametrize("staggered", [False, True])
def test_each_node_is_made_of_its_children_and_the_root_is_alone(grid, staggered):
    tree = Octree.staggered(grid, 12) if staggered else Octree.nested(grid)
    counts = [len(tree.level(level)) for level in range(tree.height + 1)]
    assert counts.index(1) == tree.height
    for level in range(1, tree.height + 1):
        for index in range(counts[level]):
            node, children = tree.node(level, index), tree.children(level, index)
            assert (
                sum((tree.node(level - 1, child) & node).size for child in children)
                == node.size
                > 0
            )
            assert all(index in tree.parents(level - 1, child) for child in children)
        for leaf in range(len(grid)):
            assert tree.node(0, leaf) in tree.node(level, tree.ancestor(leaf, level))


def test_the_staggered_tree_of_a_cubic_millimetre_is_pinned_and_its_nodes_have_few_children():
    tree = Octree.staggered(Grid(Box.at((0, 0, 0), (33_333, 83_333, 83_333)), (512, 256, 256)), 12)
    shifted = [(side, side // 2) for side in (8, 16, 32, 64, 128, 256)]
    assert tree.cuts == ((2, 0), (2, 1), (4, 2), (4, 0), *shifted, (512, 0))
    for level in range(1, tree.height + 1):
        assert len(tree.children(level, tree.ancestor(3_500_000, level))) <= 27
