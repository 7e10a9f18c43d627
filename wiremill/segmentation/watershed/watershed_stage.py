"""From affinities to supervoxels. Kernels are imported by the tasks, so that planning is quick."""

from dataclasses import dataclass

from wiremill.segmentation.octree import costs
from wiremill.segmentation.octree.leaf import Leaf
from wiremill.segmentation.octree.octree_stage import OctreeStage
from wiremill.segmentation.settings import Rules
from wiremill.volumes.layer import Layer
from wiremill.volumes.rows import concatenate


@dataclass(frozen=True, kw_only=True)
class Watershed(OctreeStage):
    name = "watershed"
    rival = "flood_filling"
    outputs = ("supervoxels",)
    cost = costs.WATERSHED
    fact_names = "edges chunk rules"

    rules: Rules

    def layers(self) -> list[Layer]:
        return [self.label_layer("supervoxels")]

    def leaf(self, index: int) -> None:
        from wiremill.segmentation.watershed import watershed

        leaf = Leaf(self.tree.leaves, index)
        levels = self.edges.read(leaf.box)
        flooded = watershed.flood(
            levels, self.edges.beyond(leaf.box, levels.dtype), leaf, self.rules
        )
        del levels
        self.save_labels(index, flooded.labels, [flooded.ids], [flooded.remainder["pieces"]["id"]])
        self.save_faces(index, flooded.near, flooded.far)
        self.save(0, index, "rest", flooded.remainder)

    def node(self, level: int, index: int) -> None:
        from wiremill.segmentation.watershed import watershed

        children = []
        for child in self.tree.children(level, index):
            children.append(self.load(level - 1, child, "rest"))
            if level == 1:
                children[-1]["seams"] = concatenate(
                    watershed.sew(near, far, leaf.near_level(channel))
                    for near, far, leaf, channel in self.near_faces(child)
                )
        remainder, renames = watershed.merge(children, level, self.rules)
        self.save_renames(level, index, 0, renames)
        self.save(level, index, "rest", remainder)
