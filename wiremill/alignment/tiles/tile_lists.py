"""Read a list of tiles: CSV, Render's tile specs, or the text of feabas, TrakEM2 or EM_aligner."""

import json
import re
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import PurePosixPath

import numpy as np

from wiremill.alignment.tiles.render_json import read_tile_spec
from wiremill.alignment.tiles.tile import Tile
from wiremill.alignment.transforms import Chain, Polynomial, pixel_domain
from wiremill.errors import WiremillError, refuse_newer, summarise
from wiremill.volumes.csv_files import Row, decode, read_sheet
from wiremill.volumes.store import Store, as_spelt, to_url

UPLOADED, UPLOADED_VERSION = "wiremill-upload", 1  # the format of a list that the service wrote
# What reading a malformed tile spec can raise.
SPEC_ERRORS = (ValueError, LookupError, TypeError, AttributeError, RecursionError, zlib.error)
_NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_TRAKEM2 = re.compile(rf"(.+?)((?:[\s,]+{_NUMBER}){{3,8}})[\s,]*")
_LAYOUT = re.compile(rf"((?:{_NUMBER}\s+){{11}})(\S.*)")
_LONGEST = 2000
_HEADER = re.compile(r"""(^|[,;\t]) *"?path"? *([,;\t]|\r|$)""", re.IGNORECASE | re.MULTILINE)


def read_tile_list(url: str) -> list[Tile]:
    """The tiles of a list in any form. One whose size the list does not give has a size of 0."""
    store, name = Store.holding(url)
    if (data := store.get(name)) is None:
        raise WiremillError(f"there is no tile list at {Store(url)}")
    whole = decode(data, Store(url))
    text = whole.lstrip()
    if re.match(r'\[|\{\s*"', text):
        tiles = _render(url, text)
    elif _HEADER.search(text[:10_000]):
        tiles = list(_csv(url))
    else:
        tiles = list(_lines(url, whole))
    if not tiles:
        raise WiremillError(f"{Store(url)} lists no tiles")
    find = _finder(store, tiles[0].url)
    return [
        replace(tile, url=find(tile.url), channels={k: find(v) for k, v in tile.channels.items()})
        for tile in tiles
    ]


def _render(url: str, text: str) -> list[Tile]:
    try:
        content, shared = json.loads(text), dict[str, object]()
        if isinstance(content, dict):
            if content.get("format") == UPLOADED:
                refuse_newer(Store(url), content["format_version"], UPLOADED_VERSION)
            shared = content.get("transformIdToSpecMap") or {}
            content = content.get("tileSpecs") or list(content["tileIdToSpecMap"].values())
        return [read_tile_spec(spec, shared) for spec in content]
    except SPEC_ERRORS as error:
        raise WiremillError(
            f"{Store(url)} is not Render's tile specs: {summarise(error)}"
        ) from None


def _csv(url: str) -> Iterator[Tile]:
    for row in read_sheet(url, ("path", "x", "y")):
        names = (name for name in row.cells if name.startswith("path") and name != "path")
        channels = {name[4:].lstrip("_ "): row.cells[name] for name in names}
        yield replace(_tile(row), channels=channels)


def _lines(url: str, text: str) -> Iterator[Tile]:
    header: dict[str, list[str]] = {}
    for number, line in enumerate(text.splitlines(), 1):
        words = line.strip().split("\t")
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        if len(line) > _LONGEST:
            raise WiremillError(f"{Store(url)}, line {number}: it has over {_LONGEST:,} characters")
        if line.startswith("{"):
            header[words[0]] = words[1:]
            continue
        if layout := _LAYOUT.fullmatch(line.strip()):
            names = ("z", "id", "a", "b", "x", "c", "d", "y")
            cells = dict(zip(names, layout[1].split(), strict=False)) | {"path": layout[2]}
        elif len(words) == 3:
            root = "".join(f"{folder}/" for folder in header.get("{ROOT_DIR}", ())[:1])
            cells = {"path": root + words[0], "x": words[1], "y": words[2]}
            cells |= zip(("height", "width"), header.get("{TILE_SIZE}", ()), strict=False)
        elif len(words) > 3:
            cells = dict(zip(("path", *"xyz"), (word.strip(' "') for word in words), strict=False))
        elif placed := _TRAKEM2.fullmatch(line.strip()):
            numbers = placed[2].replace(",", " ").split()
            cells = dict(zip("xyz", numbers, strict=False)) | {"path": placed[1].strip('"')}
        else:
            raise WiremillError(
                f"{Store(url)}, line {number}: expected a path with its x, y and z, "
                "or a header line that names path, x, y, z"
            )
        yield _tile(Row(url, number, cells, "\t"), turned=bool(layout))


def _tile(row: Row, turned: bool = False) -> Tile:
    if not row.has("path"):
        raise row.error("the path is empty")
    if "z" in row.cells:
        z = row.whole("z")
    else:  # a list of one section, whose number is the last in the file's name
        z = int(["0", *re.findall(r"\d{1,9}", PurePosixPath(row.url).stem)][-1])
    matrix = np.reshape([row.number(key) for key in "abcd"], (2, 2)) if turned else np.eye(2)
    stage = Polynomial.affine(matrix, np.array([row.number("x"), row.number("y")]))
    size = (row.whole("width"), row.whole("height")) if row.has("width", "height") else (0, 0)
    name = re.sub(r"[\\/:]+", "_", row.cells["path"]).strip("._")
    return Tile(f"{name}.{z}", z, row.cells["path"], Chain((stage,), pixel_domain(*size)))


def _finder(folder: Store, first: str) -> Callable[[str], str]:
    """Lists outlive the folders that they were written in. If the first tile is not at its path,
    but is under the list's folder by the end of that path, the others are looked for alike."""

    def locate(path: str, skip: int) -> str:
        rest = "/".join(path.replace("\\", "/").split("/")[skip:])
        if folder.path or re.match(r"\w+://", rest):
            return as_spelt(to_url(rest, folder.path))
        return f"{folder.url}/{rest.removeprefix('./')}"

    skips = range(len(re.split(r"[\\/]", first))) if folder.path and "://" not in first else ()
    found = (skip for skip in skips if (path := Store(locate(first, skip)).path) and path.is_file())
    skip = next(found, 0)
    return lambda path: locate(path, skip)
