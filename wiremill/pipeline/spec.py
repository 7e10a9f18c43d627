"""The run spec."""

from typing import Any, Literal, Self

from pydantic import model_validator

from wiremill.alignment.settings import AlignSettings, StitchSettings
from wiremill.engine.settings import (
    Corners,
    Length,
    Location,
    Settings,
    VoxelSize,
)
from wiremill.pipeline.copies_stage import CopySettings
from wiremill.pipeline.editing import EditSettings
from wiremill.pipeline.pyramids_stage import PyramidSettings
from wiremill.segmentation.settings import (
    AffinitySettings,
    CorrectionSettings,
    SegmentSettings,
    SemanticSettings,
)
from wiremill.shapes.settings import MeshSettings, SkeletonSettings
from wiremill.synapses.settings import ComponentSettings, SynapseSettings

STAGE_KEYS: tuple[str, ...] = ("stitch", "align", "affinities", "semantic", "segment")
STAGE_KEYS += ("corrections", "edit", "synapses", "components", "pyramids", "meshes", "skeletons")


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
    fill_missing: bool = False
    """Read chunks that are absent from an input as zeros. By default they are an error."""


class Limits(Settings):
    """A run that passes a limit fails, and keeps its finished tasks for the next."""

    hours: Length | None = None
    """The most time from start to end."""
    machine_hours: Length | None = None
    """The most hours of machines in instance groups."""


class Spec(Settings):
    """A stage runs when its key is present."""

    format_version: Literal[1] = 1
    """The version of these keys."""
    output: Location
    """The run's folder: new, empty, or that of an earlier run."""
    inputs: Inputs = Inputs()
    bbox: Corners | None = None
    """`[x0, y0, z0, x1, y1, z1]` in voxels; the second corner is outside. By default, all."""
    stitch: StitchSettings | None = None
    align: AlignSettings | None = None
    affinities: AffinitySettings | None = None
    semantic: SemanticSettings | None = None
    segment: SegmentSettings | None = None
    corrections: CorrectionSettings | None = None
    edit: EditSettings | None = None
    synapses: SynapseSettings | None = None
    components: ComponentSettings | None = None
    pyramids: PyramidSettings | None = None
    meshes: MeshSettings | None = None
    skeletons: SkeletonSettings | None = None
    copies: CopySettings = CopySettings()
    report: bool = True
    """End with `report.html`."""
    limits: Limits = Limits()

    @model_validator(mode="after")
    def _connected(self) -> Self:
        for key in STAGE_KEYS:
            if key in self.model_fields_set and getattr(self, key) is None:
                raise ValueError(
                    f"{key} is empty: write `{key}: {{}}` to run it, or remove the key"
                )
        if not any(getattr(self, key) for key in STAGE_KEYS):
            raise ValueError(
                f"nothing to run: add one of {', '.join(STAGE_KEYS)}, as in `segment: {{}}`"
            )
        self._has_image()
        floods = self.segment and self.segment.method == "ffn"
        self._one_source("affinities", "affinities", needed_by="" if floods else "segment")
        self._one_source("semantic", "semantic", needed_by="corrections")
        if not self.segment and (self.corrections or self.copies != CopySettings()):
            raise ValueError(f"{'corrections' if self.corrections else 'copies'} needs `segment`")
        if self.edit:
            self._edits_alone()
        else:
            for key in ("synapses", "meshes", "skeletons"):
                self._one_source("segmentation", "segment", needed_by=key)
        if self.components and not self.inputs.probability:
            raise ValueError("components needs inputs.probability")
        if self.synapses and self.synapses.orient and not (self.semantic or self.inputs.semantic):
            raise ValueError("synapses.orient needs inputs.semantic, or `semantic: {}` to make it")
        if (self.inputs.true_synapses or self.inputs.true_skeletons) and not self.inputs.truth:
            raise ValueError(
                "a run is scored only with inputs.truth; `wiremill evaluate` needs none"
            )
        return self

    @property
    def runs_nets(self) -> bool:
        """Whether any net looks at the image that masks are for."""
        floods = self.segment and self.segment.method != "watershed"
        return bool(self.affinities or self.semantic or self.synapses or floods)

    @property
    def copies_segmentation(self) -> bool:
        """Whether a given segmentation must come into the run's folder, to be added to."""
        elsewhere = self.inputs.segmentation not in (None, f"{self.output}/segmentation")
        return elsewhere and bool(self.pyramids or self.meshes or self.skeletons)

    def _has_image(self) -> None:
        inputs = self.inputs
        if bool(self.stitch) != bool(inputs.tiles):
            raise ValueError("inputs.tiles and `stitch: {}` go together")
        if inputs.tiles and not inputs.resolution:
            raise ValueError("inputs.tiles needs inputs.resolution, as in [4, 4, 40]")
        unaligned = ["image"] if self.stitch else []
        if self.stitch or self.align:
            unaligned += ["affinities", "segmentation", "clefts", "probability"]
        if given := [key for key in unaligned if getattr(inputs, key)]:
            raise ValueError(f"inputs.{given[0]} cannot be given where the run makes its own image")
        if self.align and not (self.stitch or inputs.image):
            raise ValueError("align needs inputs.image, or inputs.tiles and `stitch: {}`")
        image = inputs.image or self.align or (self.stitch and self.stitch.render)
        if self.segment and self.segment.method != "watershed" and not image:
            raise ValueError(f"segment.method {self.segment.method} needs inputs.image")
        for key in ("affinities", "semantic", "synapses"):
            if getattr(self, key) and not image:
                raise ValueError(f"{key} needs inputs.image, or one that the run renders")

    def _edits_alone(self) -> None:
        for key in (*STAGE_KEYS[: STAGE_KEYS.index("edit")], "synapses", "components", "bbox"):
            if getattr(self, key):
                raise ValueError(f"edit takes its results from the earlier run; remove {key}")
        for key in ("image", "segmentation"):
            if getattr(self.inputs, key):
                raise ValueError(f"edit takes its layers from the earlier run; remove inputs.{key}")

    def _one_source(self, layer: str, maker: str, needed_by: str = "") -> None:
        given, made = getattr(self.inputs, layer), getattr(self, maker)
        if given and made:
            raise ValueError(
                f"inputs.{layer} is given, and `{maker}` would make it too; remove one"
            )
        if needed_by and getattr(self, needed_by) and not (given or made):
            raise ValueError(f"{needed_by} needs inputs.{layer}, or `{maker}: {{}}` to make it")

    def resolved(self) -> dict[str, Any]:
        """Every setting, with absolute paths: a spec that means the same anywhere."""
        return self.model_dump(mode="json", exclude_none=True)
