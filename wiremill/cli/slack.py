"""The command `slack`. As a module, it checks the spec on its standard input for the bot."""

import json
import logging
import signal
import subprocess
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from importlib import resources
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from rich.text import Text

from wiremill.cli.display import err, libraries_aside, out
from wiremill.cli.runs import preview, show_status
from wiremill.cli.service import on_signals, open_service
from wiremill.errors import Note, WiremillError
from wiremill.pipeline.dag_ids import smallest_dag
from wiremill.pipeline.planning import read_request
from wiremill.service.home import Home
from wiremill.service.login_node import checked_cluster, home_for
from wiremill.slack.bot import Bot
from wiremill.slack.chat import Chat
from wiremill.slack.memory import Memory
from wiremill.slack.roots import Roots
from wiremill.slack.runs import Runs
from wiremill.slack.service import Service
from wiremill.slack.settings import BotSettings, Tokens
from wiremill.slack.specs import Checked
from wiremill.volumes.store import Store, to_url

log = logging.getLogger("wiremill.slack")
_CHECK_MINUTES = 15


def print_manifest() -> None:
    out.print(resources.files("wiremill.slack").joinpath("manifest.yaml").read_text(), end="")


def serve_slack(file: Path, cluster: Path | None = None) -> None:
    settings, home = BotSettings.read(file), Home.default().path
    tokens, roots = Tokens.take(settings.tokens), Roots(settings.roots)
    _keep_out(roots, settings.tokens, home)
    login_node = home_for(checked_cluster(cluster)) if cluster else None
    chat = Chat(tokens, settings.api)
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%Y-%m-%d %H:%M:%S")
    log.setLevel(logging.INFO)
    on_signals(signal.default_int_handler)
    err.print("Waiting for Airflow ...")
    with (
        suppress(KeyboardInterrupt),
        Memory.held(home.with_name("slack")) as memory,
        open_service(True, login_node) as client,
    ):
        _keep_out(roots, client.home.path if client.home else None)
        client.running()  # a wrong address or password shows now, and not at the first run
        service = Service(client, settings.airflow_link or client.url)
        bot = Bot(settings, chat, Runs(service, memory, roots, describe), check_apart)

        def stop(*_: object) -> None:
            """Stop in order. A second signal interrupts, should Airflow or Slack hold that up."""
            bot.stop()
            on_signals(signal.default_int_handler)

        with bot.connected():
            on_signals(stop)
            out.print(f"Connected to {chat.team}, and to Airflow at {client.url}.")
            if client.home and not login_node and not client.home.is_kept_up():
                out.print("Runs stop with the bot, unless `wiremill up` is running too.")
            out.print("Press Ctrl-C to stop it.")
            while not bot.stopped:
                if client.home:
                    client.home.check_up()
                bot.work()


def _keep_out(roots: Roots, *secrets: str | Path | None) -> None:
    for url in map(to_url, filter(None, secrets)):
        if url in roots:
            raise WiremillError(f"{Store(url)} holds secrets, so it must lie outside the roots")


def describe(output: str) -> str:
    return _printed(lambda: show_status(output, as_json=False))


def check(keys: dict[str, Any]) -> Checked:
    previews = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", Note)
        text = _printed(lambda: previews.append(preview(*read_request(keys))))
    notes = dict.fromkeys(f"\nNote: {note.message}." for note in caught if note.category is Note)
    ((plan, refusal),) = previews
    refused = refusal.with_command("run") if refusal else ""
    return Checked(text + "".join(notes), smallest_dag(plan), dict(plan.request), refused)


def check_apart(keys: dict[str, Any]) -> Checked:
    """Check a spec in a process of its own, as that loads models and may hang or fill the memory.

    Its working folder is empty: an ONNX file can name other files, which are looked for there.
    """
    command = [sys.executable, "-m", "wiremill.cli.slack"]
    try:
        with TemporaryDirectory() as empty:
            done = subprocess.run(
                command,
                input=json.dumps(keys).encode(),
                capture_output=True,
                cwd=empty,
                timeout=_CHECK_MINUTES * 60,
            )
    except subprocess.TimeoutExpired:
        raise WiremillError(
            f"the check took over {_CHECK_MINUTES} minutes; use `wiremill run` for this spec"
        ) from None
    if done.returncode:
        log.error(
            "A check ended with %s: %s", done.returncode, done.stderr.decode(errors="replace")
        )
        raise WiremillError("the check crashed; see the bot's log")
    answer = json.loads(done.stdout.splitlines()[-1])
    if "error" in answer:
        raise WiremillError(answer["error"])
    return Checked(**answer)


def _printed(action: Callable[[], None]) -> str:
    with out.capture() as capture:
        action()
    return "\n".join(map(str.rstrip, Text.from_ansi(capture.get()).plain.strip().splitlines()))


def _check_input() -> dict[str, Any]:
    try:
        with libraries_aside():
            return asdict(check(json.load(sys.stdin)))
    except (WiremillError, OSError) as error:
        return {"error": str(error)}


if __name__ == "__main__":
    print("\n" + json.dumps(_check_input()))
