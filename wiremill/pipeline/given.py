"""The `inputs` key of a run spec, and the planner that knows them."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from wiremill.alignment.sections import TileSections
from wiremill.alignment.tiles.tile_set import TileSet
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.engine.planner import Planner, T
from wiremill.engine.settings import Location, Settings, VoxelSize
from wiremill.engine.stage import Feed
from wiremill.proofreading.journal import Entry
from wiremill.volumes.box import Box
from wiremill.volumes.store import Store


class Inputs(Settings):
    """What the run starts from. Layers are Precomputed, by path or URL."""

    tiles: Location | None = None
    """A list of tiles, or a folder of lists: CSV of `path,x,y,z` in pixels, or another tool's."""
    image: Location | None = None
    """The image: one channel. It is taken as aligned, unless the spec has `align`."""
    affinities: Location | None = None
    """Channels x, y, z and optionally myelin; or one channel that is high on membranes."""
    segmentation: Location | None = None
    """Cell ids, for synapses, meshes or skeletons without `segment`."""
    clefts: Location | None = None
    """Cleft probability or cleft labels, in place of the cleft net."""
    probability: Location | None = None
    """The probability of any kind of object, or its labels, for `components`."""
    semantic: Location | None = None
    """At any voxel size: 1 soma, 2 axon, 3 dendrite, 4 glia, 5 vessel; or a channel for each."""
    tissue: Location | None = None
    """In place of the tissue net, at any voxel size: 1 neuropil, 2 nucleus, 3 myelin, 4 vessel."""
    somata: Location | None = None
    """A CSV file of `x,y,z` voxels, one row for each cell body. No two end up merged."""
    input_mask: Location | None = None
    """A layer at any voxel size. Where it is not 0, the nets take the image as missing."""
    output_mask: Location | None = None
    """A layer at any voxel size. Where it is not 0, nets are not run and affinities count as 0."""
    defects: Location | None = None
    """For `align`, in place of the detector: a layer that is not 0 on folds, cracks and resin."""
    crack_points: Location | None = None
    """For `align`: pairs of points, as CSV of `x1,y1,z1,x2,y2,z2` or as Neuroglancer's lines."""
    truth: Location | None = None
    """True cell ids, with 0 for unlabelled. The run is scored where it has them."""
    true_synapses: Location | None = None
    """A CSV file of `x,y,z,pre_id,post_id` in voxels, to be scored beside `truth`."""
    true_skeletons: Location | None = None
    """An SWC file in nm, or a folder of them, to be scored beside `truth`."""
    resolution: VoxelSize | None = None
    """In nm: the voxel size of tiles, or which scale of layers to use, by default the finest."""
    invert: bool | None = None
    """Membranes are bright, so models must see the image inverted. By default, as `adapt` found."""
    fill_missing: bool = False
    """Read chunks that are absent from an input as zeros. By default they are an error."""


class RunPlanner(Planner):
    """For the steps that need more of the spec than their own settings.

    `keys` are the stages' keys that the spec has. `opened`: the run already has its folder.
    With `edit`, `edited_runs` lead back to the first, `applied_entries` are the journal's that the
    run is made from, and `spare` lets a stage take from the first run what no edit has touched.
    """

    def __init__(
        self,
        output: Store,
        given: Mapping[str, Feed],
        *,
        inputs: Inputs,
        bbox: Box | None,
        keys: Collection[str],
        opened: bool,
    ) -> None:
        recorded = RunFolder(output).entries()
        super().__init__(output, given, recorded, invert=bool(inputs.invert))
        self.inputs, self.bbox, self.keys = inputs, bbox, keys
        self.opened = opened
        self.stitched: TileSections | None = None
        self.edited_runs: Sequence[RunFolder] = ()
        self.applied_entries: Sequence[Entry] = ()
        self.spare: Callable[[Any], Any] = lambda stage: stage
        self.tiles: TileSet | None = None

    def add(self, stage: T) -> T:
        return super().add(self.spare(stage))
