"""HDF5, Zarr, N5 and Precomputed: their codecs, and what each tool writes beside the voxels."""

import json

import h5py
import hdf5plugin
import numcodecs
import numpy as np
import pytest
import tensorstore
import zarr
from cloudvolume import CloudVolume

from tests.helpers import invoke
from tests.volumes.importers.helpers import DEEP, NM, STACK, imported, refused
from wiremill.errors import WiremillError
from wiremill.volumes.box import Box
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import to_url

PLACE = (2, 3, -7)
PLACE_NM = [80, 15, -28]


def hdf5(path, data, attributes=(), **keys):
    with h5py.File(path, "w") as file:
        file.create_dataset("raw", data=data, **keys).attrs.update(attributes)


def in_zarr(path, data, attributes=None, **keys):
    zarr.create_array(path, data=data, attributes=attributes, **{"zarr_format": 2} | keys)


def n5(path, data, attributes=None):
    spec = {"driver": "n5", "kvstore": f"file://{path}/", "metadata": attributes or {}}
    tensorstore.open(spec, create=True, dtype=data.dtype, shape=data.T.shape).result()[...] = data.T


@pytest.mark.parametrize("write", [hdf5, in_zarr])
def test_sizes_and_offsets_as_the_funke_lab_writes_them(tmp_path, write):
    a, b, c, d = (f"{name}.{'h5' if write is hdf5 else 'zarr'}" for name in "abcd")
    write(tmp_path / a, STACK, {"voxel_size": [40, 5, 4], "offset": PLACE_NM})
    imported(tmp_path, a).check(offset=PLACE)
    write(tmp_path / b, STACK, {"offset": PLACE_NM})
    imported(tmp_path, b, NM).check(offset=PLACE)
    named = {"axis_names": ["x", "y", "z", "c^"], "voxel_size": [0.004, 0.005, 0.04]}
    write(tmp_path / c, STACK.T[..., None], named | {"units": ["um"] * 3, "offset": [0.001, 0, 0]})
    imported(tmp_path, c).check(note="begins at 0.25 x 0 x 0 voxels")
    write(tmp_path / d, STACK, {"resolution": [1, 1, 1]})
    imported(tmp_path, d).check(resolution=(1, 1, 1), note="unusual for electron microscopy")


def test_ilastik_and_fiji(tmp_path):
    tags = json.dumps({"axes": [{"key": key, "resolution": 0} for key in "txyzc"]})
    chances = np.stack([STACK.T, ~STACK.T], -1)[None]
    hdf5(tmp_path / "a.h5", chances, {"axistags": np.bytes_(tags)})
    refused("2 channels with --channel", tmp_path, "a.h5", NM, "--kind=affinities")
    imported(tmp_path, "a.h5", NM, "--kind=affinities", "--channel=0").check()
    hdf5(tmp_path / "b.h5", DEEP, {"element_size_um": np.float32([0.04, 0.005, 0.004])})
    imported(tmp_path, "b.h5", "--kind=affinities").check(DEEP / np.float32(65535))


