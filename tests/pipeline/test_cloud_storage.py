"""A whole run on `gs://`, through Google's client, beside an unsharded one on disk."""

import io
import json
import re
import subprocess

import numpy as np
import pytest
from cloudvolume import CloudVolume
from PIL import Image

from tests.helpers import (
    WIREMILL,
    browser_page,
    cli,
    invoke,
    make_layer,
    plan_of,
    read,
    run,
    write_spec,
)
from tests.proofreading.desk import Desk, edited
from wiremill.errors import WiremillError
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import Store

BUCKET = "gs://lab/project"
STAGES = {"affinities": {}, "segment": {"chunk_size": [160, 80, 10]}, "synapses": {}}
STAGES |= {"pyramids": {}, "meshes": {}}


@pytest.fixture(scope="module")
def disk(tissue, tmp_path_factory):
    folder = tmp_path_factory.mktemp("disk")
    np.save(folder / "image.npy", tissue.image[8:18, :160, :160])
    invoke("import", folder / "image.npy", folder / "image", "--resolution=12,12,30")
    run(folder / "run", inputs={"image": str(folder / "image")}, **STAGES)
    return folder


@pytest.fixture(scope="module")
def ran(disk, _gcs):
    """What the run in the bucket printed, and the requests that it made. Its display of progress
    is off, as that lists the bucket by the clock, and so more often on a busy machine."""
    invoke("import", disk / "image.npy", f"{BUCKET}/image", "--resolution=12,12,30")
    keys = {"output": f"{BUCKET}/run", "inputs": {"image": f"{BUCKET}/image"}, **STAGES}
    _gcs.requests()
    program = (
        "from wiremill.cli import app, monitor; monitor.Monitor._watch = lambda _: None; app.main()"
    )
    command = [WIREMILL[0], "-c", program, "run", write_spec(disk / "spec.json", **keys)]
    printed = subprocess.run([*command, "--engine=local"], capture_output=True, text=True)
    assert printed.returncode == 0, printed.stderr
    return printed, _gcs.requests()


def assert_same_layers(url, folder, least):
    scales = [
        own
        for info in folder.glob("*/info")
        if "scales" in info.read_text()
        for own in Layer.open_scales(f"file://{info.parent}")
    ]
    assert len(scales) >= least
    for local in scales:
        remote = Layer.open(f"{url}/{local.store.path.name}", resolution=local.resolution)
        assert (bool(remote.sharding), local.sharding) == (True, None)
        np.testing.assert_array_equal(remote.read(remote.bounds), local.read(local.bounds))


def test_the_results_are_the_same_and_no_write_is_refused(disk, ran):
    assert_same_layers(f"{BUCKET}/run", disk / "run", 12)
    for name in ("synapses.parquet", "connections.parquet", "segmentation/mesh"):
        there, here = Store(f"{BUCKET}/run/{name}"), Store(f"file://{disk}/run/{name}")
        files = {own: here.get(own) for own in here.names()}
        assert files and {own: there.get(own) for own in there.names()} == files
    volume = CloudVolume(f"{BUCKET}/run/segmentation", progress=False)
    np.testing.assert_array_equal(volume[:, :, :][..., 0].T, read(disk / "run/segmentation"))
    assert not [name for name in ran[1]["refused"] if not name.startswith("delete")]
    assert not [name for name in Store(f"{BUCKET}/run").names() if "/scratch/" in name]


def test_json_and_the_terminal_are_free_of_the_libraries_warnings(ran):
    status = cli("status", f"{BUCKET}/run", "--json")
    assert (json.loads(status.stdout)["state"], status.stderr) == ("done", "")
    assert "credentials" not in ran[0].stdout + ran[0].stderr


def section_shown(page, output):
    with subprocess.Popen([*WIREMILL, "view", output], stdout=subprocess.PIPE, text=True) as view:
        try:
            page.goto(re.search(r"http://127\S+", view.stdout.readline())[0])
            page.wait_for_function("window.viewer?.isReady()", polling=300)
            page.wait_for_function("viewer.display.draw() || viewer.isReady()", polling=300)
            pixels = np.array(Image.open(io.BytesIO(page.screenshot())).convert("RGB"), int)
            return pixels[130:280, 60:240]
        finally:
            view.terminate()


