"""Meshes, skeletons and pyramids, read back with cloud-volume and tensorstore."""

import json

import cc3d
import networkx
import numpy as np
import pytest
import tensorstore
import zmesh
from cloudvolume import CloudVolume
from scipy import ndimage
from scipy.spatial import KDTree

from tests.helpers import contents, invoke, make_layer, rows, run, stages_of
from wiremill.errors import WiremillError
from wiremill.shapes import multires, shapes_stage
from wiremill.shapes.swc import read_swc
from wiremill.volumes.store import to_url

OFFSET, RESOLUTION, BIG = np.array([3, -41, 1007]), (28.0, 11.23, 11.23), 2**63


def blobs(seed, shape=(14, 45, 39)):
    """Connected objects, thick and thin, that touch each other and the volume's edge."""
    rng = np.random.default_rng(seed)
    field = ndimage.gaussian_filter(rng.normal(size=(4, *shape)), (0, 1.5, 3, 3)).argmax(0)
    field[np.arange(12), np.arange(12) + 8, np.arange(12) + 8] = 7  # joined by corners
    field[5, 30, 30] = 8
    labels = cc3d.connected_components(field).astype("u8")
    return np.where(labels > 0, labels + np.uint64(BIG), np.uint64(0))


def shaped(folder, labels, **stages):
    inputs = {"segmentation": make_layer(folder / "labels", labels, OFFSET, RESOLUTION)}
    run(folder / "run", inputs=inputs, **stages)
    return CloudVolume(to_url(folder / "run/segmentation"), progress=False)


def closed(mesh):
    """The vertices, in z, y, x voxels of the array, and the volume within."""
    vertices = mesh.vertices.astype(float)[:, ::-1] / RESOLUTION - OFFSET
    vertices, numbers = np.unique(np.rint(vertices * 8) / 8, axis=0, return_inverse=True)
    faces = numbers.ravel()[mesh.faces]
    edges = np.concatenate([faces[:, [0, 1]], faces[:, [1, 2]], faces[:, [2, 0]]])
    edges = edges[edges[:, 0] != edges[:, 1]]
    assert sorted(edges.tolist()) == sorted(edges[:, ::-1].tolist())
    return vertices, abs(np.linalg.det(vertices[faces]).sum()) / 6


