import json

import numpy as np
import pytest

import wiremill
from tests.helpers import cli, invoke, make_layer, read, smooth_affinities
from wiremill.errors import WiremillError


def test_a_list_of_parameters_runs_as_it_is(tmp_path):
    affinities = smooth_affinities(np.random.default_rng(0), (8, 40, 40))
    make_layer(tmp_path / "aff", affinities, offset=(1, 0, -8))
    first = {"NAME": "a", "AFF_PATH": f"file://{tmp_path}/aff", "AFF_MIP": "0", "WORKER_IMAGE": "x"}
    first |= {"BBOX": [-8, 0, 1, 30, 40, 9], "CHUNK_SIZE": [16, 16, 8], "SKIP_SKELETON": True}
    first |= {"WS_HIGH_THRESHOLD": "0.9", "WS_SIZE_THRESHOLD": "20", "AGG_THRESHOLD": "0.7"}
    first |= {"SEG_PREFIX": "seg_", "WS_PATH": "ws", "SCRATCH_PREFIX": "scratch/"}
    (tmp_path / "p.json").write_text(json.dumps([first, {"NAME": "b", "AGG_THRESHOLD": 0.6}]))
    done = cli("run", tmp_path / "p.json", "--engine=local", "--workers=1", "--set=report=false")
    assert "ignored: SKIP_SKELETON, WORKER_IMAGE" in done.stderr
    for name, threshold in (("a", 0.7), ("b", 0.6)):
        expected = wiremill.segment(
            affinities[..., :38], high=0.9, min_size=20, dust_size=20, threshold=threshold
        )
        np.testing.assert_array_equal(read(tmp_path / f"seg_{name}"), expected)
    np.testing.assert_array_equal(read(tmp_path / "ws"), read(tmp_path / "scratch/a/supervoxels"))
    assert "Finished, and kept: segment, copies" in invoke("check", tmp_path / "p.json")

    for change, cause in (
        ({"SEG_PATH": "aff"}, "holds files that this run did not copy there"),
        ({"NAME": "other"}, "ws holds files that this run did not copy there"),
        ({"AFF_MIP": 2}, "AFF_MIP is 2, but"),
    ):
        (tmp_path / "p.json").write_text(json.dumps(first | change))
        with pytest.raises(WiremillError, match=cause):
            invoke("check", tmp_path / "p.json")
