import json
from dataclasses import replace

import h5py
import imagecodecs
import numpy as np
import pytest
import tensorstore
import tifffile
from PIL import Image

from tests.helpers import invoke, read
from wiremill.errors import WiremillError
from wiremill.volumes.importers.detect import open_source
from wiremill.volumes.importers.importer import import_volume
from wiremill.volumes.importers.source import Source, from_array
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import Store, to_url

IMAGE = np.random.default_rng(0).integers(0, 256, (35, 21, 150), np.uint8)


def imported(source, folder, kind="image"):
    source = open_source(str(source), kind) if not isinstance(source, Source) else source
    store = Store(to_url(folder / "layer"))
    import_volume(source, store, resolution=(40.0, 4.0, 4.0), kind=kind, offset=(1, -5, 3))
    return read(folder / "layer")


def sections(folder, suffix=".png", mode="L"):
    folder.mkdir()
    for z, section in enumerate(IMAGE):
        Image.fromarray(section).convert(mode).save(folder / f"s{z}{suffix}")
    for stray in ("Thumbs.db", "._s1.png", "overview.png"):
        (folder / stray).write_text("")
    return folder


def chunked(path, driver, array):
    spec = {"driver": driver, "kvstore": {"driver": "file", "path": str(path)}}
    tensorstore.open(spec, create=True, dtype=array.dtype, shape=array.shape).result()[...] = array
    return path


def hdf5(path):
    with h5py.File(path, "w") as file:
        file["volumes/raw"] = IMAGE
    return f"{path}:/volumes/raw"


def pages(path):
    for section in IMAGE:
        tifffile.imwrite(path, section, append=True)
    return path


WRITERS = {
    "png sections é": sections,
    "tiff sections": lambda path: sections(path, ".TIF"),
    "bigtiff.TIFF": lambda path: tifffile.imwrite(path, IMAGE, bigtiff=True, byteorder=">") or path,
    "lzw.tif": lambda path: tifffile.imwrite(path, IMAGE, compression="lzw") or path,
    "rgb.tif": lambda path: tifffile.imwrite(path, np.stack([IMAGE] * 3, -1)) or path,
    "white.tif": lambda path: tifffile.imwrite(path, ~IMAGE, photometric="miniswhite") or path,
    "rgba": lambda path: sections(path, mode="RGBA"),
    "alpha": lambda path: sections(path, mode="LA"),
    "palette": lambda path: sections(path, mode="P"),
    "a.npy": lambda path: np.save(path, IMAGE) or path,
    "a.h5": hdf5,
    "a.tif": lambda path: tifffile.imwrite(path, IMAGE) or path,
    "zipped.tif": lambda path: tifffile.imwrite(path, IMAGE, compression="zlib") or path,
    "pages.tif": pages,
    "a.zarr": lambda path: chunked(path, "zarr", IMAGE),
    "b.zarr": lambda path: chunked(path, "zarr3", IMAGE),
    "a.n5": lambda path: chunked(path, "n5", IMAGE.T),
}


@pytest.mark.parametrize("name", WRITERS)
def test_formats(name, tmp_path):
    np.testing.assert_array_equal(imported(WRITERS[name](tmp_path / name), tmp_path), IMAGE)


