import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import renderapi
from PIL import Image
from scipy import ndimage

from tests.alignment.scene import errors, record, save, stitch, texture, transform
from tests.helpers import contents, invoke, read, write_spec
from wiremill.alignment.stitching import stitch_section
from wiremill.errors import WiremillError
from wiremill.pipeline.planning import plan_from_keys
from wiremill.simulation.tiles import Recorded, cut_tiles
from wiremill.volumes.box import Box
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import to_url

SECTIONS = texture((3, 300, 300))


def seen_at(layer, points, z):
    layer = Layer.open(to_url(layer))
    section = layer.read(Box((z, *layer.bounds.start[1:]), (z + 1, *layer.bounds.stop[1:])))[0]
    return ndimage.map_coordinates(section, (points[:, ::-1] - layer.bounds.start[1:]).T, float)


@pytest.mark.parametrize("model", ["translation", "rigid", "affine", "polynomial"])
def test_tiles_return_to_their_places_and_render_as_the_section(model, tmp_path):
    section = texture((1, 560, 560))[0]
    tiles, listed = record(tmp_path, [section], count=3, overlap=0.12, error=15)
    (summary,) = stitch(tmp_path, listed, settings={"model": model})["sections"]
    assert errors(tmp_path / "run", tiles).max() < 0.3
    assert summary["problems"] == summary["resin"] == summary["unmatched"] == []

    points = np.random.default_rng(0).uniform(5, 540, (3000, 2))
    origin = transform(tmp_path / "run", [(0, 0, 1, tiles[0].name)])[0, :2] - tiles[0].true
    true = ndimage.map_coordinates(section, points[:, ::-1].T, float)
    assert np.corrcoef(seen_at(tmp_path / "run/stitched", points + origin, 1), true)[0, 1] > 0.98


def test_evening_hides_a_dark_tile_and_other_channels_follow_in_16_bits(tmp_path):
    tiles = cut_tiles(SECTIONS[0], 1, 2, 0.2, 8, np.random.default_rng(0))
    wide = [
        replace(t, pixels=t.pixels * np.uint16(100 + 100 * (n > 0))) for n, t in enumerate(tiles)
    ]
    save(tmp_path, wide)
    for number, tile in enumerate(tiles):
        Image.fromarray(np.full_like(tile.pixels, 50 + number)).save(
            tmp_path / f"tiles/{number}.png"
        )
    lines = (tmp_path / "tiles/tiles.csv").read_text().splitlines()
    names = ["path_gfp", *(f"{number}.png" for number in range(4))]
    (tmp_path / "tiles/tiles.csv").write_text(
        "\n".join(map(",".join, zip(lines, names, strict=True)))
    )
    stitch(tmp_path, tmp_path / "tiles/tiles.csv")

    inner = [(x, y, 1, t.name) for t in tiles for x in range(40, 120, 4) for y in range(40, 120, 4)]
    points = transform(tmp_path / "run", inner)[:, :2]
    levels = seen_at(tmp_path / "run/stitched", points, 1).reshape(4, -1)
    assert read(tmp_path / "run/stitched").dtype == np.uint16
    assert levels.mean(1).min() > 0.8 * levels.mean(1).max()
    assert levels.std(1).min() > 0.75 * levels.std(1).max()
    second = seen_at(tmp_path / "run/stitched_gfp", points, 1).reshape(4, -1)
    np.testing.assert_allclose(second.T, np.broadcast_to([50, 51, 52, 53], (400, 4)), atol=0.01)


def test_a_turned_tile_is_matched_by_its_features(tmp_path):
    section = texture((1, 420, 640))[0]
    turned = ndimage.rotate(section, 12, reshape=False)[30:390, 200:560]
    places = np.array([[20.0, 30], [200, 30]])
    images = section[30:390, 20:380], turned
    tiles = [Recorded(f"{n}.tif", 0, images[n], places[n], places[n]) for n in (0, 1)]
    stitch(tmp_path, save(tmp_path, tiles), settings={"model": "rigid", "render": False})
    middle = [(319.5 - x, 209.5 - y, 0, f"{n}.tif") for n, (x, y) in enumerate(places)]
    first, second = transform(tmp_path / "run", middle)
    assert np.linalg.norm(first - second) < 0.3


def test_a_stage_error_beyond_the_limit_is_mended_by_the_second_try(tmp_path):
    tiles = cut_tiles(SECTIONS[0], 1, 2, 0.3, 0, np.random.default_rng(0))
    tiles[3] = replace(tiles[3], stage=tiles[3].stage + 16)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("wiremill.alignment.stitching.tile_matching.by_features", lambda *_: None)
        (summary,) = stitch(tmp_path, save(tmp_path, tiles), settings={"max_shift": 9})["sections"]
    assert (summary["matched_again"], summary["problems"]) == (True, [])
    assert errors(tmp_path / "run", tiles).max() < 0.15


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda file: file.unlink(), "is missing"),
        (lambda file: file.write_bytes(b"not an image"), "is damaged"),
        (lambda file: file.write_bytes(file.read_bytes()[:9000]), "is damaged"),
    ],
)
def test_a_missing_or_corrupt_tile_is_named(damage, cause, tmp_path):
    tiles, listed = record(tmp_path, SECTIONS[:1])
    damage(tmp_path / "tiles" / tiles[2].name)
    with pytest.raises(WiremillError, match=f"{tiles[2].name} {cause}"):
        stitch(tmp_path, listed)


