"""The report's part on stitching and alignment."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.ticker import MaxNLocator

from wiremill.alignment.fine.masked_shares import CAUSES, MaskedShares, census, percent
from wiremill.alignment.fine.summary import PEAKS, read_summary
from wiremill.alignment.inspection_stage import problems_in, spans
from wiremill.alignment.rough.thumbnails import as_picture
from wiremill.alignment.stored import (
    ALIGNMENT,
    DEFECT,
    MASKED,
    MISALIGNMENT,
    MONTAGES,
    RESIDUALS,
    ROUGH_RESIDUALS,
    STITCHING,
    read_montage,
    read_record,
)
from wiremill.alignment.window import Window
from wiremill.html.pictures import BLUE, ORANGE, chart, chart_png, image_png
from wiremill.review.overview import Overview
from wiremill.review.report import drawing
from wiremill.volumes.box import Box
from wiremill.volumes.resample import footprint, read_nearest
from wiremill.volumes.rows import Rows

_MAPS, _ROWS = 4, 30


def stitching(run: Overview) -> dict[str, Any] | None:
    """The values for the report's section on stitching, which shows the worst sections."""
    if not run.folder.has(STITCHING):
        return None
    record = read_record(run.folder.store, STITCHING)
    worst = sorted(
        record["sections"], key=lambda row: (not row["problems"], -(row["residual"] or 0))
    )
    return {
        "problems": list(problems_in(record))[:_ROWS],
        "absent": spans(record["absent"]) if record["absent"] else "",
        "worst": sorted(worst[:_ROWS], key=lambda row: row["z"]),
        "residuals": _residuals(record["sections"]) if len(worst) > 1 else None,
        "maps": {row["z"]: _map(run, row["z"]) for row in worst[:_MAPS]},
    }


def alignment(run: Overview) -> dict[str, Any] | None:
    """The values for the report's section on alignment, if the run has aligned anything."""
    if not run.folder.has(ALIGNMENT):
        return None
    sections = read_record(run.folder.store, ALIGNMENT)["sections"]
    used = run.folder.has("aligned") and run.folder.has(RESIDUALS)
    tables = [t for t in (RESIDUALS, ROUGH_RESIDUALS, MASKED) if used and run.folder.has(t)]
    summary = read_summary(run.folder.store, *tables) if tables else {}
    shares = MaskedShares(summary[MASKED], summary[PEAKS]) if MASKED in summary else None
    names = {"after rough alignment": ROUGH_RESIDUALS, "after fine alignment": RESIDUALS}
    measured = {name: _means(summary[table]) for name, table in names.items() if table in summary}
    return {
        "problems": list(problems_in({"sections": sections}))[:_ROWS],
        "residuals": _compared(measured) if measured else _residuals(sections),
        "slices": _slices(run),
        "masked": _masked(shares) if shares else None,
        "faults": _faults(run, shares or _shares_in_the_middle(run)) if used else {},
    }


def _means(sums: Rows) -> dict[int, float]:
    return dict(zip(sums["z"].tolist(), sums["residual"] / sums["blocks"], strict=True))


def _masked(shares: MaskedShares) -> dict[str, Any]:
    sections = shares.by_section()
    rows = [("All", shares.in_all()), *sorted(list(sections.items())[:_ROWS])]
    return {
        "warnings": shares.warnings(),
        "header": ["Section", *map(str.capitalize, CAUSES.values())],
        "rows": [[name, *map(percent, by_cause.values())] for name, by_cause in rows],
        "more": max(len(sections) - _ROWS, 0),
    }


def _shares_in_the_middle(run: Overview) -> MaskedShares:
    """The masked shares of the volume's middle, for a run that has no table of them."""
    layer = run.layers[MISALIGNMENT]
    kinds = layer.read(box := Box.around(layer.bounds.middle, (128, 512, 512)) & layer.bounds)
    rows = census(kinds, kinds > 0, box)
    return MaskedShares(rows, rows)


def _slices(run: Overview) -> dict[str, bytes]:
    """PNGs of an x-z slice through the middle, before and after alignment, by caption."""
    box = Box.around(run.box.middle, (128, 1, 768)) & run.box
    stretch, pictures = max(round(run.main.resolution[0] / run.main.resolution[2]), 1), {}
    before = next((name for name in ("stitched", "image") if name in run.layers), "")
    shown = {
        "before alignment": before,
        "after rough alignment": "rough",
        "after alignment": "aligned",
    }
    if not before and run.folder.has(MONTAGES):
        pictures["before alignment"] = drawing.grey(_stitched_slice(run, box))
    for caption, name in shown.items():
        layer = run.layers.get(name)
        if layer and (footprint(box, run.main.resolution, layer) & layer.bounds).size:
            pictures[caption] = drawing.grey(read_nearest(layer, box, run.main.resolution)[:, 0])
    return {caption: image_png(rgb.repeat(stretch, 0)) for caption, rgb in pictures.items()}


