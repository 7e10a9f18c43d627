"""All that passes between the bot and Slack."""

import html
import logging
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self
from urllib.parse import urlsplit

import httpx
from slack_bolt import App
from slack_bolt.adapter.socket_mode import SocketModeHandler
from slack_sdk import WebClient
from slack_sdk.errors import SlackApiError
from slack_sdk.http_retry import builtin_handlers

from wiremill.engine.yaml_files import MAX_BYTES
from wiremill.errors import WiremillError
from wiremill.slack.replies import Reply
from wiremill.slack.settings import Tokens

log = logging.getLogger(__name__)
PAUSE = 1.0  # Slack takes about one message a second in a channel
_RETRIES = 5
_PING_SECONDS = 5  # a connection that is cut without a word is renewed after about six pings
_GONE = ("channel_not_found", "not_in_channel", "is_archived", "cannot_reply_to_message")


@dataclass(frozen=True)
class Message:
    """A message that names the bot. Within its channel, Slack knows it by its time, `stamp`."""

    channel: str
    thread: str
    stamp: str
    user: str
    text: str
    files: tuple[str, ...] = ()
    edited: bool = False

    @classmethod
    def of(cls, event: Mapping[str, Any]) -> Self:
        thread, edit = event.get("thread_ts") or event["ts"], event.get("edited")
        files = tuple(file["id"] for file in event.get("files") or ())
        stamp, text = (edit or event)["ts"], event.get("text") or ""
        return cls(event["channel"], thread, stamp, event["user"], text, files, bool(edit))

    @property
    def name(self) -> str:
        """A name that is the same however often Slack delivers the message."""
        return f"{self.channel}-{self.stamp}"


class Chat:
    """The connection to Slack. Making one checks the bot's token."""

    def __init__(self, tokens: Tokens, api: str) -> None:
        retries = [
            builtin_handlers.RateLimitErrorRetryHandler(_RETRIES),  # waits for Retry-After
            builtin_handlers.ServerErrorRetryHandler(2),
            builtin_handlers.ConnectionErrorRetryHandler(2),
        ]
        self._web = WebClient(tokens.bot, api, retry_handlers=retries)
        self._tokens, self._posting, self._posted = tokens, threading.Lock(), dict[str, float]()
        with _asking("the bot token"):
            identity = self._web.auth_test()
        self.user, self.team = str(identity["user_id"]), str(identity["team"])

    @contextmanager
    def listening(self, receive: Callable[[Message], None]) -> Iterator[None]:
        """Pass messages to `receive` while the block runs. The SDK renews a connection that ends.

        `receive` must return within three seconds, or Slack sends the message again.
        """
        app = App(client=self._web, process_before_response=True)

        @app.event("app_mention")
        def mentioned(event: dict[str, Any]) -> None:
            if event.get("user") and not event.get("bot_id"):
                receive(Message.of(event))

        handler = SocketModeHandler(app, self._tokens.app, ping_interval=_PING_SECONDS)
        try:
            with _asking("the app token"):
                handler.client.connect()
            if not handler.client.is_connected():
                raise WiremillError("cannot open a WebSocket to Slack; a firewall may bar it")
            yield
        finally:
            handler.client.close()

    def post(self, channel: str, thread: str, reply: Reply) -> None:
        """Post in a thread. What could never be delivered is dropped; other faults are raised."""
        for blocks, text in reply.messages():
            with self._posting, _asking("a message"):
                time.sleep(max(self._posted.get(channel, 0) + PAUSE - time.monotonic(), 0))
                try:
                    self._web.chat_postMessage(
                        channel=channel,
                        thread_ts=thread,
                        blocks=blocks,
                        text=html.escape(text, quote=False),  # for notifications
                        mrkdwn=False,
                        parse="none",
                        unfurl_links=False,
                        unfurl_media=False,
                    )
                except SlackApiError as error:
                    if error.response["error"] not in _GONE:
                        raise
                    log.warning("Cannot post in %s: %s", channel, error.response["error"])
                finally:
                    self._posted[channel] = time.monotonic()

    def download(self, file: str) -> tuple[str, bytes]:
        """A file's name and content. It is cut once it is longer than any spec."""
        with _asking("to show the file"):
            facts: dict[str, Any] = self._web.files_info(file=file)["file"]
        name, url = str(facts.get("name") or "spec"), facts.get("url_private_download") or ""
        # A file from Google Drive or the like has that service's URL, which must not get the token.
        if not url.startswith(files_origin(self._web.base_url)):
            raise WiremillError(f"{name} is not kept by Slack; upload the file itself")
        headers, content = {"Authorization": f"Bearer {self._tokens.bot}"}, b""
        try:
            with httpx.stream("GET", url, headers=headers, timeout=30) as answer:
                # Where it refuses, Slack redirects to its login page, or sends that.
                if answer.status_code != 200 or "html" in answer.headers.get("Content-Type", ""):
                    raise WiremillError(f"Slack would not hand over {name}; attach it again")
                for part in answer.iter_bytes():
                    if len(content := content + part) > MAX_BYTES:
                        break
        except httpx.HTTPError as error:
            raise WiremillError(f"cannot fetch {name}: {type(error).__name__}") from None
        return name, content


def files_origin(api: str) -> str:
    """How the URLs of Slack's own files begin."""
    parts = urlsplit(api)
    return f"{parts.scheme}://{'files.' * (parts.scheme == 'https')}{parts.netloc}/"


@contextmanager
def _asking(what: str) -> Iterator[None]:
    try:
        yield
    except SlackApiError as error:
        needed = error.response.get("needed")
        advice = f"; give the app the scope {needed}" if needed else ""
        raise WiremillError(f"Slack refused {what}: {error.response['error']}{advice}") from None
    except OSError as error:
        raise WiremillError(f"cannot reach Slack: {error}") from None
