"""Reading shapes: as cloud-volume does, and with a named error where a shard is damaged."""

import shutil

import numpy as np
import pytest
from cloudvolume import CloudVolume

from tests.helpers import invoke
from tests.shapes.test_shapes import blobs, shaped
from wiremill.errors import DamagedFileError, WiremillError
from wiremill.shapes.stored import StoredShapes
from wiremill.volumes.id_shards import read_places
from wiremill.volumes.store import Store, to_url

CELLS = np.unique(blobs(0))[1:].tolist()
HEADER = 4096


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    shaped(folder, blobs(0), meshes={}, skeletons={})
    return folder


@pytest.fixture
def output(made, tmp_path):
    return shutil.copytree(made, tmp_path / "copy") / "run"


def test_shapes_are_those_that_cloud_volume_reads(made):
    store = Store(to_url(made / "run/segmentation"))
    volume = CloudVolume(store.url, progress=False)
    for cell in CELLS:
        mesh, skeleton = volume.mesh.get(cell)[cell], volume.skeleton.get(cell)
        expected = mesh.vertices, mesh.faces, skeleton.vertices[:, ::-1], skeleton.radii
        found = (
            *StoredShapes(store / "mesh").mesh(cell),
            *StoredShapes(store / "skeletons").skeleton(cell),
        )
        for ours, theirs in zip(found, (*expected, skeleton.edges), strict=True):
            np.testing.assert_array_equal(ours, theirs)


def overwritten(data, start, stop, byte=b"\xff"):
    return data[:start] + byte * (stop - start) + data[stop:]


DAMAGE = {
    "empty": lambda data, place: b"",
    "cut in the header": lambda data, place: data[:3000],
    "cut in the values": lambda data, place: data[: HEADER + 10],
    "cut by a byte": lambda data, place: data[:-1],
    "longer": lambda data, place: data + b"\0",
    "all zeros": lambda data, place: bytes(len(data)),
    "header": lambda data, place: overwritten(data, 160, 176),
    "key": lambda data, place: overwritten(data, len(data) - 24, len(data) - 20),
    "size": lambda data, place: overwritten(data, len(data) - 8, len(data)),
    "zeroed value": lambda data, place: overwritten(data, *place[1:], b"\0"),
    "coordinates": lambda data, place: overwritten(data, place[1] + 12, place[1] + 16, b"\x7e"),
    "start of the shape": lambda data, place: overwritten(data, place[0], place[0] + 12),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize(("form", "name"), [("obj", "mesh"), ("swc", "skeletons")])
def test_damage_names_the_shard(output, form, name, damage):
    shard = output / "segmentation" / name / "0.shard"
    store = Store(to_url(shard.parent))
    place = read_places(store, 0, 1)[CELLS[0]]
    shard.write_bytes(DAMAGE[damage](shard.read_bytes(), place))
    with pytest.raises(DamagedFileError) as caught:
        invoke("export", output, "--format", form, f"--cells={CELLS[0]}")
    assert caught.value.url == to_url(shard) and not (output / "exports").exists()
    if form == "swc":
        with pytest.raises(DamagedFileError, match=r"skeletons/0\.shard"):
            StoredShapes(Store(to_url(output / "segmentation/skeletons"))).skeleton(int(CELLS[0]))


@pytest.mark.parametrize("length", [0, 3000, HEADER + 10, -1])
def test_a_cut_shard_in_a_bucket_is_named(made, gcs, length):
    store = Store(f"gs://lab/cut/{length}")
    store.put("0.shard", (made / "run/segmentation/mesh/0.shard").read_bytes()[:length])
    with pytest.raises(DamagedFileError, match=r"0\.shard is damaged"):
        read_places(store, 0, 1)


def test_exports_of_cells_add_up_and_keep_a_person_s_tracing(output):
    def export(cell):
        invoke("export", output, "--format=swc", f"--cells={cell}")
        return output / f"exports/swc/{cell}.swc"

    first, second = export(CELLS[0]), export(CELLS[1])
    written = second.read_text()
    first.write_text("# traced again")
    assert export(CELLS[1]).read_text() == written
    with pytest.raises(WiremillError, match=f"{CELLS[0]}.swc has changed"):
        export(CELLS[0])
    assert first.read_text() == "# traced again"
