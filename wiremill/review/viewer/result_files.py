"""Which files of a run's folder the viewer may hand out: those of its current results."""

import os
import re
import time
from functools import cache, lru_cache
from itertools import accumulate
from typing import Any

from wiremill.alignment.stored import MONTAGES
from wiremill.engine.folder.entries import result_holding
from wiremill.engine.folder.own_files import is_own
from wiremill.engine.folder.run_folder import RunFolder

_TRUSTED_SECONDS = 5  # a view asks for thousands of chunks, and `has` reads several files
_ATTACHMENTS = ("mesh", "skeletons", "segment_properties")  # entries of a layer's info
_ODD_PART = re.compile(r"^$|^\.|[\\\0]")  # of a path: it is hidden, or could lead out of a result


class ResultFiles:
    """The files of a run's finished and current results. Names are relative to its folder."""

    def __init__(self, folder: RunFolder) -> None:
        stages = folder.require()["stages"].values()
        self._results = {name for stage in stages for name in stage["outputs"]}
        self.is_current, self._path = cache(folder.has), folder.store.path

    def __contains__(self, name: str) -> bool:
        if any(_ODD_PART.search(part) for part in name.split("/")):
            return False
        result = result_holding(name, self._results)
        if result is None or result == MONTAGES or not self.is_current(result):
            return False
        is_written = name == result or is_own(result, name.removeprefix(f"{result}/"))
        return is_written and not self._is_behind_link(name)

    def servable_info(self, layer: str, info: dict[str, Any]) -> dict[str, Any]:
        """A layer's info without the scales and attachments that are outdated, unfinished or
        another tool's. Neuroglancer would ask for them, and may then fail on the whole layer."""
        withheld = [key for key in _ATTACHMENTS if f"{layer}/{info.get(key)}/info" not in self]
        scales = [scale for scale in info["scales"] if f"{layer}/{scale['key']}/0.shard" in self]
        return {key: info[key] for key in info if key not in withheld} | {"scales": scales}

    def _is_behind_link(self, name: str) -> bool:
        """Whether the file, or a folder between it and the run's, is a symbolic link."""
        if self._path is None:
            return False
        paths = accumulate(name.split("/"), "{}/{}".format)
        return any(os.path.islink(f"{self._path}/{path}") for path in paths)


def result_files(folder: RunFolder) -> ResultFiles:
    """The result files of a run, as they were at most a few seconds ago."""
    return _result_files_in(folder, time.monotonic() // _TRUSTED_SECONDS)


@lru_cache(maxsize=8)
def _result_files_in(folder: RunFolder, period: float) -> ResultFiles:
    """A cache of result files, which each new `period` of time renews."""
    return ResultFiles(folder)
