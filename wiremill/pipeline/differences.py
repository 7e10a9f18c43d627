"""What a spec asks of a step, beside what the folder has recorded of it."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from wiremill.engine.folder.entries import offered_as
from wiremill.engine.folder.record import StageEntry, StepInputs, StepRecord
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.engine.settings import Settings, dotted
from wiremill.engine.stage import Feed, found_in
from wiremill.errors import WiremillError
from wiremill.nets.models import ModelFile
from wiremill.nets.starters import STARTER
from wiremill.pipeline.planner import Planner
from wiremill.pipeline.step import Step

_SHOWN = ("bbox", "inputs.invert", "inputs.resolution", "tissue.mask")  # the others are digests


@dataclass(frozen=True)
class Asked:
    """The step `key` as a spec asks for it: the keys that the user has `written`, and its inputs.

    `layers` are those at hand, by their roles. `sources` has the digests of its other inputs.
    """

    key: str
    step: Step
    written: Mapping[str, Any]
    layers: Mapping[str, Feed]
    sources: Mapping[str, Any]
    planner: Planner

    @classmethod
    def of(
        cls,
        key: str,
        step: Step,
        written: Mapping[str, Any],
        settings: Settings,
        planner: Planner,
    ) -> "Asked":
        feeds = (feed for offered in planner.feeds.values() for feed in found_in(offered, Feed))
        sources = dict(step.sources(planner, settings))
        if "output_mask" in step.optional and (mask := planner.feeds.get("output_mask")):
            sources["tissue.mask"] = mask.classes
        sources = {name: value for name, value in sources.items() if value}
        layers = {feed.role: feed for feed in feeds}
        return cls(key, step, dotted(written), layers, json.loads(json.dumps(sources)), planner)

    @cached_property
    def models(self) -> dict[str, str | None]:
        """The digest of each model file that the user named, by its key; None if it has gone."""
        names = {key: name for key, name in self.written.items() if _is_model_file(key, name)}
        return {key: _digest_of(name) for key, name in names.items()}

    def record(self, entries: list[StageEntry]) -> StepInputs:
        """What `run.json` keeps of the step's inputs. `entries` are those of its stages."""
        reads = {content for entry in entries for content in entry["reads"].values()}
        roles = {offered_as(role) for entry in entries for role in entry["reads"]}
        read = {r: f for r, f in self.layers.items() if r in roles and f.content in reads}
        return {
            "inputs": {role: feed.content for role, feed in read.items()} | dict(self.sources),
            "boxes": {role: list(feed.box.xyz) for role, feed in read.items()},
            "offered": sorted(self.layers),
        }

    def differences(self, recorded: StepRecord) -> dict[str, str]:
        """In words, by name, each setting and input that is not as `recorded`."""
        return self.other_settings(recorded) | self.other_inputs(recorded)

    def other_settings(self, recorded: StepRecord) -> dict[str, str]:
        """In words, by its dotted key, each written setting that the step was not made with."""
        before, found = dotted(recorded["settings"]), {}
        for key, value in self.written.items():
            name = f"{self.key}.{key}"
            if key in self.models:
                if not self._is_recorded_model(key, recorded):
                    found[name] = f"{name} is another model, or its file has changed"
            elif key not in self.step.ignored and value not in (STARTER, before.get(key)):
                found[name] = _is_and_was(name, value, before.get(key))
        return found

    def other_inputs(self, recorded: StepRecord) -> dict[str, str]:
        """In words, by its name, each input that differs from the one the step was made from."""
        before = recorded["inputs"]
        now = {role: feed.content for role, feed in self.layers.items()} | dict(self.sources)
        new = {role for role in self.step.optional if role in self.layers} - {*recorded["offered"]}
        found: dict[str, str] = {}
        for role, box in recorded["boxes"].items():
            if role in self.layers and list(self.layers[role].box.xyz) != box:
                found.setdefault("bbox", _is_and_was("bbox", self.layers[role].box.xyz, box))
        for name in sorted({*before, *self.sources, *new}):
            is_dropped = name not in now and self._is_made_here(before[name])
            if now.get(name) != before.get(name) and not is_dropped:
                found[name] = self._describe(name, now.get(name), before.get(name))
        return found

    def contradicts(self, recorded: StepRecord) -> bool:
        """Whether anything differs but keys of which the record, being an older one, is silent."""
        known = {f"{self.key}.{key}" for key in dotted(recorded["settings"])}
        return bool(known & self.other_settings(recorded).keys() or self.other_inputs(recorded))

    def lacks_input(self, recorded: StepRecord) -> bool:
        """Whether the spec no longer has a step whose result this one has read."""
        gone = recorded["inputs"].keys() - {*self.layers, *self.sources}
        return any(self._is_made_here(recorded["inputs"][name]) for name in gone)

    def _is_made_here(self, content: Any) -> bool:
        """A result of a step that the spec no longer has is still in the folder, and the same."""
        entries = self.planner.recorded.values()
        return any(content == entry["fingerprint"] for entry in entries)

    def _is_recorded_model(self, key: str, recorded: StepRecord) -> bool:
        if digest := self.models[key]:
            return digest in recorded["models"]
        before = str(dotted(recorded["settings"]).get(key))
        return self.written[key] in (before, RunFolder(self.planner.output).move.follow(before))

    def _describe(self, name: str, now: Any, before: Any) -> str:
        if name in _SHOWN:
            return _is_and_was(name, now, before)
        feed = self.planner.feeds.get(name)
        is_given = bool(feed and not feed.maker) or bool(getattr(self.planner.inputs, name, None))
        label = f"inputs.{name}" if is_given else name
        if not (now and before):
            return f"it was made {'without' if now else 'with'} {label}"
        return f"{label} has other voxels" if feed else f"{label} has changed"


def _is_model_file(key: str, value: Any) -> bool:
    return key.endswith("model") and "://" in str(value)


def _digest_of(url: str) -> str | None:
    try:
        return ModelFile.open(url)[0].digest
    except WiremillError:
        return None


def _is_and_was(name: str, now: Any, before: Any) -> str:
    now, before = ("not set" if value is None else json.dumps(value) for value in (now, before))
    return f"{name} is {now}, and was {before}"
