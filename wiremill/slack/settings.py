"""The bot's file of settings, and its tokens."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field

from wiremill.engine.settings import Location, Settings, validate
from wiremill.engine.yaml_files import read_mapping
from wiremill.errors import WiremillError
from wiremill.volumes.store import Store

_TOKEN = re.compile(r"\b(?:xox[a-z]|xapp)-[\w-]+")
_VARIABLES = {"xoxb-": "WIREMILL_SLACK_BOT_TOKEN", "xapp-": "WIREMILL_SLACK_APP_TOKEN"}


def _matching(pattern: str, wanted: str) -> Callable[[str], str]:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise ValueError(f"must be {wanted}")
        return text

    return check


_USER = _matching(r"[UW][A-Z0-9]{2,}", "a member ID such as U012AB3CD, and not a name")
_CHANNEL = _matching(r"[CG][A-Z0-9]{2,}", "a channel ID such as C012AB3CD, and not a name")
_SITE = _matching(r"https?://[^\s@?#]+", "http(s)://HOST[:PORT], with no login")
_API = _matching(r"(https://[\w.-]+|http://127\.0\.0\.1:\d+)/api/", "https://HOST/api/")


class BotSettings(Settings):
    """Who may command the bot, and which storage their specs may use."""

    format_version: Literal[1] = 1
    """The version of these keys."""
    users: list[Annotated[str, AfterValidator(_USER)]]
    """The member IDs of those who may check, run, cancel and approve."""
    channels: list[Annotated[str, AfterValidator(_CHANNEL)]]
    """The IDs of the channels in which the bot takes commands."""
    roots: Annotated[list[Location], Field(min_length=1)]
    """The folders and URLs that specs may use. Relative paths in Slack start from the first."""
    tokens: Location | None = None
    """A file that holds both tokens, and that only you can read. By default, the environment."""
    airflow_link: Annotated[str, AfterValidator(_SITE)] | None = None
    """Airflow's address in links. By default, the one at which the bot reaches it."""
    api: Annotated[str, AfterValidator(_API)] = "https://slack.com/api/"
    """Slack's own address. GovSlack has another."""

    @classmethod
    def read(cls, path: Path) -> Self:
        if path.is_file() and _TOKEN.search(path.read_text(errors="replace")):
            raise WiremillError(
                f"{path} holds a token; put the tokens in a private file of their own, "
                "and give its path as `tokens`"
            )
        return validate(cls, read_mapping(path), path.absolute().parent)


@dataclass(frozen=True)
class Tokens:
    bot: str = field(repr=False)
    app: str = field(repr=False)

    @classmethod
    def take(cls, file: str | None) -> Self:
        """Read the tokens, and take them out of the environment, which Airflow would inherit."""
        given = {prefix: os.environ.pop(name, "") for prefix, name in _VARIABLES.items()}
        if file:
            given = dict.fromkeys(given, _read_private(Store(file)))
        tokens = []
        for prefix, text in given.items():
            found = [token for token in _TOKEN.findall(text) if token.startswith(prefix)]
            if len(found) != 1:
                place = Store(file) if file else _VARIABLES[prefix]
                raise WiremillError(f"{place} must hold one token that begins with {prefix}")
            tokens += found
        return cls(*tokens)


def _read_private(file: Store) -> str:
    if not (file.path and file.path.is_file()):
        raise WiremillError(f"tokens: there is no file {file} on this machine")
    if file.path.stat().st_mode & 0o077:
        raise WiremillError(f"others can open {file}; make it private with `chmod 600`")
    return file.path.read_text(errors="replace")
