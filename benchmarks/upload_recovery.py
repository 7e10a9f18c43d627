"""FAFB's tiles, uploaded with both ends killed: `python -m benchmarks.upload_recovery`."""

import json
import os
import secrets
import subprocess
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil

from benchmarks import common
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.service.embedded import embedded_service
from wiremill.service.home import Home
from wiremill.upload.protocol import SPEC, TOKEN
from wiremill.volumes.store import to_url

LIST = "layout_acquire.txt"


def wait_until(condition: Callable[[], object], pause: float) -> None:
    deadline = time.monotonic() + 900
    while not condition():
        assert time.monotonic() < deadline, "nothing has happened for a quarter of an hour"
        time.sleep(pause)


def write_spec(path: Path, tiles: Path) -> str:
    inputs = {"tiles": str(tiles), "resolution": [4, 4, 40]}
    path.write_text(json.dumps({"output": path.stem, "inputs": inputs, "stitch": {}}))
    return str(path)


def upload(folder: Path, source: Path, stack: ExitStack) -> None:
    def stored() -> int:
        return len(list(folder.glob("tiles/4/*/[!.]*")))

    def send(url: str) -> subprocess.Popen[bytes]:
        flags = "--once", f"--lists={LIST}", "--settle=0", f"--to={url}"
        return subprocess.Popen([*common.WIREMILL, "upload", source, *flags])

    home, run = Home.default(), RunFolder.at(to_url(folder / "uploaded"))
    with embedded_service(home) as client:
        with send(client.url) as sender:
            wait_until(lambda: stored() >= 8, 0.002)
            sender.kill()
        print(f"Killed the sender at {stored()} tiles.", flush=True)
        sender = send(client.url)
        stack.callback(sender.kill)
        wait_until(lambda: stored() >= 20, 0.002)
        supervisor = psutil.Process(home.service()["process"][1])
        family = [supervisor, *supervisor.children(recursive=True)]
        for process in family:
            process.kill()
        psutil.wait_procs(family, 10)
        print(f"Killed the service at {stored()} tiles.", flush=True)
    with embedded_service(home, int(client.url.rpartition(":")[2])):
        assert sender.wait() == 0
        wait_until(lambda: (run.record() or {}).get("state") == "done", 1)


def main(folder: Path) -> None:
    source = common.data_folder() / "fafb_tiles"
    os.environ |= {"WIREMILL_HOME": f"{folder}/home", TOKEN: secrets.token_hex()}
    os.environ[SPEC] = write_spec(folder / "uploaded.json", folder / "tiles")
    with ExitStack() as stack:
        upload(folder, source, stack)
    command = *common.WIREMILL, "run", write_spec(folder / "plain.json", source / LIST)
    subprocess.run([*command, "--engine=local"], check=True, capture_output=True)
    ours, plain = (common.read(folder / name / "stitched") for name in ("uploaded", "plain"))
    np.testing.assert_array_equal(ours, plain)
    print(f"All {ours.size:,} pixels of the montage are as from disk.")


if __name__ == "__main__":
    with TemporaryDirectory() as name:
        main(Path(name))
