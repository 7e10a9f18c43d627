"""The layers, drawn over the somata."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from wiremill.analysis.cortical_layers.model import Layers
from wiremill.html.pictures import BLUE, GREY, ORANGE, chart_png

_DRAWN, _GRID = 60_000, 150  # somata; and points along each side, between which arcs are traced


def draw_layers(layers: Layers, somata: np.ndarray) -> bytes:
    """A PNG of the (n, 3) `somata`, x, y, z in nm, seen along one of those axes."""
    figure = Figure((11, 5.5), layout="constrained")
    shown = np.random.default_rng(0).permutation(somata)[:_DRAWN]
    if not len(layers.borders):
        figure.suptitle("The somata show no cortical layers")
        for axes, pair in zip(figure.subplots(1, 3), ([0, 1], [0, 2], [2, 1]), strict=True):
            _scatter(axes, shown, pair, GREY)
        return chart_png(axes)
    side, profile = figure.subplots(1, 2, width_ratios=(3, 1))
    _side_view(side, layers, shown)
    _profile(profile, layers, layers.depth_of(somata) / 1000)
    return chart_png(side)


def _scatter(axes: Axes, somata: np.ndarray, pair: list[int], colours: np.ndarray | str) -> None:
    size = np.clip(4e4 / max(len(somata), 1), 0.8, 12)
    across, up = somata[:, pair].T / 1000
    axes.scatter(across, up, s=size, c=colours, linewidths=0)
    axes.set(xlabel=f"{'xyz'[pair[0]]} (µm)", ylabel=f"{'xyz'[pair[1]]} (µm)", aspect="equal")


def _side_view(axes: Axes, layers: Layers, somata: np.ndarray) -> None:
    """Draw the somata with the pia up, and the arcs of the plane through their middle."""
    down = layers.arcs.axes[2]
    upright = int(np.abs(down).argmax())
    level = int((somata.std(0) * (np.arange(3) != upright)).argmax())
    odd = np.isin(layers.layer_of(somata), layers.names[-2::-2])
    _scatter(axes, somata, [level, upright], np.where(odd, BLUE, GREY))
    lines = np.linspace(somata.min(0), somata.max(0), _GRID)
    plane = np.tile(somata.mean(0), (_GRID, _GRID, 1))
    plane[..., level], plane[..., upright] = np.meshgrid(lines[:, level], lines[:, upright])
    depths = layers.arcs.depth(plane.reshape(-1, 3)).reshape(_GRID, _GRID)
    across, up = plane[..., level] / 1000, plane[..., upright] / 1000
    axes.contour(across, up, depths, layers.borders, colors=ORANGE, linestyles="solid")
    axes.yaxis.set_inverted(bool(down[upright] > 0))
    axes.set_title("Cortical layers alternate in colour; the arcs are the middle plane's", size=10)


def _profile(axes: Axes, layers: Layers, depths: np.ndarray) -> None:
    borders = (layers.borders - layers.borders[0]) / 1000
    margin = 0.08 * borders[-1]
    ends = np.r_[min(depths.min(), -margin), borders, max(depths.max(), borders[-1] + margin)]
    axes.hist(depths, 70, orientation="horizontal", color=GREY)
    axes.set(xlabel="Somata", ylabel="Depth (µm)", ylim=(ends[-1], ends[0]))
    for border in borders:
        axes.axhline(border, color=ORANGE)
    names = axes.secondary_yaxis("right")
    names.set_yticks((ends[:-1] + ends[1:]) / 2, layers.names)
    names.tick_params(length=0)
