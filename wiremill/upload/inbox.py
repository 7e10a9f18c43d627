"""The folder that uploads go to, which is a spec's `inputs.tiles`.

    Z.json                 the list of the take that is in use; replacing it is one rename
    Z/TAKE.json            the list of every take, and beside it TAKE.check.json
    Z/SHA256/NAME          a tile as it was sent, and beside it its smaller scales

No tile is ever written twice or removed, so a run that is under way keeps those that it began with.
"""

import fcntl
import json
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, Self

from wiremill.alignment.tiles.listing import LIST_SUFFIXES, lists_in
from wiremill.alignment.tiles.mipmaps import encode_scales, scales_path
from wiremill.alignment.tiles.tile_lists import UPLOADED, UPLOADED_VERSION
from wiremill.engine.settings import validate
from wiremill.errors import WiremillError, refuse_newer
from wiremill.pipeline.spec import Spec
from wiremill.pipeline.spec_files import read_one_spec
from wiremill.upload.image_files import inspect
from wiremill.upload.protocol import Status, UnavailableError
from wiremill.upload.section_versions import Take, list_take, supersedes
from wiremill.volumes.durable import make_folder, publish
from wiremill.volumes.store import Store, to_url

Record = dict[str, Any]
_HINDRANCE = "hindrance.json"
_ABANDONED = 600  # seconds without a write, after which a draft is that of a killed service


def read_stitching_spec(path: Path) -> Spec:
    spec = validate(Spec, read_one_spec(path), path.parent) if path.is_absolute() else None
    if not (spec and spec.stitch):
        raise WiremillError("spec must be the absolute path of a spec with `stitch`")
    return spec