@pytest.mark.parametrize("seed", [0, 1])
def test_exact_meshes_are_closed_and_lie_on_their_voxels(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(shapes_stage, "_VOXELS_PER_SHARD", 8000)
    labels = blobs(seed)
    volume = shaped(tmp_path, labels, meshes={"voxel": 0, "chunk_size": [16, 11, 13]})
    padded = np.pad(labels, 1)
    for cell in np.unique(labels)[1:].tolist():
        vertices, enclosed = closed(volume.mesh.get(cell)[cell])
        # Each vertex is the middle of a face between a voxel of the cell and one that is not.
        sides = [
            padded[tuple(np.floor(vertices + 1 + d).astype(int).T)] == cell for d in (-0.1, 0.1)
        ]
        assert (sides[0] != sides[1]).all()
        own = np.argwhere(labels == cell)
        np.testing.assert_array_equal(vertices.min(0), own.min(0))
        np.testing.assert_array_equal(vertices.max(0), own.max(0) + 1)
        assert len(own) < 500 or enclosed == pytest.approx(len(own), rel=0.1)
    sizes = zip(*np.unique(labels[labels > 0], return_counts=True), strict=True)
    assert rows(tmp_path / "run/segments.parquet", "id", "size") == list(sizes)


@pytest.mark.parametrize(
    ("seed", "keys", "stride"), [(0, {}, (1, 3, 3)), (1, {"voxel": 56}, (2, 4, 4))]
)
def test_sampled_meshes_are_closed_and_near_their_voxels_for_any_chunks(
    seed, keys, stride, tmp_path
):
    labels, chunks = blobs(seed), {"one": [64, 64, 64], "many": [16, 11, 13 - 12 * seed]}
    one, many = (
        shaped(tmp_path / n, labels, meshes=keys | {"chunk_size": chunks[n]}) for n in chunks
    )
    for cell in np.unique(labels)[1:].tolist():
        (vertices, enclosed), (same, _) = (closed(own.mesh.get(cell)[cell]) for own in (many, one))
        np.testing.assert_array_equal(vertices, same)
        own = np.argwhere(labels == cell) + 0.5
        assert KDTree(own / stride).query(vertices / stride, p=np.inf)[0].max() <= 1
        assert enclosed > 0
        if len(own) > 2000:
            assert 0.7 < enclosed / len(own) < 1.05  # marching cubes cuts corners


@pytest.mark.parametrize("bits", [10, 16])
def test_a_mesh_that_is_longer_than_a_fragment_stays_closed(bits, tmp_path):
    labels = np.zeros((3, 5, 2200), "u8")
    labels[1:, 1:4, 3:] = 1
    volume = shaped(tmp_path, labels, meshes={} if bits == 10 else {"max_error": 1})
    assert volume.mesh.meta.info["vertex_quantization_bits"] == bits
    assert volume.mesh.get_manifest(1).num_fragments_per_lod[0] == 2
    assert np.ptp(closed(volume.mesh.get(1)[1])[0][:, 2]) == pytest.approx(2197, abs=3)


def test_a_large_object_has_coarser_levels_and_several_fragments(tmp_path, monkeypatch):
    monkeypatch.setattr(multires, "FRAGMENT", 32)
    z, y, x = np.indices((20, 60, 100))
    labels = (np.hypot((z - 10) * 2.5, y - 30) < 20 + 3 * np.sin(x / 9)).astype("u8")
    volume = shaped(tmp_path, labels, meshes={"chunk_size": [64, 32, 16], "max_error": 10})
    manifest = volume.mesh.get_manifest(1)
    assert manifest.num_lods == 3
    assert manifest.num_fragments_per_lod[0] > manifest.num_fragments_per_lod[-1] == 1
    for lod in range(3):
        mesh = volume.mesh.get(1, lod=lod)[1]
        enclosed = abs(np.linalg.det((mesh.vertices - mesh.vertices.mean(0))[mesh.faces]).sum()) / 6
        assert enclosed == pytest.approx(labels.sum() * np.prod(RESOLUTION), rel=0.02 + 0.05 * lod)


@pytest.mark.parametrize("seed", range(5))
def test_a_connected_object_has_one_connected_skeleton_inside_it(seed, tmp_path):
    labels, rng = blobs(seed), np.random.default_rng(seed)
    settings = {"chunk_size": rng.integers([9, 9, 4], [39, 45, 14]).tolist(), "const": 50}
    volume = shaped(tmp_path, labels, skeletons=settings | {"voxel": [40, 0][seed == 4]})
    for cell in np.unique(labels)[1:].tolist():
        skeleton = volume.skeleton.get(cell)
        graph = networkx.empty_graph(len(skeleton.vertices))
        graph.add_edges_from(skeleton.edges.tolist())
        assert networkx.is_tree(graph)
        voxels = np.floor(skeleton.vertices[:, ::-1] / RESOLUTION).astype(int) - OFFSET
        assert (labels[tuple(voxels.T)] == cell).all()


@pytest.mark.parametrize("shape", [(1, 34, 34), (2, 1, 40), (1, 1, 1)])
def test_thin_volumes_of_another_tool_s_type(shape, tmp_path):
    stages = {key: {"chunk_size": [32, 32, 32]} for key in ("meshes", "skeletons")}
    sampled = shaped(tmp_path / "sampled", np.full(shape, 7, "u4"), meshes={}).mesh.get(7)[7]
    np.testing.assert_allclose(closed(sampled)[0].max(0), shape, atol=2)
    stages["meshes"] |= {"voxel": 0}
    volume = shaped(tmp_path, np.full(shape, 7, "u4"), **stages)
    assert len(volume.skeleton.get(7).vertices) == len(volume.skeleton.get(7).edges) + 1
    np.testing.assert_array_equal(closed(volume.mesh.get(7)[7])[0].max(0), shape)


def test_a_stage_that_gains_an_output_does_not_take_a_user_s_layer(tmp_path):
    shaped(tmp_path, labels := np.ones((1, 2, 200), "u8"), pyramids={})
    image = make_layer(tmp_path / "run/image", labels.astype("u1"), OFFSET, RESOLUTION)
    inputs = {"image": image, "segmentation": str(tmp_path / "labels")}
    with pytest.raises(WiremillError, match="image was not made by this run"):
        run(tmp_path / "run", inputs=inputs, pyramids={})


def test_a_tube_s_skeleton_has_its_length_and_radius_and_exports(tmp_path):
    z, y, _ = np.indices((15, 40, 200))
    labels = (np.hypot((z - 7) * 28, (y - 20) * 11.23) < 120) * np.uint64(BIG + 1)
    shaped(tmp_path, labels, skeletons={"chunk_size": [64, 64, 64]}, meshes={"voxel": 0})
    for form in ("swc", "ply", "obj"):
        invoke("export", tmp_path / "run", "--format", form, "--to", tmp_path / "out")
    ((nodes, edges),) = read_swc(to_url(tmp_path / "out"))
    length = np.linalg.norm(nodes[edges[:, 0]] - nodes[edges[:, 1]], axis=1).sum()
    assert length == pytest.approx(200 * 11.23, rel=0.1)
    assert np.median(np.loadtxt(tmp_path / f"out/{BIG + 1}.swc")[:, 5]) == pytest.approx(
        120, rel=0.2
    )
    for form in ("ply", "obj"):
        mesh = getattr(zmesh.Mesh, f"from_{form}")(
            (tmp_path / f"out/{BIG + 1}.{form}").read_bytes()
        )
        assert closed(mesh)[1] == pytest.approx((labels > 0).sum(), rel=0.03)
    for form in ("swc", "ply"):
        with pytest.raises(WiremillError, match="has no segment 5"):
            invoke("export", tmp_path / "run", "--format", form, "--cells=5")


def test_pyramids_hold_means_and_commonest_labels_at_an_odd_offset(tmp_path):
    rng, shape = np.random.default_rng(0), (5, 21, 601)
    image = rng.integers(0, 60_000, shape, np.uint16)
    labels = rng.integers(1, 3, shape).astype("u8") + np.uint64(BIG)
    layout = OFFSET, RESOLUTION, (8, 128, 128)
    inputs = {"image": make_layer(tmp_path / "image", image, *layout)}
    inputs["segmentation"] = make_layer(tmp_path / "labels", labels, *layout)
    run(tmp_path / "run", inputs=inputs, pyramids={})

    def scale(name, index):
        spec = {"driver": "neuroglancer_precomputed", "kvstore": f"file://{tmp_path}/run/{name}/"}
        return tensorstore.open(spec | {"scale_index": index}).result()

    assert [scale("image", n).shape[:3] for n in (0, 3)] == [(601, 21, 5), (76, 4, 2)]
    assert scale("image", 1).origin[:3] == (503, -21, 3)
    means, modes = (scale(n, 1).read().result()[1:, 1:, :, 0].T for n in ("image", "segmentation"))
    blocks = [array[:, 1:, 1:].reshape(5, 10, 2, 300, 2) for array in (image, labels)]
    assert np.abs(means - blocks[0].mean((2, 4))).max() < 1
    assert ((blocks[1] == modes[:, :, None, :, None]).sum((2, 4)) >= 2).all()


def test_attachments_go_with_their_stage_and_come_back_with_their_layer(tissue, tmp_path):
    inputs = {"image": make_layer(tmp_path / "image", tissue.image[:2, :16, :150])}
    keys, output = {"inputs": inputs, "affinities": {}, "segment": {}}, tmp_path / "run"
    run(output, **keys, pyramids={}, meshes={})
    first = contents(output)
    next(output.glob("segmentation/12_12_30/0-*")).unlink()
    assert stages_of(run(output, **keys, pyramids={}, meshes={})) == ["agglomeration"]
    assert contents(output) == first
    (output / "segmentation/info").unlink()
    again = stages_of(run(output, **keys, pyramids={}, meshes={}))
    assert again == ["agglomeration", "pyramids", "meshes"]
    assert contents(output) == first
    run(output, **keys | {"segment": {"threshold": 0.5}}, redo=["segment"])
    assert len(json.loads((output / "affinities/info").read_text())["scales"]) == 1
    run(tmp_path / "fresh", **keys | {"segment": {"threshold": 0.5}})
    assert contents(output) == contents(tmp_path / "fresh")
