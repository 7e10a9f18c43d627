"""Named blobs in a local folder or a bucket. A reader sees a whole file or none."""

from __future__ import annotations

import io
import json
import os
import re
import time
import unicodedata
import uuid
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from urllib.parse import urlsplit

import numpy as np
import zstandard

from wiremill.errors import DamagedFileError, WiremillError
from wiremill.volumes import shared_disks
from wiremill.volumes.bucket import WRITE_SECONDS, bucket, delete_all, paced
from wiremill.volumes.durable import make_folder, publish

Arrays = dict[str, np.ndarray]
_DELETIONS = 3  # tries for one file
_SCHEME = re.compile(r"^[a-z][a-z0-9]+://")


def to_url(location: str | Path, base: Path | None = None) -> str:
    """The URL of a path or URL. A relative path starts from `base`, else the working directory."""
    text = str(location).removeprefix("precomputed://").removeprefix("file://")
    if "\0" in text or len(text) > 4000:
        raise WiremillError(f"{text[:60]!r} cannot be a path")
    if _SCHEME.match(text):
        try:
            parts = urlsplit(text)
        except ValueError as error:
            raise WiremillError(f"a URL is malformed: {error}") from None
        if parts.scheme not in ("gs", "s3", "http", "https"):
            raise WiremillError(f"{parts.scheme}:// is none of file://, gs://, s3:// and https://")
        if "@" in parts.netloc or parts.query:
            raise WiremillError(
                f"a {parts.scheme}:// URL holds a login or a query, which would end up in logs "
                "and provenance; keep credentials in cloud-volume's secrets folder"
            )
        return text.rstrip("/")
    return "file://" + os.path.abspath((base or Path()) / os.path.expanduser(text))


def as_spelt(url: str) -> str:
    """The URL of the local file that is meant: macOS spells accents apart from their letters, and
    Windows writes backslashes."""
    if not url.startswith("file://") or (url.isascii() and "\\" not in url):
        return url
    forms = (unicodedata.normalize(form, url.replace("\\", "/")) for form in ("NFC", "NFD"))
    spellings = (url, *map(to_url, forms))
    return next((spelt for spelt in spellings if os.path.exists(str(Store(spelt)))), url)


