"""A run's supervoxel graph, from its tables."""

import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import starmap
from pathlib import Path
from typing import Self

import numpy as np

from wiremill.engine.folder.run_folder import RunFolder
from wiremill.errors import WiremillError
from wiremill.segmentation.segment_list_stage import SEGMENTS
from wiremill.volumes.layer import Layer
from wiremill.volumes.rows import Rows, concatenate, roots, take
from wiremill.volumes.store import Store
from wiremill.volumes.tables import points, read_parts

AT_FACE = 100  # nm; what comes so near to a face of the volume may go on beyond it
_CONTACT = {"a": "<i4", "b": "<i4", "weight": "<i8"}


@dataclass(frozen=True, eq=False)
class Members:
    """A run's supervoxels as nodes, in the order of their ids, after one for background.

    `segments` has the node that names its segment, and `drafts` that of its piece before any
    learned join. `volumes` is its even share of its segment's µm³, and `open_ended` says whether
    that segment reaches a face of the volume.
    """

    ids: np.ndarray
    segments: np.ndarray
    drafts: np.ndarray
    volumes: np.ndarray
    open_ended: np.ndarray

    @classmethod
    def of(cls, run: RunFolder, layer: Layer) -> Self:
        """Find each supervoxel's segment from the run's tables, without reading a voxel.

        A supervoxel either names a segment, or gave up its name in exactly one merge.
        """
        threshold, names = run.facts("segmentation")["thresholds"][0], ["a", "b", "affinity"]
        listed = concatenate(read_parts(run.result(SEGMENTS, "segment")))
        merges = []
        for rows in read_parts(run.result("merges.parquet", "segment"), names):
            merges.append({"a": rows["a"], "b": rows["b"], "sure": rows["affinity"] > threshold})
        ids = np.concatenate(
            [np.zeros(1, np.uint64), listed["id"], *(part["b"] for part in merges)]
        )
        ids.sort()
        if len(ids) != 1 + listed["supervoxels"].sum():
            raise WiremillError(f"the tables of merges and segments in {run.store} do not agree")
        parents, sure = np.arange(len(ids), dtype=np.int32), np.ones(len(ids), bool)
        while merges:
            rows = merges.pop()
            order = np.argsort(rows["b"])
            absorbed = np.searchsorted(ids, rows["b"][order])
            parents[absorbed], sure[absorbed] = nodes_in(ids, rows["a"][order]), rows["sure"][order]
        drafts = roots(np.where(sure, parents, np.arange(len(ids), dtype=np.int32)))
        segments, nodes = roots(parents), np.searchsorted(ids, listed["id"])

        volumes, open_ended = np.zeros(len(ids), np.float32), np.zeros(len(ids), bool)
        volumes[nodes] = listed["size"] / listed["supervoxels"] * np.prod(layer.resolution) / 1e9
        start, stop = points(listed, suffix="0"), points(listed, suffix="1")
        room = np.minimum(start - layer.bounds.start, layer.bounds.stop - stop)
        open_ended[nodes] = (room * layer.resolution < AT_FACE).any(1)
        return cls(ids, segments, drafts, volumes[segments], open_ended[segments])

    def contacts(self, region_graph: Store) -> Iterator[tuple[Rows, np.ndarray]]:
        """Each part of the region graph with nodes for ids, and which rows are in one segment."""
        for rows in read_parts(region_graph, ["a", "b", "edges", "weight_sum", "first_edge"]):
            rows |= {end: nodes_in(self.ids, rows[end]) for end in "ab"}
            yield rows, self.segments[rows["a"]] == self.segments[rows["b"]]


def nodes_in(ids: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The row of each of `wanted` in the sorted `ids`.

    Each distinct id is sought once, and in order: among millions, a search misses the cache.
    """
    import pyarrow

    coded = pyarrow.array(wanted).dictionary_encode()
    distinct = coded.dictionary.to_numpy()
    order, nodes = np.argsort(distinct), np.empty(len(distinct), np.int32)
    nodes[order] = np.searchsorted(ids, distinct[order])
    return nodes[coded.indices.to_numpy()]


def within_segments(members: Members, region_graph: Store, cache: Path) -> Rows:
    """The contacts that `Graph` starts with, mapped from files in `cache` that are made once."""

    def by_segment(rows: Rows, within: np.ndarray) -> Rows:
        rows = take({"a": rows["a"], "b": rows["b"], "weight": rows["weight_sum"] + 1}, within)
        return take(rows, np.argsort(members.segments[rows["a"]]))

    if not cache.is_dir():
        _write_columns(starmap(by_segment, members.contacts(region_graph)), cache)
    sizes = {name: (cache / name).stat().st_size for name in _CONTACT}
    if not sizes["a"] == sizes["b"] == sizes["weight"] / 2:
        raise WiremillError(f"{cache} is damaged; delete it, and it is made again")
    return {
        name: np.asarray(np.memmap(cache / name, kind, "r")) if sizes["a"] else np.zeros(0, kind)
        for name, kind in _CONTACT.items()
    }


def _write_columns(parts: Iterable[Rows], folder: Path) -> None:
    """Write a file for each column. The folder appears whole, even if two processes make it."""
    draft = folder.with_name(f"{uuid.uuid4().hex}.draft")
    draft.mkdir(parents=True)
    try:
        for rows in parts:
            for name, kind in _CONTACT.items():
                with (draft / name).open("ab") as file:
                    file.write(rows[name].astype(kind).tobytes())
        for name in _CONTACT:
            with (draft / name).open("ab") as file:
                os.fsync(file.fileno())
        draft.rename(folder)
    except OSError:
        if not folder.is_dir():
            raise
    finally:
        shutil.rmtree(draft, ignore_errors=True)
