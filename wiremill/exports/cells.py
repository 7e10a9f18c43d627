"""Chosen cells as SWC, OBJ or PLY files, in nanometres."""

from collections.abc import Sequence

from wiremill.errors import WiremillError
from wiremill.shapes.swc import to_swc
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import Store


def write_cells(segmentation: Store, cells: Sequence[int], suffix: str, dest: Store) -> None:
    import zmesh
    from cloudvolume.exceptions import EmptyFileException, MeshMissingError

    from wiremill.volumes.cloud import Scale, open_volume

    layer = Layer.open(segmentation.url)
    volume = open_volume(Scale(layer.store, layer.key, fill_missing=False, version=layer))
    source = volume.skeleton if suffix == "swc" else volume.mesh
    for cell in cells:
        try:
            shape = source.get(cell)
        except (EmptyFileException, MeshMissingError):
            raise WiremillError(f"{segmentation} has no segment {cell}") from None
        if suffix == "swc":
            data = to_swc(shape.vertices, shape.radii, shape.edges)
        else:
            mesh = zmesh.Mesh(shape[cell].vertices, shape[cell].faces).consolidate()
            data = mesh.to_ply() if suffix == "ply" else mesh.to_obj()
        dest.put(f"{cell}.{suffix}", bytes(data))
