"""The folders and URLs to which Slack's users are held."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import unquote

from wiremill.errors import WiremillError
from wiremill.volumes.store import Store, as_spelt, to_url

# One library or another reads these as a separator, or as the end of the path.
_SPECIAL = re.compile(r"[\\|\x00-\x1f]")
_SPECIAL_IN_URLS = re.compile(r"[/\\|%#?;\x00-\x1f]")


class Roots:
    """The allowed places. A path counts by where its links lead, and a URL by its whole parts."""

    def __init__(self, urls: Sequence[str]) -> None:
        self._roots = [Store(url) for url in urls]
        self._folders = [root.path.resolve() for root in self._roots if root.path]
        for root in self._roots:
            if root.path and not root.path.is_dir():
                raise WiremillError(f"roots: {root} is not a folder")
            if not (root.path or re.match(r"\w+://[^/]", root.url)):
                raise WiremillError(f"roots: {root} names no bucket or host")

    def __str__(self) -> str:
        return ", ".join(map(str, self._roots))

    @property
    def base(self) -> Path | None:
        """Where relative paths start."""
        return self._roots[0].path

    def __contains__(self, url: str) -> bool:
        if path := Store(url).path:
            return any(map(Path(os.path.realpath(path)).is_relative_to, self._folders))
        return any(f"{url}/".startswith(f"{root.url}/") for root in self._roots if not root.path)

    def require(self, url: str) -> None:
        """Refuse a place outside. The error never says where a link leads, or what is there."""
        if not _is_plain(url):
            raise WiremillError(
                f"{str(Store(url))!r} could be read in two ways; write it without `..`, "
                "backslashes, other special signs, or spaces at its end"
            )
        if url not in self:
            raise WiremillError(f"{Store(url)} leads outside the bot's roots: {self}")

    def require_whole(self, url: str) -> None:
        """`require` a place, every link in it, and every link in the folders that those lead to."""
        self.require(url)
        path, seen = Store(url).path, set[str]()
        folders = [str(path)] if path and path.is_dir() else []
        while folders:
            if (real := os.path.realpath(folder := folders.pop())) in seen:
                continue
            seen.add(real)
            with os.scandir(folder) as entries:
                for entry in entries:
                    if entry.is_symlink():
                        self.require(f"file://{entry.path}")
                    if entry.is_dir():
                        folders.append(entry.path)

    def locate(self, typed: str) -> Store:
        """A place that a user has typed."""
        if self.base is None and not re.match(r"/|\w+://", typed):
            raise WiremillError(f"{typed} must be an absolute path or a URL")
        url = as_spelt(to_url(typed, self.base))
        self.require(url)
        return Store(url)


def _is_plain(url: str) -> bool:
    """Whether a URL means the same to every reader. Each worker reads a spec's paths anew, so
    `/root/.. `, which loses its space on the way, would lead elsewhere there."""
    if _SPECIAL.search(url) or as_spelt(to_url(url.strip())) != url:
        return False
    parts = [] if Store(url).path else [unquote(part) for part in url.split("/")[3:]]
    return not any(not part.strip(". ") or _SPECIAL_IN_URLS.search(part) for part in parts)
