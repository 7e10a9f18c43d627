"""What the report and the viewer say of a run's tissue classes."""

from typing import Any

import numpy as np

from wiremill.nets.tasks import HEADS
from wiremill.review.overview import Overview
from wiremill.tissue.nuclei_stage import SOMATA, summarise_somata
from wiremill.tissue.tissue_stage import TISSUE, recorded_untaught
from wiremill.volumes.box import Box, describe
from wiremill.volumes.resample import covers, read_nearest

# By the number of the class. Neuropil is left as it is.
COLOURS = {2: ("blue", "#1f6fff"), 3: ("yellow", "#ffd21f"), 4: ("red", "#ff2f2f")}
_WINDOW, _PIXELS = 3072, 768  # the most of a section that is read, and of the picture


def tissue_summary(run: Overview) -> dict[str, Any] | None:
    """The values for the report's section on tissue, if the run has that layer."""
    if not (layer := run.layers.get(TISSUE)):
        return None
    untaught = recorded_untaught(layer) or ()
    names = {HEADS["tissue"][number - 1]: word for number, (word, _) in COLOURS.items()}
    legend = ", ".join(f"{name} {word}" for name, word in names.items() if name not in untaught)
    somata, doubts = summarise_somata(run.folder.store) if run.folder.has(SOMATA) else (None, [])
    return {
        "resolution": describe(layer.resolution),
        "untaught": untaught,
        "picture": _picture(run),
        "caption": f"z = {run.centre[0]}: {legend}",
        "somata": somata,
        "doubts": doubts,
    }


def _picture(run: Overview) -> bytes | None:
    """A PNG of the classes over a wide part of the middle section."""
    from matplotlib.colors import to_rgb

    from wiremill.html.pictures import image_png
    from wiremill.review.report.drawing import grey

    box, voxel = Box.around(run.centre, (1, _WINDOW, _WINDOW)) & run.box, run.main.resolution
    stride = -(-max(box.shape) // _PIXELS)
    planes = {
        name: read_nearest(run.layers[name], box, voxel)[0, ::stride, ::stride]
        for name in (TISSUE, run.image)
        if name and covers(run.layers[name], box, voxel)
    }
    if (classes := planes.pop(TISSUE, None)) is None:
        return None
    picture = grey(*planes.values()) if planes else np.ones((*classes.shape, 3))
    for number, (_, colour) in COLOURS.items():
        inside = classes == number
        picture[inside] = 0.6 * picture[inside] + 0.4 * np.array(to_rgb(colour))
    return image_png(picture)
