"""What Neuroglancer shows of a run: its layers, their shaders, and where it looks."""

import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any
from urllib.parse import quote

import numpy as np

from wiremill.review.overview import Overview
from wiremill.review.tissue_summary import COLOURS
from wiremill.synapses.connectome_stage import ANNOTATIONS
from wiremill.volumes.box import Box, flip
from wiremill.volumes.layer import Layer

PUBLIC_VIEWER = "https://neuroglancer-demo.appspot.com/"
_SELECTED = 8  # how many of the largest segments are shown at first
_LABELS = ("truth", "supervoxels", "segmentation", "semantic", "misalignment")
_CHANNEL = "toNormalized(getDataValue({}))"
_RGB = "void main() {{ emitRGB(vec3({}, {}, {})); }}"
_GLOW = "void main() { emitRGBA(vec4(1.0, 0.5, 0.0, toNormalized(getDataValue()))); }"
_MASK = (
    "void main() { emitRGBA(vec4(1.0, 0.0, 0.0, toNormalized(getDataValue()) > 0.0 ? 0.6 : 0.0)); }"
)
SYNAPSE_SHADER = """void main() {
  setLineColor(vec3(1.0, 1.0, 0.0));
  setEndpointMarkerColor(vec3(1.0, 0.1, 0.1), vec3(0.1, 0.6, 1.0));
  setEndpointMarkerSize(8.0, 8.0);
}"""


def viewer_state(
    run: Overview,
    source: Callable[[str], str],
    at: Sequence[int] = (),
    selected: Mapping[str, Sequence[int]] | None = None,
) -> dict[str, Any]:
    """Neuroglancer's JSON state for a run.

    `source` gives the URL of a layer by its name. `at` is an x, y, z voxel to zoom in on.
    `selected` has the ids of the segments to show, by layer.
    """
    largest = run.census[0]["id"][:_SELECTED].tolist() if run.census else []
    selected = selected or {"segmentation": largest}
    visible = {run.image or next(iter(run.layers)), "segmentation", "components", *selected}
    visible |= set() if "segmentation" in run.layers else {"tissue"}
    layers = [
        {"name": name, "source": f"precomputed://{source(name)}", "visible": name in visible}
        | _appearance(name, layer, run.box, selected.get(name, ()))
        for name, layer in run.layers.items()
    ]
    if run.has_synapses:
        links = (
            dict.fromkeys(("pre", "post"), "segmentation") if "segmentation" in run.layers else {}
        )
        layers.append(
            {"name": "synapses", "type": "annotation", "shader": SYNAPSE_SHADER}
            | {"source": f"precomputed://{source(ANNOTATIONS)}", "linkedSegmentationLayer": links}
        )
    voxel = flip(run.main.resolution)
    extent = max(np.multiply(flip(run.box.shape), voxel)) / min(voxel)
    return {
        "dimensions": {axis: [nm, "nm"] for axis, nm in zip("xyz", voxel, strict=True)},
        "position": [along + 0.5 for along in at or flip(run.centre)],
        "crossSectionScale": 0.5 if at else min(extent / 560, 2),
        "projectionScale": 1.7 * extent,
        "projectionOrientation": [-0.17, 0.21, 0.04, 0.96],
        "showSlices": False,
        "showAxisLines": bool(at),
        "layers": layers,
        "layout": "xy-3d",
    }


def fragment(state: Mapping[str, Any]) -> str:
    """The end of a URL that hands a state to Neuroglancer."""
    return "#!" + quote(json.dumps(state, separators=(",", ":")), safe=":/,")


def shared_link(run: Overview) -> str | None:
    """A link to the public Neuroglancer, on the layers that a run has in buckets."""
    if run.folder.store.path:
        return None
    urls = {name: layer.store.url for name, layer in run.layers.items()}
    state = viewer_state(run, lambda name: urls.get(name) or (run.folder.store / name).url)
    state["layers"] = [layer for layer in state["layers"] if "file://" not in layer["source"]]
    return PUBLIC_VIEWER + fragment(state)


def _appearance(name: str, layer: Layer, box: Box, selected: Sequence[int]) -> dict[str, Any]:
    """The type, colours and shader of a layer in Neuroglancer's state."""
    if name == "tissue":
        colours = {str(number): colour for number, (_, colour) in COLOURS.items()}
        shown = {"segments": list(colours), "segmentColors": colours, "selectedAlpha": 0.4}
        return {"type": "segmentation", **shown}
    if (name in _LABELS or layer.labels) and layer.channels == 1:
        chosen = (
            {"segments": list(map(str, selected)), "notSelectedAlpha": 0.15} if selected else {}
        )
        return {"type": "segmentation", "selectedAlpha": 0.45, **chosen}
    if layer.channels > 1:
        channels = (1, 2, 3) if name == "semantic" else np.minimum(range(3), layer.channels - 1)
        return {"type": "image", "shader": _RGB.format(*map(_CHANNEL.format, channels))}
    if name.endswith(("_mask", "probability")) or name in ("affinities", "clefts", "defects"):
        return {"type": "image", "shader": _MASK if name.endswith("_mask") else _GLOW, "opacity": 1}
    if layer.dtype == "uint8":
        return {"type": "image"}
    middle = Box.around(box.middle, (1, 256, 256)) & layer.bounds
    decimals = 6 if layer.dtype.startswith("float") else 0
    levels = np.nanpercentile(layer.read(middle), (0.5, 99.5)).round(decimals)
    return {"type": "image", "shaderControls": {"normalized": {"range": levels.tolist()}}}
