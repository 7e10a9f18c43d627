import shutil

import numpy as np
import pytest

from tests.helpers import make_layer, run


@pytest.fixture(scope="session")
def keys(tmp_path_factory):
    """A spec's keys, for slabs that are each a merge of two true cells."""
    folder = tmp_path_factory.mktemp("viewed")
    truth = np.broadcast_to(np.arange(160, dtype=np.uint64) // 40 + 1, (8, 32, 160)).copy()
    arrays = {"image": (truth * 50).astype(np.uint8), "truth": truth}
    arrays["segmentation"] = (truth + 1) // 2
    inputs = {name: make_layer(folder / name, array) for name, array in arrays.items()}
    return {"inputs": inputs, "meshes": {}, "report": True}


@pytest.fixture(scope="session")
def finished(keys, tmp_path_factory):
    run(output := tmp_path_factory.mktemp("finished") / "run", **keys)
    return output


@pytest.fixture
def output(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "run")
