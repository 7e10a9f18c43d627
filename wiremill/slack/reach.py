"""Hold all that a spec would reach to the roots: its own places, and those that they name.

Nothing is read before its place has been admitted, so no error can quote a file from outside.
"""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from wiremill.alignment.stored import FIELD
from wiremill.alignment.tiles.listing import lists_in
from wiremill.alignment.tiles.tile_lists import read_tile_list
from wiremill.engine.folder.run_folder import RECORD, RunFolder
from wiremill.errors import WiremillError, blaming
from wiremill.pipeline.spec import Spec
from wiremill.slack.roots import Roots
from wiremill.volumes.store import Store, to_url

_TILE_LISTS = ("inputs.tiles", "stitch.lens")
_RUNS = ("edit.run", "export.run")


def confine(spec: Spec, roots: Roots) -> None:
    for key, url in _places(spec.resolved()):
        with blaming(key):
            if url.lower().endswith(".pt2"):
                raise WiremillError(
                    "a .pt2 file can run any code, so none is taken from Slack; "
                    "export the net as ONNX, or use `wiremill run`"
                )
            if key in _TILE_LISTS:
                _tiles(url, roots)
            elif key in _RUNS:
                _run(url, roots, set())
            else:
                confine_layer(url, roots)
            if key == "align.earlier":  # fine alignment also takes what lies beside it
                for name in (RECORD, FIELD):
                    confine_layer((Store.holding(url)[0] / name).url, roots)


def confine_layer(url: str, roots: Roots) -> None:
    """Hold a file or folder to the roots, and also the places that a layer's info names."""
    roots.require_whole(url)
    info = None
    with suppress(WiremillError, OSError):  # no layer; if it should be one, planning says so
        info = Store(url).get_json("info")
    if not isinstance(info, dict):
        return
    if "redirect" in info:
        raise WiremillError(f"{Store(url)} redirects to another layer; name that one")
    scales = info.get("scales")
    for scale in scales if isinstance(scales, list) else ():
        key = str(scale.get("key")) if isinstance(scale, dict) else ""
        if key.startswith("/") or ".." in key.split("/"):
            raise WiremillError(f"{Store(url)} keeps its voxels outside its own folder")
        roots.require(f"{url}/{key}".rstrip("/"))


def _places(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    """A spec's places, with their dotted keys. Each is a URL by now, so new keys are found too."""
    if isinstance(value, Mapping | list):
        for name, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _places(item, f"{key}.{name}".lstrip("."))
    elif isinstance(value, str) and re.match(r"\w+://", value):
        yield key, value


def _tiles(url: str, roots: Roots) -> None:
    roots.require_whole(url)
    for file in [Store(url) / name for name in lists_in(Store(url))] or [Store(url)]:
        roots.require(file.url)
        for tile in read_tile_list(file.url):
            for image in tile.urls:
                roots.require(image)


def _run(url: str, roots: Roots, seen: set[str]) -> None:
    """Hold an earlier run to the roots, with its input layers and the run that it is an edit of.

    Edits and exports read those. If it has moved, they are looked for both beside it and where
    they were.
    """
    roots.require_whole(url)
    seen.add(url)
    folder = RunFolder.at(url)
    for key, named in _places(record["spec"] if (record := folder.record()) else {}):
        if key in _TILE_LISTS or not (key.startswith("inputs.") or key in _RUNS):
            continue
        for place in filter(_may_exist, {folder.move.follow(named), named} - seen):
            with blaming(f"the {key} of {folder.store}"):
                if key in _RUNS:
                    _run(place, roots, seen)
                else:
                    confine_layer(place, roots)


def _may_exist(url: str) -> bool:
    path = Store(to_url(url)).path
    return path is None or os.path.lexists(path)
