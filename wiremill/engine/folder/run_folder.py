"""A run's folder: which steps and stages made what is in it, recorded in `run.json`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from wiremill.engine.devices import DeviceLog, Devices
from wiremill.engine.folder.migrations import FORMAT_VERSION, migrate
from wiremill.engine.folder.moves import Move
from wiremill.engine.folder.staleness import stale_stages
from wiremill.engine.marks import Marks
from wiremill.engine.stage import WORK, Feed, Stage, Table
from wiremill.errors import WiremillError, refuse_newer
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import Store

RECORD = "run.json"


@dataclass(frozen=True)
class RunFolder:
    """Only the holder of the folder's lease may call the methods that write."""

    store: Store

    @classmethod
    def at(cls, url: str) -> RunFolder:
        return cls(Store(url))

    @property
    def leases(self) -> Store:
        return self.store / WORK / "lease"

    def record(self) -> dict[str, Any] | None:
        record = self.store.get_json(RECORD)
        if not isinstance(record, dict) or record.get("format") != "wiremill-run":
            return None
        refuse_newer(self.store, record["format_version"], FORMAT_VERSION)
        return migrate(record, self.is_whole)

    def require(self) -> dict[str, Any]:
        if (record := self.record()) is None:
            raise WiremillError(f"{self.store} is not a run's output: it has no {RECORD}")
        return record

    def save(self, record: Mapping[str, Any]) -> None:
        self.store.put_json(RECORD, record, durable=True)

    @property
    def move(self) -> Move:
        spec = (self.record() or {}).get("spec", {})
        return Move(spec.get("output", self.store.url), self.store.url)

    def spec(self) -> dict[str, Any]:
        """The last run's, with the places that its files have now."""
        return dict(_located(self.require()["spec"], self.move))

    def steps(self) -> dict[str, dict[str, Any]]:
        """The record of each step by its key, with the places that its files have now."""
        return dict(_located((self.record() or {}).get("steps", {}), self.move))

    def has(self, name: str) -> bool:
        """Whether the result `name` is finished and current. Nothing else is ever shown or used."""
        return self._maker(name) is not None and name not in self.stale()

    def stale(self) -> dict[str, str]:
        """The results that earlier specs left, and that no longer fit; each with the reason."""
        record = self.require()
        stages = stale_stages(record["stages"], record["plan"])
        return {own: stages[name] for name in stages for own in record["stages"][name]["outputs"]}

    def layer_names(self) -> list[str]:
        """Its finished and current layers."""
        made = (name for entry in self.require()["stages"].values() for name in entry["makes"])
        return [name for name in dict.fromkeys(made) if self.has(name)]

    def inputs(self) -> dict[str, set[str]]:
        """The content of each layer that current results were made from, by its role."""
        record, found = self.require(), dict[str, set[str]]()
        stale = stale_stages(record["stages"], record["plan"])
        for name, entry in record["stages"].items():
            for role, content in entry["reads"].items() if name not in stale else ():
                found.setdefault(role, set()).add(content)
        return found

    def result(self, name: str, key: str) -> Store:
        """A finished result. `key` is what a spec needs to make it."""
        return self.table(name, key).store

    def table(self, name: str, key: str, wave: str = "") -> Table:
        """A finished result, as an input of another run. `wave` wrote it, if the last did not."""
        if (entry := self._maker(name)) is None:
            raise WiremillError(f"{self.store} has no finished {name}; a run with `{key}` makes it")
        if reason := self.stale().get(name):
            raise WiremillError(f"{self.store / name} {reason}; run a spec with `{key}` again")
        return Table(self.store / name, count_parts(entry, wave), entry["fingerprint"])

    def entry(self, name: str) -> dict[str, Any]:
        """That of the stage which has finished the result `name`, whatever spec ran last."""
        return self._maker(name) or {}

    def facts(self, name: str) -> dict[str, Any]:
        """The settings and the inputs that made a finished result."""
        return dict(self.entry(name)["facts"])

    def feed(self, name: str, key: str) -> Feed:
        result = self.table(name, key)
        layer = Layer.open(result.store.url)
        return Feed(layer, layer.bounds, result.fingerprint)

    def fingerprint(self, name: str) -> str | None:
        """That of the stage which has finished the result `name`, whether current or not."""
        return self.entry(name).get("fingerprint") if self.record() else None

    def is_whole(self, name: str, entry: Mapping[str, Any]) -> bool:
        """Whether all tasks of the recorded stage `name` are done."""
        return bool(entry.get("finished")) or all(w.sealed() for w in self.marks(name, entry))

    def end_steps(self, record: dict[str, Any]) -> None:
        """Mark in `record` each step whose stages are all whole as finished, with their times."""
        entries = record["stages"]
        for name, entry in entries.items():
            if not entry.get("finished"):
                self._add_times(name, record)
        for step in record["steps"].values():
            stages = [name for name in step["stages"] if name in record["plan"]]
            if stages and all(self.is_whole(name, entries[name]) for name in stages):
                for finished in (step, *(entries[name] for name in stages)):
                    finished["finished"] = True

    def close(self, error: str | None = None, **summary: Any) -> None:
        """Record how the run ended, and what went amiss with the machines that ran the nets."""
        record = self.require()
        self.end_steps(record)
        ran = (name for name in record["plan"] if name not in record["kept"])
        warnings = {text for name in ran for text in self.devices(name, record).warnings}
        record |= {"state": "failed" if error else "done", "error": error, "ended": now()}
        self.save(record | {"warnings": sorted(warnings)} | summary)

    def marks(self, name: str, entry: Mapping[str, Any]) -> list[Marks]:
        where = self.store, name, str(entry["fingerprint"])
        return [Marks.at(*where, wave["name"], wave["tasks"]) for wave in entry["waves"]]

    def devices(self, name: str, record: Mapping[str, Any]) -> Devices:
        fingerprint = str(record["stages"][name]["fingerprint"])
        return DeviceLog.at(self.store, name, fingerprint).read(record["run"])

    def _add_times(self, name: str, record: Mapping[str, Any]) -> None:
        entry = record["stages"][name]
        for wave, marks in zip(entry["waves"], self.marks(name, entry), strict=True):
            wave["seconds"] = (marks.sealed() or {}).get("seconds")
        entry["seconds"] = round(sum(wave["seconds"] or 0 for wave in entry["waves"]), 2)
        if machines := self.devices(name, record).machines:
            entry["devices"] = machines

    def _maker(self, name: str) -> dict[str, Any] | None:
        for stage, entry in self.require()["stages"].items():
            if name in entry["outputs"] and self.is_whole(stage, entry):
                return dict(entry)
        return None


def count_parts(entry: Mapping[str, Any], wave: str = "") -> int:
    """The parts of a stage's table: one for each task of its last wave, or of the one named."""
    return [int(each["tasks"]) for each in entry["waves"] if wave in ("", each["name"])][-1]


def is_done(stage: Stage) -> bool:
    return all(Marks.of(stage, wave).sealed() for wave in stage.waves())


def can_finish(stage: Stage) -> bool:
    """Whether every task is marked done, though its wave may not be sealed yet."""
    return all(Marks.of(stage, wave).done() == wave.count for wave in stage.waves())


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def _located(value: Any, move: Move) -> Any:
    if isinstance(value, dict):
        return {key: _located(own, move) for key, own in value.items()}
    return move.locate(value) if isinstance(value, str) else value