def test_tiles_apart_a_blank_section_and_a_gap_are_named_and_none_is_dropped(tmp_path):
    tiles = [
        t
        for z in (1, 2, 8)
        for t in cut_tiles(SECTIONS[z % 3], z, 2, 0.2, 3, np.random.default_rng(z))
    ]
    tiles[3] = replace(tiles[3], pixels=texture((1, *tiles[3].pixels.shape), seed=5)[0])
    tiles[4:8] = [replace(tile, pixels=np.full_like(tile.pixels, 77)) for tile in tiles[4:8]]
    inputs = {"tiles": save(tmp_path, tiles), "resolution": [4, 4, 40]}
    spec = write_spec(tmp_path / "spec.json", output="run", inputs=inputs, stitch={}, align={})
    printed = invoke("run", spec, "--engine=local", "--workers=1")
    page = (tmp_path / "run/report.html").read_text().lower()
    for text in (
        "section 1: no match ties these tiles to the rest: s1_r1_c1.tif",
        "section 2: it is blank",
        "3 to 7",
    ):
        assert text in printed
        assert text in page
    corner = transform(tmp_path / "run", [(0, 0, 1, tiles[3].name)])[0, :2]
    np.testing.assert_allclose(corner, tiles[3].stage, atol=1)
    for layer in ("stitched", "aligned"):
        assert list(read(tmp_path / "run" / layer).any((1, 2))) == [1, 1, 0, 0, 0, 0, 0, 1]
    for policy, advice in (("stop", "to mark\n"), ("ask", "through Airflow and approve")):
        with pytest.raises(WiremillError, match=f"section 1: .*section 2: .*{advice}"):
            stitch(tmp_path, inputs["tiles"], policy, settings={"on_failure": policy})


