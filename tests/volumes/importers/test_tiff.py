import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps
from tifffile import imwrite

from tests.volumes.importers.helpers import DEEP, NM, STACK, imported, refused
from wiremill.volumes.importers import tiff

ZYX = {"axes": "ZYX"}


def test_imagej_gives_its_calibration_and_origin(tmp_path):
    place = {"spacing": 0.04, "unit": r"\u00B5m", "xorigin": -7, "zorigin": 2}
    imwrite(tmp_path / "a.tif", STACK, imagej=True, resolution=(250, 200), metadata=ZYX | place)
    imported(tmp_path, "a.tif").check(offset=(-2, 0, 7))
    place = {"unit": "micron"}
    imwrite(tmp_path / "b.tif", STACK, imagej=True, resolution=(250, 200), metadata=ZYX | place)
    refused(r"but for 4 x 5 x \? nm; pass --resolution", tmp_path, "b.tif")
    imwrite(tmp_path / "c.tif", STACK, resolution=(300, 300), resolutionunit="inch")
    imported(tmp_path, "c.tif", NM).check()


@pytest.mark.parametrize("layout", [{}, {"truncate": True}, {"compression": "zlib"}])
def test_an_inverting_table_turns_an_image_but_no_numbers(tmp_path, layout):
    keys = {"imagej": True, "photometric": "miniswhite", "metadata": ZYX} | layout
    imwrite(tmp_path / "a.tif", STACK, **keys)
    imported(tmp_path, "a.tif", NM).check(255 - STACK)
    imported(tmp_path, "a.tif", NM, "--kind=labels").check()
    imported(tmp_path, "a.tif", NM, "--kind=affinities").check(note="kept as stored")


