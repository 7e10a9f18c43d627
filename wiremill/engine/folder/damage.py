"""Find the files of a run that are missing or damaged, and have their tasks done again."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from itertools import islice

from wiremill.engine.folder.own_files import own_files
from wiremill.engine.folder.record import StageEntry
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.engine.marks import Marks
from wiremill.engine.stage import Stage, work_folder
from wiremill.errors import WiremillError
from wiremill.volumes.attachments import is_attached
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import Store

_SIZES = "sizes.json"
_MOST_FILES = 100_000  # of a result; more would make every `check` slow


def record_sizes(stage: Stage, results: Collection[str]) -> None:
    """Keep the size of each file that a stage wrote to a disk. `results` are all of the folder's.

    A layer's `info` is left out, as later stages change it.
    """
    if not (root := stage.output.path):
        return
    sizes, infos = dict[str, int](), {f"{layer}/info" for layer in stage.own_layers()}
    for result in stage.owned():
        names = islice(own_files(stage.output, result, results), _MOST_FILES)
        sizes |= {name: (root / name).stat().st_size for name in names if name not in infos}
    work_folder(stage.output, stage.name, stage.fingerprint).put_json(_SIZES, sizes)


def reported_damage(folder: RunFolder) -> set[str]:
    """The URLs of the files on which tasks of the folder's last run failed."""
    entries = folder.entries()
    unfinished = (name for name, entry in entries.items() if not entry.get("finished"))
    waves = (marks for name in unfinished for marks in folder.marks(name, entries[name]))
    failures = (failure for marks in waves for failure in marks.failures(limit=10_000))
    return {folder.move.follow(failure.damaged) for failure in failures if failure.damaged}


def found_damage(folder: Store, stage: str, entry: StageEntry) -> list[str]:
    """The URLs of what is missing or cut short among the results of a finished stage."""
    sizes = _recorded_sizes(folder, stage, entry)
    if gone := [name for name in entry["outputs"] if not _is_there(folder, name, entry, sizes)]:
        return [(folder / name).url for name in gone]
    suspects = _cut_tables(folder, entry) if sizes is None else _shrunk(folder, sizes)
    return [(folder / name).url for name in suspects if not _is_edited(folder, name)]


def is_changed_by_hand(
    folder: Store, stage: str, entry: StageEntry, damaged: Collection[str]
) -> bool:
    """Whether a file of a stage that is not `damaged` has another size than it was written with."""
    if not (root := folder.path):
        return False
    sizes = _recorded_sizes(folder, stage, entry) or {}
    spoilt = tuple(f"{url}/" for url in damaged)
    sound = (name for name in sizes if not f"{(folder / name).url}/".startswith(spoilt))
    return any((root / n).exists() and (root / n).stat().st_size != sizes[n] for n in sound)


def redo_tasks(stage: Stage, url: str) -> bool:
    """Unmark the task that wrote a file. False if the whole stage must start again instead."""
    waves = {wave.name: wave for wave in stage.waves()}
    if url.startswith(f"{stage.scratch.url}/"):
        name, file = url.split("/")[-2:]
        if name in waves:
            Marks.of(stage, waves[name]).unmark(int(file.partition(".")[0]))
        return True
    wave, *others = waves.values()
    box = next(filter(None, (layer.chunk_at(url) for layer in stage.layers())), None)
    if others or box is None or wave.grid is None:
        return False
    Marks.of(stage, wave).unmark(next(wave.grid.touching(box)))
    return True


def _recorded_sizes(folder: Store, stage: str, entry: StageEntry) -> dict[str, int] | None:
    with suppress(WiremillError):  # a power cut left the record half-written
        return work_folder(folder, stage, str(entry["fingerprint"])).get_json(_SIZES)
    return None


def _is_there(
    folder: Store, result: str, entry: StageEntry, sizes: Mapping[str, int] | None
) -> bool:
    """Whether a result exists. Without `sizes`, a layer is judged by its first and last chunk."""
    try:
        if result not in entry["makes"]:
            layer_name, _, key = result.rpartition("/")
            is_linked = not layer_name or is_attached(folder / layer_name, key)
            return is_linked and folder.exists(result)
        layer = Layer.open((folder / result).url)
    except WiremillError:
        return False
    return layer.has_ends() if sizes is None else layer.store.exists(layer.key)


def _shrunk(folder: Store, sizes: Mapping[str, int]) -> Iterator[str]:
    if root := folder.path:
        for name, size in sizes.items():
            if not (root / name).exists() or (root / name).stat().st_size < size:
                yield name


def _cut_tables(folder: Store, entry: StageEntry) -> Iterator[str]:
    """The Parquet files of a stage that lack their end, which shows without recorded sizes."""
    tables = (name for name in entry["outputs"] if name.endswith(".parquet") and folder.path)
    for table in tables:
        for name, size, _ in islice((folder / table).listing(), _MOST_FILES):
            end = folder.get(f"{table}/{name}", (max(size - 4, 0), size))
            if name.endswith(".parquet") and not name.startswith(".") and end != b"PAR1":
                yield f"{table}/{name}"


def _is_edited(folder: Store, name: str) -> bool:
    """Whether a person may have changed a file: a sheet that is there, or a chunk that reads."""
    if name.endswith(".csv"):
        return bool(folder.get(name, (0, 1)))
    try:
        layer = Layer.open((folder / name).url.rsplit("/", 2)[0])
        box = layer.chunk_at((folder / name).url)
        return box is not None and layer.read(box) is not None
    except WiremillError:
        return False
