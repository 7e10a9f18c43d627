"""Meshes, branches, ends and statuses, on a cell whose shape is known."""

import json

import numpy as np
import pytest

from tests.helpers import make_layer, run
from tests.proofreading.desk import Desk

SOMA, TIPS = [60, 100, 10], {"east": [399, 100, 10], "north": [300, 12, 10], "south": [60, 190, 10]}


@pytest.fixture
def desk(tmp_path):
    """A ball with two arms, of which one forks and leaves the volume; beyond the other, a piece."""
    z, y, x = np.indices((20, 220, 400))
    cells = np.hypot(np.hypot(x - 60, y - 100), z - 10) < 9
    cells = cells.astype(int)
    cells[8:13, 98:103, 60:] = cells[8:13, 12:100, 298:303] = cells[8:13, 100:191, 58:63] = 1
    cells[8:13, 191:210, 58:63] = 2
    inside = [(cells == np.roll(cells, 1, 2 - axis)) & (cells > 0) for axis in range(3)]
    affinities = np.array(inside, np.uint8) * np.uint8(255)
    affinities[0, ..., ::20] //= 2  # many supervoxels
    affinities[1, :, ::20] //= 2
    layer = make_layer(tmp_path / "in", affinities, resolution=(32, 32, 32), chunk=(32, 128, 128))
    segment = {"min_size": 0, "dust_size": 0}
    run(tmp_path / "run", inputs={"affinities": layer}, segment=segment)
    return Desk(tmp_path / "run")


def nearest(ends, point):
    end = min(ends, key=lambda end: np.linalg.norm(np.subtract(end["point"], point)))
    assert np.linalg.norm(np.subtract(end["point"], point)) < 6
    return end


def test_ends_and_branches_are_found_and_marks_follow_edits(desk):
    cell = {"cells": [desk("pick", red=[SOMA])["cell"]]}
    arbor = desk("arbor", **cell)
    assert np.abs(np.subtract(arbor["root"], SOMA)).max() <= 3 and len(arbor["ends"]) == 3
    ends = {name: nearest(arbor["ends"], tip) for name, tip in TIPS.items()}
    assert [end["at_face"] for end in ends.values()] == [True, False, False]
    assert len({end["colour"] for end in ends.values()}) == 3
    shown = desk.shown(arbor["layer"])
    for name, (x, y, z) in TIPS.items():
        assert arbor["colours"][str(shown[z, y, x])] == ends[name]["colour"]

    desk("mark", mark="branch", value="axon", red=[[200, 100, 10]], **cell)
    for name in ("north", "south"):
        desk("mark", mark="end", value="natural", red=[ends[name]["point"]], **cell)
    desk("mark", value="finished", **cell)
    assert not desk("cell", **cell)["outdated"]
    desk("merge", red=[SOMA], blue=[[60, 195, 10]])
    found = desk("arbor", **cell)["ends"]
    east, north, south = (
        nearest(found, tip) for tip in (TIPS["east"], TIPS["north"], [60, 209, 10])
    )
    assert (north["mark"], south["mark"]) == ("natural", "")
    assert east["colour"] == north["colour"] != south["colour"]
    assert desk("cell", **cell)["outdated"]

    desk("cut", red=[[60, 150, 10]], blue=[[60, 170, 10]])
    assert desk("pick", red=[[60, 200, 10]])["cell"] == desk("pick", red=[[60, 180, 10]])["cell"]
    desk("mark", mark="root", red=[TIPS["east"]], **cell)
    assert desk("arbor", **cell)["root"][0] > 390


def test_the_mesh_is_closed_holds_the_cells_volume_and_follows_a_cut(desk):
    def volume(point):
        name, cell = desk("state")["layer"], desk("pick", red=[point])["cell"]
        fragments = json.loads(desk.api.live.get(name, f"mesh/{cell}:0").body)["fragments"]
        total = 0
        for data in (desk.api.live.get(name, f"mesh/{part}").body for part in fragments):
            count = int.from_bytes(data[:4], "little")
            vertices = np.frombuffer(data, "<f4", 3 * count, 4).reshape(-1, 3) / 32.0
            faces = np.frombuffer(data, "<u4", offset=4 + 12 * count).reshape(-1, 3)
            total += np.linalg.det(vertices[faces].astype(float)).sum() / 6  # only if it is closed
        return abs(total) / np.count_nonzero(desk.shown() == int(cell))

    assert volume(SOMA) == pytest.approx(1, abs=0.03)
    desk("cut", red=[[205, 100, 10]], blue=[[215, 100, 10]])
    assert (volume(SOMA), volume(TIPS["north"])) == pytest.approx((1, 1), abs=0.03)
