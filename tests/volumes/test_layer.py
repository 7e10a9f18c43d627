import numpy as np
import pytest
import tensorstore
from cloudvolume import CloudVolume

from tests.helpers import make_layer
from wiremill.errors import WiremillError
from wiremill.volumes.box import Box
from wiremill.volumes.layer import Layer
from wiremill.volumes.resample import read_mirrored, read_nearest
from wiremill.volumes.store import Store, to_url

OFFSET, RESOLUTION = (1, -37, 5), (40.0, 11.23, 11.23)
rng = np.random.default_rng(0)
ARRAYS = {
    "image": rng.integers(0, 256, (1, 11, 45, 70), np.uint8),
    "affinities": rng.random((3, 11, 45, 70), np.float32),
    "labels": rng.choice(np.uint64([0, 7, 2**32 + 1, 2**53 + 1, 2**64 - 1]), (1, 11, 45, 70)),
}


def other_readers(path):
    volume = CloudVolume(f"file://{path}", progress=False)
    yield np.asarray(volume[volume.bounds]).T
    spec = {"driver": "neuroglancer_precomputed", "kvstore": {"driver": "file", "path": str(path)}}
    yield tensorstore.open(spec).result().read().result().T


@pytest.mark.parametrize("name", ARRAYS)
def test_other_tools_read_our_layers(name, tmp_path):
    make_layer(tmp_path, ARRAYS[name], OFFSET, RESOLUTION, chunk=(5, 19, 33))
    for array in other_readers(tmp_path):
        np.testing.assert_array_equal(array, ARRAYS[name])
    volume = CloudVolume(f"file://{tmp_path}")
    assert volume.voxel_offset.tolist() == [5, -37, 1]
    assert volume.resolution.tolist() == pytest.approx([11.23, 11.23, 40])
    assert volume.provenance.processing[0]["by"] == "wiremill"


