"""Which of a folder's steps a spec keeps, and which it replaces.

A finished step is kept, and not planned, if its inputs are the same and so is each key that the
user wrote. Keys that are left out mean "as recorded". Finished results go only if `redo` names
their step or one that they rest on, or if an input has grown.
"""

from collections.abc import Collection, Mapping
from typing import Any

from wiremill.engine.fingerprints import same_facts
from wiremill.engine.folder.damage import found_damage, is_changed_by_hand, reported_damage
from wiremill.engine.folder.entries import model_digests, with_followers, writer_of
from wiremill.engine.folder.record import StepRecord
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.engine.stage import WORK, Stage
from wiremill.pipeline.differences import Asked
from wiremill.pipeline.planner import Planner
from wiremill.pipeline.resolving import ALL, recorded_under_written, with_defaults, with_settings
from wiremill.pipeline.spec import Spec
from wiremill.pipeline.step import Step
from wiremill.release import VERSION
from wiremill.volumes.store import Store

_NO_RECORD: StepRecord = {
    "settings": {},
    "inputs": {},
    "boxes": {},
    "offered": [],
    "models": [],
    "stages": [],
    "finished": False,
    "release": VERSION,
}


class NeedsRedoError(Exception):
    """The finished step `key` is not what the spec asks for. `differences` say why, by name."""

    def __init__(self, key: str, differences: Mapping[str, str]) -> None:
        super().__init__(key, differences)
        self.key, self.differences = key, differences


