"""Chosen cells as SWC, OBJ or PLY files, in nanometres."""

from collections.abc import Sequence

from wiremill.shapes.stored import StoredShapes
from wiremill.shapes.swc import to_swc
from wiremill.volumes.store import Store


def write_cells(shapes: Store, cells: Sequence[int], suffix: str, dest: Store) -> None:
    """Write `ID.SUFFIX` for each cell, from the folder of a run's skeletons (`swc`) or meshes."""
    import zmesh

    stored = StoredShapes(shapes)
    for cell in cells:
        if suffix == "swc":
            nodes, radii, edges = stored.skeleton(cell)
            data = to_swc(nodes[:, ::-1], radii, edges)
        else:
            mesh = zmesh.Mesh(*stored.mesh(cell)).consolidate()
            data = mesh.to_ply() if suffix == "ply" else mesh.to_obj()
        dest.put(f"{cell}.{suffix}", bytes(data))