def test_large_ids_and_affinities_are_kept_exactly(tmp_path):
    labels = IMAGE.astype(np.int64) + 2**60
    np.testing.assert_array_equal(
        imported(from_array(labels), tmp_path / "a", "labels"), labels.astype("u8")
    )
    affinities = np.stack([IMAGE, IMAGE // 2, IMAGE // 3]) / np.float32(255)
    np.testing.assert_array_equal(
        imported(from_array(affinities), tmp_path, "affinities"), affinities
    )


@pytest.mark.parametrize(
    ("array", "kind", "cause"),
    [
        (IMAGE[0, 0], "image", r"must be \(z, y, x\)"),
        (np.stack([IMAGE] * 2), "affinities", "1, 3 or 4 channels"),
        (IMAGE.astype("u8"), "image", "--kind labels"),
        (IMAGE / 2, "labels", "integers"),
        (IMAGE.astype("f4") + 2**25, "labels", "too large for float32"),
        (IMAGE.astype("f4"), "affinities", "between 0 and 1"),
        (IMAGE.astype("i4") - 1, "labels", "negative"),
        (IMAGE * np.nan, "image", "NaN"),
    ],
)
def test_wrong_arrays(array, kind, cause, tmp_path):
    with pytest.raises(WiremillError, match=cause):
        imported(from_array(array), tmp_path, kind)
    assert not (tmp_path / "layer/info").exists()


def test_a_bad_section_is_named_and_the_import_can_be_repeated(tmp_path):
    folder = sections(tmp_path / "sections")
    Image.fromarray(IMAGE[33, 1:]).save(folder / "s33.png")
    with pytest.raises(WiremillError, match=r"s33.png is 150 x 20, but most are 150 x 21"):
        imported(folder, tmp_path)
    (folder / "s33.png").write_bytes(b"\x89PNG")
    with pytest.raises(WiremillError, match=r"s33.png is damaged"):
        imported(folder, tmp_path)
    Image.fromarray(IMAGE[33]).save(folder / "s33.png")
    np.testing.assert_array_equal(imported(folder, tmp_path), IMAGE)


def test_a_gap_in_the_numbering_is_not_closed_silently(tmp_path):
    (sections(tmp_path / "sections") / "s17.png").unlink()
    with pytest.raises(WiremillError, match=r"s16.png is followed by s18.png"):
        imported(tmp_path / "sections", tmp_path)


def test_a_wrong_dataset_lists_the_right_ones(tmp_path):
    with pytest.raises(WiremillError, match="it holds /volumes/raw"):
        open_source(hdf5(tmp_path / "a.h5").replace("volumes/", ""))


def test_a_folder_with_files_is_left_alone(tmp_path):
    (tmp_path / "layer").mkdir()
    (tmp_path / "layer/thesis.txt").write_text("mine")
    with pytest.raises(WiremillError, match="not empty"):
        imported(from_array(IMAGE), tmp_path)
    assert [path.name for path in (tmp_path / "layer").iterdir()] == ["thesis.txt"]


def command(source, folder, *flags):
    printed = invoke("import", source, folder / "layer", *flags)
    layer = Layer.open(to_url(folder / "layer"))
    return layer.read(layer.bounds), layer.resolution, layer.bounds.start, printed


@pytest.mark.parametrize("channels", [1, 3])
def test_sixteen_bits_are_kept_even_in_colour(channels, tmp_path):
    deep = IMAGE[0].astype(np.uint16) * 251
    (tmp_path / "a.PNG").write_bytes(imagecodecs.png_encode(np.dstack([deep] * channels)))
    np.testing.assert_array_equal(imported(tmp_path / "a.PNG", tmp_path), deep[None])


def test_colours_are_ids_for_labels_and_an_error_for_images(tmp_path):
    Image.fromarray(np.dstack(IMAGE[:3])).save(tmp_path / "vast.png")
    ids = np.tensordot([1 << 16, 1 << 8, 1], IMAGE[:3], 1)
    np.testing.assert_array_equal(imported(tmp_path / "vast.png", tmp_path, "labels")[0], ids)
    with pytest.raises(WiremillError, match="--kind labels"):
        imported(tmp_path / "vast.png", tmp_path / "other")


def test_gaps_and_small_sections_are_filled_on_request_and_reported(tmp_path):
    folder, expected = sections(tmp_path / "sections"), IMAGE.copy()
    (folder / "s17.png").unlink()
    Image.fromarray(IMAGE[3, :9]).save(folder / "s3.png")
    expected[17], expected[3, 9:] = 0, 0
    voxels, *_, printed = command(folder, tmp_path, "--resolution=4,4,40", "--fill-missing")
    np.testing.assert_array_equal(voxels, expected)
    assert all(
        note in printed for note in ("1 missing", "s3.png is 150 x 9", "overview.png has no")
    )


def test_an_interrupted_import_reads_only_what_is_left(tmp_path):
    source, firsts = open_source(str(sections(tmp_path / "sections"))), []

    def counted(index):
        firsts.append(index[0].start)
        if len(firsts) == 2:
            raise KeyboardInterrupt
        return source.read(index)

    with pytest.raises(KeyboardInterrupt):
        imported(replace(source, read=counted), tmp_path)
    np.testing.assert_array_equal(imported(replace(source, read=counted), tmp_path), IMAGE)
    assert firsts == [0, 32, 32]


def test_cremi_gives_its_voxel_size_offset_and_background(tmp_path):
    ids = np.array([[[7, 2**64 - 1, 2**64 - 2, 2**60]]], np.uint64)
    with h5py.File(tmp_path / "a.hdf", "w") as file:
        file["volumes/raw"], file["volumes/labels/neuron_ids"] = IMAGE, ids
        file["volumes/labels/neuron_ids"].attrs.update(resolution=[40, 4, 4], offset=[80, 8, 12])
    voxels, *place, _ = command(tmp_path / "a.hdf", tmp_path, "--kind=labels")
    assert (voxels.tolist(), *place) == ([[[7, 0, 0, 2**60]]], (40, 4, 4), (2, 2, 3))
    with pytest.raises(WiremillError, match="pass --resolution"):
        command(tmp_path / "a.hdf", tmp_path / "image")


@pytest.mark.parametrize("inside", ["", "0"])
def test_ome_zarr_with_its_own_axes(inside, tmp_path):
    chunked(tmp_path / "a.zarr/0", "zarr", IMAGE.transpose(2, 0, 1)[None, None])
    axes = [{"name": "t"}, {"name": "c"}, *({"name": n, "unit": "micrometer"} for n in "xzy")]
    steps = [
        {"type": "scale", "scale": [1, 1, 0.004, 0.04, 0.005]},
        {"type": "translation", "translation": [0, 0, 0.012, 0.04, -0.01]},
    ]
    image = {"axes": axes, "datasets": [{"path": "0", "coordinateTransformations": steps}]}
    (tmp_path / "a.zarr/.zattrs").write_text(json.dumps({"multiscales": [image]}))
    (tmp_path / "a.zarr/.zgroup").write_text('{"zarr_format": 2}')
    voxels, *place, _ = command(tmp_path / "a.zarr" / inside, tmp_path)
    np.testing.assert_array_equal(voxels, IMAGE)
    assert place == [(40, 5, 4), (1, -2, 3)]


def test_an_n5_scale_takes_its_size_from_its_group(tmp_path):
    attributes = chunked(tmp_path / "a.n5/s1", "n5", IMAGE.T) / "attributes.json"
    attributes.write_text(
        json.dumps(json.loads(attributes.read_text()) | {"downsamplingFactors": [2, 2, 1]})
    )
    pixel = {"pixelResolution": {"dimensions": [4, 5, 40], "unit": "nm"}}
    (tmp_path / "a.n5/attributes.json").write_text(json.dumps(pixel))
    assert command(tmp_path / "a.n5/s1", tmp_path)[1] == (40, 10, 8)


def test_sharded_precomputed_with_its_channels_turned(tmp_path):
    affinities = np.stack([IMAGE, IMAGE // 2, IMAGE // 3])
    sharding = {"@type": "neuroglancer_uint64_sharded_v1", "hash": "identity", "preshift_bits": 1}
    sharding |= {
        "minishard_bits": 1,
        "shard_bits": 1,
        "data_encoding": "gzip",
        "minishard_index_encoding": "gzip",
    }
    scale = {"size": [150, 21, 35], "resolution": [11.23, 11.23, 30], "voxel_offset": [-3, 5, 1]}
    scale |= {"encoding": "raw", "chunk_size": [64, 16, 16], "sharding": sharding}
    spec = {
        "driver": "neuroglancer_precomputed",
        "kvstore": f"file://{tmp_path}/a",
        "scale_metadata": scale,
    }
    spec["multiscale_metadata"] = {"type": "image", "data_type": "uint8", "num_channels": 3}
    tensorstore.open(spec, create=True).result()[...] = affinities.T
    voxels, *place, _ = command(tmp_path / "a", tmp_path, "--kind=affinities", "--channels=zyx")
    np.testing.assert_array_equal(voxels, affinities[::-1])
    assert place == [(30, 11.23, 11.23), (1, 5, -3)]


def test_each_sample_of_other_tools_imports_or_names_the_cause(data, tmp_path):
    marks = (".zarray", ".zgroup", "zarr.json", "attributes.json", "info", "manifest.ocdbt")
    samples = {path.parent for mark in marks for path in (data / "formats").rglob(mark)}
    causes = (
        "is a group",
        "an image has x and y",
        "no stored voxels",
        "is missing",
        "turns the axes",
        "not numbers",
        "must be (z, y, x)",
        "data type",
        "Error reading local file",
        "dtype",
        "compressor",
    )
    imported_ones = {}
    for number, sample in enumerate(sorted({*samples, *(data / "formats").rglob("*.zip")})):
        try:
            imported_ones[sample.name] = imported(sample, tmp_path / str(number))
        except WiremillError as error:
            assert any(cause in str(error) for cause in causes), (sample, error)
    for name in ("3d.chunked.i2", "3d.chunked.mixed.i2.C"):
        assert imported_ones[name].ravel().tolist() == list(range(27))
    for name in ("simple_0.5", "simple_0.5.zip", "simple_0.5.ocdbt"):
        np.testing.assert_array_equal(imported_ones[name], imported_ones["simple_0.4"])
    assert {"single_res"} <= imported_ones.keys()
