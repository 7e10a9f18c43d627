import csv
import json

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tests.analysis.cortex import HUMAN, MOUSE, MOUSE_WITHOUT_L2, simulate_somata
from tests.helpers import invoke, make_layer, run
from wiremill.analysis.cortical_layers.arcs import Arcs
from wiremill.analysis.cortical_layers.fitting import find_layers
from wiremill.analysis.cortical_layers.model import Layers
from wiremill.analysis.cortical_layers.tessellation import soma_volumes
from wiremill.errors import WiremillError
from wiremill.volumes.store import Store, to_url

NAMES = np.array(["", "L1", "L2", "L3", "L4", "L5", "L6", "WM"])


def cortex(lamination=HUMAN, size=(1500, 50), bend=0.5):
    points, layers = simulate_somata(lamination, size, bend, np.random.default_rng(0))
    return points, NAMES[layers]


def test_depth_is_the_distance_from_a_circle():
    points = np.random.default_rng(0).normal(size=(50, 3)) * 100
    arcs = Arcs(np.array([5.0, 6, 7]), np.eye(3), np.array([1 / 400, 0]))
    expected = 400 - np.hypot(points[:, 0] - 5, points[:, 2] - 407)
    np.testing.assert_allclose(arcs.depth(points), expected)
    np.testing.assert_allclose(arcs.upturned().depth(points), -expected)


def test_density_is_even_in_a_ring():
    points = np.random.default_rng(0).uniform(-1, 1, (8000, 2))
    points = points[np.abs(np.linalg.norm(points, axis=1) - 0.75) < 0.25]
    volumes, inner = soma_volumes(points), np.linalg.norm(points, axis=1) < 0.56
    means = [volumes[own & (volumes > 0)].mean() for own in (inner, ~inner)]
    assert means[0] == pytest.approx(means[1], rel=0.1)


@pytest.mark.parametrize(("size", "bend"), [((1500, 50), -0.6), ((450, 300), 0.2)])
def test_bent_layers_are_found_however_the_block_lies(size, bend):
    points, true = cortex(HUMAN, size, bend)
    points = Rotation.from_euler("xyz", [40, 200, -70], degrees=True).apply(points) + 3e6
    layers = find_layers(points)
    assert (layers.layer_of(points) == true).mean() > 0.88
    assert not layers.warnings


def test_layers_2_and_3_stay_one_where_nothing_parts_them():
    points, true = cortex(MOUSE_WITHOUT_L2, (1200, 50), 0.3)
    layers = find_layers(-points)
    assert (
        layers.layer_of(-points) == np.where(np.isin(true, NAMES[2:4]), "L2/3", true)
    ).mean() > 0.88
    assert "check that in the picture" in layers.warnings[0]


def test_two_bands_that_could_be_any_layers_get_no_names():
    points, true = cortex()
    layers = find_layers(points[np.isin(true, NAMES[:6])])
    assert "between" in layers.names and "only two dense bands" in layers.warnings[0]


def test_a_stray_soma_changes_nothing():
    points, true = cortex()
    layers = find_layers(np.vstack([points, [0, -1e8, 0], [0, 1e8, 0]]))
    assert (layers.layer_of(points) == true).mean() > 0.88


def test_a_sample_that_ends_within_layer_6_is_not_silently_turned_over():
    points, true = cortex(bend=0)
    kept = points[:, 1] < np.quantile(points[true == "L6", 1], 0.3)
    layers = find_layers(points[kept])
    assert "upside down" in layers.warnings[-1]


def test_a_given_pia_decides_and_must_fit():
    points, true = cortex()
    assert set(find_layers(points, np.array([0, 1, 0])).layer_of(points[true == "L2"])) >= {"L6"}
    with pytest.raises(WiremillError, match="stacked along y"):
        find_layers(points, np.array([1, 0, 0]))


@pytest.mark.parametrize("kind", ["even", "gradient", "line", "few", "clumps"])
def test_somata_without_layers_get_a_warning(kind):
    rng = np.random.default_rng(0)
    even = rng.random((3000, 3)) * [1e6, 1e6, 2e4]
    points = {
        "even": even,
        "gradient": np.sqrt(even) * 1000,
        "line": even * [1, 0, 0],
        "few": even[:40],
        "clumps": even[rng.integers(0, 12, 3000)] + rng.normal(size=(3000, 3)) * [4e4, 4e4, 0],
    }[kind]
    assert "no cortical layers" in find_layers(points).warnings[0]


@pytest.mark.filterwarnings("ignore:cell-body points on background")
def test_the_command_reads_a_run_and_its_file_gives_any_point_its_layer(tmp_path):
    points, true = cortex(MOUSE, (1200, 50), 0)
    voxels = (points - points.min(0)) // [10, 10, 40]
    np.savetxt(tmp_path / "somata.csv", voxels, "%d", ",", header="x,y,z", comments="")
    affinities = np.full((3, 2, 8, 8), 255, np.uint8)
    layer = make_layer(tmp_path / "in", affinities, voxels[0, ::-1].astype(int), (40.0, 10.0, 10.0))
    inputs = {"affinities": layer, "somata": str(tmp_path / "somata.csv")}
    run(tmp_path / "run", inputs=inputs, segment={"agglomeration": "mean"})
    assert "towards -y" in invoke("layers", tmp_path / "run")

    folder = tmp_path / "run/analysis/layers"
    with (folder / "somata.csv").open() as file:
        found = np.array([row["layer"] for row in csv.DictReader(file)])
    assert (found == true)[true > "L3"].mean() > 0.88
    assert (Layers.read(Store(to_url(folder))).layer_of(voxels * [10, 10, 40]) == found).all()
    assert (folder / "layers.png").read_bytes().startswith(b"\x89PNG")

    stored = json.loads((folder / "layers.json").read_text())
    for change, problem in (({"format_version": 2}, "newer"), ({"borders": [1]}, "damaged")):
        (folder / "layers.json").write_text(json.dumps(stored | change))
        with pytest.raises(WiremillError, match=problem):
            Layers.read(Store(to_url(folder)))
    with pytest.raises(WiremillError, match=r"layers.json has changed"):
        invoke("layers", tmp_path / "run")
    assert json.loads((folder / "layers.json").read_text())["borders"] == [1]
    with pytest.raises(WiremillError, match=r"somata.csv is in the way"):
        invoke("layers", tmp_path / "run", "--to", tmp_path)
    assert (np.loadtxt(tmp_path / "somata.csv", delimiter=",", skiprows=1) == voxels).all()


def test_layers_agree_with_the_cell_types_of_minnie(data):
    with (data / "connectomes/minnie_somata.csv").open() as file:
        rows = list(csv.reader(file))[1:]
    points = np.array([row[:3] for row in rows], float)
    found = find_layers(points).layer_of(points)
    numbers = [name.replace("L3", "L2")[1] for name in found.tolist()]
    assert np.mean([own == row[3][0] for own, row in zip(numbers, rows, strict=True)]) > 0.8
