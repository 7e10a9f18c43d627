import numpy as np
import pytest

from tests.helpers import invoke, make_layer, rows, run, write_spec
from wiremill.errors import WiremillError

INSIDE = np.zeros((8, 64, 64), bool)
INSIDE[2:5, 20:30, 20:30] = INSIDE[2:5, 35:45, 35:45] = True
CHANCE = np.where(INSIDE, 0.9, 0.02 + 0.03 * np.random.default_rng(0).random(INSIDE.shape))


def keys(tmp_path, data):
    return {"inputs": {"probability": make_layer(tmp_path / "given", data)}, "components": {}}


def test_16_bits_run_to_65535(tmp_path):
    run(tmp_path / "run", **keys(tmp_path, (CHANCE * 65535).astype("u2")))
    assert rows(tmp_path / "run/components.parquet", "size") == [(300,), (300,)]


def test_floats_to_255_are_refused(tmp_path):
    with pytest.raises(WiremillError, match="probabilities must lie between 0 and 1"):
        run(tmp_path / "run", **keys(tmp_path, (CHANCE * 255).astype("f4")))


@pytest.mark.parametrize(
    ("data", "note"),
    [
        (INSIDE.astype("u1"), "reaches only 1 of 255"),
        (INSIDE.astype("u2") * 7, "reaches only 7 of 65535"),
        ((CHANCE * 65535).astype("u4"), "is read as ids, being uint32"),
    ],
)
def test_check_names_a_range_that_would_be_misread(tmp_path, data, note):
    spec = write_spec(tmp_path / "s.json", output="run", **keys(tmp_path, data))
    assert note in invoke("check", spec)
