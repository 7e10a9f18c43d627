"""The report's part on stitching and alignment."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.ticker import MaxNLocator

from wiremill.alignment.inspection import problems_in, spans
from wiremill.alignment.stored import ALIGNMENT, MONTAGES, STITCHING, read_montage, read_record
from wiremill.pages.pictures import BLUE, ORANGE, chart, chart_png, image_png
from wiremill.review import drawing
from wiremill.review.overview import Overview
from wiremill.volumes.box import Box

_MAPS, _ROWS = 4, 30


def stitching(run: Overview) -> dict[str, Any] | None:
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
    if not run.folder.has(ALIGNMENT):
        return None
    record, pictures = read_record(run.folder.store, ALIGNMENT), {}
    stretch = max(round(run.main.resolution[0] / run.main.resolution[2]), 1)
    for name, caption in (("image", "before"), ("stitched", "before"), ("aligned", "after")):
        if layer := run.layers.get(name):
            middle = np.add(run.box.start, run.box.stop) // 2
            if (box := Box.around(middle, (128, 1, 768)) & layer.bounds).size:
                pictures[caption] = image_png(
                    drawing.grey(layer.read(box)[:, 0]).repeat(stretch, 0)
                )
    problems = list(problems_in(record))[:_ROWS]
    return {"problems": problems, "residuals": _residuals(record["sections"]), "slices": pictures}


def _residuals(sections: list[dict[str, Any]]) -> bytes:
    axes = chart("section", "median residual (px)")
    for failing, colour in ((False, BLUE), (True, ORANGE)):
        own = [row for row in sections if bool(row["problems"]) == failing]
        axes.plot(
            [row["z"] for row in own],
            [row["residual"] or 0 for row in own],
            "o",
            color=colour,
            ms=4,
            clip_on=False,
        )
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_ylim(bottom=0)
    return chart_png(axes)


def _map(run: Overview, z: int) -> bytes:
    store = run.folder.store / MONTAGES
    quality = read_record(store, f"{z}.quality.json")
    tiles = read_montage(
        run.folder.store, z, quality["digest"] + run.folder.require()["started"]
    ).tiles
    corners = np.stack([tile.place(tile.place.grid(2))[[0, 1, 3, 2]] for tile in tiles])
    axes, centres = chart("x (px)", "y (px)", (6, 5)), corners.mean(1)
    if store.exists(f"{z}.thumbnail"):
        thumbnail = store.get_arrays(f"{z}.thumbnail")
        (x, y, step), (height, width) = thumbnail["layout"], thumbnail["pixels"].shape
        extent = x, x + step * width, y + step * height, y
        axes.imshow(thumbnail["pixels"], "gray", extent=extent)
    colours = np.full(len(tiles), BLUE, object)
    colours[quality["resin"]], colours[quality["unmatched"]] = "gold", "red"
    axes.add_collection(
        PolyCollection(list(corners), facecolors="none", edgecolors=colours, lw=0.7)
    )
    pairs = quality["pairs"]
    links = LineCollection(
        list(centres[np.array([pairs["a"], pairs["b"]], int).T]), cmap="cool", lw=2.5
    )
    links.set(array=np.array(pairs["residual"]), clim=(0, max([1, *pairs["residual"]])))
    axes.figure.colorbar(axes.add_collection(links), ax=axes, label="residual of a pair (px)")
    for faulty in (quality["seams"], quality["gaps"]):
        axes.plot(*centres[np.array(faulty, int).reshape(-1, 2)].mean(1).T, "rx", ms=9)
    (left, top), (right, bottom) = quality["extent"]
    axes.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
    axes.locator_params(nbins=5)
    return chart_png(axes)
