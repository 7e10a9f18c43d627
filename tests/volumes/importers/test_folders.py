import numpy as np
import pytest
from tifffile import imwrite

from tests.volumes.importers.helpers import NM, STACK, imported, refused


def folder(tmp_path, names, parts=STACK, **keys):
    (tmp_path / "files").mkdir()
    for name, part in zip(names, parts, strict=True):
        imwrite(tmp_path / f"files/{name}.tif", part, photometric="minisblack", **keys)
    return tmp_path, "files", NM


def test_stacks_are_joined(tmp_path):
    source = folder(tmp_path, ["part9", "part10", "part11"], np.split(STACK, [3, 5]))
    imported(*source).check(note="3 files hold stacks")


def test_pages_that_keep_the_description_of_their_stack_are_sections(tmp_path):
    stale = {"description": "ImageJ=1.53\nimages=6\nslices=6\n", "metadata": None}
    imported(*folder(tmp_path, range(6), **stale)).check()
    refused("does not hold what it describes", tmp_path, "files/0.tif", NM)


@pytest.mark.parametrize(
    "name",
    [
        lambda z: f"slice_{z:05d}_z={z * 0.03:.4f}um",
        lambda z: f"{z / 30:.3f}um",
        lambda z: f"{(235930 + 17 * z) % 236000:06d}_s{z}",
        lambda z: f"Tile_r1-c1_S_{z + 998}_{7919 * z % 1000}",
    ],
)
def test_the_number_that_counts_is_found_and_its_gaps_are_seen(tmp_path, name):
    source = folder(tmp_path, map(name, (0, 1, 2, 5, 6, 7)))
    refused("is followed by .*--fill-missing", *source)
    filled = np.insert(STACK, [3, 3], 0, 0)
    imported(*source, "--fill-missing").check(filled, note="2 missing sections")


def test_channels_in_names_are_chosen(tmp_path):
    source = folder(tmp_path, [f"s{z}_ch{c}" for z in range(3) for c in (1, 2)])
    refused(r"--channel: 0 \(ch1\), 1 \(ch2\)", *source)
    imported(*source, "--channel=1").check(STACK[1::2])


@pytest.mark.parametrize("name", ["Tile_r{}-c{}", "a.vsseg_export_s000_Y{}_X{}"])
def test_tiles_are_not_sections(tmp_path, name):
    names = [name.format(row, column) for row in (1, 2) for column in (1, 2, 3)]
    refused("seem to be tiles", *folder(tmp_path, names))


def test_sections_may_start_again_on_each_wafer(tmp_path):
    source = folder(tmp_path, [f"w{w}_s{s}" for w, s in (*np.ndindex(1, 4), (1, 0), (1, 1))])
    imported(*source).check(note="several numbers vary")
    (tmp_path / "files/w0_s2.tif").unlink()
    refused(r"w0_s1\.tif is followed by w0_s3", *source)
