import json

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

from tests.alignment.scene import texture, transform
from tests.helpers import make_layer, read, run
from wiremill.alignment.points import Mapping
from wiremill.alignment.stored import DEFECT, SLIP
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.errors import WiremillError
from wiremill.simulation.damage import distort
from wiremill.volumes.csv_files import to_csv
from wiremill.volumes.store import to_url

OFFSET, COARSE = np.array([1, -37, 201]), (30.0, 24.0, 24.0)


def align(folder, images, resolution=COARSE, offset=(0, 0, 0), inputs=None, **settings):
    inputs = {"image": make_layer(folder / "image", images, offset, resolution, (4, 64, 64))} | (
        inputs or {}
    )
    run(folder / "run", inputs=inputs, align={"detect": False} | settings, redo=["align"])
    return folder / "run"


def misses(output, sections, offset=(0, 0, 0)):
    """Each section's sound pixels, and how far they land from the same tissue in the first."""
    mapping, (first, *corner), found = Mapping(RunFolder.at(to_url(output))), offset, []
    for z, section in enumerate(sections, first):
        pixels = np.argwhere(~ndimage.binary_dilation(section.defects, iterations=4))[::37]
        origins = section.origin[tuple(pixels.T)]
        inner = ((origins > 24) & (origins < len(section.pixels) - 24)).all(1)
        ends = ((z, pixels[inner, ::-1]), (first, origins[inner]))
        own, true = (
            mapping.section(n)(points + np.array(corner[::-1], float)) for n, points in ends
        )
        found.append(np.linalg.norm(own - true, axis=1))
    return found


def damaged(count, side, tears, seed=0):
    rng, sections = np.random.default_rng(seed), texture((count, side, side), drift=4)
    return [
        distort(own, rng, *((2, 5, 2) if z else (0, 0, 0)), tears.get(z))
        for z, own in enumerate(sections)
    ]


def pixels(sections):
    return np.stack([section.pixels for section in sections]).clip(1).astype(np.uint8)


def test_the_field_tears_at_given_defects_and_they_reach_the_masks(tmp_path):
    sections = damaged(5, 256, {1: ("fold", 14), 3: ("crack", 16)})
    mask = make_layer(tmp_path / "mask", np.stack([own.defects for own in sections]), OFFSET)
    output = align(tmp_path, pixels(sections), (30.0, 12.0, 12.0), OFFSET, {"defects": mask})
    assert max(np.percentile(own, 95) for own in misses(output, sections, OFFSET)) < 2.5
    aligned, masked = read(output / "aligned"), read(output / "misalignment") == DEFECT
    assert [own.any() for own in masked] == [False, True, False, True, False]
    hidden = read(output / "input_mask").repeat(2, 1).repeat(2, 2)[:, 1:257, 1:257] > 0
    for z in (1, 3):
        seen = ~hidden[z] & ~hidden[z - 1]
        assert seen.mean() > 0.6
        assert np.corrcoef(aligned[z][seen], aligned[z - 1][seen])[0, 1] > 0.93
    assert not read(output / "output_mask")[:, 16:-16, 16:-16].any()


@pytest.mark.parametrize("method", ["blocks", "net", "refine"])
def test_each_method_improves_on_a_rigid_alignment(method, tmp_path):
    sections = damaged(2, 192, {})
    rigid = misses(align(tmp_path, pixels(sections), model="rigid", fine=False), sections)[1]
    fine = misses(
        align(tmp_path, pixels(sections), model="rigid", field={"methods": [method]}), sections
    )[1]
    assert fine.mean() < 0.6 * rigid.mean()


def test_no_seams_between_patches_or_blocks_and_a_bad_section_harms_no_other(tmp_path):
    sections = damaged(12, 208, {})
    images = pixels(sections)
    images[4], images[8] = 0, texture((1, 208, 208), seed=5)[0]
    output = align(tmp_path, images, model="rigid", field={"patch_size": [128, 128, 8]})
    assert len([*output.glob(".wiremill/fine_alignment/*/waves/align/done/0/*")]) >= 8
    found = misses(output, sections)
    assert max(np.percentile(own, 95) for z, own in enumerate(found) if z not in (4, 8)) < 1.8
    shifts = np.delete(read(output / "field"), [4, 8], 1)
    assert max(np.abs(np.diff(shifts, 2, axis)).max() for axis in (2, 3)) < 0.25
    assert (read(output / "misalignment")[8] == SLIP).mean() > 0.7
    masked = read(output / "input_mask")[:, 12:-12, 12:-12].mean((1, 2)) / 255
    assert masked[[4, 8]].min() > 0.9 > 0.01 > np.delete(masked, [4, 8]).max()


