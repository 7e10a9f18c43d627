"""A map on which like cells lie together, by t-SNE (van der Maaten and Hinton 2008)."""

from itertools import islice

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import LogLocator, NullFormatter, ScalarFormatter

from wiremill.analysis.embeddings.table import CellEmbeddings, directions
from wiremill.html.pictures import chart, chart_png
from wiremill.volumes.rows import Rows, concatenate, take

MOST = 1000  # cells
_PARTS = 16  # of the table, each a random share of the cells
_FEWEST = 5
_NAMED = 10


def largest_cells(table: CellEmbeddings) -> Rows:
    """The cells with the most nodes, largest first; none if they are too few for a map."""

    def largest(rows: Rows) -> Rows:
        return take(rows, np.lexsort([rows["id"], -rows["nodes"]])[:MOST])

    parts = [largest(rows) for rows in islice(table.parts(), _PARTS)]
    return largest(concatenate(parts)) if sum(len(p["id"]) for p in parts) >= _FEWEST else {}


def places_of(embeddings: np.ndarray) -> np.ndarray:
    """The (n, 2) places of (n, dimensions) embeddings. Only their nearness means anything."""
    from sklearn.manifold import TSNE

    perplexity = min(30, (len(embeddings) - 1) / 3)
    mapper = TSNE(perplexity=perplexity, max_iter=500, random_state=0)
    vectors = directions(embeddings)
    alike = np.ptp(vectors, axis=0).max() == 0
    return np.zeros((len(vectors), 2)) if alike else np.asarray(mapper.fit_transform(vectors))


def draw_by_radius(cells: Rows) -> bytes:
    """A PNG of `largest_cells`, with the ids of the first."""
    axes, (x, y) = _frame(), places_of(cells["embedding"]).T
    dots = axes.scatter(
        x, y, _areas(cells), cells["radius_nm"], norm=LogNorm(), alpha=0.8, linewidths=0
    )
    ticks = LogLocator(subs=(1, 2, 3, 5, 7))
    bar = axes.figure.colorbar(
        dots, label="mean radius (nm)", ticks=ticks, format=ScalarFormatter()
    )
    bar.ax.yaxis.set_minor_formatter(NullFormatter())
    for n, cell in enumerate(cells["id"][:_NAMED].tolist()):
        axes.annotate(str(cell), (x[n], y[n]), (3, 3), textcoords="offset points", fontsize=6)
    return chart_png(axes)


def draw_by_label(cells: Rows) -> bytes:
    """A PNG of cells that also have a `label`, and say whether it was `given`."""
    axes, (x, y), areas = _frame(), places_of(cells["embedding"]).T, _areas(cells)
    names, palette = np.unique(cells["label"]).tolist(), colormaps["tab10"]
    if len(names) > palette.N:
        palette = colormaps["turbo"].resampled(len(names))
    keys = []
    for number, name in enumerate(names):
        has = cells["label"] == name
        axes.scatter(x[has], y[has], areas[has], color=palette(number), alpha=0.7, linewidths=0)
        keys.append(axes.scatter([], [], 30, color=palette(number)))
    given = cells["given"]
    axes.scatter(x[given], y[given], areas[given], "none", edgecolors="black")
    keys.append(axes.scatter([], [], 30, "none", edgecolors="black"))
    legend = axes.legend(keys, [""] * len(keys), bbox_to_anchor=(1, 1), loc="upper left")
    for text, name in zip(legend.get_texts(), [*names, "labelled by you"], strict=True):
        text.set(text=name[:40], parse_math=False)
    return chart_png(axes)


def _frame() -> Axes:
    axes = chart("", "", (7, 5.2))
    axes.set_axis_off()
    return axes


def _areas(cells: Rows) -> np.ndarray:
    return np.asarray(8 + 150 * cells["nodes"] / cells["nodes"].max())
