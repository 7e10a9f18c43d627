"""From affinities to supervoxels. Kernels are imported by the tasks, so that planning is quick."""

from dataclasses import dataclass

from wiremill.segmentation import costs
from wiremill.segmentation.octree_stage import OctreeStage
from wiremill.segmentation.settings import Rules
from wiremill.segmentation.site import Site
from wiremill.volumes.layer import Layer
from wiremill.volumes.rows import concatenate


@dataclass(frozen=True)
class Watershed(OctreeStage):
    name = "watershed"
    rival = "flood_filling"
    outputs = ("supervoxels",)
    cost = costs.WATERSHED

    rules: Rules

    def layers(self) -> list[Layer]:
        return [self.label_layer("supervoxels")]

    def leaf(self, index: int) -> None:
        from wiremill.segmentation import watershed

        site = Site(self.tree.leaves, index)
        levels = self.edges.read(site.box)
        leaf = watershed.flood(levels, self.edges.beyond(site.box, levels.dtype), site, self.rules)
        del levels
        self.save_labels(index, leaf.labels, [leaf.ids], [leaf.remainder["pieces"]["id"]])
        self.save_faces(index, leaf.near, leaf.far)
        self.save(0, index, "rest", leaf.remainder)

    def node(self, level: int, index: int) -> None:
        from wiremill.segmentation import watershed

        children = []
        for child in self.tree.children(level, index):
            children.append(self.load(level - 1, child, "rest"))
            if level == 1:
                children[-1]["seams"] = concatenate(
                    watershed.sew(near, far, site.near_level(channel))
                    for near, far, site, channel in self.near_faces(child)
                )
        remainder, renames = watershed.merge(children, level, self.rules)
        self.save_renames(level, index, 0, renames)
        self.save(level, index, "rest", remainder)