def test_palettes_and_colours(tmp_path):
    ramp = np.arange(256, dtype="u2")[::-1] * 257
    imwrite(tmp_path / "grey.tif", STACK, photometric="palette", colormap=[ramp] * 3)
    imported(tmp_path, "grey.tif", NM).check(255 - STACK)
    imported(tmp_path, "grey.tif", NM, "--kind=labels").check()
    imwrite(tmp_path / "fire.tif", STACK, photometric="palette", colormap=[ramp, ramp, ~ramp])
    imported(tmp_path, "fire.tif", NM).check(note="lookup table is left out")
    rgb = np.stack([STACK] * 3, -1)
    imwrite(tmp_path / "large.tif", rgb, imagej=True, truncate=True, metadata={"axes": "ZYXS"})
    imported(tmp_path, "large.tif", NM).check()
    planes = np.stack([STACK, ~STACK, STACK // 2], 1)
    imwrite(tmp_path / "planes.tif", planes, photometric="rgb", planarconfig="separate")
    refused("is in colour", tmp_path, "planes.tif", NM)
    imported(tmp_path, "planes.tif", NM, "--channel=1").check(~STACK)


@pytest.mark.parametrize("form", [{"imagej": True}, {"ome": True, "compression": "zlib"}])
def test_channels_and_times_of_a_hyperstack_are_chosen(tmp_path, form):
    both = np.stack([np.stack([STACK, ~STACK], 1), np.stack([STACK // 2, STACK // 3], 1)])
    imwrite(tmp_path / "a.tif", both, metadata={"axes": "TZCYX"}, **form)
    refused("choose one with --series", tmp_path, "a.tif", NM)
    refused("2 channels with --channel", tmp_path, "a.tif", NM, "--series=0")
    refused("no channel 2", tmp_path, "a.tif", NM, "--series=0", "--channel=2")
    imported(tmp_path, "a.tif", NM, "--series=1", "--channel=1").check(STACK // 3)


def test_pages_that_are_called_something_else_are_sections_with_a_note(tmp_path):
    for axes, note in (("TYX", "6 steps in time"), ("CYX", "6 channels")):
        imwrite(tmp_path / "a.tif", STACK, imagej=True, metadata={"axes": axes})
        imported(tmp_path, "a.tif", NM).check(note=note)
    imwrite(tmp_path / "a.tif", STACK[:2], imagej=True, metadata={"axes": "CYX"})
    refused("--channel", tmp_path, "a.tif", NM)


def test_each_series_of_ome_has_its_own_voxel_size(tmp_path):
    sizes = {"PhysicalSizeX": 0.004, "PhysicalSizeY": 0.005}
    sizes |= {"PhysicalSizeZ": 40, "PhysicalSizeZUnit": "nm"}
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        file.write(~STACK, metadata=ZYX | {"Name": "InLens"})
        file.write(STACK, metadata=ZYX | sizes | {"Name": "ESB"})
    refused(r"2 series.*0 \(InLens.*1 \(ESB", tmp_path, "a.ome.tif")
    imported(tmp_path, "a.ome.tif", "--series=1").check()


def test_ome_in_several_files_is_whole_or_refused(tmp_path):
    uuid, folder = "urn:uuid:00000000-0000-4000-8000-00000000000{}".format, tmp_path / "parts"
    folder.mkdir()
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="{z // 2}" PlaneCount="1">'
        f'<UUID FileName="s{z % 2}.ome.tif">{uuid(z % 2)}</UUID></TiffData>'
        for z in range(6)
    )
    for n in (0, 1):
        xml = (
            '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="{uuid(n)}"><Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" '
            'Type="uint8" SizeX="28" SizeY="20" SizeZ="6" SizeC="1" SizeT="1">'
            f'<Channel ID="Channel:0:0"/>{planes}</Pixels></Image></OME>'
        )
        keys = {"description": xml, "metadata": None, "photometric": "minisblack"}
        imwrite(folder / f"s{n}.ome.tif", STACK[n::2], **keys)
    for source in ("parts", "parts/s0.ome.tif", "parts/s1.ome.tif"):
        imported(tmp_path, source, NM).check()
    (folder / "s1.ome.tif").unlink()
    refused("3 of its 6 planes are in files that are missing", tmp_path, "parts", NM)
    half = STACK * (np.arange(6) % 2 == 0)[:, None, None]
    imported(tmp_path, "parts", NM, "--fill-missing").check(half, note="3 missing planes")


@pytest.mark.parametrize(
    "form",
    [
        {"imagej": True, "metadata": ZYX},
        {"imagej": True, "metadata": ZYX, "truncate": True},
        {"ome": True, "metadata": ZYX},
        {"compression": "zlib", "metadata": None},
        {},
    ],
)
@pytest.mark.parametrize("share", [0.3, 0.6])
def test_a_copy_that_was_cut_short_is_refused(tmp_path, form, share):
    imwrite(tmp_path / "a.tif", STACK, **form)
    whole = (tmp_path / "a.tif").read_bytes()
    (tmp_path / "a.tif").write_bytes(whole[: int(share * len(whole))])
    refused("cut short|damaged", tmp_path, "a.tif", NM)


@pytest.mark.parametrize("orientation", range(2, 9))
def test_the_orientation_tag_is_followed_as_pillow_does(tmp_path, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(STACK[0]).save(tmp_path / "a.png", exif=exif)
    imwrite(tmp_path / "a.tif", STACK[0], extratags=[(274, "H", 1, orientation)])
    shown = np.asarray(ImageOps.exif_transpose(Image.open(tmp_path / "a.png")))[None]
    for name in ("a.png", "a.tif"):
        imported(tmp_path, name, NM).check(shown, note="orientation tag")


def test_labels_as_fiji_and_numpy_save_them(tmp_path):
    imwrite(tmp_path / "floats.tif", DEEP.astype("f4"), imagej=True, metadata=ZYX)
    signed = ZYX | {"cf": 0, "c0": -32768.0, "c1": 1.0}
    imwrite(tmp_path / "signed.tif", DEEP // 2 + 32768, imagej=True, metadata=signed)
    imwrite(tmp_path / "wide.tif", DEEP.astype("u8"))
    np.save(tmp_path / "wide.npy", DEEP.astype("u8"))
    for name in ("floats.tif", "wide.tif", "wide.npy"):
        imported(tmp_path, name, NM, "--kind=labels").check(DEEP)
    imported(tmp_path, "signed.tif", NM, "--kind=labels").check(DEEP // 2)


@pytest.mark.parametrize("layout", [{"tile": (64, 64)}, {"rowsperstrip": 7}])
def test_huge_sections_are_read_in_pieces(tmp_path, monkeypatch, layout):
    monkeypatch.setattr(tiff, "_HUGE_PAGE", 1000)
    monkeypatch.setattr(tiff, "_PIECE", 1000)
    monkeypatch.setattr(tifffile.TiffPage, "asarray", None)
    (tmp_path / "sections").mkdir()
    large = np.tile(STACK[:2], (1, 8, 6))
    for z, section in enumerate(large):
        imwrite(tmp_path / f"sections/{z}.tif", section, compression="zlib", **layout)
    imported(tmp_path, "sections", NM).check(large)


def test_a_stack_of_sections_over_the_limit_is_refused(tmp_path):
    imwrite(tmp_path / "a.tif", shape=(2, 65536, 65537), dtype="u1", bigtiff=True)  # sparse
    refused(r"the most is 2\*\*32 pixels", tmp_path, "a.tif", NM)
