"""The file in which a user labels some cells."""

import numpy as np

from wiremill.engine.folder.run_folder import RunFolder
from wiremill.errors import WiremillError
from wiremill.volumes.csv_files import Row, read_sheet
from wiremill.volumes.layer import Layer
from wiremill.volumes.resample import read_voxels
from wiremill.volumes.store import Store


def read_examples(url: str, folder: RunFolder, segmentation: Layer | None) -> dict[int, str]:
    """Each cell's label. A row names its cell by `id`, or by a voxel `x`, `y`, `z` within it."""
    labels, spellings = dict[int, str](), dict[str, str]()
    for row in read_sheet(url, ("label",)):
        if not (label := " ".join(row.cells.get("label", "").split())):
            continue  # a list of cells, of which only some are labelled
        if row.cells.get("given", "").lower() == "false":
            raise row.error(
                "`classify` gave this label, and must not learn from its own answers; "
                "add your corrections to your own file"
            )
        if not label.isprintable():
            raise row.error(f"the label {label!r} has a character that cannot be shown")
        if (other := spellings.setdefault(label.casefold(), label)) != label:
            raise row.error(f"{label!r} is spelt {other!r} above")
        cell = _cell(row, folder, segmentation)
        if labels.setdefault(cell, label) != label:
            raise row.error(f"cell {cell} has the label {labels[cell]!r} above, and here {label!r}")
    if not labels:
        raise WiremillError(f"{Store(url)} labels no cell")
    return labels


def _cell(row: Row, folder: RunFolder, segmentation: Layer | None) -> int:
    if not row.has("x", "y", "z"):
        if not row.has("id"):
            raise row.error("it needs an id, or x, y and z")
        return row.id("id")
    if not segmentation:
        raise row.error(f"the segmentation of {folder.store} has gone or changed; give only ids")
    if not (cell := int(read_voxels(segmentation, np.array([row.voxel(segmentation.bounds)]))[0])):
        raise row.error("the point is on no segment")
    if row.has("id") and row.id("id") != cell:
        raise row.error(
            f"the point is in cell {cell}, and not in {row.id('id')}; remove one of them"
        )
    return cell
