"""Point matches that come from another tool."""

import hashlib
import json
from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

from wiremill.alignment.tiles.listing import Section
from wiremill.alignment.tiles.render_json import read_match_specs
from wiremill.errors import WiremillError, summarise
from wiremill.volumes.rows import Rows
from wiremill.volumes.store import Store


@dataclass(frozen=True)
class GivenMatches:
    url: str
    digest: str

    @classmethod
    def open(cls, url: str) -> Self:
        return cls(url, hashlib.sha256(Store.require(*Store.holding(url))).hexdigest()[:16])

    def of(self, section: Section) -> list[Rows]:
        try:
            specs = [spec for tile in section.tiles for spec in _by_tile(self)[tile.id]]
            return list(read_match_specs(specs, section.tiles))
        except (ValueError, LookupError, TypeError) as error:
            raise WiremillError(
                f"{Store(self.url)} is not Render's point matches: {summarise(error)}"
            ) from None


@lru_cache(maxsize=1)
def _by_tile(given: GivenMatches) -> dict[str, list[Any]]:
    content, specs = json.loads(Store.require(*Store.holding(given.url))), defaultdict(list)
    for spec in content["collection"] if isinstance(content, dict) else content:
        specs[spec["pId"]].append(spec)
    return specs