def test_new_and_reimaged_sections_join_without_repeating_the_others(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    for z in (0, 1):
        save(tmp_path, cut_tiles(SECTIONS[z], z, 2, 0.2, 3, rng), f"{z}.csv")
    stitch(tmp_path, tmp_path / "tiles")
    first = [*tmp_path.glob("run/montages/0.*"), *tmp_path.glob("run/stitched/*/*_0-1")]
    times, opened, real = (
        [file.stat().st_mtime_ns for file in first],
        set(),
        stitch_section.read_pixels,
    )
    monkeypatch.setattr(
        stitch_section,
        "read_pixels",
        lambda url, *rest: opened.add(url.rpartition("/")[2][:2]) or real(url, *rest),
    )

    for z in (1, 2):
        save(tmp_path, cut_tiles(SECTIONS[z].T, z, 2, 0.2, 3, rng), f"{z}.csv")
    stitch(tmp_path, tmp_path / "tiles")
    assert opened == {"s1", "s2"}
    assert len(first) == 5
    assert times == [file.stat().st_mtime_ns for file in first]
    stitch(tmp_path, tmp_path / "tiles", "fresh")
    assert contents(tmp_path / "run") == contents(tmp_path / "fresh")

    (tmp_path / "tiles/2.csv").unlink()
    plan_from_keys(
        json.loads((tmp_path / "run/run.json").read_text())["spec"], True
    ).check_unchanged()
    with pytest.raises(WiremillError, match=r"stitch: inputs\.tiles has changed"):
        stitch(tmp_path, tmp_path / "tiles")
    stitch(tmp_path, tmp_path / "tiles", redo=["stitch"])
    assert times == [file.stat().st_mtime_ns for file in first]
    assert len(read(tmp_path / "run/stitched")) == 2
    assert not list(tmp_path.glob("run/montages/2.*"))


def test_sections_join_a_sharded_layer_also_when_its_shards_are_renamed(tmp_path):
    rng, sections, shards = np.random.default_rng(0), texture((9, 100, 100)), []
    for numbers in (range(6), [6], [7, 8]):
        for z in numbers:
            save(tmp_path, cut_tiles(sections[z], z, 1, 0.2, 0, rng), f"{z}.csv")
        for name, sharded in (("run", True), ("plain", False)):
            stitch(tmp_path, tmp_path / "tiles", name, storage={"sharded": sharded})
        np.testing.assert_array_equal(*(read(tmp_path / f"{n}/stitched") for n in ("run", "plain")))
        shards.append([file.stat().st_mtime_ns for file in sorted(tmp_path.glob("run/sti*/*/*"))])
    assert list(map(len, shards)) == [2, 2, 3]
    assert (shards[0][0] == shards[1][0], shards[0][1] == shards[1][1]) == (True, False)


def distorted(section, corner, side):
    """A tile seen through a lens that moves its corners by about 6 pixels."""
    centred = np.indices((side, side)) - (side - 1) / 2
    bent = centred * (1 + 0.025 * np.square(centred / (side / 2)).sum(0)) + (side - 1) / 2
    return ndimage.map_coordinates(section, bent + corner[::-1, None, None])


def test_a_lens_is_learnt_and_render_python_maps_points_as_we_do(tmp_path):
    def montage(name, section, z, step, count):
        corners = 20 + np.indices((count, count)).reshape(2, -1).T * step
        return [
            Recorded(f"{name}{z}_{n}.tif", z, distorted(section, c, 200), c, c)
            for n, c in enumerate(corners)
        ]

    sections = texture((2, 420, 420))
    lens = save(tmp_path, montage("lens", sections[0].T, 0, 80, 3), "lens.csv")
    tiles = [
        tile for z in (0, 1) for tile in montage("tile", np.roll(sections[z], 9 * z, 1), z, 150, 2)
    ]
    listed, settings = (
        save(tmp_path, tiles),
        {"model": "polynomial", "render": False, "stiffness": 10},
    )
    plain = stitch(tmp_path, listed, "plain", settings)["sections"][0]["residual"]
    found = stitch(tmp_path, listed, "run", settings | {"lens": lens}, align={"fine": False})[
        "sections"
    ][0]["residual"]
    assert found < min(0.1, plain / 5)

    invoke("export", tmp_path / "run", "--format=render")
    points, export = (
        np.random.default_rng(0).uniform(0, 200, (20, 2)),
        tmp_path / "run/exports/render",
    )
    for tile, spec in zip(
        tiles[4:], json.loads((export / "tilespecs/1.json").read_text()), strict=True
    ):
        theirs = renderapi.tilespec.TileSpec(json=spec)
        kinds = [type(step).__name__ for step in theirs.tforms]
        assert kinds == ["Polynomial2DTransform"] * 2 + ["ThinPlateSplineTransform"]
        ours = transform(tmp_path / "run", [(*point, 1, tile.name) for point in points])
        np.testing.assert_allclose(
            renderapi.transform.estimate_dstpts(theirs.tforms, points), ours[:, :2], atol=2e-3
        )


def test_exported_matches_and_specs_stitch_again_without_the_images(tmp_path):
    tiles, listed = record(tmp_path, SECTIONS[:1])
    stitch(tmp_path, listed, "first", {"render": False})
    invoke("export", tmp_path / "first", "--format=render", "--to", tmp_path / "out")
    shutil.rmtree(tmp_path / "tiles")
    specs = [
        renderapi.tilespec.TileSpec(json=s)
        for s in json.loads((tmp_path / "out/tilespecs/1.json").read_text())
    ]
    for spec, tile in zip(specs, tiles, strict=True):
        assert np.ptp(spec.tforms[0].tform(np.zeros((1, 2))) - tile.true) < 40
        spec.tforms = [renderapi.transform.AffineModel(B0=tile.stage[0], B1=tile.stage[1])]
    (tmp_path / "specs.json").write_text(renderapi.utils.renderdumps(specs))
    stitch(
        tmp_path,
        tmp_path / "specs.json",
        settings={"matches": str(tmp_path / "out/matches/1.json"), "render": False},
    )
    assert errors(tmp_path / "run", tiles).max() < 0.15


def test_the_fafb_tiles(data, tmp_path):
    listed = data / "fafb_tiles/layout_acquire.txt"
    (summary,) = stitch(tmp_path, listed, settings={"render": False})["sections"]
    assert (summary["tiles"], summary["problems"]) == (37, [])
    assert summary["residual"] < 0.5
    assert "image_151215053322003009.4.0.jpg" in summary["resin"]
    assert "image_151215053322009009.4.0.jpg" not in summary["resin"]
    lines = [line.split() for line in listed.read_text().splitlines()]
    found = transform(
        tmp_path / "run", [(1280, 1080, 4, line[-1].rpartition("/")[2]) for line in lines]
    )
    stage = np.array([[line[4], line[7]] for line in lines], float) + np.array([1280, 1080])
    assert np.linalg.norm(found[:, :2] - stage, axis=1).max() < 250


def test_allens_matches_are_solved_as_well_as_allen_did(data, tmp_path):
    folder = data / "allen_matches/asap"
    settings = {"matches": str(folder / "em_montage_qc_point_matches.json"), "render": False}
    for section in stitch(tmp_path, folder / "em_montage_qc_pre_tilespecs.json", settings=settings)[
        "sections"
    ]:
        assert section["residual"] < 2.47
        assert section["seams"] == 0
        assert section["scale_deviation"] < 0.0036
