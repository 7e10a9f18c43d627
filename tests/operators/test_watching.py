"""What `arrivals` replaces, and whether it goes on after its run."""

from types import SimpleNamespace

import numpy as np
import pytest

from tests.helpers import run, write_spec
from wiremill.alignment.tiles.listing import lists_version
from wiremill.operators.arrivals import AwaitSections
from wiremill.simulation.tiles import cut_tiles, store_tiles
from wiremill.volumes.store import Store, to_url


@pytest.mark.parametrize(
    ("stitch", "arrived", "goes_on"),
    [("success", False, True), ("failed", False, False), ("failed", True, True)],
)
def test_a_failed_run_ends_the_watch_unless_a_list_came_meanwhile(
    stitch, arrived, goes_on, tmp_path, monkeypatch
):
    monkeypatch.setenv("AIRFLOW_HOME", str(tmp_path / "airflow"))
    from airflow.sdk.exceptions import AirflowFailException, DagRunTriggerException

    from wiremill.dags.definitions.arrivals import dag

    inputs = {"tiles": "tiles", "resolution": [4, 4, 40]}
    spec = write_spec(tmp_path / "spec.json", output="run", inputs=inputs, stitch={})
    (tmp_path / "tiles").mkdir()
    before = lists_version(to_url(tmp_path / "tiles"))
    if arrived:
        (tmp_path / "tiles/1.csv").touch()
    task = SimpleNamespace(
        run_id="a",
        get_task_states=lambda *given, **more: {"a": {"stitch": stitch}},
        xcom_pull=lambda task: before,
    )
    with pytest.raises(DagRunTriggerException if goes_on else AirflowFailException):
        dag.get_task("again").execute({"ti": task, "params": {"spec": str(spec)}})


def test_it_replaces_a_section_that_was_imaged_again_and_nothing_else(tissue, tmp_path):
    def acquire(z, pixels):
        tiles = cut_tiles(pixels, z, 2, 0.3, 0, np.random.default_rng(0))
        store_tiles(tiles, Store(to_url(tmp_path / "tiles")))
        (tmp_path / "tiles/tiles.csv").replace(tmp_path / f"tiles/{z}.csv")

    def look(**stitch):
        """The steps that the watch has its run make again; None if it goes on waiting."""
        spec = write_spec(tmp_path / "spec.json", output="run", **keys | {"stitch": stitch})
        pushed = {}
        context = {"ti": SimpleNamespace(xcom_push=pushed.setdefault), "params": {"spec": spec}}
        return pushed["redo"] if AwaitSections(task_id="wait").poke(context) else None

    inputs = {"tiles": str(tmp_path / "tiles"), "resolution": [4, 4, 40]}
    keys = {"inputs": inputs, "stitch": {}, "report": False}
    acquire(0, tissue.image[0])
    run(tmp_path / "run", **keys)
    assert look() is None
    assert look(margin=7) is None
    acquire(0, tissue.image[1])
    assert look() == "stitch"
    assert look(margin=7) is None
    (tmp_path / "tiles/0.csv").unlink()
    acquire(1, tissue.image[2])
    assert look() is None
