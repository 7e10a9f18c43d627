"""Which files of a run's folder the viewer may hand out: those of its current results.

People keep other files there too, also within a result's folder. A listing would take too long in a
large run, so a file is known by its name, which must be of a form that the result's stage writes.
"""

import re
import time
from functools import cache, lru_cache
from typing import Any

from wiremill.engine.folder import RunFolder
from wiremill.synapses.connectome_stage import ANNOTATIONS

_TRUSTED_SECONDS = 5  # a view asks for thousands of chunks, and `has` reads several files
_ATTACHMENTS = ("mesh", "skeletons", "segment_properties")  # entries of a layer's info

_NUMBER = r"\d[\d.e+-]*"
_SHARD = r"[0-9a-f]+\.shard"
_CHUNK = rf"(-?\d+--?\d+_-?\d+--?\d+_-?\d+--?\d+|{_SHARD})"
_IN_LAYER = rf"(info|provenance|{_NUMBER}_{_NUMBER}_{_NUMBER}/{_CHUNK})"
_IN_ATTACHMENT = rf"info|{_CHUNK}"
_IN_TABLE = r"(leaves-|level_\d+-)?\d+\.parquet"
_IN_OTHERS = {
    ANNOTATIONS: rf"info|(by_id|pre|post|spatial\d+)/{_SHARD}",
    "sweep": rf"{_NUMBER}/{_IN_LAYER}",
    "connection_strength": r"axons\.parquet|connection_strength\.(json|png)",
}


class ResultFiles:
    """The files of a run's finished and current results. Names are relative to its folder."""

    def __init__(self, folder: RunFolder) -> None:
        stages = folder.require()["stages"].values()
        self._results = {name for stage in stages for name in stage["outputs"]}
        self.is_current, self._path = cache(folder.has), folder.store.path

    def __contains__(self, name: str) -> bool:
        result = self._result_of(name)
        if result is None or not _is_written_by(result, name):
            return False
        return self.is_current(result) and not self._is_behind_link(name)

    def servable_info(self, layer: str, info: dict[str, Any]) -> dict[str, Any]:
        """A layer's info without the scales and attachments that are outdated, unfinished or
        another tool's. Neuroglancer would ask for them, and may then fail on the whole layer."""
        withheld = [key for key in _ATTACHMENTS if f"{layer}/{info.get(key)}/info" not in self]
        scales = [scale for scale in info["scales"] if f"{layer}/{scale['key']}/0.shard" in self]
        return {key: info[key] for key in info if key not in withheld} | {"scales": scales}

    def _result_of(self, name: str) -> str | None:
        """The innermost result that is or holds the file: meshes lie within their layer."""
        holders = (result for result in self._results if f"{name}/".startswith(f"{result}/"))
        return max(holders, key=len, default=None)

    def _is_behind_link(self, name: str) -> bool:
        """Whether the file, or a folder between it and the run's, is a symbolic link."""
        if self._path is None:
            return False
        parts = name.split("/")
        return any(self._path.joinpath(*parts[: n + 1]).is_symlink() for n in range(len(parts)))


def result_files(folder: RunFolder) -> ResultFiles:
    """The result files of a run, as they were at most a few seconds ago."""
    return _result_files_in(folder, time.monotonic() // _TRUSTED_SECONDS)


@lru_cache(maxsize=8)
def _result_files_in(folder: RunFolder, period: float) -> ResultFiles:
    return ResultFiles(folder)


def _is_written_by(result: str, name: str) -> bool:
    """Whether `name` is the file `result`, or has the form of one that belongs in that folder."""
    if name == result:
        return True
    if result.endswith(".parquet"):
        form = _IN_TABLE
    else:
        form = _IN_ATTACHMENT if "/" in result else _IN_OTHERS.get(result, _IN_LAYER)
    return re.fullmatch(form, name.removeprefix(f"{result}/"), re.ASCII) is not None
