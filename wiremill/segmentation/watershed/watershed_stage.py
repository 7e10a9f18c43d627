"""From affinities to supervoxels. Kernels are imported by the tasks, so that planning is quick."""

from dataclasses import dataclass

from wiremill.segmentation.octree import costs
from wiremill.segmentation.octree.leaf import Leaf
from wiremill.segmentation.octree.octree_stage import OctreeStage
from wiremill.segmentation.settings import Rules
from wiremill.volumes.layer import Layer
from wiremill.volumes.rows import Rows, concatenate


@dataclass(frozen=True, kw_only=True)
class Watershed(OctreeStage):
    """Cut the volume into supervoxels."""

    name = "watershed"
    outputs = ("supervoxels",)
    cost = costs.WATERSHED

    rules: Rules

    def layers(self) -> list[Layer]:
        return [self.label_layer("supervoxels")]

    def leaf(self, index: int) -> None:
        from wiremill.segmentation.watershed import watershed

        leaf = Leaf(self.tree.leaves, index)
        levels = self.edges.read(leaf.box)
        beyond = self.edges.beyond(leaf.box, levels.dtype)
        chunk = watershed.of_chunk(levels, beyond, leaf, self.rules)
        del levels
        self.save_labels(index, chunk.labels, [chunk.ids], [chunk.remainder["pieces"]["id"]])
        self.save_leaf(index, chunk.remainder, chunk.near, chunk.far)

    def node(self, level: int, index: int) -> None:
        from wiremill.segmentation.watershed import watershed

        given, faces = self.receive(level, index)
        seams = (watershed.sew(near, far) for near, far, _, _ in faces)
        given["bonds"] = concatenate([given["bonds"], *seams])
        node = self.tree.node(level, index)
        remainder, renames = watershed.merge(given, node, self.tree.leaves, self.rules)
        self.save_renames(level, index, 0, renames)
        self.send(level, index, remainder)

    def echo(self, items: Rows) -> Rows:
        from wiremill.segmentation.watershed import watershed

        return watershed.echo(items, self.rules)
