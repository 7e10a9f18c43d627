"""Follow a run's folder that has been moved, renamed or copied, with the project around it."""

import posixpath
import re
from dataclasses import dataclass

from wiremill.volumes.store import Store

_ROOT = re.compile(r"(file://|\w+://[^/]+)(/.*)?", re.DOTALL)


@dataclass(frozen=True)
class Move:
    """The folder's URL when it was last run, and now."""

    before: str
    now: str

    def __bool__(self) -> bool:
        return self.before != self.now

    def follow(self, url: str) -> str:
        """Where `url` would be, had it moved along with the folder."""
        own, before, now = (_ROOT.fullmatch(text) for text in (url, self.before, self.now))
        if not (self and own and before and now) or own[1] != before[1]:
            return url
        relative = posixpath.relpath(own[2] or "/", before[2] or "/")
        return now[1] + posixpath.normpath(posixpath.join(now[2] or "/", relative))

    def locate(self, url: str) -> str:
        """Where `url` is: beside the moved folder if something is there, or else where it was."""
        followed = self.follow(url)
        return followed if followed != url and exists(followed) else url


def exists(url: str) -> bool:
    return Store.exists(*Store.holding(url))
