"""Which of a folder's results are current: made from what the folder now holds.

A stage that is dropped from a spec leaves its results behind, and a later spec may bring another
image or segmentation. Each stage's entry in `run.json` therefore names, by role, the content of
the layers that it `reads` and `makes`. A folder holds one content in each role: the newest.
"""

from wiremill.engine.folder.record import Entries, StageEntry


def stale_stages(entries: Entries, planned: list[str]) -> dict[str, str]:
    """The stages that are not current, each with the reason. `entries` go from old to new."""
    current = {own for name in planned for own in _ancestry(name, entries)}
    held = {
        role: content
        for name in sorted(current, key=lambda name: name in planned)
        for role, content in _layers(entries[name])
    }
    stale = {}
    for name in (name for name in reversed(list(entries)) if name not in current):
        layers = [pair for own in _ancestry(name, entries) for pair in _layers(entries[own])]
        if changed := sorted(role for role, own in layers if held.get(role, own) != own):
            stale[name] = f"goes with another {changed[0]} than the folder now holds"
        else:
            held |= layers
    for name, entry in entries.items():
        served = entry["serves"]
        unused = served in entries and (served in stale or name not in _ancestry(served, entries))
        if unused and name not in current:
            stale.setdefault(name, stale.get(served, f"is no part of the present {served}"))
    return stale


def _layers(entry: StageEntry) -> list[tuple[str, str]]:
    return [*entry["reads"].items(), *entry["makes"].items()]


def _ancestry(name: str, entries: Entries) -> list[str]:
    """A stage, and all that it was made from."""
    found = [name]
    for own in found:  # grows as it goes
        found += [maker for maker in entries[own]["after"] if maker in entries.keys() - found]
    return found
