import json

import numpy as np
import pytest
from PIL import Image

from wiremill.alignment.tiles.listing import read_sections
from wiremill.alignment.tiles.tile_set import TileSet
from wiremill.errors import WiremillError
from wiremill.volumes.store import Store, to_url


def render_spec(name, x, y):
    return {
        "tileId": name,
        "z": 7.0,
        "width": 30.0,
        "height": 20.0,
        "layout": {"stageX": x, "stageY": y},
        "mipmapLevels": {"0": {"imageUrl": f"file:/gone/my%20tiles/{name}"}},
    }


def tile_set(folder):
    return TileSet.read(to_url(folder), True, Store(to_url(folder / "run")))


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "my tiles").mkdir()
    for name in ("a 1.PNG", "é.tif"):
        Image.new("RGB", (30, 20)).save(tmp_path / "my tiles" / name)
    return tmp_path


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("path,x,y,z\nmy tiles/a 1.PNG,0,-2.5,7\nmy tiles/é.tif,25,0,7\n", "utf-8"),
        (
            "Grid 3\r\nZ;Path;X;Y\r\n7;my tiles\\a 1.PNG;0;-2,5\r\n;;;\r\n7;my tiles\\é.tif;25;0",
            "cp1252",
        ),
        (
            "path\tx\ty\nD:\\run\\my tiles\\a 1.PNG\t0\t-2.5\nD:\\run\\my tiles\\é.tif\t25\t0\n",
            "utf-16",
        ),
        (
            "{ROOT_DIR}\t/old/my tiles\n{RESOLUTION}\t4\n{TILE_SIZE}\t20\t30\n"
            "a 1.PNG\t0\t-2.5\né.tif\t25\t0",
            "utf-8",
        ),
        (
            "# TrakEM2\nmy tiles/a 1.PNG 0 -2.5 7\nmy tiles/é.tif, 25, 0, 7, 30, 20, 0, 255, 0\n",
            "utf-8-sig",
        ),
        (
            "7 1 1 0 0 0 1 -2.5 0 0 0 ../x/my tiles/a 1.PNG\n"
            "7 2 1 0 25 0 1 0 1 0 0 ../x/my tiles/é.tif",
            "utf-8",
        ),
        ('"my tiles/a 1.PNG"\t0\t-2,5\t7\nmy tiles/é.tif\t25,0\t0\t7\n', "utf-8"),
        (json.dumps([render_spec("a 1.PNG", 0, -2.5), render_spec("é.tif", 25, 0)]), "utf-8"),
    ],
)
def test_every_form_gives_the_same_tiles(folder, text, encoding):
    (folder / "s0007.txt").write_bytes(text.encode(encoding))
    for source in (folder / "s0007.txt", folder):
        (section,) = read_sections(to_url(source))
        assert section.z == 7
        assert [tile.url for tile in section.tiles] == [
            to_url(folder / "my tiles" / n) for n in ("a 1.PNG", "é.tif")
        ]
        np.testing.assert_array_equal(
            section.extents + 0.5, [[[0, -2.5], [30, 17.5]], [[25, 0], [55, 20]]]
        )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "lists no tiles"),
        ("file,x,y,z\n", "line 1: expected a path"),
        ("path,x,y,z\nmy tiles/é.tif,0,0,1.5", "line 2: z must be a whole number"),
        ("path,x,y,z\nmy tiles/é.tif,0,0,1\nmy tiles/é.tif,9,0,1", "listed twice"),
        ("path,x,y,z\nmy tiles/é.tif,1e30,0,1", "no place within"),
        ("path,x,y,z\nmy tiles/é.tif,0,0,0\nmy tiles/é.tif,0,0,4000", "must count sections"),
        ("path,x,y,z,path_../x\nmy tiles/é.tif,0,0,0,my tiles/é.tif", "letters and digits"),
        ('[{"tileId": 1}]', "is not Render's tile specs"),
    ],
)
def test_a_faulty_list_names_the_cause(folder, text, cause):
    (folder / "tiles.csv").write_text(text)
    with pytest.raises(WiremillError, match=cause):
        tile_set(folder)


def test_sections_far_apart_on_the_stage_are_laid_on_the_first(folder):
    rows = (f"my tiles/é.tif,{x},0,{z}" for z, x in enumerate((100, 104, 9e6)))
    (folder / "tiles.csv").write_text("\n".join(["path,x,y,z", *rows]))
    assert tile_set(folder).canvas(2, False).xyz == [98, -2, 0, 136, 22, 3]


def test_two_lists_of_one_section_are_refused(folder):
    for name in ("s1_4nm.csv", "s2_4nm.csv"):
        (folder / name).write_text("path,x,y\nmy tiles/é.tif,0,0")
    with pytest.raises(WiremillError, match=r"s1_4nm.csv and .*s2_4nm.csv both list section 4"):
        tile_set(folder)