@pytest.mark.parametrize("seed", range(12))
def test_labels_survive_with_any_number_of_ids_in_a_block(seed, tmp_path):
    rng = np.random.default_rng(seed)
    shape, count = tuple(rng.integers(1, 30, 3)), (1, 2, 3, 5, 17, 300)[seed % 6] * (1 + seed // 6)
    ids = rng.integers(0, 2**64, count, np.uint64)
    labels = rng.integers(0, count, shape, np.uint32)
    layer = Layer.open(to_url(make_layer(tmp_path, np.zeros(shape, np.uint64), chunk=(16, 20, 13))))
    layer.write_labels(layer.bounds, labels, ids)
    for array in other_readers(tmp_path):
        np.testing.assert_array_equal(array[0], ids[labels])
    part = Box.at(rng.integers(0, shape), shape) & layer.bounds
    found, table = layer.read_labels(part)
    assert table[0] == 0
    np.testing.assert_array_equal(table[found], ids[labels][part.within(layer.bounds)])


def foreign_layer(path, array, encoding="raw", compress="gzip"):
    kind = "segmentation" if array.dtype.itemsize > 1 and array.dtype.kind == "u" else "image"
    CloudVolume.from_numpy(
        array.T,
        f"file://{path}",
        resolution=(4, 4, 40),
        voxel_offset=OFFSET[::-1],
        chunk_size=(32, 32, 8),
        layer_type=kind,
        encoding=encoding,
        compress=compress,
        progress=False,
    )
    return to_url(path)


@pytest.mark.parametrize("compress", ["gzip", False])
@pytest.mark.parametrize(
    ("name", "dtype", "encoding"),
    [
        ("image", "uint8", "raw"),
        ("affinities", "float32", "raw"),
        ("labels", "uint64", "compressed_segmentation"),
        ("labels", "uint32", "compressed_segmentation"),
    ],
)
def test_we_read_cloud_volumes_layers(name, dtype, encoding, compress, tmp_path):
    array = ARRAYS[name].astype(dtype)
    layer = Layer.open(foreign_layer(tmp_path, array, encoding, compress))
    box = Box((2, -30, 30), (12, 0, 75))
    np.testing.assert_array_equal(layer.read(box), array[:, *box.within(layer.bounds)].squeeze())


@pytest.mark.parametrize("compress", ["gzip", False])
def test_a_missing_chunk_is_zeros_only_if_asked(compress, tmp_path):
    url = foreign_layer(tmp_path, ARRAYS["image"], compress=compress)
    next(tmp_path.glob("*/5-37_-37--5_1-9*")).unlink()
    layer = Layer.open(url)
    with pytest.raises(WiremillError, match=r"5-37_-37--5_1-9 is missing.*fill_missing"):
        layer.read(layer.bounds)
    filled = Layer.open(url, fill_missing=True).read(layer.bounds)
    assert not filled[:8, :32, :32].any()
    np.testing.assert_array_equal(filled[8:], ARRAYS["image"][0, 8:])


@pytest.mark.parametrize("encoding", ["jpeg", "png", "compresso", "crackle"])
def test_a_damaged_chunk_in_another_tools_encoding_is_named(encoding, tmp_path):
    array = ARRAYS["image" if encoding in ("jpeg", "png") else "labels"]
    layer = Layer.open(foreign_layer(tmp_path, array, encoding, compress=False))
    next(tmp_path.glob("*/5-37_-37--5_1-9")).write_bytes(b"not a chunk" * 9)
    with pytest.raises(WiremillError, match="5-37_-37--5_1-9 is damaged"):
        layer.read(layer.bounds)


@pytest.mark.parametrize("name", ["image", "labels"])
@pytest.mark.parametrize("kept", [0, 0.01, 0.5, 0.99])
def test_a_truncated_chunk_is_an_error(name, kept, tmp_path):
    layer = Layer.open(to_url(make_layer(tmp_path, ARRAYS[name])))
    chunk = next(tmp_path.glob("*/0-32_0-32_0-8"))
    chunk.write_bytes(chunk.read_bytes()[: int(chunk.stat().st_size * kept)])
    for reader in (layer.read, layer.read_labels):
        with pytest.raises(WiremillError, match="0-32_0-32_0-8 is damaged"):
            reader(layer.bounds)


def test_a_write_to_part_of_a_chunk_is_refused(tmp_path):
    layer = Layer.open(to_url(make_layer(tmp_path, ARRAYS["image"])))
    with pytest.raises(ValueError, match="whole chunks"):
        layer.write(Box((0, 0, 0), (8, 32, 16)), np.zeros((8, 32, 16), np.uint8))


def test_a_failed_write_leaves_the_old_file(tmp_path):
    store = Store(to_url(tmp_path))
    store.put("file", b"old")
    with pytest.raises(OSError, match="full"), store.writing("file") as draft:
        draft.write_bytes(b"ne")
        raise OSError("full")
    assert [(p.name, p.read_bytes()) for p in tmp_path.iterdir()] == [("file", b"old")]


def test_a_mirror_image_does_not_depend_on_the_box_that_is_read(tmp_path):
    layer = Layer.open(to_url(make_layer(tmp_path, ARRAYS["image"], OFFSET)))
    limit = Box.at((3, -30, 10), (4, 20, 30))
    whole, wide = np.pad(layer.read(limit), 25, "symmetric"), limit.grown((25,) * 3, (25,) * 3)
    for box in (wide, Box.at((6, -12, 38), (20, 20, 20)), Box.at((-9, -50, 12), (13, 21, 5))):
        np.testing.assert_array_equal(read_mirrored(layer, box, limit), whole[box.within(wide)])


def test_nearest_voxels_of_a_coarser_layer(tmp_path):
    coarse = ARRAYS["image"][0]
    layer = Layer.open(to_url(make_layer(tmp_path, coarse, (1, -3, 2), (40.0, 16.0, 12.0))))
    fine = read_nearest(layer, Box((2, -10, 7), (9, 50, 60)), (40.0, 4.0, 4.0))
    np.testing.assert_array_equal(fine, coarse.repeat(4, 1).repeat(3, 2)[1:8, 2:62, 1:54])


@pytest.mark.parametrize("url", ["https://me:secret@host.invalid/a", "s3://bucket/a?token=secret"])
def test_a_url_with_a_secret_is_refused_without_repeating_it(url):
    with pytest.raises(WiremillError) as error:
        to_url(url)
    assert ":secret" not in str(error.value)
    assert "=secret" not in str(error.value)


@pytest.mark.parametrize("seed", range(20))
def test_the_ids_of_chunks_are_listed_without_decoding_them(seed, tmp_path):
    rng = np.random.default_rng(seed)
    shape, ids = rng.integers(1, 30, 3), rng.integers(0, 2**64, 2 ** (seed % 10), np.uint64)
    coarse = rng.choice(ids, shape // (1 + seed % 4) + 1)
    labels = coarse[np.ix_(*(np.arange(side) // (1 + seed % 4) for side in shape))]
    layer = Layer.open(to_url(make_layer(tmp_path, labels, OFFSET, chunk=(9, 16, 20))))
    for box in layer.grid:
        np.testing.assert_array_equal(layer.ids_near(box), np.unique(layer.read(box)))
