"""What stops `wiremill slack` before it starts Airflow."""

import os
import re
from pathlib import Path

import pytest
import yaml

from tests.helpers import invoke
from tests.slack.fake_slack import APP_TOKEN, BOT_TOKEN, MANIFEST, FakeSlack
from tests.slack.lab import TOKENS, write_settings
from wiremill.errors import WiremillError
from wiremill.slack.chat import Chat
from wiremill.slack.memory import Memory
from wiremill.slack.settings import BotSettings, Tokens


@pytest.fixture(scope="module")
def slack():
    with FakeSlack() as slack:
        yield slack


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"users": ["@name"]}, "users.0: must be a member ID"),
        ({"channels": ["#lab"]}, "must be a channel ID"),
        ({"roots": []}, "roots"),
        ({"roots": ["absent"]}, "is not a folder"),
        ({"roots": ["/"]}, "holds secrets"),
        ({"roots": ["."], "tokens": "private"}, "private holds secrets"),
        ({"tokens": "open"}, "chmod 600"),
        ({"tokens": "half"}, "must hold one token that begins with xapp-"),
        ({"tokens": "revoked"}, "Slack refused the bot token: invalid_auth"),
        ({"tokens": BOT_TOKEN}, "holds a token"),
        ({"api": "http://localhost/api/"}, "must be https"),
    ],
)
def test_faulty_settings(slack, tmp_path, monkeypatch, keys, words):
    for name, token in TOKENS.items():
        monkeypatch.setenv(name, token)
    both = f"{BOT_TOKEN}\n{APP_TOKEN}\n"
    files = {"private": both, "open": both, "half": BOT_TOKEN, "revoked": both.replace("1", "2")}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o640 if name == "open" else 0o600)
    (tmp_path / "root").mkdir()
    with pytest.raises(WiremillError, match=words) as caught:
        invoke("slack", write_settings(tmp_path / "slack.json", slack, "root", **keys))
    assert "hush" not in str(caught.value)


def test_tokens_leave_the_environment_that_airflow_would_inherit(monkeypatch):
    for name, token in TOKENS.items():
        monkeypatch.setenv(name, f"{token}\n")
    assert (tokens := Tokens.take(None)) == Tokens(BOT_TOKEN, APP_TOKEN)
    assert "hush" not in f"{tokens} {dict(os.environ)}"
    with pytest.raises(WiremillError, match="WIREMILL_SLACK_BOT_TOKEN must hold"):
        Tokens.take(None)


def test_a_wrong_app_token(slack):
    listening = Chat(Tokens(BOT_TOKEN, "xapp-2"), f"{slack.url}/api/").listening(print)
    with pytest.raises(WiremillError, match="refused the app token: invalid_auth"), listening:
        pass


def test_a_second_bot_and_a_newer_ones_memory(tmp_path):
    with Memory.held(tmp_path), pytest.raises(WiremillError, match="another `wiremill slack`"):
        Memory.held(tmp_path).__enter__()
    (tmp_path / "threads").mkdir()
    (tmp_path / "threads/a.json").write_text('{"format_version": 2}')
    with pytest.raises(WiremillError, match="newer wiremill"):
        Memory(tmp_path)


def test_the_manuals_settings_and_the_manifest(tmp_path):
    page = (Path(__file__).parents[2] / "docs/guides/slack.md").read_text()
    (tmp_path / "slack.yaml").write_text(re.search(r"```yaml\n(.*?)```", page, re.DOTALL)[1])
    assert BotSettings.read(tmp_path / "slack.yaml").tokens
    assert yaml.safe_load(invoke("slack", "--manifest")) == MANIFEST