@pytest.mark.parametrize("codec", ["Blosc", "Blosc2", "LZ4", "Zstd", "Bitshuffle", "BZip2"])
def test_hdf5_filters(tmp_path, codec):
    hdf5(tmp_path / "a.h5", STACK // 64, compression=getattr(hdf5plugin, codec)())
    imported(tmp_path, "a.h5", NM).check(STACK // 64)


def test_hdf5_never_stands_in_zeros_for_a_missing_part(tmp_path):
    layout = h5py.VirtualLayout(STACK.shape, "u1")
    for n in (0, 1):
        hdf5(tmp_path / f"{n}.h5", STACK[n::2])
        layout[n::2] = h5py.VirtualSource(f"{n}.h5", "raw", (3, 20, 28))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_virtual_dataset("raw", layout)
        file.create_dataset("unwritten", STACK.shape, "u1")
    imported(tmp_path, "a.h5:/raw", NM).check()
    refused("no stored voxels", tmp_path, "a.h5:/unwritten", NM)
    (tmp_path / "1.h5").unlink()
    refused(r"1\.h5 is missing", tmp_path, "a.h5:/raw", NM)


def bigdataviewer_xml(path, loader, affine="1 0 0 -7 0 1.25 0 3.75 0 0 10 20"):
    path.write_text(
        f'<SpimData><BasePath type="relative">.</BasePath><SequenceDescription><ImageLoader>'
        f"{loader}</ImageLoader><ViewSetups><ViewSetup><id>1</id><voxelSize><unit>µm</unit>"
        "<size>0.004 0.005 0.04</size></voxelSize></ViewSetup></ViewSetups></SequenceDescription>"
        '<ViewRegistrations><ViewRegistration timepoint="0" setup="1"><ViewTransform>'
        f"<affine>{affine}</affine></ViewTransform></ViewRegistration></ViewRegistrations></SpimData>"
    )


def test_bigdataviewer(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for setup, data in enumerate((~DEEP, DEEP)):
            file[f"s0{setup}/resolutions"] = [[1.0, 1, 1], [2, 2, 1]]
            file[f"t00000/s0{setup}/0/cells"] = data.view("i2")
            file[f"t00000/s0{setup}/1/cells"] = data[:, ::2, ::2].view("i2")
            n5(tmp_path / f"b.n5/setup{setup}/timepoint0/s0", data)
    (tmp_path / "b.n5/attributes.json").write_text('{"n5": "2.0.0"}')
    imported(tmp_path, "a.h5:/t00000/s01/0/cells", NM).check(DEEP)
    bigdataviewer_xml(tmp_path / "a.xml", "<hdf5>a.h5</hdf5>")
    bigdataviewer_xml(tmp_path / "b.xml", "<n5>b.n5</n5>")
    for source in ("a.h5", "a.xml", "b.n5", "b.xml"):
        refused("2 series", tmp_path, source)
        imported(tmp_path, source, "--series=1").check(DEEP, offset=PLACE)
    assert imported(tmp_path, "a.h5:/t00000/s01/1/cells").resolution == (40, 10, 8)
    bigdataviewer_xml(tmp_path / "a.xml", "<hdf5>a.h5</hdf5>", "1 0.1 0 0 0 1 0 0 0 0 1 0")
    refused("turns the axes", tmp_path, "a.xml", "--series=1")


def test_cosem_and_n5_viewer(tmp_path):
    moved = {"axes": list("zyx"), "scale": [40, 5, 4], "translate": PLACE_NM, "units": ["nm"] * 3}
    n5(tmp_path / "a.n5/s0", STACK, {"transform": moved})
    in_zarr(tmp_path / "a.zarr", STACK, {"transform": moved})
    for source in ("a.n5/s0", "a.zarr"):
        imported(tmp_path, source).check(offset=PLACE)
    n5(tmp_path / "b.n5", STACK, {"pixelResolution": [0.004, 0.005, 0.04]})
    imported(tmp_path, "b.n5").check(note="taken to be in um")
    n5(tmp_path / "c.n5", STACK, {"isLabelMultiset": True})
    refused("label multisets", tmp_path, "c.n5", NM)


def test_cremis_background_is_0_in_any_container_and_named_elsewhere(tmp_path):
    ids = np.where(STACK > 99, STACK, np.uint64(2**64 - 1))
    in_zarr(tmp_path / "a.zarr/volumes/labels/neuron_ids", ids)
    source = "a.zarr/volumes/labels/neuron_ids"
    imported(tmp_path, source, NM, "--kind=labels").check(STACK * (STACK > 99))
    np.save(tmp_path / "a.npy", ids)
    imported(tmp_path, "a.npy", NM, "--kind=labels").check(ids)


@pytest.mark.parametrize(
    "keys",
    [
        *(
            {"compressors": getattr(numcodecs, n)()}
            for n in ("Blosc", "LZ4", "LZMA", "GZip", "BZ2")
        ),
        {"compressors": numcodecs.Zstd(), "filters": [numcodecs.Delta("u2")], "order": "F"},
        {"zarr_format": 3, "chunks": (2, 8, 8), "shards": (4, 16, 16)},
        {"zarr_format": 3, "compressors": {"name": "numcodecs.lz4", "configuration": {}}},
    ],
)
@pytest.mark.filterwarnings("ignore:Numcodecs codecs")
def test_zarr_codecs(tmp_path, keys):
    in_zarr(tmp_path / "a.zarr", DEEP, **keys)
    imported(tmp_path, "a.zarr", NM).check(DEEP)


def test_a_pickled_zarr_is_not_loaded(tmp_path):
    in_zarr(tmp_path / "a.zarr", STACK, compressors=numcodecs.Pickle())
    refused("pickle", tmp_path, "a.zarr", NM)


def test_the_series_of_bioformats2raw_and_a_reversed_axis(tmp_path):
    root = zarr.create_group(tmp_path / "a.zarr", zarr_format=2)
    root.attrs["bioformats2raw.layout"] = 3
    steps = [{"type": "scale", "scale": [-40, 5, 4]}]
    steps += [{"type": "translation", "translation": [200, 0, 0]}]
    image = {"axes": [{"name": name, "unit": "nanometer"} for name in "zyx"]}
    image["datasets"] = [{"path": "0", "coordinateTransformations": steps}]
    for series, data in enumerate((~STACK, STACK)):
        group = root.create_group(str(series), attributes={"multiscales": [image]})
        group.create_array("0", data=data[::-1])
    refused("2 series", tmp_path, "a.zarr")
    imported(tmp_path, "a.zarr", "--series=1").check()


def test_webknossos_holds_its_volume_in_a_box_of_a_larger_array(tmp_path):
    whole = np.zeros((1, 64, 64, 64), np.uint8)
    whole[0, 7:35, 3:23, 2:8] = STACK.T
    in_zarr(tmp_path / "set/color/1", whole)
    box = {"topLeft": [7, 3, 2], "width": 28, "height": 20, "depth": 6}
    mags = [{"mag": [2, 2, 1]}, {"mag": [1, 1, 1], "axisOrder": {"c": 0, "x": 1, "y": 2, "z": 3}}]
    layers = [{"name": "color", "dataFormat": "zarr", "boundingBox": box, "mags": mags}]
    layers += [{"name": "cells", "dataFormat": "wkw"}]
    properties = {"scale": {"factor": [4, 5, 40], "unit": "nanometer"}, "dataLayers": layers}
    (tmp_path / "set/datasource-properties.json").write_text(json.dumps(properties))
    for source in (["set", "--series=0"], ["set/color"], ["set/color/1"]):
        imported(tmp_path, *source).check(offset=(2, 3, 7))
    refused(r"0 \(color\), 1 \(cells\)", tmp_path, "set")
    refused("WKW format", tmp_path, "set", "--series=1")


@pytest.mark.parametrize(
    ("encoding", "channels", "dtype"),
    [
        ("jpeg", 1, "uint8"),
        ("jpeg", 3, "uint8"),
        ("png", 3, "uint8"),
        ("png", 1, "uint16"),
        ("png", 3, "uint16"),
    ],
)
def test_pictures_in_precomputed_are_read_as_tensorstore_reads_them(
    tmp_path, encoding, channels, dtype
):
    z, y, x = np.indices((6, 40, 50))
    data = np.stack([40 + 3 * x, 120 + y, 200 + z])[:channels] * (np.iinfo(dtype).max // 255)
    scale = {"size": [50, 40, 6], "resolution": [4, 5, 40], "voxel_offset": [3, 0, 0]}
    spec = {"driver": "neuroglancer_precomputed", "kvstore": f"file://{tmp_path}/"}
    spec["scale_metadata"] = scale | {"encoding": encoding, "chunk_size": [32, 16, 4]}
    spec["multiscale_metadata"] = {"type": "image", "data_type": dtype, "num_channels": channels}
    written = tensorstore.open(spec, create=True).result()
    written[...] = data.T.astype(dtype)
    expected = written[13:43, 5:30, 1:6].read().result().T.squeeze()
    found = Layer.open(to_url(tmp_path)).read(Box((1, 5, 13), (6, 30, 43)))
    np.testing.assert_allclose(found, expected, atol=2 * (encoding == "jpeg"))


@pytest.mark.parametrize("encoding", ["compresso", "crackle", "jxl"])
def test_cloud_volumes_own_encodings(tmp_path, encoding):
    kind, data = ("image", STACK) if encoding == "jxl" else ("segmentation", DEEP.astype("u8"))
    keys = {"resolution": (4, 5, 40), "chunk_size": (16, 16, 4), "progress": False}
    url = f"file://{tmp_path}/a"
    volume = CloudVolume.from_numpy(data.T, url, layer_type=kind, encoding=encoding, **keys)
    data = np.asarray(volume[:]).T[0] if encoding == "jxl" else data  # it is lossy
    imported(tmp_path, "a", f"--kind={'image' if kind == 'image' else 'labels'}").check(data)


def test_an_encoding_that_no_library_here_reads_is_named(tmp_path):
    np.save(tmp_path / "a.npy", STACK.astype(np.float32))
    imported(tmp_path, "a.npy", NM)
    info = json.loads((tmp_path / "layer0/info").read_text())
    info["scales"][0]["encoding"] = "zfpc"
    (tmp_path / "layer0/info").write_text(json.dumps(info))
    refused("zfpc is not installed", tmp_path, "layer0")


def test_the_limits_of_a_layer_hold_for_those_of_other_tools(tmp_path):
    np.save(tmp_path / "a.npy", STACK)
    far = 2**31 - 29
    imported(tmp_path, "a.npy", NM, f"--offset={far},0,0").check(offset=(0, 0, far))
    refused(r"within 2\*\*31", tmp_path, "a.npy", NM, f"--offset={far + 1},0,0")
    info = json.loads((tmp_path / "layer0/info").read_text())
    info["scales"][0] |= {"voxel_offset": [0, 0, 0], "size": [2**20, 2**20, 2**16 + 1]}
    (tmp_path / "layer0/info").write_text(json.dumps(info))
    with pytest.raises(WiremillError, match=r"the most is 2\*\*56 voxels"):
        invoke("import", tmp_path / "layer0", tmp_path / "copy")