@pytest.mark.usefixtures("ran")
def test_neuroglancer_shows_the_shards_as_it_shows_plain_chunks(disk):
    with browser_page() as page:
        asked = []
        page.context.on("request", lambda request: asked.append(request.url))
        page.set_viewport_size({"width": 600, "height": 340})
        sharded, plain = (section_shown(page, url) for url in (f"{BUCKET}/run", disk / "run"))
    assert any(re.search(r"segmentation/12_12_30/\d\.shard", url) for url in asked)
    assert (np.ptp(plain, axis=2) > 30).mean() > 0.3
    np.testing.assert_array_equal(sharded, plain)


@pytest.mark.usefixtures("ran")
def test_an_edited_run_is_the_same(disk):
    desk, keys = Desk(disk / "run"), {"pyramids": {}}
    desk.edit_at_random(np.random.default_rng(0), 2)
    edited(disk / "run", disk / "edited", **keys)
    run(
        f"{BUCKET}/edited",
        edit={"run": f"{BUCKET}/run", "file": str(disk / "edited/edits.csv")},
        **keys,
    )
    assert_same_layers(f"{BUCKET}/edited", disk / "edited", 3)


def test_a_folder_keeps_its_layout_wherever_it_lies(disk, gcs):
    keys = {"inputs": {"affinities": str(disk / "run/affinities")}, "segment": {}}
    new = plan_of("gs://lab/new", **keys).spec
    assert (new["storage"], new["segment"]["chunk_size"]) == ({"sharded": True}, [512, 512, 128])
    record = json.loads((disk / "run/run.json").read_text())
    del record["spec"]["storage"]
    record |= {"steps": {}, "stages": {}, "plan": []}
    Store("gs://lab/old").put_json("run.json", record)
    old = plan_of("gs://lab/old", **keys).spec
    assert (old["storage"], old["segment"]["chunk_size"]) == ({"sharded": False}, [256, 256, 64])
    with pytest.raises(WiremillError, match="not sharded, and stay so"):
        plan_of("gs://lab/old", storage={"sharded": True}, **keys)


def test_on_a_disk_a_damaged_shard_is_made_again_and_cells_can_be_proofread(disk, tmp_path):
    keys = {"inputs": {"image": str(disk / "image")}, "storage": {"sharded": True}}
    keys["affinities"] = {}
    run(tmp_path, **keys)
    shard = next(tmp_path.glob("affinities/*/*.shard"))
    shard.write_bytes(shard.read_bytes()[:-1])
    keys["segment"] = STAGES["segment"]
    assert f"damaged or gone: {shard}." in plan_of(tmp_path, **keys).notes[0]
    assert run(tmp_path, **keys)[0] == "affinities/predict"
    desk = Desk(tmp_path)
    np.testing.assert_array_equal(desk.shown(), read(disk / "run/segmentation"))
    assert b"sharding" not in desk.api.live.get("0", "info").body


def test_tasks_of_several_tiles_fill_shards_with_the_same_affinities(tissue, tmp_path):
    image = np.pad(tissue.image[:, :, :48], [(0, 6), (0, 96), (0, 0)], "reflect")
    keys = {"inputs": {"image": make_layer(tmp_path / "image", image)}}
    keys["affinities"] = {"chunk_size": [48, 272, 17]}
    for name in ("sharded", "plain"):
        run(tmp_path / name, storage={"sharded": name == "sharded"}, **keys)
    assert len(list(tmp_path.glob("sharded/affinities/*/*.shard"))) == 2
    np.testing.assert_array_equal(
        *(read(tmp_path / f"{n}/affinities") for n in ("sharded", "plain"))
    )


def test_the_plan_foretells_the_requests_and_prices_them(ran, disk):
    printed, requests = ran
    counts = re.search(r"\ntotal +([\d,]+) +([\d,]+) +\$", printed.stdout).groups()
    writes, reads = (int(count.replace(",", "")) for count in counts)
    assert 0.5 < writes / (requests["write"].total() + requests["list"].total()) < 2
    assert 0.5 < reads / requests["read"].total() < 2
    prices = "prices={thousand_writes: 1000, thousand_reads: 0, core_hour: 0}"
    again = invoke("check", disk / "spec.json", "--set", prices, "--set", "output=gs://lab/other")
    assert abs(float(re.search(r"Estimated bill: \$([\d.]+)", again)[1]) - writes) < 1
    assert "There is nothing to do" in invoke("check", disk / "spec.json", "--set", prices)
