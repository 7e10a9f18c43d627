"""Follow a run's folder that has been moved, renamed or copied, with the project around it."""

import posixpath
import re
from dataclasses import dataclass

from wiremill.volumes.store import Store

_URL = re.compile(r"(?P<root>file://|\w+://[^/]+)(?P<path>/.*)?", re.DOTALL)


@dataclass(frozen=True)
class Move:
    """The folder's URL when it was last run, and now."""

    before: str
    now: str

    def __bool__(self) -> bool:
        return self.before != self.now

    def follow(self, url: str) -> str:
        """Where `url` would be, had it moved along with the folder."""
        given, before, now = (_URL.fullmatch(text) for text in (url, self.before, self.now))
        if not (self and given and before and now) or given["root"] != before["root"]:
            return url
        relative = posixpath.relpath(given["path"] or "/", before["path"] or "/")
        return now["root"] + posixpath.normpath(posixpath.join(now["path"] or "/", relative))

    def locate(self, url: str) -> str:
        """Where `url` is: beside the moved folder if something is there, or else where it was."""
        followed = self.follow(url)
        return followed if followed != url and exists(followed) else url


def exists(url: str) -> bool:
    return Store.exists(*Store.holding(url))
