import pytest

from tests.helpers import cli, contents, write_spec
from tests.service.job import Job


@pytest.fixture
def job(tmp_path):
    return Job(tmp_path)


@pytest.fixture(scope="session")
def neuron_keys(sample):
    return {
        "inputs": {"image": sample / "image", "truth": sample / "labels"},
        "bbox": [30, 20, 8, 126, 116, 20],
        "affinities": {},
        "segment": {"chunk_size": [48, 96, 12], "agglomeration": "mean"},
        "report": False,
    }


@pytest.fixture(scope="session")
def whole_spec(neuron_keys, tmp_path_factory):
    """The keys of a spec with every kind of stage, and what the local engine makes of it."""
    folder = tmp_path_factory.mktemp("local")
    keys = neuron_keys | {"segment": {"chunk_size": [48, 96, 12]}, "synapses": {}}
    cli("run", write_spec(folder / "spec.json", output="run", **keys), "--engine=local")
    return keys, contents(folder / "run")
