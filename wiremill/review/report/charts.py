"""The report's charts, as PNG."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
from matplotlib.ticker import MaxNLocator

from wiremill.html.pictures import BLUE, chart, chart_png
from wiremill.review.census import SIZE_BINS
from wiremill.review.overview import Overview
from wiremill.synapses.table import CONNECTIONS, SYNAPSES
from wiremill.volumes.rows import concatenate, take
from wiremill.volumes.tables import read_parts

_MATRIX = 30  # cells


def sizes(counts: np.ndarray, voxel_um3: float) -> bytes:
    """A histogram of the segments' volumes, from their `counts` in `SIZE_BINS`."""
    axes, used = chart("volume (µm³)", "segments"), np.flatnonzero(counts)
    edges = np.maximum(SIZE_BINS[used[0] : used[-1] + 2], 1) * voxel_um3
    axes.stairs(counts[used[0] : used[-1] + 1], edges, fill=True, color=BLUE)
    axes.set_xscale("log")
    return chart_png(axes)


def times(seconds: Mapping[str, float]) -> bytes:
    """A bar for each stage, as long as its `seconds`."""
    axes = chart("seconds", "", (5.2, 0.9 + 0.25 * len(seconds)))
    bars = axes.barh(list(seconds)[::-1], list(seconds.values())[::-1], color=BLUE)
    axes.bar_label(bars, fmt="{:,.0f}", padding=3)
    return chart_png(axes)


def connectome(run: Overview, counts: Counter[int]) -> dict[str, bytes]:
    """The three charts of the connectome, by name. `counts` are the run's `strength_counts`."""
    return {"matrix": matrix(run), "strength": strengths(counts), "density": density(run)}


def strength_counts(run: Overview) -> Counter[int]:
    """How many connections have each number of synapses."""
    counts = Counter[int]()
    for rows in read_parts(run.folder.store / CONNECTIONS, ["weight"]):
        weights, times = np.unique(rows["weight"], return_counts=True)
        counts.update(dict(zip(weights.tolist(), times.tolist(), strict=True)))
    return counts


def strengths(counts: Counter[int]) -> bytes:
    """A histogram of the number of synapses in a connection, from `strength_counts`."""
    axes = chart("synapses in a connection", "connections")
    axes.bar_label(axes.bar(list(counts), list(counts.values()), color=BLUE, log=bool(counts)))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(xlim=(0.3, max([4, *counts]) + 0.7), ylim=(0.6, 2 * max([5, *counts.values()])))
    return chart_png(axes)


def density(run: Overview) -> bytes:
    """A map of synapses per µm³, through all sections, in squares of about ten synapses each."""
    box, (_, height, width) = run.box, run.main.resolution
    side = np.sqrt(10 / (box.shape[0] * run.voxel_um3))
    bins = np.clip(np.rint(np.divide(box.shape[1:], side)), 4, 100).astype(int)
    spans, counts = [(box.start[axis], box.stop[axis]) for axis in (1, 2)], np.zeros(bins)
    for rows in read_parts(run.folder.store / SYNAPSES, ["y", "x"]):
        counts += np.histogram2d(rows["y"], rows["x"], bins, spans)[0]
    axes, values = chart("x (µm)", "y (µm)"), counts * counts.size / (box.size * run.voxel_um3)
    (top, bottom), (left, right) = np.multiply(spans, [[height / 1e3], [width / 1e3]])
    picture = axes.imshow(values, "Blues", vmin=0, extent=(left, right, bottom, top))
    axes.figure.colorbar(picture, label="synapses per µm³")
    return chart_png(axes)


def matrix(run: Overview) -> bytes:
    """A matrix of the cells that receive the most synapses, and their main presynaptic partners."""
    parts = read_parts(run.folder.store / CONNECTIONS)
    rows = concatenate(take(r, np.argsort(-r["weight"], kind="stable")[:2000]) for r in parts)
    post = _busiest(rows["post_id"], rows["weight"])
    onto = take(rows, np.isin(rows["post_id"], post))
    pre = _busiest(onto["pre_id"], onto["weight"])
    counts = np.zeros((max(len(pre), 1), max(len(post), 1)))
    for part in read_parts(run.folder.store / CONNECTIONS):
        shown = take(part, np.isin(part["pre_id"], pre) & np.isin(part["post_id"], post))
        row = (shown["pre_id"][:, None] == pre).nonzero()[1]
        column = (shown["post_id"][:, None] == post).nonzero()[1]
        counts[row, column] = shown["weight"]
    axes = chart("postsynaptic cell", "presynaptic cell", (5.6, 4.8))
    picture = axes.imshow(counts, "Blues", vmin=0, vmax=max(counts.max(), 1), aspect="auto")
    axes.set_yticks(range(len(pre)), map(str, pre.tolist()), fontsize=6)
    axes.set_xticks(range(len(post)), map(str, post.tolist()), fontsize=6, rotation=90)
    axes.figure.colorbar(picture, label="synapses", ticks=MaxNLocator(integer=True))
    return chart_png(axes)


def _busiest(cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
    ids, members = np.unique(cells, return_inverse=True)
    return np.asarray(ids[np.argsort(-np.bincount(members, weights), kind="stable")[:_MATRIX]])
