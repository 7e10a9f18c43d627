import json
import shutil

import numpy as np
import pytest
from scipy import ndimage

from tests.alignment.scene import record, stitch, texture, transform
from tests.helpers import make_layer, read, run
from wiremill.alignment.transforms import Polynomial, rotation
from wiremill.errors import WiremillError

SIDE, OFFSET = 160, np.array([5, -30, 200])
POINTS = np.random.default_rng(0).uniform(45, 115, (30, 2))


def moved(sections, degrees, seed=0):
    """Each section turned and shifted, and where that takes `POINTS`."""
    rng, grid = np.random.default_rng(seed), np.indices((SIDE, SIDE))[::-1].reshape(2, -1).T
    images, points = [], []
    for section, angle in zip(sections, np.radians(degrees), strict=True):
        matrix = rotation(angle)
        back = Polynomial.affine(matrix, 80 - matrix @ (80, 80) + rng.uniform(-8, 8, 2))
        images.append(ndimage.map_coordinates(section, back(grid).T[::-1]).reshape(SIDE, SIDE))
        points.append(Polynomial.fit(back(grid), grid, 1)(POINTS))
    return np.stack(images), np.stack(points)


def align(folder, images, output="run", **settings):
    inputs = {"image": make_layer(folder / f"{output} image", images, OFFSET, chunk=(4, 64, 64))}
    run(folder / output, inputs=inputs, align={"fine": False} | settings)
    return json.loads((folder / output / "alignment.json").read_text())["sections"]


def places(output, points):
    rows = [(*p + OFFSET[:0:-1], z) for z, own in enumerate(points, OFFSET[0]) for p in own]
    return transform(output, rows, "xyz")[:, :2].reshape(points.shape) - OFFSET[:0:-1]


@pytest.mark.parametrize(
    ("model", "degrees"), [("rigid", [0, 2, -3]), ("affine", [0, 3, 1]), ("spline", [0, 171, -64])]
)
def test_sections_at_any_angle_come_back_onto_the_first(model, degrees, tmp_path):
    images, points = moved(texture((3, SIDE, SIDE)), degrees)
    assert not any(section["problems"] for section in align(tmp_path, images, model=model))
    assert np.abs(places(tmp_path / "run", points) - points[0]).max() < 0.6
    aligned = read(tmp_path / "run/aligned")[:, 45:115, 45:115].reshape(3, -1)
    assert np.corrcoef(aligned).min() > 0.8


def test_the_spline_follows_a_warp_that_an_affine_map_cannot(tmp_path):
    first, (y, x) = texture((1, 320, 320))[0], np.indices((320, 320))
    images = np.stack(
        [first, ndimage.map_coordinates(first, [y + 3 * np.sin(x / 60), x], mode="mirror")]
    )
    affine, spline = (
        align(tmp_path, images, m, model=m)[0]["residual"] for m in ("affine", "spline")
    )
    assert spline < affine / 3


def test_blocks_fuse_and_a_blank_or_foreign_section_harms_no_other(tmp_path):
    sections = texture((16, SIDE, SIDE), drift=5)
    sections[6:8], sections[10] = 0, texture((1, SIDE, SIDE), seed=9)[0]
    images, points = moved(sections, np.random.default_rng(0).uniform(-2, 2, 16))
    report = align(tmp_path, images, block=8, distance=2)
    problems = {own["z"] - OFFSET[0]: own["problems"][0][:13] for own in report if own["problems"]}
    assert problems == {6: "it is blank, ", 7: "it is blank, ", 10: "it matches no"}
    found = np.delete(places(tmp_path / "run", points), [6, 7, 10], 0)
    assert np.abs(np.diff(found, axis=0)).max() < 0.6
    assert np.abs(found - points[0]).max() < 2.5  # a trend in the shifts is kept, as slant


def test_a_range_is_aligned_anew_with_the_rest_held(tmp_path):
    sections = texture((6, SIDE, SIDE))
    images, points = moved(sections, [0, 1, 2, 3, -1, -2])
    align(tmp_path, images, "first", fine=True, detect=False)
    again, new = moved(sections, [0, 0, -4, 4, 0, 0], seed=1)
    images[2:4], points[2:4] = again[2:4], new[2:4]
    earlier = {"earlier": str(tmp_path / "first/alignment.json"), "sections": [7, 9]}
    earlier |= {"fine": True, "detect": False}
    align(tmp_path, images, **earlier)
    before, after = (places(tmp_path / name, points) for name in ("first", "run"))
    np.testing.assert_allclose(*(np.delete(own, [2, 3], 0) for own in (before, after)), atol=0.002)
    assert np.abs(after - after[0]).max() < 0.6 < np.abs(before - before[0]).max()
    shutil.rmtree(tmp_path / "first image")
    with pytest.raises(WiremillError, match="choose another output"):
        align(tmp_path, images, "first", **earlier)


def test_a_gap_of_five_sections_is_bridged_or_named(tmp_path):
    for name, drift in (("alike", 8), ("unlike", 0.7)):
        sections = texture((9, 200, 200), drift=drift)
        sections[1], sections[8] = sections[0], sections[7]
        tiles, _ = record(tmp_path / name, sections, count=1, error=6)
        lines = (tmp_path / name / "tiles/tiles.csv").read_text().splitlines()
        (tmp_path / name / "tiles/tiles.csv").write_text("\n".join(lines[:3] + lines[8:]))
        stitch(tmp_path / name, tmp_path / name / "tiles/tiles.csv", align={"fine": False})
        report = json.loads((tmp_path / name / "run/alignment.json").read_text())["sections"]
        ends = transform(
            tmp_path / name / "run", [(*100 - t.true, t.z, t.name) for t in (tiles[0], tiles[8])]
        )
        if name == "alike":
            assert np.abs(ends[0, :2] - ends[1, :2]).max() < 0.6
        assert [own["z"] for own in report if own["problems"]] == ([] if name == "alike" else [8])


def test_from_tiles_to_segments_with_nothing_found_in_the_margin(tissue, tmp_path):
    tiles, listed = record(tmp_path, tissue.image[:8, :168], count=2, overlap=0.3, error=3)
    stitch(
        tmp_path,
        listed,
        settings={"render": False},
        align={},
        affinities={},
        segment={},
        pyramids={},
    )
    aligned, segments = (read(tmp_path / "run" / name) for name in ("aligned", "segmentation"))
    assert not segments[:, ~aligned.any(0)].any()
    assert (segments[aligned > 0] > 0).mean() > 0.9
    middle = ndimage.binary_erosion(
        tissue.labels[4] == np.bincount(tissue.labels[4].ravel())[1:].argmax() + 1, iterations=4
    )
    own = [(x, y) for y, x in np.argwhere(middle[:160, :160])[::40]]
    corner = json.loads((tmp_path / "run/aligned/info").read_text())["scales"][0]["voxel_offset"]
    x, y, z = (
        np.rint(
            transform(tmp_path / "run", [(*p - tiles[16].true, 5, tiles[16].name) for p in own])
            - corner
        )
        .astype(int)
        .T
    )
    assert len(set(segments[z, y, x])) == 1 < len(x)
