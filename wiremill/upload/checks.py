"""The quality check of uploaded sections: `python -m wiremill.upload.checks SPEC`.

Each is stitched on its own, apart from the spec's run. So its check waits for no alignment and no
approval, and no section can hold up another's.
"""

import sys
from pathlib import Path

from wiremill.alignment.stored import STITCHING, read_record
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.engine.lease import live_claims
from wiremill.engine.local import run_locally
from wiremill.engine.plan import in_use
from wiremill.engine.settings import validate
from wiremill.errors import WiremillError, summarise
from wiremill.pipeline.planning import make_plan
from wiremill.pipeline.spec import Spec
from wiremill.upload.inbox import Inbox, read_stitching_spec
from wiremill.upload.protocol import Status, UnavailableError
from wiremill.volumes.store import to_url


def check_due(spec: Spec) -> None:
    inbox = Inbox.of(spec)
    folder = RunFolder.at(to_url(inbox.work / "check"))  # one for all, so a lens is fitted once
    for z, take in inbox.due():
        if rivals := live_claims(folder.leases):
            raise in_use(folder, rivals[0])
        try:
            status = _check(spec, inbox.list_of(z, take), folder)
        except Exception as error:
            status = Status("error", [summarise(error)])
        inbox.add_check(z, take, status)
        print(f"section {z}: {status.state}", *status.problems, sep="; ", flush=True)


def _check(spec: Spec, tiles: Path, folder: RunFolder) -> Status:
    keys = {
        "output": folder.store.url,
        "inputs": {"tiles": str(tiles), "resolution": spec.inputs.resolution},
        "stitch": spec.resolved()["stitch"] | {"on_failure": "mark", "render": False},
        "report": False,
    }
    run_locally(make_plan(validate(Spec, keys, None), redo=["stitch"]))
    (row,) = read_record(folder.store, STITCHING)["sections"]
    return Status("failed" if row["problems"] else "passed", row["problems"], row["residual"])


if __name__ == "__main__":
    try:
        check_due(read_stitching_spec(Path(sys.argv[1])))
    except (WiremillError, UnavailableError) as problem:
        sys.exit(f"Error: {problem}")
