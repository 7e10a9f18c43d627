"""The folder that a microscope writes, as it is at one moment."""

import glob
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from fnmatch import fnmatch
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from wiremill.alignment.tiles.listing import LIST_SUFFIXES, digest_of
from wiremill.alignment.tiles.render_json import tile_spec
from wiremill.alignment.tiles.tile import Tile
from wiremill.alignment.tiles.tile_lists import read_tile_list
from wiremill.errors import WiremillError
from wiremill.upload import protocol
from wiremill.upload.image_files import IMAGE_SUFFIXES
from wiremill.volumes.csv_files import decode

_WITHOUT_Z = re.compile(r"^[^\t\n{#]+\t[^\t\n]+\t[^\t\n]+$", re.MULTILINE)  # path, x and y


class _OutsideError(WiremillError):
    """A list names a tile outside the folder. That may pass, once its first tile is there."""


class Stamp(NamedTuple):
    size: int
    written: int  # ns since 1970


def stamp_of(path: Path) -> Stamp | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return Stamp(status.st_size, status.st_mtime_ns)


@dataclass(frozen=True, eq=False)
class Rows:
    """What a list says of one section. The tiles' URLs start from the acquisition folder.

    A list is `ragged` if it stops within a line. Its `last` section is the one that may yet grow.
    Its z is `guessed` if only its name gives that, and its path holds other numbers too, or none.
    """

    z: int
    tiles: tuple[Tile, ...]
    source: Path
    listed: int
    ragged: bool
    last: bool
    guessed: bool

    @cached_property
    def digest(self) -> str:
        return digest_of(list(map(tile_spec, self.tiles)))


@dataclass(frozen=True, eq=False)
class Sighting:
    """A section's rows, and its files as they were seen; None for one that is not there."""

    rows: Rows
    files: dict[Path, Stamp | None]

    @cached_property
    def take(self) -> str:
        """The id of this imaging. It changes with any row or file, and outlasts the sender."""
        return digest_of([self.rows.digest, list(self.files.values())])

    @property
    def imaged(self) -> int:
        return max((stamp.written for stamp in self.files.values() if stamp), default=0)


@dataclass
class View:
    """One look at the folder. `faults` are of unreadable lists; `unlisted` images are in none."""

    sections: list[Sighting] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    unlisted: dict[Path, Stamp] = field(default_factory=dict)