@dataclass(frozen=True)
class Store:
    """A folder, by URL. Local files are renamed into place; cloud-files serves the rest.

    New layers are `sharded` if the folder says so in which they are made.
    """

    url: str
    sharded: bool = field(default=False, compare=False)

    @classmethod
    def holding(cls, url: str) -> tuple[Store, str]:
        """The folder and the name of the file at `url`."""
        folder, _, name = url.rpartition("/")
        return cls(folder), name

    def __truediv__(self, name: str) -> Store:
        return Store(f"{self.url}/{name}", self.sharded)

    def __str__(self) -> str:
        return self.url.removeprefix("file://")

    @property
    def path(self) -> Path | None:
        """The folder on this machine, if it is on this machine."""
        return Path(str(self) or "/") if self.url.startswith("file://") else None

    def check_writable(self) -> None:
        if self.url.startswith("http"):
            raise WiremillError(f"cannot write to {self}; use a folder, gs:// or s3://")
        if self.path:
            nearest = next(path for path in (self.path, *self.path.parents) if path.exists())
            if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
                raise WiremillError(f"cannot write to {self}: {nearest} is not a writable folder")

    def get(self, name: str, span: tuple[int, int] | None = None) -> bytes | None:
        """A file, or its bytes from `span[0]` up to `span[1]`; None if there is no such file."""
        if self.path is None:
            request = {"path": name, "start": span[0], "end": span[1]} if span else name
            with bucket(self.url) as files:
                return files.get(request)
        try:
            return shared_disks.read(self.path / name, span)
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def require(self, name: str, span: tuple[int, int] | None = None) -> bytes:
        data = self.get(name, span)
        if data is None:
            raise DamagedFileError((self / name).url, "is missing")
        return data

    def put(
        self, name: str, data: bytes, *, compress_in_bucket: bool = False, durable: bool = False
    ) -> None:
        """Write a file. `durable` is for one that could not be made again after a power cut."""
        if self.path is None:
            with bucket(self.url) as files, paced(f"{self.url}/{name}"):
                files.put(name, data, compress="gzip" if compress_in_bucket else None)
            return
        with self.writing(name, durable=durable) as draft:
            draft.write_bytes(data)

    @contextmanager
    def writing(self, name: str, *, durable: bool = False) -> Iterator[Path]:
        """A local path to write to, which becomes `name` if the block succeeds."""
        if self.path is None:
            with TemporaryDirectory() as folder:
                yield Path(folder, "draft")
                self.put(name, Path(folder, "draft").read_bytes())
            return
        target = self.path / name
        if durable:
            make_folder(target.parent)
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = target.with_name(f".{uuid.uuid4().hex}.draft")
        try:
            yield draft
            if durable:
                publish({target: draft})
            else:
                shared_disks.move_into_place(draft, target)
        finally:
            draft.unlink(missing_ok=True)

    def exists(self, name: str) -> bool:
        """Whether `name` is a file, or a folder with a file in it."""
        if next((self / name).names(), None) is not None:
            return True
        if self.path:
            return (self.path / name).is_file()
        with bucket(self.url) as files:
            return files.exists(name)

    def names(self) -> Iterator[str]:
        """Every file below this folder, by its relative name."""
        if self.path is None:
            with bucket(self.url) as files:
                yield from files.list()
            return
        names = (path.as_posix() for path in shared_disks.walk(self.path))
        yield from (name for name in names if not name.endswith(".draft"))

    def listing(self) -> Iterator[tuple[str, int, int]]:
        """Every file below this folder: its name, its bytes, and when it was written, in ns.

        A bucket's listing has no times, so they are 0.
        """
        if self.path is None:
            with bucket(self.url) as files:
                yield from ((name, size, 0) for name, size in files.list(size=True))
            return
        for name in self.names():
            with suppress(FileNotFoundError):
                facts = (self.path / name).stat()
                yield name, facts.st_size, facts.st_mtime_ns

    def wait_until_still(self, name: str) -> None:
        """Wait until Cloud Storage allows a change to a small file that others keep rewriting."""
        seen = None
        while self.url.startswith("gs:") and (now := self.get(name)) not in (seen, None):
            seen = now
            time.sleep(WRITE_SECONDS)

    def delete(self, name: str) -> None:
        """Remove a file or a folder, if it is there."""
        if self.path is None:
            self.delete_files([name])
            (self / name)._empty()
        elif (self.path / name).is_dir() and not (self.path / name).is_symlink():
            shared_disks.remove_tree(self.path / name)
        else:
            (self.path / name).unlink(missing_ok=True)

    def delete_files(self, names: Iterable[str]) -> None:
        """Remove the files, if they are there. Unlike `delete`, this costs a bucket no listing."""
        if self.path is None:
            delete_all(self.url, names)
            return
        for name in names:
            (self.path / name).unlink(missing_ok=True)

    def _empty(self) -> None:
        """Delete all in a bucket's folder. It lists again, as cloud-files overlooks refusals."""
        stayed = Counter[str]()
        while first := next(names := self.names(), None):
            if stayed[first] >= _DELETIONS:
                raise WiremillError(f"cannot delete {self / first}; check the bucket's permissions")
            time.sleep(stayed[first] * WRITE_SECONDS)
            stayed[first] += 1
            self.delete_files(chain([first], names))

    def get_json(self, name: str) -> Any:
        data = self.get(name)
        try:
            return None if data is None else json.loads(data)
        except ValueError as error:
            raise WiremillError(f"{self / name} is not valid JSON: {error}") from None

    def put_json(self, name: str, value: Any, *, durable: bool = False) -> None:
        self.put(name, json.dumps(value, indent=2).encode(), durable=durable)

    def get_arrays(self, name: str) -> Arrays:
        return self.unpack(name, self.require(name))

    def put_arrays(self, name: str, arrays: Mapping[str, np.ndarray]) -> None:
        self.put(name, pack(arrays))

    def put_sections(self, name: str, sections: Sequence[Mapping[str, np.ndarray]]) -> None:
        """Store several sets of arrays in one file, after a table of where each one starts."""
        packed = [pack(section) for section in sections]
        edges = np.cumsum([8 * (len(packed) + 1), *map(len, packed)]).astype("<u8")
        self.put(name, b"".join([edges.tobytes(), *packed]))

    def get_section(self, name: str, index: int) -> Arrays:
        edges = self.require(name, (8 * index, 8 * index + 16))
        start, stop = (int.from_bytes(half, "little") for half in (edges[:8], edges[8:]))
        if not 0 < start < stop < 1 << 36:
            raise DamagedFileError((self / name).url, "is damaged: its table is cut or wrong")
        return self.unpack(name, self.require(name, (start, stop)))

    def unpack(self, name: str, data: bytes) -> Arrays:
        """Undo `pack` on bytes from the file `name`."""
        try:
            file = io.BytesIO(zstandard.decompress(data))
        except zstandard.ZstdError as error:
            raise DamagedFileError((self / name).url, f"is damaged: {error}") from None
        return {str(key): np.load(file) for key in np.load(file)}


def pack(arrays: Mapping[str, np.ndarray]) -> bytes:
    """A zstd frame, with a checksum, of `.npy` records: the names, then each array."""
    file = io.BytesIO()
    for array in (np.array(list(arrays)), *arrays.values()):
        np.save(file, array, allow_pickle=False)
    return zstandard.ZstdCompressor(1, write_checksum=True).compress(file.getbuffer())
