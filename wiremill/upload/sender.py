"""Watch an acquisition folder, send its sections, and tell how their checks came out.

It stores nothing and writes nothing there: after a restart, the service says what it has.
"""

import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from pathlib import Path

from wiremill.errors import WiremillError
from wiremill.upload import protocol
from wiremill.upload.acquisition import Acquisition, Sighting, View
from wiremill.upload.connection import Connection
from wiremill.upload.protocol import Status, UnavailableError
from wiremill.upload.readiness import NotYetError, Readiness, check_unambiguous
from wiremill.upload.shipment import Shipment

_STREAMS = 4  # tiles on their way at once
_ASKING, _ASKED = 2, 8  # seconds between questions about checks, and sections in each
_ABSENCE = 600  # seconds for which a sender that is to end waits for the service
_NAMED = 10  # files that cannot be read as lists
_WORDS = {
    "checking": "stored, and waits for its check",
    "passed": "passed its check",
    "failed": "FAILED its check, and should be imaged again",
    "error": "stored, but COULD NOT BE CHECKED",
    "replaced": "stored, but a later imaging of it is in use",
}


class Sender:
    def __init__(
        self,
        acquisition: Acquisition,
        service: Connection,
        readiness: Readiness,
        say: Callable[[str], None],
    ) -> None:
        self.acquisition, self.service, self.readiness = acquisition, service, readiness
        self.say, self._said, self._asked = say, set[str](), 0.0
        self._shipments: dict[tuple[Path, int], Shipment] = {}
        self._heard: dict[tuple[int, str], Status] = {}
        self._refused: dict[str, str] = {}

    def watch(self, once: bool) -> list[str]:
        """Send for ever; with `once`, until only a person can get on, and return the faults."""
        answered = time.monotonic()
        with ThreadPoolExecutor(_STREAMS) as pool:
            while True:
                began = time.monotonic()
                view = self.acquisition.look()
                pause = 4 * (time.monotonic() - began)  # a large folder must not keep its PC busy
                try:
                    amiss, answered = self.round(view, pool), time.monotonic()
                    if once and amiss is not None:
                        return amiss
                except UnavailableError as error:
                    if once and time.monotonic() > answered + _ABSENCE:
                        raise
                    if (line := f"trying again: {error}") not in self._said:
                        self.say(line)
                        self._said.add(line)
                    pause += 1
                time.sleep(max(pause, min(self.readiness.settle / 2, 1), 0.1))

    def round(self, view: View, pool: Executor) -> list[str] | None:
        """Do what can be done now. Returns what is amiss, or None if more will come of waiting."""
        ages, by_z = self.readiness.ages, defaultdict(list)
        ages.next_round()
        for section in view.sections:  # all begin to age now, however long the first one takes
            by_z[section.rows.z].append(section)
            if (section.rows.z, section.take) not in self._heard:
                for fact in (section.take, *section.files.items()):
                    ages.of(fact)
        present = {(section.rows.z, section.take) for section in view.sections}
        self._heard = {key: status for key, status in self._heard.items() if key in present}

        amiss, waits = _faults(view), []
        for section in view.sections:
            try:
                check_unambiguous(section, by_z[section.rows.z])
                self._send(section, view, pool)
            except NotYetError as reason:
                waits.append(str(reason) and f"section {section.rows.z} waits: {reason}")
            except WiremillError as error:
                amiss.append(f"section {section.rows.z} is not sent: {error}")
        self._ask()
        states = [(z, status.state) for (z, _), status in self._heard.items()]
        ended = not waits and all(state != "checking" for _, state in states)
        self._tell([*amiss, *filter(None, waits), *_unlisted(view)])
        if not ended:
            return None
        if not (amiss or states):
            return [f"{self.acquisition.folder} has no tile list"]
        bad = ((z, state) for z, state in states if state in ("failed", "error"))
        return amiss + [f"section {z} {_WORDS[state]}" for z, state in bad]

    def _send(self, section: Sighting, view: View, pool: Executor) -> None:
        rows, take = section.rows, section.take
        if (rows.z, take) in self._heard:
            return
        if take in self._refused:
            raise WiremillError(self._refused[take])
        protocol.check_z(rows.z)
        if (place := (rows.source, rows.z)) not in self._shipments:
            if status := self.service.status(rows.z, take):
                self._hear(rows.z, take, status)
                return
            folder = self.acquisition.folder
            self._shipments[place] = Shipment(rows.z, folder, self.service, self.readiness)
        self._shipments[place].send_tiles(section, pool, self._ask)
        self.readiness.check_list(section, view)
        self._shipments[place].check_unmixed(section)
        if take not in (now.take for now in self.acquisition.sections_of(rows.source)):
            raise NotYetError
        try:
            status = self._shipments[place].send_list(section)
        except WiremillError as error:
            self._refused[take] = str(error)
            raise
        del self._shipments[place]
        self.say(f"section {rows.z}: sent {len(rows.tiles):,} tiles of {rows.source}")
        if status.state != "replaced":
            self._heard |= {key: Status("replaced") for key in self._heard if key[0] == rows.z}
        self._hear(rows.z, take, status)

    def _ask(self) -> None:
        """Ask for the oldest checks. They are made in order, so only those can have news."""
        if time.monotonic() < self._asked + min(_ASKING, self.readiness.settle):
            return
        self._asked = time.monotonic()
        waiting = [key for key, status in self._heard.items() if status.state == "checking"]
        for z, take in waiting[:_ASKED]:
            if status := self.service.status(z, take):
                self._hear(z, take, status)
            else:
                del self._heard[z, take]

    def _hear(self, z: int, take: str, status: Status) -> None:
        if status != self._heard.get((z, take)):
            known = self._heard[z, take].notes if (z, take) in self._heard else ()
            notes, residual = [note for note in status.notes if note not in known], status.residual
            measure = [] if residual is None else [f"median residual {residual:.2f} px"]
            words = _WORDS[status.state], *status.problems, *measure, *notes
            self.say(f"section {z}: {'; '.join(words)}")
        self._heard[z, take] = status

    def _tell(self, lines: list[str]) -> None:
        """Say each line once, if it lasts: while the microscope writes, much is briefly amiss."""
        ages, settle = self.readiness.ages, self.readiness.settle
        lasting = [line for line in lines if ages.of(line) >= settle]
        for line in lasting:
            if line not in self._said:
                self.say(line)
        self._said = set(lasting)


def _faults(view: View) -> list[str]:
    if not view.faults:
        return []
    others = len(view.faults) - _NAMED
    more = f"{others:,} more files cannot be read; " if others > 0 else ""
    return [*view.faults[:_NAMED], f"{more}if any of these is no tile list, choose with --lists"]


def _unlisted(view: View) -> list[str]:
    if not view.unlisted:
        return []
    return [f"images in no list are not sent: {len(view.unlisted):,}, such as {min(view.unlisted)}"]
