"""Tell Slack and a plain webhook how a run is going. An alert that fails never fails the run.

Each alert is also left in an XCom, from where the Slack bot takes it to the run's thread. So no
worker needs the bot's token, and a bot that was away misses nothing.
"""

import html
import json
import logging
import os
import urllib.request
from collections.abc import Mapping
from typing import Any, Literal

from airflow.sdk import get_current_context
from airflow.sdk.log import mask_secret

from wiremill.service.client import ALERT_KEY, FROM_SLACK, RunId

log = logging.getLogger(__name__)
Event = Literal["started", "stage_done", "waiting", "failed", "finished"]
FORMAT_VERSION = 1
_SLACK, _WEBHOOK = "WIREMILL_SLACK_WEBHOOK", "WIREMILL_WEBHOOK"
_FOR_THE_BOT = ("format_version", "event", "text", "output", "problems", "sections")
_TIMEOUT = 5  # seconds


def can_alert() -> bool:
    """Whether this process has a webhook. Workers need not have them, as they are secrets."""
    return bool(os.environ.get(_SLACK) or os.environ.get(_WEBHOOK))


def alert(run: RunId, event: Event, text: str, link: str, **facts: Any) -> None:
    message = {"format_version": FORMAT_VERSION, "event": event, "text": text, "link": link}
    message |= {"dag_id": run.dag, "run_id": run.run, **facts}
    _leave_for_the_bot(message)
    if not run.run.startswith(FROM_SLACK):  # else the bot posts it in the run's thread
        # Escaped and without markup, so that a path or an error can neither ping nor format.
        plain = html.escape(f"{text}\n{link}", quote=False)
        _post(_SLACK, {"text": plain, "mrkdwn": False, "unfurl_links": False})
    _post(_WEBHOOK, message)


def _leave_for_the_bot(message: Mapping[str, Any]) -> None:
    kept = {key: message[key] for key in _FOR_THE_BOT if key in message}
    try:
        get_current_context()["ti"].xcom_push(ALERT_KEY, kept)
    except Exception as error:
        log.warning("The alert for the Slack bot failed with %s", type(error).__name__)


def _post(variable: str, message: Mapping[str, Any]) -> None:
    """Send JSON to the URL in an environment variable, if that is set."""
    if not (url := os.environ.get(variable)):
        return
    try:
        mask_secret(url)
        body, headers = json.dumps(message).encode(), {"Content-Type": "application/json"}
        urllib.request.urlopen(urllib.request.Request(url, body, headers), timeout=_TIMEOUT).close()
    except Exception as error:  # its text may quote the URL, which is the secret
        log.warning("The alert to %s failed with %s", variable, type(error).__name__)
