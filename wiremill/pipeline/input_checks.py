"""Look at a little of each input, to find faults before any work."""

from collections.abc import Iterator

import numpy as np

from wiremill.engine.stage import Feed
from wiremill.errors import DamagedFileError, WiremillError
from wiremill.pipeline.inputs import OWN_RESOLUTION, blaming, open_inputs
from wiremill.pipeline.spec import Spec
from wiremill.segmentation.annotations import read_classes
from wiremill.segmentation.weights import ONE, to_levels, to_weights
from wiremill.volumes.box import Box, Resolution
from wiremill.volumes.store import Store


def sample_inputs(spec: Spec) -> list[str]:
    """Returns notes for the user."""
    feeds, notes = open_inputs(spec), list[str]()
    for role, feed in feeds.items():
        resolution = next(iter(feeds.values())).layer.resolution
        rival = Store(spec.output) / role
        if (
            role in ("affinities", "semantic", "segmentation")
            and feed.layer.store != rival
            and not (role == "segmentation" and spec.copies_segmentation)
            and rival.get("info")
        ):
            raise WiremillError(
                f"output already holds {role}, but inputs.{role} names another layer; "
                "choose another output"
            )
        with blaming(f"inputs.{role}"):
            try:
                notes += _sample(role, feed, resolution)
            except DamagedFileError as error:  # the plan is still of use while data is on its way
                notes.append(f"A run will fail on inputs.{role}: {error}.")
    nets = spec.runs_nets
    unused = ["somata"] if not spec.segment else []
    unused += ["semantic"] if not (spec.segment or spec.synapses) else []
    unused += ["probability"] if not spec.components else []
    unused += ["input_mask"] if not nets else []
    unused += ["output_mask"] if not (nets or spec.segment) else []
    unused += ["defects"] if not (spec.align and spec.align.fine) else []
    unused += ["crack_points"] if not spec.align else []
    unused += ["clefts"] if not spec.synapses else []
    unused += ["truth"] if not (spec.segment or spec.edit or spec.inputs.segmentation) else []
    return notes + [f"No stage uses inputs.{key}." for key in unused if getattr(spec.inputs, key)]


def _sample(role: str, feed: Feed, resolution: Resolution) -> Iterator[str]:
    layer = feed.layer
    region = feed.box if role in OWN_RESOLUTION else feed.box & layer.bounds
    shape = np.minimum(np.maximum(np.array(region.shape) // 2, 32), (16, 192, 192))
    box = Box.around(np.add(region.start, region.stop) // 2, shape.tolist()) & region
    if role.endswith(("_mask", "defects")) or not box.size:
        return
    if role == "affinities" and layer.channels == 1:
        yield "inputs.affinities has one channel: it is read as high on membranes."
    data = read_classes(layer, box, resolution) if role == "semantic" else layer.read(box)
    if role == "affinities":
        yield from _doubts(to_weights(to_levels(data)) / np.float32(ONE))
    if role not in ("clefts", "probability") and not data.any():
        yield f"inputs.{role} is all 0 in the middle of the box."


def _doubts(affinities: np.ndarray) -> Iterator[str]:
    if 0 < affinities.max() < 0.1:
        yield (
            f"inputs.affinities reaches only {affinities.max():.3g} in the middle of the box; "
            "the range is 0 to 1 for floats, and 0 to 255 for uint8."
        )
    elif affinities.ndim == 4 and affinities.any():
        if np.median(affinities[:2]) < 0.25:
            yield "inputs.affinities is mostly low, but must be high inside cells. Is it inverted?"
        if min(affinities.shape[1:]) > 2 and _order(affinities) < -0.3:
            yield (
                "the channels of inputs.affinities seem to be in the order z, y, x, and must be "
                "x, y, z; `wiremill import --kind affinities --channels zyx` turns them."
            )


def _order(affinities: np.ndarray) -> float:
    """Well above 0 for the order x, y, z, and well below for z, y, x.

    An edge leads to the voxel before, so a channel differs from the y channel much as that one
    differs from itself one voxel earlier along the channel's axis.
    """
    x, y, z = affinities[:3]
    along = np.roll(y, 1, 2) - np.roll(y, 1, 0)
    return float(((x - z) * along).sum() / (np.linalg.norm(x - z) * np.linalg.norm(along) + 1e-9))