class Acquisition:
    """A microscope's folder. `pattern` tells lists by name; a `marker` may be named like one."""

    def __init__(self, folder: Path, pattern: str | None = None, marker: str | None = None) -> None:
        if not folder.is_dir():
            raise WiremillError(f"{folder} is not a folder")
        self.folder, self.pattern = folder.resolve(), pattern
        self._read: dict[Path, tuple[Stamp | None, list[Rows] | str]] = {}
        self._markers, self._unlisted = glob.escape(marker or "").replace("{}", "*"), set[Path]()

    def look(self) -> View:
        view, images, lists = View(), set[Path](), set[Path]()
        for path in self._files(view.faults):
            if path.suffix.lower() in IMAGE_SUFFIXES:
                images.add(path)
            elif self._is_list(path.name):
                lists.add(path)
                try:
                    view.sections += self.sections_of(path)
                except WiremillError as error:
                    view.faults += [] if fnmatch(path.name, self._markers) else [str(error)]
        images.difference_update(*(section.files for section in view.sections))
        lists -= _misled(view.sections, images - self._unlisted)
        self._read = {path: known for path, known in self._read.items() if path in lists}
        self._unlisted = images
        view.unlisted = {path: stamp for path in sorted(images) if (stamp := stamp_of(path))}
        view.sections.sort(key=lambda section: section.imaged)
        return view

    def sections_of(self, source: Path) -> list[Sighting]:
        stamp, known = stamp_of(source), self._read.pop(source, None)
        if known is None or known[0] != stamp:
            try:
                known = stamp, self._parse(source)
            except _OutsideError:
                raise
            except WiremillError as error:
                known = stamp, str(error)
            except OSError as error:  # it may be locked for a moment
                raise WiremillError(f"cannot read {source}: {error.strerror}") from None
        if isinstance(known[1], str):
            self._read[source] = known
            raise WiremillError(known[1])
        sections = []
        for rows in known[1]:
            paths = (self.folder / url for tile in rows.tiles for url in tile.urls)
            sections.append(Sighting(rows, {path: stamp_of(path) for path in paths}))
        # Where a list's paths start is told from its first tile, so that must have been there.
        if next(iter(sections[0].files.values())):
            self._read[source] = known
        return sections

    def _is_list(self, name: str) -> bool:
        return fnmatch(name, self.pattern) if self.pattern else name.lower().endswith(LIST_SUFFIXES)

    def _files(self, faults: list[str]) -> Iterator[Path]:
        def unreadable(error: OSError) -> None:
            faults.append(f"cannot read {error.filename}: {error.strerror}")

        for folder, folders, names in os.walk(self.folder, onerror=unreadable):
            folders[:] = sorted(name for name in folders if not name.startswith((".", "$")))
            for link in filter(Path.is_symlink, (Path(folder, name) for name in folders)):
                if not link.resolve().is_relative_to(self.folder):
                    faults.append(f"{link} leads outside {self.folder}; upload it on its own")
            yield from (Path(folder, name) for name in sorted(names) if not name.startswith("."))

    def _parse(self, source: Path) -> list[Rows]:
        before = source.stat()
        protocol.check_bytes(before.st_size, protocol.MAX_LIST_BYTES, str(source))
        text = decode(source.read_bytes(), source)
        if "\0" in text:
            raise WiremillError(f"{source} has zero bytes: it is unfinished, or not a tile list")
        tiles, by_z = read_tile_list(f"file://{source.as_posix()}"), defaultdict(list)
        if stamp_of(source) != (before.st_size, before.st_mtime_ns):
            raise WiremillError(f"{source} changed while it was read")
        for tile in tiles:
            channels = {name: self._within(url, source) for name, url in tile.channels.items()}
            by_z[tile.z].append(
                replace(tile, url=self._within(tile.url, source), channels=channels)
            )
        ragged = not (text.endswith(("\n", "\r")) or re.match(r'\s*(\[|\{\s*")', text))
        numbers = set(map(int, re.findall(r"\d+", source.relative_to(self.folder).as_posix())))
        guessed = numbers != {tiles[0].z} and not _gives_z(text[:10_000])
        return [
            Rows(z, tuple(of_z), source, before.st_mtime_ns, ragged, z == tiles[-1].z, guessed)
            for z, of_z in by_z.items()
        ]

    def _within(self, url: str, source: Path) -> str:
        """A tile's path within the folder. Links are followed, so no other file can be sent."""
        place = url.removeprefix("file://")
        path = Path(os.path.realpath(place))
        if place == url or not path.is_relative_to(self.folder):
            raise _OutsideError(f"{source} names {place}, which is not in {self.folder}")
        return path.relative_to(self.folder).as_posix()


def _gives_z(text: str) -> bool:
    """Whether a list states its z, as all do but feabas's and a table without that column."""
    cells = {cell.strip().lower() for cell in re.split(r'[,;"\t\r\n]', text)}
    return "z" in cells or not ("path" in cells or _WITHOUT_Z.search(text))


def _misled(sections: list[Sighting], new: set[Path]) -> set[Path]:
    """The lists to read again. One that names `again/a.tif` before that is written is taken to
    mean the `a.tif` beside it. `new` are the images that have appeared in no list."""
    by_name, lists = defaultdict(list), set[Path]()
    for path in new:
        by_name[path.name].append(path)
    for section in sections:
        first, source = next(iter(section.files)), section.rows.source
        end = first.parts[len(source.parent.parts) :]
        below = (path for path in by_name[first.name] if path.is_relative_to(source.parent))
        if any(path.parts[-len(end) :] == end for path in below):
            lists.add(source)
    return lists