def _stitched_slice(run: Overview, box: Box) -> np.ndarray:
    """A (z, x) slice from the sections' thumbnails, for a run that has no `stitched` layer."""
    rows, store = np.zeros((box.shape[0], box.shape[2])), run.folder.store / MONTAGES
    for z, row in enumerate(rows, box.start[0]):
        name = f"{z}.thumbnail"
        if store.exists(name) and (picture := as_picture(store.get_arrays(name))):
            row[:] = np.nan_to_num(picture.view(Window.of(box))[0])
    return rows


def _faults(run: Overview, shares: MaskedShares) -> dict[str, bytes]:
    """PNGs of the largest masks of each cause, in red, by caption."""
    layer, pictures = run.layers[MISALIGNMENT], {}
    for kind, cause in CAUSES.items():
        for place in shares.largest(kind, 2):
            box = Box.around(place, (1, 512, 512)) & layer.bounds
            masked = layer.read(box)[0] == min(kind, DEFECT)
            picture = drawing.grey(read_nearest(run.layers["aligned"], box, layer.resolution)[0])
            picture[masked] = 0.6 * picture[masked] + (0.4, 0, 0)
            z, y, x = (np.multiply(place, layer.resolution) / run.main.resolution).astype(int)
            pictures[f"Section {z} around x {x}, y {y}: {cause}, masked"] = image_png(picture)
    return pictures


def _residuals(sections: list[dict[str, Any]]) -> bytes:
    axes = chart("section", "median residual (px)")
    for failing, colour in ((False, BLUE), (True, ORANGE)):
        rows = [row for row in sections if bool(row["problems"]) == failing]
        residuals = [row["residual"] or 0 for row in rows]
        axes.plot([row["z"] for row in rows], residuals, "o", color=colour, ms=4, clip_on=False)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_ylim(bottom=0)
    return chart_png(axes)


def _compared(residuals: Mapping[str, Mapping[int, float]]) -> bytes:
    axes = chart("section", "median shift to the section before (px)")
    for (name, by_z), mark, colour in zip(residuals.items(), "os", (BLUE, "black"), strict=False):
        sections, shifts = list(by_z), list(by_z.values())
        axes.plot(sections, shifts, mark, color=colour, ms=4, clip_on=False, label=name)
    axes.legend(frameon=False)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_ylim(bottom=0)
    return chart_png(axes)


def _map(run: Overview, z: int) -> bytes:
    """A PNG of a section's tiles, with the residual of each pair and the faults marked."""
    store = run.folder.store / MONTAGES
    quality = read_record(store, f"{z}.quality.json")
    version = quality["digest"] + run.folder.require()["started"]
    tiles = read_montage(run.folder.store, z, version).tiles
    corners = np.stack([tile.place(tile.place.grid(2))[[0, 1, 3, 2]] for tile in tiles])
    axes, centres = chart("x (px)", "y (px)", (6, 5)), corners.mean(1)
    if store.exists(f"{z}.thumbnail"):
        thumbnail = store.get_arrays(f"{z}.thumbnail")
        (x, y, step), (height, width) = thumbnail["layout"], thumbnail["pixels"].shape
        extent = x, x + step * width, y + step * height, y
        axes.imshow(thumbnail["pixels"], "gray", extent=extent)
    colours = np.full(len(tiles), BLUE, object)
    colours[quality["resin"]], colours[quality["unmatched"]] = "gold", "red"
    outlines = PolyCollection(list(corners), facecolors="none", edgecolors=colours, lw=0.7)
    axes.add_collection(outlines)
    pairs = quality["pairs"]
    ends = centres[np.array([pairs["a"], pairs["b"]], int).T]
    links = LineCollection(list(ends), cmap="cool", lw=2.5)
    links.set(array=np.array(pairs["residual"]), clim=(0, max([1, *pairs["residual"]])))
    axes.figure.colorbar(axes.add_collection(links), ax=axes, label="residual of a pair (px)")
    for faulty in (quality["seams"], quality["gaps"]):
        axes.plot(*centres[np.array(faulty, int).reshape(-1, 2)].mean(1).T, "rx", ms=9)
    (left, top), (right, bottom) = quality["extent"]
    axes.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
    axes.locator_params(nbins=5)
    return chart_png(axes)
