"""What the bot says, as Slack's rich text, in which nothing is read as markup or as a mention."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

_PIECE = 2800  # characters; a block may have 3,000
_PIECES = 3
_CUT = "\n[...]\n"


@dataclass(frozen=True)
class Reply:
    """Text, a `table` that keeps its columns, and `links`, which are URLs by their labels."""

    text: str
    table: str = ""
    links: Mapping[str, str] = field(default_factory=dict)

    def messages(self) -> Iterator[tuple[list[dict[str, Any]], str]]:
        """The blocks and the plain text of each message. A long table takes several."""
        text = _shortened(self.text, _PIECE)
        elements = [{"type": "text", "text": text}]
        for label, url in self.links.items():
            elements += [{"type": "text", "text": "\n" if len(elements) == 1 else "  |  "}]
            elements += [{"type": "link", "url": url, "text": label}]
        parts = [{"type": "rich_text_section", "elements": elements}]
        for piece in _pieces(self.table.strip("\n")):
            if len(text) + len(piece) > _PIECE:
                yield [{"type": "rich_text", "elements": parts}], text
                parts, text = [], ""
            fixed = [{"type": "text", "text": piece}]
            parts = [*parts, {"type": "rich_text_preformatted", "elements": fixed}]
            text = f"{text}\n{piece}".lstrip("\n")
        yield [{"type": "rich_text", "elements": parts}], text


def _shortened(text: str, most: int) -> str:
    """A long text without its middle, as the end often has the conclusion."""
    half = (most - len(_CUT)) // 2
    return text if len(text) <= most else text[:half] + _CUT + text[-half:]


def _pieces(table: str) -> Iterator[str]:
    rest = _shortened(table, _PIECE * _PIECES)
    while rest:
        end = len(rest) if len(rest) <= _PIECE else rest.rfind("\n", _PIECE // 2, _PIECE)
        yield rest[: end if end > 0 else _PIECE]
        rest = rest[end if end > 0 else _PIECE :].lstrip("\n")