@dataclass(frozen=True)
class Inbox:
    root: Path

    @classmethod
    def of(cls, spec: Spec) -> Self:
        root = Store(str(spec.inputs.tiles)).path
        if root is None or root.is_file() or root.name.lower().endswith(LIST_SUFFIXES):
            raise WiremillError("for uploads, inputs.tiles must be a folder on a file system")
        return cls(root)

    @property
    def work(self) -> Path:
        return self.root / ".wiremill"

    def new_draft(self) -> Path:
        """A path for a tile on its way in, outside the folders that a run reads."""
        (self.work / "drafts").mkdir(parents=True, exist_ok=True)
        return self.work / f"drafts/{uuid.uuid4().hex}.draft"

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Lock the folder against other threads, and the API server's other processes."""
        make_folder(self.work)
        with (self.work / "lock").open("a") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            yield

    @property
    def has_takes(self) -> bool:
        return (self.work / "due").is_dir()

    def tiles(self, z: int) -> list[str]:
        """The stored tiles of section `z`, each as SHA256/NAME."""
        found = self.root.glob(f"{z}/*/[!.]*")
        return [f"{path.parent.name}/{path.name}" for path in found]

    def add_tile(self, z: int, sha256: str, name: str, draft: Path) -> None:
        """Store the tile in `draft` with its smaller scales, which prove that it decodes."""
        if (target := self.root / f"{z}/{sha256}/{name}").exists():
            return
        label = f"the tile {name}"
        scales = encode_scales(draft, label, inspect(draft, label), sha256)
        scales_draft = self.new_draft()
        try:
            scales_draft.write_bytes(scales)
            publish({scales_path(target): scales_draft, target: draft})
        finally:
            scales_draft.unlink(missing_ok=True)

    def add_take(self, z: int, take: str, given: Take) -> None:
        record: Record = {"z": z, "take": take, "count": len(given.specs), "notes": []}
        record |= list_take(self.root, z, given)
        with self.locked():
            self._check_fits(z, record)
            current = _head(self.root / f"{z}.json")
            if current and current["take"] == take:
                return
            if current and given.guessed and given.source != current["source"]:
                raise WiremillError(
                    f"{current['source']} is section {z} already, and only its name says that "
                    f"{given.source} is too; give each its z"
                )
            if current and supersedes(record, current):
                earlier = f"{current['count']:,} tiles of {current['source']}"
                record["notes"] = [f"it replaces the {earlier}"]
            _put(self.list_of(z, take), data := _encoded(record))
            if current is None or supersedes(record, current):
                _put(self.root / f"{z}.json", data)
        self._sweep_drafts()

    def list_of(self, z: int, take: str) -> Path:
        return self.root / f"{z}/{take}.json"

    def status(self, z: int, take: str) -> Status | None:
        """A take's status; None if it must be sent. One that awaits its check is put in line."""
        if not (current := _head(self.root / f"{z}.json")):
            return None
        if current["take"] != take:
            asked = _head(self.list_of(z, take))
            if asked is None or supersedes(asked, current):
                return None
            return Status("replaced", notes=[f"{asked['source']} gave way to {current['source']}"])
        check, due = _head(self._check_of(z, take)), self.work / f"due/{z}.{take}"
        if not (check or due.exists()):
            _put(due, b"")
        hindrance = _head(self.work / _HINDRANCE) or {"notes": []}
        notes = current["notes"] + hindrance["notes"]
        return replace(Status.of(check) if check else Status("checking"), notes=notes)

    def tell_hindrance(self, cause: str | None) -> None:
        """Tell the senders why the spec cannot run on the sections so far; None once it can."""
        if cause is None:
            (self.work / _HINDRANCE).unlink(missing_ok=True)
        else:
            note = f"THE SPEC COULD NOT RUN when last tried: {cause}"
            _put(self.work / _HINDRANCE, _encoded({"notes": [note]}))

    def due(self) -> Iterator[tuple[int, str]]:
        """The takes to check, oldest first, until none is left. Each leaves the line once the
        caller asks for the next."""
        while line := list(self.work.glob("due/[0-9]*")):
            first = min(line, key=lambda path: path.stat().st_mtime_ns)
            z, take = first.name.split(".")
            if (status := self.status(int(z), take)) and status.state == "checking":
                yield int(z), take
            first.unlink()

    def add_check(self, z: int, take: str, status: Status) -> None:
        _put(self._check_of(z, take), _encoded(asdict(status)))

    def _sweep_drafts(self) -> None:
        for draft in self.work.glob("drafts/*.draft"):
            with suppress(FileNotFoundError):
                if draft.stat().st_mtime < time.time() - _ABANDONED:
                    draft.unlink()

    def _check_of(self, z: int, take: str) -> Path:
        return self.root / f"{z}/{take}.check.json"

    def _check_fits(self, z: int, record: Record) -> None:
        """Refuse a list that does not go with the others, as it would stop a run that reads all."""
        names = lists_in(Store(to_url(self.root)))
        if foreign := [name for name in names if not name.removesuffix(".json").isdecimal()]:
            raise UnavailableError(
                f"uploads need a folder of their own, but {self.root} holds the list {foreign[0]}"
            )
        other = next((_head(self.root / name) for name in names if name != f"{z}.json"), None)
        if other and other["channels"] != record["channels"]:
            raise WiremillError(
                f"its tiles hold {_describe(record)}, "
                f"but those of section {other['z']} hold {_describe(other)}"
            )


def _put(path: Path, data: bytes) -> None:
    Store(to_url(path.parent)).put(path.name, data, durable=True)


def _describe(record: Record) -> str:
    return ", ".join(f"{name} {dtype}".strip() for name, dtype in record["channels"].items())


def _encoded(record: Record) -> bytes:
    return json.dumps({"format": UPLOADED, "format_version": UPLOADED_VERSION} | record).encode()


def _head(path: Path) -> Record | None:
    """A record without its tiles. Senders ask every few seconds, and a list can have megabytes."""
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return _read_head(path, status.st_ino, status.st_mtime_ns, status.st_size)


@lru_cache(maxsize=256)
def _read_head(path: Path, *version: int) -> Record:
    try:
        record = json.loads(path.read_bytes())
        if record["format"] == UPLOADED:
            refuse_newer(path, record["format_version"], UPLOADED_VERSION)
            return {key: value for key, value in record.items() if key != "tileSpecs"}
    except WiremillError as error:  # the service is at fault, so the sender must keep its tiles
        raise UnavailableError(str(error)) from None
    except (ValueError, LookupError, TypeError):
        pass
    raise UnavailableError(f"{path} is damaged, or is not an upload's")
