import h5py
import numpy as np
import pytest
import tensorstore
import tifffile
from PIL import Image

from tests.helpers import read
from wiremill.errors import WiremillError
from wiremill.volumes.importer import import_volume
from wiremill.volumes.sources import Source, from_array, open_source
from wiremill.volumes.store import Store, to_url

IMAGE = np.random.default_rng(0).integers(0, 256, (35, 21, 150), np.uint8)


def imported(source, folder, kind="image"):
    source = open_source(str(source)) if not isinstance(source, Source) else source
    store = Store(to_url(folder / "layer"))
    import_volume(source, store, resolution=(40.0, 4.0, 4.0), kind=kind, offset=(1, -5, 3))
    return read(folder / "layer")


def sections(folder, suffix=".png"):
    folder.mkdir()
    for z, section in enumerate(IMAGE):
        Image.fromarray(section).save(folder / f"s{z}{suffix}")
    (folder / "Thumbs.db").write_text("")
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
        (IMAGE[0], "image", r"must be \(z, y, x\)"),
        (np.stack([IMAGE] * 2), "affinities", "1, 3 or 4 channels"),
        (IMAGE.astype("u8"), "image", "--kind labels"),
        (IMAGE.astype("f4"), "labels", "integers"),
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
    with pytest.raises(WiremillError, match=r"s33.png is 150 x 20 uint8, but .*s0.png is 150 x 21"):
        imported(folder, tmp_path)
    (folder / "s33.png").write_bytes(b"\x89PNG")
    with pytest.raises(WiremillError, match=r"cannot read .*s33.png"):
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
