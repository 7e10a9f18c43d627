"""What stitching and alignment keep in a run's folder, and how it is read back."""

import json
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from wiremill.alignment.tiles.render_json import read_tile_spec, read_transforms
from wiremill.alignment.tiles.tile import Tile
from wiremill.alignment.transforms import Chain
from wiremill.errors import DamagedFileError, refuse_newer
from wiremill.volumes.store import Store, to_url

FORMAT_VERSION = 1
SLIP, STEP, DEFECT = 1, 2, 3  # the values of the layer of misalignment
RESIN = 4  # in the table of masked areas; the layer has it as a defect
ROUGH, DEFECTS, FIELD = "rough", "defects", "field"
MISALIGNMENT, RESIDUALS = "misalignment", "residuals.parquet"
MASKED, ROUGH_RESIDUALS = "masked.parquet", "rough_residuals.parquet"
MONTAGES, STITCHING, ALIGNMENT, LENS = "montages", "stitching.json", "alignment.json", "lens.json"


def write_record(store: Store, name: str, record: dict[str, Any]) -> None:
    store.put(name, json.dumps({"format_version": FORMAT_VERSION, **record}).encode())


def read_record(store: Store, name: str) -> dict[str, Any]:
    try:
        record: dict[str, Any] = json.loads(store.require(name))
        refuse_newer(store / name, record["format_version"], FORMAT_VERSION)
    except (ValueError, KeyError, TypeError):
        raise DamagedFileError((store / name).url, "is damaged, or is not wiremill's") from None
    return record


@dataclass(frozen=True, eq=False)
class StoredMontage:
    """A section's tiles in their solved places, and their (tile, 4) lighting as `brightness`."""

    tiles: list[Tile]
    brightness: np.ndarray

    @cached_property
    def extents(self) -> np.ndarray:
        return np.stack([tile.place.extent() for tile in self.tiles])


@lru_cache(maxsize=4)
def read_montage(output: Store, z: int, version: str = "") -> StoredMontage:
    """Section `z`'s montage. `version` tells the cache when the file may have changed."""
    record = read_record(output / MONTAGES, f"{z}.tiles.json")
    tiles = list(map(stored_tile, record["tileSpecs"]))
    return StoredMontage(tiles, np.array(record["brightness"]))


def stored_tile(spec: dict[str, Any]) -> Tile:
    tile = read_tile_spec(spec, {})
    channels = {name: to_url(url) for name, url in tile.channels.items()}
    return replace(tile, url=to_url(tile.url), channels=channels)


@lru_cache(maxsize=2)
def read_alignment(url: str, version: str = "") -> dict[int, Chain]:
    """By z, each section's transform from its own frame to the rough one."""
    record = read_record(*Store.holding(url))
    try:
        frame, rows = Chain((), np.array(record["domain"])), record["sections"]
        return {int(row["z"]): frame.then(*read_transforms(row["transform"], {})) for row in rows}
    except (LookupError, TypeError, ValueError):
        raise DamagedFileError(url, "is not an alignment") from None


@lru_cache(maxsize=2)
def read_pairs(url: str, version: str = "") -> dict[int, np.ndarray]:
    """The crack points of the sections that have any, as rows of x, y, x, y in the rough frame."""
    sections = read_record(*Store.holding(url))["sections"]
    return {row["z"]: np.array(row["pairs"]) for row in sections if row.get("pairs")}
