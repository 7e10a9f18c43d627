"""Send one section: each tile as it becomes ready, and then the list."""

import hashlib
import socket
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from wiremill.alignment.tiles.render_json import tile_spec
from wiremill.alignment.tiles.tile import Tile
from wiremill.alignment.transforms import Chain, pixel_domain
from wiremill.errors import WiremillError
from wiremill.upload import protocol
from wiremill.upload.acquisition import Sighting, Stamp, stamp_of
from wiremill.upload.connection import Connection
from wiremill.upload.image_files import check_whole, has_blanks
from wiremill.upload.protocol import Status
from wiremill.upload.readiness import NotYetError, Readiness
from wiremill.upload.writers import being_written

File = tuple[Path, Stamp]


class _Sent(NamedTuple):
    url: str
    size: tuple[int, int]


class Shipment:
    """A section on its way. It remembers each version of a file, so that none is read twice."""

    def __init__(self, z: int, folder: Path, service: Connection, readiness: Readiness) -> None:
        self.z, self.folder, self.service, self.readiness = z, folder, service, readiness
        self._stored = service.tiles(z)
        self._sent: dict[File, _Sent] = {}
        self._refused: dict[File, str] = {}
        self._blank: set[File] = set()

    def send_tiles(self, section: Sighting, pool: Executor, between: Callable[[], None]) -> None:
        """Send all tiles that are ready. If any is not, raise the reason."""
        files = [(path, stamp) for path, stamp in section.files.items() if stamp]
        unsent = [file for file in files if file not in self._sent]
        ready = [file for file in unsent if self.readiness.ages.of(file) >= self.readiness.settle]
        busy = being_written(path for path, _ in ready)
        reasons: list[Exception] = [WiremillError(f"{path} is open for writing") for path in busy]
        free = (file for file in ready if file[0] not in busy)
        for reason in pool.map(lambda file: self._try(section, file), free):
            reasons += filter(None, [reason])
            between()
        if len(ready) < len(unsent):
            raise NotYetError
        missing = [path for path, stamp in section.files.items() if not stamp]
        reasons += [WiremillError(f"{path} is missing") for path in missing]
        if reasons:
            first = min(
                reasons, key=lambda reason: (isinstance(reason, WiremillError), str(reason))
            )
            more = f" (and {len(reasons) - 1:,} more tiles wait)" if len(reasons) > 1 else ""
            raise type(first)(str(first) and f"{first}{more}")

    def check_unmixed(self, section: Sighting) -> None:
        """Wait while a section is imaged again over its old files, which are then of two takes."""
        urls = {self._sent[path, stamp].url for path, stamp in section.files.items() if stamp}
        names = {url.partition("/")[2] for url in urls}
        others = (url.partition("/")[2] for url in self._stored - urls)
        if urls & self._stored and not names.isdisjoint(others):
            age = self.readiness.ages.of(section.take)
            self.readiness.outlast(section, age, "only some of its tiles are new")

    def send_list(self, section: Sighting) -> Status:
        def sent(url: str) -> _Sent:
            stamp = section.files[self.folder / url]
            assert stamp
            return self._sent[self.folder / url, stamp]

        def spec(tile: Tile) -> dict[str, Any]:
            image, place = sent(tile.url), tile.place
            place = place if tile.size.all() else Chain(place.steps, pixel_domain(*image.size))
            channels = {name: sent(url).url for name, url in tile.channels.items()}
            return tile_spec(replace(tile, url=image.url, place=place, channels=channels))

        rows = section.rows
        record = {
            "source": f"{socket.gethostname()}:{rows.source}",
            "imaged": section.imaged,
            "listed": rows.listed,
            "guessed": rows.guessed,
            "tileSpecs": list(map(spec, rows.tiles)),
        }
        return self.service.put_take(self.z, section.take, record)

    def _try(self, section: Sighting, file: File) -> Exception | None:
        """Send a tile, or return what keeps it back, so that the others can go on."""
        try:
            if file in self._refused:
                return WiremillError(self._refused[file])
            if file in self._blank:
                self._outlast_blanks(section, file)
            self._send(section, file)
        except (NotYetError, WiremillError) as error:
            return error.with_traceback(None)  # which would keep the tile in memory
        except OSError as error:
            return WiremillError(f"cannot read {file[0]}: {error.strerror}")
        return None

    def _send(self, section: Sighting, file: File) -> None:
        path, stamp = file
        if not path.resolve().is_relative_to(self.folder):  # a link made after its list was read
            raise WiremillError(f"{path} leads outside {self.folder}")
        protocol.check_name(path.name)
        protocol.check_bytes(stamp.size, protocol.MAX_TILE_BYTES, str(path))
        with path.open("rb") as stream:
            data = stream.read(stamp.size)
        if stamp_of(path) != stamp:
            raise NotYetError
        sha256 = hashlib.sha256(data).hexdigest()
        if has_blanks(data):
            self._blank.add(file)
        try:
            size = check_whole(data, str(path))
        except WiremillError as error:
            self._refused[file] = str(error)
            raise
        if (url := f"{sha256}/{path.name}") not in self._stored:
            if file in self._blank:
                self._outlast_blanks(section, file)
            self._put(file, sha256, data)
        self._sent[file] = _Sent(url, size)

    def _put(self, file: File, sha256: str, data: bytes) -> None:
        try:
            self.service.put_tile(self.z, sha256, file[0].name, data)
        except WiremillError as error:
            self._refused[file] = str(error)
            raise

    def _outlast_blanks(self, section: Sighting, file: File) -> None:
        suspicion = f"{file[0]} has zeros that may yet be filled"
        self.readiness.outlast(section, self.readiness.ages.of(file), suspicion)
