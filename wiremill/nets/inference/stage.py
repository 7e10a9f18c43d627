"""The stage that runs a net over an image."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from wiremill.engine.fetching import fetched_bytes, with_fetched
from wiremill.engine.stage import Feed, Stage, Wave
from wiremill.nets import contrast
from wiremill.nets.inference.batching import threads_for
from wiremill.nets.inference.blending import blend
from wiremill.nets.inference.margins import background, missing
from wiremill.nets.inference.masked_image import Masked, full_scale
from wiremill.nets.inference.runner import Runner
from wiremill.nets.inference.settings import InferenceSettings
from wiremill.nets.inference.tiles import Tiles
from wiremill.nets.models import Model
from wiremill.nets.tasks import Task
from wiremill.volumes.box import Box, Resolution, Triple, flip, triple
from wiremill.volumes.grid import Grid
from wiremill.volumes.layer import SHARD, Layer
from wiremill.volumes.read_ahead import ReadAhead, map_ahead
from wiremill.volumes.resample import mirrored, read_mirrored
from wiremill.volumes.rescale import Rescaled, Rescaling
from wiremill.volumes.store import Store

TORCH_BYTES = 500e6
_CHUNK, _CUBIC_CHUNK = (80, 512, 512), (256, 384, 384)
_SAMPLE = 256  # the side of the nine windows from which a section's levels come


@dataclass(frozen=True, kw_only=True)
class Inference(Stage):
    """Writes a net's probabilities on the image's voxels.

    The net does not see what is under `input_mask`, and the result is 0 under `output_mask` and in
    a patch of one flat value. `step` is the net's voxel, in the image's voxels. The net sees
    `tiles` if there are any, and else blended patches.
    """

    task: ClassVar[Task]
    slots: ClassVar = {"predict": "gpu"}

    image: Feed
    input_mask: Feed | None
    output_mask: Feed | None
    runner: Runner
    step: Resolution
    chunk: Triple
    dtype: str
    tiles: Tiles | None = None

    @classmethod
    def of(cls, output: Store, feeds: Mapping[str, Feed], settings: InferenceSettings) -> Self:
        image = feeds["image"]
        runner = Runner.of(cls.task, settings, image.layer.resolution)
        step = runner.step_for(image.layer.resolution) if settings.resample else (1, 1, 1)
        sides = _CUBIC_CHUNK if runner.isotropic else _CHUNK
        usual = triple(n * (2 if s >= 2 else 1) for n, s in zip(sides, step, strict=True))
        chunk, tiles = flip(settings.chunk_size) if settings.chunk_size else None, None
        fits_tiles = runner.calibration and runner.calibration.tiles
        if fits_tiles and not (settings.patch_size or settings.overlap):
            assert isinstance(runner.model, Model)
            tiles = Tiles.of(image.box, runner.model.card, step)
        if output.sharded:
            usual = triple(np.maximum(usual, SHARD))
        return cls(
            output=output,
            image=image,
            input_mask=feeds.get("input_mask"),
            output_mask=feeds.get("output_mask"),
            runner=runner,
            step=step,
            chunk=tiles.chunk(chunk, output.sharded) if tiles else chunk or usual,
            dtype=settings.dtype,
            tiles=tiles,
        )

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.image.box, self.chunk)

    @property
    def pieces(self) -> Grid:
        """The boxes that are predicted at once."""
        return self.tiles.grid if self.tiles else self.grid

    @cached_property
    def scaling(self) -> Rescaling:
        return Rescaling.of(self.image.box, self.step)

    @cached_property
    def layer(self) -> Layer:
        store, resolution = self.output / self.outputs[0], self.image.layer.resolution
        writes = self.grid if store.sharded else self.pieces
        layer = Layer.new(store, writes, resolution, self.dtype, self.runner.channels)
        return replace(layer, encoding="fpzip") if self.dtype == "float32" else layer

    def layers(self) -> list[Layer]:
        return [self.layer]

    def waves(self) -> list[Wave]:
        shrink, voxels = float(np.prod(self.step)), self.grid.box(0).size
        patch = self.tiles.patch if self.tiles else self.runner.patches(self.scaling.target).shape
        net = TORCH_BYTES + (150 if self.runner.may_use_int8 else 600) * np.prod(patch)
        piece = (6 + 4 * self.layer.channels / shrink) * self.pieces.box(0).size
        per_voxel = float(piece + net) / voxels + fetched_bytes(self)
        if self.layer.sharding:
            per_voxel += 3 * self.layer.channels * np.dtype(self.dtype).itemsize
        ns = self.runner.nanoseconds / shrink + 40
        wave = Wave.over("predict", self.grid, self.predict, per_voxel, ns)
        runtime = "torch" if isinstance(self.runner.model, Model) else self.runner.model.runtime
        return [replace(wave, writes=0, runtime=runtime)]

    def predict(self, index: int) -> None:
        task = self.grid.box(index)
        stage = with_fetched(self, task, self.image.layer.resolution)
        held = task.shape if self.layer.sharding else (0, 0, 0)  # shards are written whole
        shards = np.empty((self.layer.channels, *held), self.dtype)

        def write(piece: Box) -> None:
            for part, values in stage._predicted(piece):
                if self.layer.sharding:
                    shards[:, *part.within(task)] = values
                else:
                    self.layer.write(part, values)

        pieces = map(self.pieces.box, self.pieces.touching(task))
        list(map_ahead(write, pieces, threads_for(self.tiles.patch) if self.tiles else 0))
        if self.layer.sharding:
            self.layer.write(task, shards)

    def _predicted(self, box: Box) -> Iterator[tuple[Box, np.ndarray]]:
        """The part of `box` in each storage chunk, and its (channel, z, y, x) values."""
        back, hidden = self.scaling.inverse, self.unwanted(box)
        region = back.needs(box)
        answer = self._answer(region, box, hidden)
        for part in (self.layer.grid.box(n) & box for n in self.layer.grid.touching(box)):
            piece = answer[:, *back.needs(part).within(region)]
            faces = (2, 1, 0, None) if self.task == "affinities" else itertools.repeat(None)
            values = np.stack(list(map(back.smooth, piece, itertools.repeat(part), faces)))
            values = values.clip(0, 1) * ~hidden[part.within(box)]
            yield part, np.rint(values * 255).astype(np.uint8) if self.dtype == "uint8" else values

    def unseen(self, box: Box) -> np.ndarray:
        """The voxels of `box` that the net must take as not imaged."""
        return missing(self.image, self.input_mask, box)

    def unwanted(self, box: Box) -> np.ndarray:
        """The voxels of `box` whose result is 0."""
        return background(self.image, self.output_mask, box)

    def _answer(self, region: Box, box: Box, hidden: np.ndarray) -> np.ndarray:
        """The prediction for `region` of the net's voxels; `hidden` is the mask of `box`."""
        runner, bounds = self.runner, self.scaling.target
        nothing = np.broadcast_to(np.float32(0), (runner.channels, *region.shape))
        if hidden.all():
            return nothing
        patches = self.tiles.around(region) if self.tiles else runner.patches(bounds)
        context = patches.context(region).grown(runner.margin, runner.margin) & bounds
        source = self.scaling.needs(context)
        unseen = self.unseen(source)
        if unseen.all():
            return nothing

        with ReadAhead(self.image.layer, source) as voxels:
            image = Rescaled(Masked(self.image, voxels, unseen, source), self.scaling)
            prepare = self._preparation(context)

            def predict(patch: Box) -> np.ndarray | None:
                reach = self.scaling.needs(patch.grown((1, 1, 1), (1, 1, 1)) & bounds) & box
                if reach.size and hidden[reach.within(box)].all():
                    return None
                seen = patch.grown(runner.margin, runner.margin)
                data = read_mirrored(image, seen, bounds)
                return None if contrast.is_blank(data) else runner(prepare(data, seen)[None])

            threads = 0 if self.tiles else threads_for(patches.shape)
            return blend(predict, region, patches, runner.channels, threads)

    def _preparation(self, context: Box) -> Callable[[np.ndarray, Box], np.ndarray]:
        """What turns the voxels of a box within `context`, or its mirror, into the net's input."""
        if self.runner.contrast == "patch":
            return lambda data, box: contrast.normalise(data)
        if self.runner.contrast == "none":
            return lambda data, box: np.nan_to_num(data) / full_scale(self.image.layer.dtype)
        first, last = context.start[0], context.stop[0]
        levels = contrast.section_levels(self._samples(first, last))
        bounds = self.scaling.target
        return lambda data, box: contrast.stretch(data, levels[mirrored(box, bounds)[0] - first])

    def _samples(self, first: int, last: int) -> np.ndarray:
        """A row of voxels for each section, from places that no chunk size moves."""
        layer, bounds, windows = self.image.layer, self.scaling.target, []
        for place in itertools.product((1 / 6, 1 / 2, 5 / 6), repeat=2):
            y, x = (bounds.start[1:] + np.multiply(bounds.shape[1:], place)).astype(int)
            corner = first, y - _SAMPLE // 2, x - _SAMPLE // 2
            window = Box.at(corner, (last - first, _SAMPLE, _SAMPLE)) & bounds
            source = self.scaling.needs(window)
            image = Masked(self.image, layer, self.unseen(source), source)
            windows.append(Rescaled(image, self.scaling).read(window)[:, ::2, ::2])
        return np.hstack([window.reshape(last - first, -1) for window in windows])
