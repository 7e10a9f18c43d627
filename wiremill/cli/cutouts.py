"""`cutout`."""

import shlex
from itertools import islice
from pathlib import Path

import numpy as np

from wiremill.cli.display import out
from wiremill.cli.exports import chunk_sides
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.errors import WiremillError
from wiremill.proofreading.cutouts import Cutout, box_at, least_sure, write_cutout
from wiremill.proofreading.workspace import Workspace
from wiremill.volumes.box import flip, triple
from wiremill.volumes.store import to_url

_SIDES = (600, 2400, 2400)  # nm; an hour or two of painting


def cut_out(
    output: str, folder: Path | None, form: str, count: int, size: str | None, at: str | None
) -> None:
    shape = flip(chunk_sides(size, "--size")) if size else None
    try:
        centre = np.array(flip(map(int, at.split(","))), np.int64) if at else None
    except (ValueError, OverflowError):
        raise WiremillError(f"--at must be a voxel, as X,Y,Z, not {at!r}") from None
    work = Workspace(RunFolder.at(to_url(output)), folder)
    image, bounds = work.origin.image, work.layer.bounds
    shape = shape or triple(np.ceil(np.divide(_SIDES, work.layer.resolution)))
    if centre is None:
        taken = [cutout.box for cutout in Cutout.all_in(work.folder)]
        boxes = list(islice(least_sure(work, shape, taken), count))
    elif bounds.holds(centre):
        boxes = [box_at(centre, shape, bounds)]
    else:
        raise WiremillError(f"--at {at} is outside the run's box, {bounds}")
    if not boxes:
        raise WiremillError("no uncertain place is left outside the cutouts; choose one with --at")
    for box in boxes:
        out.print(f"Wrote {write_cutout(work, image, box, form)}")
    command = ["wiremill", "adapt", output, *(["--labels", str(folder)] if folder else [])]
    out.print(
        "Correct the labels in place, or save them beside those as `corrected`, in any format.\n"
        f"Then: {shlex.join(command)} --output MODEL"
    )
