import json

import networkx
import numpy as np
import pytest
import tensorstore

from tests.helpers import invoke, read
from tests.proofreading.desk import CORNER, Desk, blobs, edited


def array(path):
    spec = {"driver": "zarr3", "kvstore": {"driver": "file", "path": str(path)}}
    return tensorstore.open(spec).result()


@pytest.mark.parametrize("edits", [0, 10])
def test_the_agglomerates_of_the_dataset_are_the_cells(edits, tmp_path):
    output = blobs(tmp_path, shape=(4, 12, 270), pyramids={})
    if edits:
        Desk(output).edit_at_random(np.random.default_rng(0), edits)
        edited(output, output := tmp_path / "edited", pyramids={})
    said = invoke("export", output, "--format=webknossos", "--workers=1")
    assert "0, 8, 0 is added" in said
    export, cells = output / "exports/webknossos", read(output / "segmentation")
    image, layer = json.loads((export / "datasource-properties.json").read_text())["dataLayers"]
    assert [mag["mag"] for mag in layer["mags"]] == [[1, 1, 1], [2, 2, 1], [4, 4, 2]]
    assert layer["boundingBox"] == {"topLeft": [9, 3, 1], "width": 270, "height": 12, "depth": 4}

    def voxels(layer):
        return array(export / layer["mags"][0]["path"])[0, 9:279, 3:15, 1:5].read().result().T

    np.testing.assert_array_equal(voxels(image), read(tmp_path / "image"))
    segments = voxels(layer)
    assert np.unique(segments[segments > 0]).tolist() == [*range(1, layer["largestSegmentId"] + 1)]
    folder = export / layer["attachments"]["agglomerates"][0]["path"]
    file = {
        path.name.removeprefix("agglomerate_to_"): array(path).read().result()
        for path in folder.glob("*_to_*")
    }
    names = np.loadtxt(export / "agglomerates.csv", np.uint64, delimiter=",", skiprows=1)[:, 1]
    owners = file["segment_to_agglomerate"]
    np.testing.assert_array_equal(np.append(np.uint64(0), names)[owners[segments]], cells)
    places = file["positions"][:, ::-1] - CORNER - (0, 8, 0)
    np.testing.assert_array_equal(segments[*places.T], file["segments"])
    members, edges = (np.split(file[n], file[f"{n}_offsets"][1:-1]) for n in ("segments", "edges"))
    assert len(members) == len(names) + 1 and not len(members[0])
    for number in range(1, len(members)):
        assert members[number].tolist() == np.flatnonzero(owners == number).tolist()
        assert edges[number].tolist() == sorted(np.sort(edges[number]).tolist())
        graph = networkx.Graph([(0, 0), *edges[number].tolist()])
        assert networkx.node_connected_component(graph, 0) == set(range(len(members[number])))

    invoke("import", export / "color", tmp_path / "back")
    np.testing.assert_array_equal(read(tmp_path / "back"), read(tmp_path / "image"))
