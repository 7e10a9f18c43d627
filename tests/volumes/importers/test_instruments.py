"""MRC, DigitalMicrograph, NIfTI and NRRD."""

import struct

import mrcfile
import nibabel
import nrrd
import numpy as np
import pytest
from nion.data.Calibration import Calibration
from nion.data.DataAndMetadata import DataDescriptor, new_data_and_metadata
from nionswift_plugin.DM_IO.dm3_image_utils import save_image

from tests.volumes.importers.helpers import DEEP, NM, STACK, imported, refused

IMOD = struct.pack("<i", 1146047817)


def mrc(path, data, patches=(), **fields):
    with mrcfile.new(path, data, overwrite=True) as file:
        file.voxel_size = (40, 50, 400)
        for key, value in fields.items():
            file.header[key] = value
    content = bytearray(path.read_bytes())
    for at, patch in patches:
        content[at : at + len(patch)] = patch
    path.write_bytes(content)


def test_mrc_gives_its_voxel_size_place_and_axes(tmp_path):
    mrc(tmp_path / "a.mrc", DEEP.astype(">u2"), origin=(80, 150, -400))
    imported(tmp_path, "a.mrc").check(DEEP, offset=(-1, 3, 2))
    mrc(tmp_path / "a.rec", DEEP, nxstart=5, nystart=6, mapr=3, maps=2)
    imported(tmp_path, "a.rec").check(DEEP.swapaxes(0, 1), offset=(6, 0, 5))
    mrc(tmp_path / "a.st", DEEP, ispg=0, cella=(28 * 40, 20 * 50, 6 * 40))
    refused(r"but for 4 x 5 x \? nm", tmp_path, "a.st")


@pytest.mark.parametrize(
    ("stored", "patches", "meant"),
    [
        (STACK - 128, [(152, IMOD + b"\1")], STACK),
        (STACK, [(152, IMOD + b"\0")], STACK),
        (STACK, [(108, bytes(4)), (76, struct.pack("<2f", 1, 254)), (208, bytes(8))], STACK),
        (STACK, [], STACK.view("i1")),
    ],
    ids=["IMOD", "older IMOD", "before any standard", "MRC2014"],
)
def test_the_sign_of_mrc_bytes(tmp_path, stored, patches, meant):
    mrc(tmp_path / "a.mrc", stored.view("i1"), patches)
    imported(tmp_path, "a.mrc").check(meant)


def test_an_mrc_file_that_is_no_whole_stack_is_refused(tmp_path):
    mrc(tmp_path / "a.mrc", DEEP, [(12, b"\x10")])
    refused("not a whole MRC file of grey values .*16", tmp_path, "a.mrc")
    mrc(tmp_path / "a.mrc", DEEP)
    (tmp_path / "cut.mrc").write_bytes((tmp_path / "a.mrc").read_bytes()[:-9])
    refused("not a whole MRC file", tmp_path, "cut.mrc")
    (tmp_path / "a.mrc.mdoc").write_text("PixelSpacing = 40\nMontage = 1\n")
    refused("montage's pieces", tmp_path, "a.mrc")
    with mrcfile.new(tmp_path / "b.mrc", DEEP) as file:
        file.set_extended_header(np.zeros(36, "u1"))
        file.header.exttyp, file.header.extra2 = b"SERI", (bytes(16) + b"\6\0\2").ljust(84, b"\0")
    refused("montage's pieces", tmp_path, "b.mrc")


def digital_micrograph(path, data):
    sizes = [Calibration(9, nm / 1000, "µm") for nm in (40, 5, 4)[-data.ndim :]]
    form = DataDescriptor(data.ndim == 3, 0, 2)
    described = new_data_and_metadata(data, dimensional_calibrations=sizes, data_descriptor=form)
    with path.open("wb") as file:
        save_image(described, file, int(path.name[-1]))


@pytest.mark.parametrize("suffix", ["dm3", "dm4"])
def test_digital_micrograph_as_a_stack_and_as_a_file_for_each_section(tmp_path, suffix):
    digital_micrograph(tmp_path / f"a.{suffix}", DEEP)
    imported(tmp_path, f"a.{suffix}").check(DEEP)
    (tmp_path / "run").mkdir()
    for z, section in enumerate(DEEP):
        digital_micrograph(tmp_path / f"run/a_3VBSED_slice_{z:04}.{suffix}", section)
    imported(tmp_path, "run", NM).check(DEEP)
    refused(r"but for 4 x 5 x \? nm", tmp_path, "run")
    (tmp_path / f"cut.{suffix}").write_bytes((tmp_path / f"a.{suffix}").read_bytes()[:3000])
    refused("damaged", tmp_path, f"cut.{suffix}")


def nifti(path, data, steps, origin=(0, 0, 0), unit="micron"):
    image = nibabel.Nifti1Image(data, nibabel.affines.from_matvec(np.array(steps), origin))
    image.header.set_xyzt_units(unit)
    nibabel.save(image, path)


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_nifti_follows_its_matrix(tmp_path, name):
    x, y, z = np.diag([0.004, 0.005, 0.04])
    nifti(tmp_path / name, STACK.T, [x, y, z], (0.008, 0, 0.04))
    imported(tmp_path, name).check(offset=(1, 0, 2))
    nifti(tmp_path / name, STACK[::-1], np.transpose([-z, y, x]), (0, 0, 0.2))
    imported(tmp_path, name).check()
    nifti(tmp_path / name, STACK.T, np.divide([-x, -y, z], 1000), (-8e-6, 0, 0), "mm")
    imported(tmp_path, name).check(offset=(0, 0, 2), note="as ITK does")
    nifti(tmp_path / name, STACK.T, [x + y / 9, y, z])
    refused("turns the axes", tmp_path, name)
    nifti(tmp_path / name, np.stack([~STACK, STACK]).T, np.eye(3), unit="mm")
    refused("does not give its voxel size", tmp_path, name, "--channel=1")
    imported(tmp_path, name, NM, "--channel=1").check()


def test_nifti_scales_its_values(tmp_path):
    image = nibabel.Nifti1Image(STACK.T, np.eye(4))
    image.header.set_slope_inter(0.5, 2)
    nibabel.save(image, tmp_path / "a.nii")
    imported(tmp_path, "a.nii", NM).check(STACK / 2 + 2)


def test_nrrd_in_its_forms(tmp_path):
    nrrd.write(str(tmp_path / "a.nhdr"), DEEP.T, {"spacings": [4, 5, 40], "units": ["nm"] * 3})
    imported(tmp_path, "a.nhdr").check(DEEP)
    steps = np.vstack([[np.nan] * 3, np.diag([4e-6, 5e-6, 4e-5])])
    slicer = {"space": "left-posterior-superior", "space directions": steps}
    slicer |= {"kinds": ["list", *["domain"] * 3], "space origin": [8e-6, 0, 0]}
    nrrd.write(str(tmp_path / "a.seg.nrrd"), np.stack([~STACK.T, STACK.T]), slicer)
    refused("--channel", tmp_path, "a.seg.nrrd")
    imported(tmp_path, "a.seg.nrrd", "--channel=1").check(offset=(0, 0, 2), note="to be in mm")
    nrrd.write(str(tmp_path / "b.nrrd"), STACK.T)
    imported(tmp_path, "b.nrrd", NM).check()
