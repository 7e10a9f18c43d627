"""Recognise the layers that a folder's results were made from."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from wiremill.engine.folder.damage import reported_damage
from wiremill.engine.folder.migrations.version_3 import unsurveyed_name
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.errors import note
from wiremill.volumes.contents import Contents, is_sampled
from wiremill.volumes.layer import Layer


class KnownInputs:
    """The list `inputs` of `run.json`: for each given layer, its `url` and its `Contents`."""

    def __init__(self, folder: RunFolder) -> None:
        self._folder, self._record = folder, folder.record()
        self._entries = self._record["stages"] if self._record else {}
        self._stored = self._record["inputs"] if self._record else []
        self._seen: list[dict[str, Any]] = []

    def name(self, layer: Layer) -> str:
        """What stands for a layer's voxels: their name in this folder, or a new one."""
        if made := self._made_here(layer):
            return made
        place = _place(layer)
        stored = sorted(self._stored, key=lambda row: row["url"] != place)
        known = [Contents.from_json(row) for row in stored]  # that of the same place comes first
        now = Contents.of(layer, known[0] if stored and stored[0]["url"] == place else None)
        mended = any(url.startswith(f"{place}/") for url in reported_damage(self._folder))
        if same := next((old for old in known if now.is_still(old, layer, mended)), None):
            if is_sampled(layer) and now.files != same.files and not mended:
                note(
                    f"{layer.store} has new dates, and is taken for a copy, as its files' sizes "
                    "and a sample of its voxels are the same; if you changed it, use --redo all"
                )
            name = same.name
        else:
            name = unsurveyed_name(self._record, self._folder.move, layer) or now.name
        self._seen.append({"url": place} | replace(now, name=name).to_json())
        return name

    def name_at_start(self, layer: Layer) -> str:
        """The name that the folder's present run gave a layer. It reads no voxel."""
        names = (row["name"] for row in self._stored if row["url"] == _place(layer))
        return self._made_here(layer) or next(names, "")

    def is_among(self, layer: Layer, names: Iterable[str]) -> bool:
        """Whether a layer, at a quick look, is one of those that `names` stand for."""
        names = set(names)
        known = (Contents.from_json(row) for row in self._stored if row["name"] in names)
        if any(contents.resembles(layer) for contents in known):
            return True
        return unsurveyed_name(self._record, self._folder.move, layer) in names

    def to_json(self) -> list[dict[str, Any]]:
        """The layers that were named since this was made, and then others that results rest on."""
        entries = self._entries.values()
        read = {content for entry in entries for content in entry["reads"].values()}
        others = read - {row["name"] for row in self._seen}
        return [*self._seen, *(row for row in self._stored if row["name"] in others)]

    def _made_here(self, layer: Layer) -> str | None:
        """For one of the folder's own layers, the content that its maker gave it."""
        name = layer.store.url.removeprefix(f"{self._folder.store.url}/")
        entries = self._entries.values()
        return next((e["makes"].get(name) for e in entries if name in e["outputs"]), None)


def _place(layer: Layer) -> str:
    return (layer.store / layer.key).url