class Reuse:
    """Goes through the steps of a spec in order, and keeps or plans each.

    - `spec` gains the settings of each step: the recorded ones, or today's defaults.
    - `steps` are their records for `run.json`.
    - `damaged` has the URLs of the files to make again, by the stage that wrote them.
    - `wiped` are the stages of the steps that `redo` names though nothing differs. If something
      does, only the stages that it reaches are made again.
    """

    def __init__(self, planner: Planner, spec: Spec, redo: Collection[str]) -> None:
        self.planner, self.spec, self._redo = planner, spec, redo
        self._written = spec.written
        self._folder, self._entries = RunFolder(planner.output), planner.recorded
        self._recorded, self._reported = self._folder.steps(), reported_damage(self._folder)
        self.steps: dict[str, StepRecord] = {}
        self.damaged: dict[str, list[str]] = {}
        self.wiped: list[str] = []
        self._changed = [name for name, entry in self._entries.items() if not entry["fingerprint"]]
        self._causes: dict[str, str] = {}  # for each stage that may go, the step that lets it

    @property
    def replaced(self) -> list[str]:
        """The recorded stages whose results go."""
        return with_followers([*self._changed, *self.wiped], self._entries)

    def is_finished(self, stage: str) -> bool:
        """Whether a recorded stage is finished work, of which something is left."""
        entry = self._entries[stage]
        is_deleted = self.damaged.get(stage) and not any(map(self._exists, entry["outputs"]))
        return bool(entry.get("finished") and not is_deleted)

    def take(self, key: str, step: Step) -> None:
        """Keep or plan the step that has the spec's `key`."""
        recorded = self._recorded.get(key, _NO_RECORD)
        stages, follows = recorded["stages"], self._follows(recorded["stages"])
        by_today = self._is_named(key) or bool(follows and self._redo)
        holds = recorded["finished"] and not by_today
        if holds:
            settings = recorded_under_written(key, recorded["settings"], self._written[key])
            self.spec = with_settings(self.spec, key, settings)
        self.planner.steps = self.spec.steps
        asked = Asked.of(key, step, self._written[key], getattr(self.spec, key), self.planner)
        differences = asked.differences(recorded) if stages else {}
        if self._is_named(key) and not differences:
            self.wiped += stages
        damage = self._find_damage(key, stages)
        if holds and not (follows or differences or damage) and all(map(self.is_finished, stages)):
            step.keep(self.planner, stages, self.spec.steps[key])
            self.steps[key] = recorded | {"settings": settings}
            return

        self.spec = with_defaults(self.spec, key, self.planner)
        cause = self._cause(key, stages)
        if not cause and holds and self._has_only_grown(asked, recorded, differences):
            cause = key
        planned = self._plan(step, getattr(self.spec, key), by_today)
        # A difference may seem to change nothing only because of a recorded key that is left out.
        is_idle = holds and planned == stages and asked.contradicts(recorded)
        loses = self._account(step, [*stages, *planned], cause)
        if not (cause or step.renews) and (loses or is_idle):
            why = {key: "what it was made from has changed"}
            raise NeedsRedoError(key, differences | damage or why)
        if planned:
            self.steps[key] = self._record(asked, planned) | {"finished": holds}

    def take_derived(self, key: str, step: Step) -> None:
        """Plan a step that has no settings of its own. Its stages are kept if their facts agree."""
        stages = [stage.name for stage in step.stages if stage.name in self._entries]
        self.wiped += stages if self._is_named(key) else []
        self._find_damage(key, stages)
        if planned := self._plan(step, self.spec, by_today=False):
            self.steps[key] = _NO_RECORD | {"stages": planned}
        self._account(step, stages, self._cause(key, stages))

    def check_leftovers(self, expendable: Collection[str]) -> None:
        """Finished results that the spec does not ask for, and so would not make again, go only
        for the sake of a step that `redo` names. The `expendable` stages go at any time."""
        for name in self.replaced:
            if name in self.planner.entries or name in expendable or not self.is_finished(name):
                continue
            if not self._is_named(cause := self._causes.get(name) or self._root_of(name)):
                text = f"it has changed, and the spec would not make {name} again"
                raise NeedsRedoError(cause, {name: text})

    def _is_named(self, key: str) -> bool:
        return key in self._redo or ALL in self._redo

    def _exists(self, result: str) -> bool:
        return self._folder.store.exists(result)

    def _follows(self, stages: list[str]) -> bool:
        """Whether any of a step's stages rests on another step's that goes."""
        others = (name for name in (*self._changed, *self.wiped) if name not in stages)
        return not set(stages).isdisjoint(with_followers(others, self._entries))

    def _cause(self, key: str, stages: list[str]) -> str | None:
        """The step for whose sake this one may be replaced: itself, or one that it rests on."""
        causes = (self._causes[name] for name in stages if name in self._causes)
        return key if self._is_named(key) else next(causes, None)

    def _root_of(self, stage: str) -> str:
        """The first step of the spec on whose changed stages a recorded one rests."""
        for key, step in self.steps.items():
            if stage in with_followers({*step["stages"]} & {*self._changed}, self._entries):
                return key
        return ALL

    def _has_only_grown(
        self, asked: Asked, recorded: StepRecord, differences: Collection[str]
    ) -> bool:
        """Whether all that differs are inputs that have grown, or keys of a step that is redone."""
        if "bbox" in differences or asked.other_settings(recorded) or asked.lacks_input(recorded):
            return False
        settings, before = getattr(self.spec, asked.key), recorded["inputs"]
        others = (name for name in differences if not self._is_named(name.partition(".")[0]))
        grown = (asked.step.grows(self.planner, settings, n, before.get(n)) for n in others)
        return bool(differences) and all(grown)

    def _find_damage(self, key: str, stages: list[str]) -> dict[str, str]:
        """Note the damaged files of `stages`. Returns the first in words, for a refusal."""
        store, going, words = self._folder.store, self.replaced, dict[str, str]()
        for name in (name for name in stages if name not in going):
            entry, work = self._entries[name], (store / WORK / name).url
            found = found_damage(store, name, entry) if self._folder.is_whole(name, entry) else []
            for url in self._reported:
                writer = writer_of(url.removeprefix(f"{store.url}/"), self._entries)
                found += [url] if writer == name or url.startswith(f"{work}/") else []
            self.damaged[name] = found
            if found and not words:
                words[name] = f"{Store(found[0])} is damaged or gone, and cannot be mended in part"
            if found and not self._is_named(key) and is_changed_by_hand(store, name, entry, found):
                raise NeedsRedoError(key, words)
        return words

    def _plan(self, step: Step, settings: Any, by_today: bool) -> list[str]:
        """Plan a step, and return the names of its stages.

        A finished stage with the same facts stays. With `by_today`, only if this release made it.
        """
        planner, before = self.planner, list(self.planner.entries)

        def is_made(stage: Stage) -> bool:
            entry = self._entries.get(stage.name)
            if not entry or stage.name in self.replaced or self.damaged.get(stage.name):
                return False
            if not all(layer.store.get("info") for layer in stage.layers()):
                return False
            if entry["fingerprint"] == stage.fingerprint:
                return bool(entry.get("finished"))
            is_alike = not by_today and same_facts(entry["facts"], stage.facts())
            return is_alike and self._folder.is_whole(stage.name, entry)

        planner.is_made = is_made
        step.plan(planner, settings)
        for stage in (stage for stage in planner.stages if stage.name not in before):
            entry = self._entries.get(stage.name)
            recorded = entry["fingerprint"] if entry else stage.fingerprint
            self._changed += [stage.name] if recorded != stage.fingerprint else []
            self._changed += self._rivals(stage, step)
        return [name for name in planner.entries if name not in before]

    def _rivals(self, stage: Stage, step: Step) -> list[str]:
        """The step's recorded stages that made a result of `stage` by another method."""
        others = {other.name for other in step.stages} & self._entries.keys() - {stage.name}
        return [name for name in others if set(stage.owned()) & set(self._entries[name]["outputs"])]

    def _account(self, step: Step, stages: list[str], cause: str | None) -> bool:
        """Note what may go along with a step that has a `cause`. Returns whether it loses work."""
        names = {*stages, *(stage.name for stage in step.stages)}
        going = [name for name in self.replaced if name in names]
        if cause:
            self._causes = dict.fromkeys(with_followers(going, self._entries), cause) | self._causes
        return any(map(self.is_finished, going))

    def _record(self, asked: Asked, stages: list[str]) -> StepRecord:
        entries = [self.planner.entries[name] for name in stages]
        models = model_digests([entry["facts"] for entry in entries])
        return {
            **asked.record(entries),
            "settings": self.spec.resolved()[asked.key],
            "models": sorted(models.union(filter(None, asked.models.values()))),
            "stages": stages,
            "release": VERSION,
            "finished": False,
        }
