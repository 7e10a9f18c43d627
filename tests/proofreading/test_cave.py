"""The exports for CAVE fit each other."""

import csv

import numpy as np
import pytest
import yaml

from tests.helpers import invoke, plan_of, read, rows
from tests.proofreading.desk import Desk, edited
from wiremill.errors import WiremillError
from wiremill.pipeline.dag_ids import smallest_dag
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import to_url


def test_synapses_have_the_ids_of_the_graph_of_an_edited_run_that_fits_in_a_chunk(output, tmp_path):
    Desk(output).edit_at_random(np.random.default_rng(0), 2)
    edited(output, new := tmp_path / "new")
    said = invoke(
        "export", new, "--format=pychunkedgraph", "--chunk-size=200,200,64", "--workers=1"
    )
    assert "their size is 200,96,64" in said
    assert "--chunk-size 200,96,64" in invoke("export", new, "--format=cave")
    export = new / "exports/pychunkedgraph"
    text = (export / "synapses.csv").read_text()
    assert text == (new / "exports/cave/synapses.csv").read_text()
    pieces, table = read(export / "supervoxels"), list(csv.DictReader(text.splitlines()))
    assert [(int(row["id"]),) for row in table] == rows(new / "synapses.parquet", "id") != []
    for row in table:
        for side in ("pre_pt", "post_pt"):
            voxel = np.subtract(
                [int(row[f"{side}_position_{axis}"]) for axis in "zyx"], (1, -37, 50)
            )
            assert pieces[*voxel] == int(row[f"{side}_supervoxel_id"]) > 1 << 56

    config = yaml.safe_load((export / "ingest.yaml").read_text())
    assert config["graph_config"]["CHUNK_SIZE"] == [200, 96, 64]
    assert len(Layer.open_scales(config["data_source"]["WATERSHED"])) == 2
    assert config["data_source"]["EDGES"] == to_url(export / "edges")
    assert len(list(export.glob("edges/*"))) == 2

    keys = {"run": str(new), "format": "pychunkedgraph", "chunk_size": [200, 200, 64]}
    assert plan_of(export, export=keys).is_done()
    assert smallest_dag(plan_of(export, export=keys, redo=["export"])) == "reconstruct"
    with pytest.raises(WiremillError, match="export is a run of its own; remove meshes"):
        plan_of(export, export=keys, meshes={})
