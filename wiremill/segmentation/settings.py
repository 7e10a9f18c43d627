"""The `segment` key of a run spec."""

from dataclasses import dataclass
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from wiremill.engine.settings import Count, Fraction, Settings, Size
from wiremill.nets.models import ModelName, Precision
from wiremill.nets.starters import STARTER

Voxels = Annotated[int, Field(ge=0, lt=1 << 62)]


@dataclass(frozen=True)
class Rules:
    """The keys of `segment` that the watershed depends on: two affinities, and two of voxels."""

    low: float
    high: float
    min_size: int
    dust_size: int


class SizeConstraint(Settings):
    """Keeps two large objects apart."""

    below: Fraction = 0.5
    """It applies to contacts with a lower mean affinity; 0 switches it off."""
    both: Voxels = 1_000
    """Both objects must have more supervoxels than this."""
    one: Voxels = 10_000
    """One of them must have more supervoxels than this."""


class SemanticConstraint(Settings):
    """With a semantic layer, keeps neurons from glia, and axons from dendrites and somata."""

    below: Fraction = 0.5
    """It applies to contacts with a lower mean affinity; 0 switches it off."""
    voxels: Voxels = 170_000
    """An object has a class once it has this many voxels."""
    share: Annotated[float, Field(gt=0.5, le=1)] = 0.6
    """The share of its voxels that must agree on the class."""


class FloodSettings(Settings):
    """The flood-filling net, for the methods `ffn` and `hybrid`."""

    model: ModelName = STARTER
    """`starter`, or the path or URL of a model for the task `ffn`."""
    chunk_size: Size = (256, 256, 32)
    """The voxels of one task. Unlike other chunk sizes, it changes the result."""
    overlap: Size = (16, 16, 4)
    """How far beyond its chunk a task floods. Neighbours are reconciled in what they share."""
    orders: Annotated[
        tuple[Literal["forward", "reverse"], ...], Field(min_length=1, max_length=2)
    ] = ("forward", "reverse")
    """The orders of seeds. Supervoxels are the consensus of a pass for each."""
    coarse_scales: Annotated[tuple[Literal[2, 4], ...], Field(max_length=2)] = ()
    """Further passes for the consensus, on sections so many times smaller."""
    move_threshold: Annotated[float, Field(gt=0.5, lt=0.95)] = 0.75
    """The field of view moves to where the object's map is at least this."""
    segment_threshold: Annotated[float, Field(gt=0.5, lt=0.95)] = 0.52
    """An object has the voxels where its map is at least this."""
    first_views: Annotated[int, Field(ge=1, le=16)] = 3
    """How often the net looks at a seed before it moves on. A small net needs a few looks."""
    reconnect: bool = False
    """Let a voxel rejoin an object after the net has ruled it out. The paper's bias does not."""
    min_size: Count = 50
    """Objects with fewer of the net's voxels are dropped."""
    batch_size: Annotated[int, Field(ge=1, le=1024)] = 8
    """Fields of view at once, each of another object. More suit a GPU, and change the result."""
    precision: Precision = "auto"
    """`auto` uses bfloat16 on hardware that has it."""


class Criteria(Settings):
    """Two segments join if floods from both, where they meet, pass these tests."""

    retired = ("apart",)

    radius: Size = (20, 20, 5)
    """How far from the decision point the floods go, in the net's voxels."""
    recovered: Fraction = 0.45
    """Each flood covers at least this share of each segment."""
    deleted: Fraction = 0.2
    """One flood at least drops no more than this share of what it was once sure of."""
    jaccard: Fraction = 0.3
    """The Jaccard index of the two floods is at least this."""
    endpoints: Fraction = 0.6
    """For `ffn`: or floods from an end of each skeleton cover this share of both; 1 skips that."""


class Hybrid(Settings):
    """Which contacts of a watershed run flood filling judges."""

    retired = ("above",)

    budget: Annotated[int, Field(ge=0)] = 2000
    """The most contacts to judge in the whole run. Chunks get equal shares."""
    below: Fraction = 0.2
    """How far under `threshold` a contact's mean affinity may be."""


class Learned(Settings):
    """The classifier that judges joins, for `agglomeration: learned`."""

    model: ModelName | None = None
    """A boundary model that has one. By default `affinities.model`, or without that `starter`."""
    probability: Annotated[float, Field(ge=0.05, le=1)] = 0.5
    """Two objects join if they are one cell with a higher probability. More means fewer merges."""


class SegmentSettings(Settings):
    """Supervoxels, and their agglomeration. A boundary model may bring other defaults."""

    method: Literal["watershed", "ffn", "hybrid"] = "watershed"
    """`ffn` floods the image. `hybrid` floods it only where a watershed run is unsure."""
    chunk_size: Size = (256, 256, 64)
    """The voxels of one task. It never changes the result."""
    low: Fraction = 0.01
    """Edges up to this affinity are dropped."""
    high: Fraction = 0.99
    """Edges from this affinity up always link."""
    min_size: Voxels = 200
    """A basin with fewer voxels joins a neighbour. The default is the model's; without one, 200."""
    dust_size: Voxels = 200
    """What still has fewer voxels becomes background."""
    threshold: Fraction = 0.35
    """Objects merge while their mean affinity is above this. With `mean`, the default is 0.35."""
    sweep: Annotated[tuple[Fraction, ...], Field(max_length=32)] = ()
    """Other thresholds to try on the same supervoxels; scored if there is `inputs.truth`."""
    myelin_threshold: Fraction = 0.3
    """Voxels whose fourth affinity channel is above this lose their edges; 1 keeps them all."""
    size_constraint: SizeConstraint = SizeConstraint()
    semantic_constraint: SemanticConstraint = SemanticConstraint()
    ffn: FloodSettings = FloodSettings()
    resegmentation: Criteria = Criteria()
    hybrid: Hybrid = Hybrid()
    agglomeration: Literal["mean", "learned"] = "mean"
    """`learned` goes on where mean affinity ends. Where no model has a classifier, it is `mean`."""
    learned: Learned = Learned()

    @property
    def rules(self) -> Rules:
        return Rules(self.low, self.high, self.min_size, self.dust_size)

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.low > self.high:
            raise ValueError(f"low ({self.low:g}) must not be above high ({self.high:g})")
        if self.method == "ffn" and (self.sweep or not 0.01 <= self.threshold < 1):
            raise ValueError("the method ffn has no threshold to choose or to sweep")
        if self.agglomeration == "learned" and self.method != "watershed":
            raise ValueError(f"learned agglomeration goes with watershed, not with {self.method}")
        if len(set(self.sweep)) < len(self.sweep):
            raise ValueError("sweep lists a threshold twice")
        return self
