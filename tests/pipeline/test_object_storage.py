"""A whole run on S3, against moto behind a layer that fails now and then."""

import gzip
import hashlib
import json
import logging
import os
import random
import threading

import boto3
import numpy as np
import pytest
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

from tests.helpers import RECORDS, cli, contents, write_spec
from tests.proofreading.desk import Desk, edited

KEYS = {"AWS_ACCESS_KEY_ID": "testing", "AWS_SECRET_ACCESS_KEY": "hush-hush"}


class Flaky:
    def __init__(self):
        self.app, self.rng = DomainDispatcherApplication(create_backend_app), random.Random(0)
        self.odds, self.failures = 0.0, 0

    def __call__(self, environ, start_response):
        if self.rng.random() >= self.odds:
            return self.app(environ, start_response)
        self.failures += 1
        environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
        start_response("503 Slow Down", [("Content-Type", "application/xml")])
        return [b"<Error><Code>SlowDown</Code><Message>Slow down</Message></Error>"]


@pytest.fixture
def s3():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    flaky = Flaky()
    server = make_server("127.0.0.1", 0, flaky, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    url = f"http://127.0.0.1:{server.port}"
    client = boto3.client(
        "s3", "us-east-1", endpoint_url=url, **{k.lower(): v for k, v in KEYS.items()}
    )
    client.create_bucket(Bucket="lab")
    yield flaky, client, os.environ | KEYS | {"AWS_ENDPOINT_URL": url}
    server.shutdown()


def stored(client, name):
    """As `contents`, of a run in the bucket."""
    found, prefix = {}, f"project/{name}/"
    for entry in client.list_objects_v2(Bucket="lab", Prefix=prefix)["Contents"]:
        blob = client.get_object(Bucket="lab", Key=entry["Key"])
        unpack = gzip.decompress if blob.get("ContentEncoding") == "gzip" else bytes
        found[entry["Key"].removeprefix(prefix)] = unpack(blob["Body"].read())
    assert not any(b"hush-hush" in content for content in found.values())
    assert not any("/scratch/" in name for name in found)
    return {n: hashlib.sha256(c).hexdigest() for n, c in found.items() if not n.startswith(RECORDS)}


def test_a_run_on_flaky_s3_equals_one_on_disk(s3, tissue, tmp_path):
    flaky, client, environment = s3
    np.save(tmp_path / "image.npy", tissue.image[8:20, 20:116, 30:126])
    stages = {"affinities": {}, "segment": {"chunk_size": [48, 96, 12]}, "synapses": {}}
    stages["meshes"] = {}
    flaky.odds = 0.02
    for root in ("s3://lab/project", tmp_path / "disk"):
        cli(
            "import",
            tmp_path / "image.npy",
            f"{root}/image",
            "--resolution=12,12,30",
            env=environment,
        )
        spec = write_spec(
            tmp_path / "spec.json",
            output=f"{root}/run",
            inputs={"image": f"{root}/image"},
            **stages,
        )
        cli("run", spec, "--engine=local", env=environment)
    status = json.loads(cli("status", "s3://lab/project/run", "--json", env=environment).stdout)
    assert status["state"] == "done"
    assert flaky.failures > 5
    cli("export", "s3://lab/project/run", "--format=ply", "--to", tmp_path / "ply", env=environment)
    assert len(list(tmp_path.glob("ply/*.ply"))) == 10

    flaky.odds = 0
    assert stored(client, "run") == contents(tmp_path / "disk/run")

    desk = Desk(tmp_path / "disk/run")
    desk.edit_at_random(np.random.default_rng(0), 2)
    edited(tmp_path / "disk/run", tmp_path / "disk/edited", meshes={})
    edit = {"run": "s3://lab/project/run", "file": desk.journal}
    keys = {"output": "s3://lab/project/edited", "edit": edit, "meshes": {}, "report": False}
    cli("run", write_spec(spec, **keys), "--engine=local", "--workers=1", env=environment)
    assert stored(client, "edited") == contents(tmp_path / "disk/edited")
