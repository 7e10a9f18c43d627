"""Write a command's results into a folder that may also hold a person's work.

A hidden record in the folder has the digest of each file that the command wrote there. Only a file
that still has that digest is ever replaced or deleted.
"""

import hashlib
import os
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from tempfile import TemporaryDirectory

from wiremill.errors import WiremillError, refuse_newer
from wiremill.volumes.store import Store, to_url

FORMAT_VERSION = 1
_NOT_A_FILE = "not a file"  # stands for the digest of a folder or a broken link
_NAMED = 3  # further files that a refusal names

# The digests that each file may have: two while it is being replaced, and otherwise one.
Record = dict[str, list[str]]


class ForeignFileError(WiremillError):
    """A file is in the way that the command did not write, or that has changed since."""

    def __init__(self, dest: Store, names: list[str], record: Record) -> None:
        first, *others = names
        problem = (
            "has changed since wiremill wrote it"
            if first in record
            else "is in the way, and this command has no record of writing it"
        )
        more = f" and {len(others) - _NAMED:,} more" if len(others) > _NAMED else ""
        also = f" (also in the way: {', '.join(others[:_NAMED])}{more})" if others else ""
        super().__init__(f"{dest / first} {problem}{also}; move it, or choose another folder")


@contextmanager
def replacing(
    dest: Store, author: str, *, outdates: Iterable[str] = (), adds: bool = False
) -> Iterator[Store]:
    """An empty local folder, whose files go into `dest` if the block succeeds.

    They replace all that `author` wrote there before, unless the result only `adds` to that. The
    files that it `outdates` would be taken for a part of it, so they must go in either case.
    If any of this would lose a person's work, ForeignFileError is raised and `dest` stays as it is.
    A file that has the new content already is never in the way, whoever wrote it.
    """
    dest.check_writable()
    record = _read_record(dest, author)
    superseded = [] if adds else list(record)
    _refuse_foreign(dest, _digests(dest, superseded), record)  # before the work, which may be long
    with _draft_near(dest) as draft:
        yield draft
        new = _digests(draft, draft.names())
        present = _digests(dest, {*new, *superseded, *outdates})
        doomed = {name: digest for name, digest in present.items() if digest != new.get(name)}
        _refuse_foreign(dest, doomed, record)

        kept = {name: record[name] for name in record if adds and name not in doomed}
        after = kept | {name: [digest] for name, digest in new.items()}
        either = {name: [digest, *after.get(name, [])] for name, digest in doomed.items()}
        _write_record(dest, author, after | either)  # so that a killed command can be repeated
        for name in (name for name in new if present.get(name) != new[name]):
            with dest.writing(name) as path:
                shutil.move(str(draft / name), path)
        dest.delete_files(doomed.keys() - new.keys())
        if doomed:
            _write_record(dest, author, after)


def is_as_written(dest: Store, author: str, name: str) -> bool:
    """Whether the file `name` is there as `author` wrote it."""
    return _digest(dest, name) in _read_record(dest, author).get(name, [])


def _refuse_foreign(dest: Store, doomed: Mapping[str, str], record: Record) -> None:
    if foreign := [name for name in sorted(doomed) if doomed[name] not in record.get(name, [])]:
        raise ForeignFileError(dest, foreign, record)


@contextmanager
def _draft_near(dest: Store) -> Iterator[Store]:
    """A temporary folder on the disk of `dest`, which has room for the result and can rename it."""
    places = (dest.path, *dest.path.parents) if dest.path else ()
    nearest = next((path for path in places if path.exists()), None)
    with TemporaryDirectory(prefix=".wiremill-draft-", dir=nearest) as folder:
        yield Store(to_url(folder))


def _digests(folder: Store, names: Iterable[str]) -> dict[str, str]:
    """The digest of each of `names` that is there."""
    return {name: digest for name in names if (digest := _digest(folder, name))}


def _digest(folder: Store, name: str) -> str | None:
    if folder.path is None:
        data = folder.get(name)
        return None if data is None else hashlib.sha256(data).hexdigest()
    try:
        with (folder.path / name).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except FileNotFoundError:
        return _NOT_A_FILE if os.path.lexists(folder.path / name) else None
    except (IsADirectoryError, NotADirectoryError):
        return _NOT_A_FILE


def _record_name(author: str) -> str:
    return f".wiremill-{author}.json"


def _read_record(dest: Store, author: str) -> Record:
    if (stored := dest.get_json(name := _record_name(author))) is None:
        return {}
    try:
        refuse_newer(dest, stored["format_version"], FORMAT_VERSION)
        return {file: list(digests) for file, digests in stored["sha256"].items()}
    except (LookupError, TypeError, AttributeError):
        raise WiremillError(f"{dest / name} is damaged; remove it") from None


def _write_record(dest: Store, author: str, record: Record) -> None:
    stored = {"format_version": FORMAT_VERSION, "sha256": dict(sorted(record.items()))}
    dest.put_json(_record_name(author), stored, durable=True)
