"""Read a command from a message, undoing what Slack and keyboards do to typed text."""

import difflib
import re
from dataclasses import dataclass, field
from typing import Any, Self

from wiremill.engine.yaml_files import parse_overrides
from wiremill.errors import WiremillError

HELP = """\
check SPEC [KEY=VALUE ...]    check a spec, and show its plan
run SPEC [KEY=VALUE ...]      start or resume it, and follow it here
status OUTPUT                 progress and time left
cancel OUTPUT                 stop the run; finished tasks are kept
approve OUTPUT SECTION ...    go on with these sections, or with all
links OUTPUT                  the report and the viewer
help                          this list

Add --redo KEY to check or run, to replace a finished step and what follows from it.
Attach the spec, or give its path. OUTPUT is a run's folder.
In the thread of a spec or a run, leave out SPEC and OUTPUT."""
VERBS = ("check", "run", "status", "cancel", "approve", "links", "help")
ALL = "all"

_LONGEST = 4000
_TYPED = str.maketrans("\u201c\u201d\u201e\u2018\u2019\u201a\u00a0", "\"\"\"''' ", "`\u200b")
_PART = r""""([^"]*)"|'([^']*)'|(\[[^\]]*\]|\{[^}]*\}|\S)"""
_SECTIONS = re.compile(rf"-?\d+(,-?\d+)*,?|{ALL}", re.IGNORECASE)
_REDO = re.compile("(?:(?:--|\N{EM DASH}|\N{EN DASH})redo=?|redo=)(?P<keys>.*)")
_FILLERS = ("section", "sections", "and")
_SET = ("--set", "\N{EM DASH}set", "\N{EN DASH}set")  # as pasted from a command line


@dataclass(frozen=True)
class Command:
    """A command to the bot. `place` is a spec for check and run, and else a run's folder."""

    verb: str
    place: str | None = None
    overrides: dict[str, Any] = field(default_factory=dict)
    sections: tuple[int | str, ...] = ()
    redo: tuple[str, ...] = ()

    @classmethod
    def parse(cls, text: str, bot: str) -> Self:
        """Read a message. It must begin with the bot's name, so talk of the bot starts nothing."""
        if not (mention := re.match(rf"[\s`]*<@{bot}(\|[^>]*)?>[:,]?", text)):
            raise WiremillError("a command begins with my name; send me `help` for the list")
        if len(text) > _LONGEST:
            raise WiremillError("that is too long for a command; attach the spec as a file")
        verb, *words = _words(_as_typed(text[mention.end() :])) or ["help"]
        if (verb := verb.strip("*_.!?").lower() or "help") not in VERBS:
            near = difflib.get_close_matches(verb, VERBS, 1)
            advice = f"did you mean {near[0]}?" if near else f"there are {', '.join(VERBS)}"
            raise WiremillError(f"{verb[:40]} is no command; {advice}")
        assignments, sections, redo = list[str](), list[str](), list[str]()
        if verb in ("check", "run"):
            words, redo = _without_redo(words)
            assignments = [word for word in words if re.match(r"[\w.]+=", word)]
            words = [word for word in words if word not in (*assignments, *_SET)]
        elif verb == "approve":
            sections = [word.lower() for word in words if _SECTIONS.fullmatch(word)]
            words = [word for word in words if word.lower() not in (*sections, *_FILLERS)]
        if len(words) > 1 and verb != "help":
            raise WiremillError(
                f"{verb} takes one path, but got {words[0]} and {words[1]}; "
                "put a path with spaces in quotes, and write settings as KEY=VALUE"
            )
        numbers = re.findall(rf"-?\d+|{ALL}", " ".join(sections))
        chosen = tuple(number if number == ALL else int(number) for number in numbers)
        return cls(verb, next(iter(words), None), parse_overrides(assignments), chosen, (*redo,))


def _without_redo(words: list[str]) -> tuple[list[str], list[str]]:
    """The other words, and the keys that follow `--redo` or `redo=`."""
    others, keys, rest = [], [], iter(words)
    for word in rest:
        if not (flag := _REDO.fullmatch(word)):
            others.append(word)
        elif named := re.findall(r"\w+", flag["keys"] or next(rest, "")):
            keys += named
        else:
            raise WiremillError("--redo needs the key of a step, as in --redo segment")
    return others, keys


def _as_typed(text: str) -> str:
    text = re.sub(r"<([^<>|]*)(?:\|([^<>]*))?>", _unlinked, text)
    return text.replace("&lt;", "<").replace("&gt;", ">").replace("&amp;", "&").translate(_TYPED)


def _unlinked(link: re.Match[str]) -> str:
    """What was typed, where Slack made a link of a host, an address or a telephone number."""
    target, label = link.groups()
    guessed = target == f"http://{label}" or "://" not in target
    return label if label and guessed else target


def _words(text: str) -> list[str]:
    """Split words as a shell does, but lists and mappings need no quotes, and backslashes stay."""
    words = (word[0] for word in re.finditer(f"(?:{_PART})+", text))
    return ["".join(map("".join, re.findall(_PART, word))) for word in words]
