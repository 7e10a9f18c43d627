"""Which of a folder's results are current: made from what the folder now holds.

A stage that is dropped from a spec leaves its results behind, and a later spec may bring another
image or segmentation. Each stage's entry in `run.json` therefore names, by role, the content of
the layers that it `reads` and `makes`. A folder holds one content in each role: the newest.
"""

from wiremill.engine.folder.record import Entries, StageEntry


def stale_stages(entries: Entries, planned: list[str]) -> dict[str, str]:
    """The stages that are not current, each with the reason.

    The `planned` ones are current, and so is all that they were made from. Any other is current if
    it agrees with those and with the newer current ones, in every role that it rests on.
    """
    current = {ancestor for name in planned for ancestor in _ancestry(name, entries)}
    held: dict[str, str] = {}  # the folder's content in each role
    for name in sorted(current, key=lambda name: name in planned):  # the planned ones prevail
        held |= _layers(entries[name])

    stale, others = {}, [name for name in entries if name not in current]
    for name in reversed(others):
        layers = [layer for stage in _ancestry(name, entries) for layer in _layers(entries[stage])]
        if changed := [role for role, content in layers if held.get(role, content) != content]:
            stale[name] = f"goes with another {min(changed)} than the folder now holds"
        else:
            held |= layers

    for name in others:  # an intermediate result also needs the result that it serves
        served = entries[name]["serves"]
        if served in stale:
            stale.setdefault(name, stale[served])
        elif served in entries and name not in _ancestry(served, entries):
            stale.setdefault(name, f"is no part of the present {served}")
    return stale


def _layers(entry: StageEntry) -> list[tuple[str, str]]:
    """The role and the content of each layer that a stage reads or makes."""
    return [*entry["reads"].items(), *entry["makes"].items()]


def _ancestry(name: str, entries: Entries) -> list[str]:
    """A stage, and all that it was made from."""
    found = [name]
    for stage in found:  # grows as it goes
        found += [maker for maker in entries[stage]["after"] if maker in entries.keys() - found]
    return found
