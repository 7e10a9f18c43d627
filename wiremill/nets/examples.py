"""Draw training examples from layers."""

import numpy as np

from wiremill.errors import WiremillError
from wiremill.nets import augment, targets
from wiremill.nets.contrast import normalise
from wiremill.nets.models import Task
from wiremill.nets.recipe import NEEDS, Volume
from wiremill.volumes.box import Box, Triple, describe
from wiremill.volumes.cache import CachedLayer
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import Store
from wiremill.volumes.tables import read_integers

Example = tuple[np.ndarray, np.ndarray, np.ndarray]  # input, target, weight
_CACHE = 400 << 20  # bytes for each layer
_TRIES = 200


class Examples:
    """Augmented patches of one volume, for one task."""

    def __init__(self, volume: Volume, task: Task, patch: Triple) -> None:
        self.task, self.patch = task, patch
        keys = [key for key in ("image", *NEEDS[task], "mask") if key != "synapses"]
        layers = {key: Layer.open(url) for key in keys if (url := getattr(volume, key))}
        self.image = layers["image"]
        self.bounds = _shared_bounds(layers)
        self.identity = [layer.identity() for layer in layers.values()]
        self.layers = {key: CachedLayer(layer, _CACHE) for key, layer in layers.items()}
        wanted = volume.synapses if task != "affinities" else None
        self.synapses = _read_synapses(wanted, self.bounds) if wanted else []

    def draw(self, rng: np.random.Generator) -> Example:
        for _ in range(_TRIES):
            example = self._try(rng)
            if example[2].any():
                return example
        raise WiremillError(f"{_TRIES} patches in a row of {self.image.store} had no ground truth")

    def _try(self, rng: np.random.Generator) -> Example:
        centre, synapse = self._place(rng)
        box = Box.around(centre, augment.source_shape(self.patch))
        arrays = {key: layer.read(box, self.bounds) for key, layer in self.layers.items()}
        inside = np.zeros(box.shape, bool)
        inside[(box & self.bounds).within(box)] = True
        image = self._mirrored(arrays.pop("image"), box)
        arrays["mask"] = inside & (arrays.get("mask", 1) != 0)
        image, warped = augment.warp(image, list(arrays.values()), self.patch, rng)
        truth = dict(zip(arrays, warped, strict=True))
        inputs = augment.jitter(normalise(augment.damage(image, rng)), rng)[None]
        if self.task == "affinities":
            return inputs, *targets.affinities(truth["labels"], truth["mask"])
        if self.task == "clefts":
            return inputs, *targets.clefts(truth["clefts"], truth["mask"])
        cleft = truth["clefts"] == synapse["id"]
        known = truth["mask"] & cleft.any()
        lesson = targets.partners(truth["labels"], known, synapse["pre_id"], synapse["post_id"])
        return np.concatenate([inputs, cleft[None]], dtype=np.float32), *lesson

    def _mirrored(self, image: np.ndarray, box: Box) -> np.ndarray:
        """Continue the image past the volume's edge, as inference does."""
        inner = (box & self.bounds).within(box)
        widths = [(s.start, n - s.stop) for s, n in zip(inner, box.shape, strict=True)]
        return np.pad(image[inner], widths, "symmetric")

    def _place(self, rng: np.random.Generator) -> tuple[np.ndarray, dict[str, int]]:
        """The centre of the next patch, and the synapse that it is about, if any."""
        patch, bounds = np.array(self.patch), self.bounds
        if self.task == "partners" or (self.synapses and rng.random() < 0.7):
            synapse = self.synapses[rng.integers(len(self.synapses))]
            play = patch // (10 if self.task == "partners" else 2)
            centre = [synapse[axis] for axis in "zyx"] + rng.integers(-play, play + 1)
            return np.clip(centre, bounds.start, np.subtract(bounds.stop, 1)), synapse
        margin = np.minimum(patch // 3, np.subtract(bounds.shape, 1) // 2)
        return rng.integers(bounds.start + margin, bounds.stop - margin), {}


def _shared_bounds(layers: dict[str, Layer]) -> Box:
    image = layers["image"]
    bounds = image.bounds
    for layer in layers.values():
        bounds &= layer.bounds
        if layer.channels != 1:
            raise WiremillError(f"{layer.store} has {layer.channels} channels; training needs 1")
        if not np.allclose(layer.resolution, image.resolution, rtol=1e-3):
            raise WiremillError(
                f"{layer.store} has voxels of {describe(layer.resolution)} nm, "
                f"but {image.store} has {describe(image.resolution)} nm"
            )
        if not bounds.size:
            raise WiremillError(f"{layer.store} does not overlap {image.store}")
    return bounds


def _read_synapses(url: str, bounds: Box) -> list[dict[str, int]]:
    synapses = read_integers(url, ("id", "x", "y", "z", "pre_id", "post_id"))
    for synapse in synapses:
        if Box.at((synapse[axis] for axis in "zyx"), (1, 1, 1)) not in bounds:
            where = f"{Store(url)}, line {synapse['line']}"
            raise WiremillError(f"{where}: the point is outside the labelled volume {bounds}")
    if not synapses:
        raise WiremillError(f"{Store(url)} lists no synapses")
    return synapses