@pytest.mark.parametrize("form", ["csv", "json"])
def test_point_pairs_close_a_crack_that_is_too_wide_to_find(form, tmp_path):
    whole = texture((2, 128, 256), drift=9)
    images = np.pad(whole, [(0, 0), (0, 0), (0, 100)])
    images[1, :, 160:] = np.pad(whole[1, :, 160:], [(0, 0), (100, 0)])
    pairs = [(x + 100 * (x > 160), y, 1, x, y, 0) for x in (5, 158, 162, 250) for y in (0, 64, 127)]
    lines = [
        {
            "type": "line",
            "pointA": np.add(p[:3], 0.5).tolist(),
            "pointB": np.add(p[3:], 0.5).tolist(),
        }
        for p in pairs
    ]
    units = {axis: [nm * 1e-9, "m"] for axis, nm in zip("zyx", COARSE, strict=True)}
    state = json.dumps({"dimensions": units, "layers": [{"annotations": lines}]}).encode()
    listed = to_csv(["x1", "y1", "z1", "x2", "y2", "z2"], pairs)
    (tmp_path / "pairs").write_bytes(listed if form == "csv" else state)
    inputs = {"crack_points": str(tmp_path / "pairs")}
    output = align(tmp_path, images, inputs=inputs, model="rigid", field={"max_shift": 8})
    ends = transform(output, [(300, 40, 1), (200, 40, 0), (60, 90, 1), (60, 90, 0)], "xyz")
    assert np.abs(ends[::2, :2] - ends[1::2, :2]).max() < 0.5
    assert np.corrcoef(read(output / "aligned")[:, 16:-16, 175:240].reshape(2, -1))[0, 1] > 0.95
    (tmp_path / "pairs").write_text("x1,y1,z1,x2,y2,z2\n1,1,1,1,1,7")
    with pytest.raises(WiremillError, match="pairs section 1 with 7"):
        align(tmp_path, images, inputs=inputs)


def test_a_partial_section_is_masked_or_completed(tmp_path):
    images = texture((3, 96, 128))
    images[1, :, 70:] = 0
    part = np.s_[:, 8:-8, 80:-8]
    assert not read(align(tmp_path, images) / "aligned")[part][1].any()
    assert read(tmp_path / "run/input_mask")[1, 4:-4, 40:].all()
    aligned = read(align(tmp_path, images, composite=1) / "aligned")[part]
    np.testing.assert_array_equal(aligned[1], aligned[2])


def test_beside_a_real_fold_a_torn_field_beats_a_smooth_one(data, tmp_path):
    *pair, fold = (np.array(Image.open(data / f"damaged/DOLW7_{n}.png").reduce(2)) for n in "01m")
    fold, voxel = fold > 127, (50.0, 100.0, 100.0)
    beside = np.argwhere(~fold & (ndimage.distance_transform_edt(~fold) < 30))[:, ::-1]
    given = {
        "defects": make_layer(
            tmp_path / "mask", np.stack([0 * fold, fold]).astype("u1"), resolution=voxel
        )
    }

    def correlation(**keys):
        output = align(tmp_path, np.stack(pair), voxel, **keys)
        places = Mapping(RunFolder.at(to_url(output))).section(1)(beside.astype(float)).T[::-1]
        values = np.stack(
            [ndimage.map_coordinates(own, places, order=0) for own in read(output / "aligned")]
        )
        return np.corrcoef(values[:, values.all(0)])[0, 1]

    smooth = max(correlation(fine=False), correlation())
    assert correlation(inputs=given) > smooth + 0.05
    # At four times its own pixel size, the detector misses the fold's thin side branch.
    assert correlation(detect=True) > smooth + 0.03
