"""Skeletons as SWC text: a line `id type x y z radius parent` for each node, in nanometres."""

import json

import numpy as np

from wiremill.errors import WiremillError
from wiremill.volumes.csv_files import decode
from wiremill.volumes.store import Store

_HEADER = "# id type x y z radius parent; lengths in nanometres"


def to_swc(nodes: np.ndarray, radii: np.ndarray, edges: np.ndarray) -> bytes:
    """A skeleton of (n, 3) `nodes` as x, y, z. Each tree starts at its thickest node."""
    import networkx

    graph = networkx.Graph(edges.tolist())
    graph.add_nodes_from(range(len(nodes)))
    lines, numbers = [_HEADER], {-1: -1}
    for tree in networkx.connected_components(graph):
        root = max(sorted(tree), key=radii.__getitem__)
        for parent, node in [(-1, root), *networkx.dfs_edges(graph, root)]:
            numbers[node] = len(numbers)
            lengths = " ".join(f"{nm:.2f}" for nm in (*nodes[node], radii[node]))
            lines.append(f"{numbers[node]} 0 {lengths} {numbers[parent]}")
    return "\n".join([*lines, ""]).encode()


def typed_swc(
    cell: int, types: np.ndarray, nodes: np.ndarray, radii: np.ndarray, parents: np.ndarray
) -> bytes:
    """A cell's (n, 3) `nodes` as x, y, z, which `parents` number from 1. navis reads `Meta`."""
    lines = [_HEADER, f"# Meta: {json.dumps({'id': str(cell), 'units': '1 nanometer'})}"]
    rows = zip(types.tolist(), nodes.tolist(), radii.tolist(), parents.tolist(), strict=True)
    for number, (kind, (x, y, z), radius, parent) in enumerate(rows, 1):
        lines.append(f"{number} {kind} {x:.2f} {y:.2f} {z:.2f} {radius:.2f} {parent}")
    return "\n".join([*lines, ""]).encode()


def read_swc(url: str) -> list[tuple[np.ndarray, np.ndarray]]:
    """The z, y, x nodes and the edges of the file at `url`, or of each `.swc` file in a folder."""
    folder = Store(url)
    names = sorted(name for name in folder.names() if name.lower().endswith(".swc"))
    files = [folder / name for name in names if not name.startswith(".")]
    if not files and not url.lower().endswith(".swc"):
        raise WiremillError(f"{folder} is neither an .swc file nor a folder with any")
    return [_parse(file) for file in files or [folder]]


def _parse(file: Store) -> tuple[np.ndarray, np.ndarray]:
    store, name = Store.holding(file.url)
    nodes, parents = dict[int, list[float]](), dict[int, int]()
    for number, line in enumerate(decode(store.require(name), store / name).splitlines(), 1):
        if not (cells := line.partition("#")[0].split()):
            continue
        try:
            node, _, x, y, z, _, parent = map(float, cells[:7])
            if int(node) in nodes or not np.isfinite([x, y, z]).all():
                raise ValueError
            nodes[int(node)], parents[int(node)] = [z, y, x], int(parent)
        except (ValueError, OverflowError):
            raise WiremillError(
                f"{file}, line {number}: expected a new id, then type x y z radius parent"
            ) from None
    index = {node: n for n, node in enumerate(nodes)}
    if lost := [parent for parent in parents.values() if parent > 0 and parent not in index]:
        raise WiremillError(f"{file} has no node {lost[0]}, but names it as a parent")
    edges = [(index[node], index[parent]) for node, parent in parents.items() if parent in index]
    return np.reshape(list(nodes.values()), (-1, 3)), np.array(edges, int).reshape(-1, 2)
