"""Fetch a task's sharded inputs at once, where it would otherwise ask for them bit by bit."""

import dataclasses
import math
from typing import Any, TypeVar

from wiremill.engine.stage import Feed, Stage
from wiremill.volumes.box import Box, Resolution
from wiremill.volumes.layer import SHARD, Layer
from wiremill.volumes.resample import footprint

S = TypeVar("S", bound=Stage)
_RIM = (1, 1, 1)  # which brings in the neighbouring chunks


def with_fetched(stage: S, box: Box, resolution: Resolution) -> S:
    """`stage` with the chunks of its feeds in memory, in and around `box`. It can read others."""

    def fetched(value: Any) -> Any:
        if isinstance(value, Feed):
            near = footprint(box, resolution, value.layer).grown(_RIM, _RIM)
            layer, besides = value.layer.fetched(near), fetched(value.besides)
            return dataclasses.replace(value, layer=layer, besides=besides)
        if not dataclasses.is_dataclass(value) or isinstance(value, type):
            return value
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        changes = {name: new for name, old in fields.items() if (new := fetched(old)) is not old}
        return dataclasses.replace(value, **changes) if changes else value

    return fetched(stage) if any(feed.layer.sharding for feed in stage.feeds()) else stage


def fetched_bytes(stage: Stage) -> float:
    """An estimate of the bytes that `with_fetched` holds, for each voxel of the box."""
    layers = {feed.layer for feed in stage.feeds() if feed.layer.sharding}
    return sum(_with_rim(layer) * layer.storage / layer.bounds.size for layer in layers)


def _with_rim(layer: Layer) -> float:
    """The volume of a usual box with its neighbouring chunks, over that of the box alone."""
    return math.prod(
        1 + 2 * side / task for side, task in zip(layer.grid.chunk, SHARD, strict=True)
    )
