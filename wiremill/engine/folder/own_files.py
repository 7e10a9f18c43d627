"""Tell the files that stages write from those that people have put among them.

A list of all files would be too long in a large run, so a file is known by the form of its name.
"""

import re
from collections.abc import Collection, Iterator

from wiremill.volumes.store import Store

CLUTTER = (".DS_Store", "Thumbs.db", "desktop.ini")

_NUMBER = r"\d[\d.e+-]*"
_SHARD = r"[0-9a-f]+\.shard"
_CHUNK = rf"(-?\d+--?\d+_-?\d+--?\d+_-?\d+--?\d+|{_SHARD})"
_IN_LAYER = rf"(info|provenance|{_NUMBER}_{_NUMBER}_{_NUMBER}/{_CHUNK})"
_IN_ATTACHMENT = rf"info|{_CHUNK}"
_IN_TABLE = r"(leaves-|level_\d+-)?\d+\.parquet"
_IN_ZARR = r"(agglomerates/[\w/]+|\d+(-\d+-\d+)?)/(zarr\.json|c(/\d+)+)"
_IN_OTHERS = {
    "montages": r"-?\d+\.((tiles|matches|quality)\.json|thumbnail)",
    "sweep": rf"{_NUMBER}/{_IN_LAYER}",
    "synapse_annotations": rf"info|(by_id|pre|post|spatial\d+)/{_SHARD}",
    "connection_strength": r"axons\.parquet|connection_strength\.(json|png)",
    # The exports for PyChunkedGraph and webKnossos, two of whose names are also those of layers.
    "edges": r"edges(_\d+){3}\.proto\.zst",
    "components": rf"{_IN_LAYER}|components(_\d+){{3}}\.proto",
    "color": _IN_ZARR,
    "segmentation": f"{_IN_LAYER}|{_IN_ZARR}",
}


def is_own(result: str, name: str) -> bool:
    """Whether a stage writes a file of such a `name` within the folder of its `result`."""
    if result.endswith(".parquet"):
        form = _IN_TABLE
    else:
        form = _IN_ATTACHMENT if "/" in result else _IN_OTHERS.get(result, _IN_LAYER)
    return re.fullmatch(form, name, re.ASCII) is not None


def own_files(folder: Store, result: str, others: Collection[str]) -> Iterator[str]:
    """The files of a result, by their names in the run's `folder`.

    Those of the `others`, which may be attached within it, are left out.
    """
    attached = tuple(f"{name}/" for name in others if name.startswith(f"{result}/"))
    is_folder = False
    for name in (folder / result).names():
        is_folder = True
        if is_own(result, name) and not f"{result}/{name}".startswith(attached):
            yield f"{result}/{name}"
    if not is_folder and folder.exists(result):
        yield result


def delete_result(folder: Store, result: str) -> None:
    """Delete a result, but no file in it that no stage wrote."""
    names = (folder / result).names()
    foreign = (name for name in names if not (is_own(result, name) or name.endswith(CLUTTER)))
    if any(foreign):
        folder.delete_files(own_files(folder, result, ()))
    else:
        folder.delete(result)
