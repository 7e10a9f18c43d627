"""Cloud Storage's JSON API on loopback, with the limits that Google documents, and a count.

It runs as a process of its own, so that it takes no time from a client's threads.
"""

import asyncio
import base64
import bisect
import hashlib
import json
import re
import subprocess
import sys
import time
import uuid
from collections import Counter, deque
from contextlib import contextmanager
from http import HTTPStatus
from urllib.parse import parse_qsl, unquote, urlsplit

import httpx

NAME_BYTES, PAGE, BATCH = 1024, 1000, 100
A_SECOND = {"write": 1000, "read": 5000}  # what a bucket takes before it has grown to its load


def error(status, message):
    return status, {}, json.dumps({"error": {"code": status, "message": message}}).encode()


def as_json(value):
    return 200, {}, json.dumps(value).encode()


def parts_of(headers, body):
    """The contents of a multipart body."""
    boundary = re.search(r'boundary="?([^";]+)', headers["content-type"])[1].encode()
    parts = body.split(b"--" + boundary)[1:-1]
    return [re.split(rb"\r?\n\r?\n", part, maxsplit=1)[1] for part in parts]


class Bucket:
    """Every bucket name means this one. `log` counts requests by kind and file."""

    def __init__(self):
        self.objects, self.names, self.changed, self.uploads = {}, [], {}, {}
        self.busy = set()  # files whose next change is refused, as if another had just made one
        self.log, self.recent = Counter(), {kind: deque() for kind in A_SECOND}

    def answer(self, method, target, headers, body):
        url = urlsplit(target)
        query = dict(parse_qsl(url.query))
        name = unquote(url.path.partition("/o/")[2])
        if url.path == "/log":
            rows = [[*key, count] for key, count in self.log.items()]
            self.log = Counter()
            return as_json(rows)
        if url.path == "/busy":
            self.busy.add(query["name"])
            return as_json({})
        if url.path.startswith("/batch/"):
            return self.batch(headers, body)
        if url.path.startswith("/upload/"):
            return self.upload(query, headers, body)
        if method == "DELETE":
            return self.delete(name)
        if "/o" not in url.path:
            return self.admit("read", "the bucket") or as_json({"name": url.path.split("/")[-1]})
        if url.path.endswith("/o"):
            return self.admit("list", query.get("prefix", "")) or self.page(query)
        if refusal := self.admit("read", name):
            return refusal
        if name not in self.objects:
            return error(404, "No such object")
        if query.get("alt") == "media":
            return self.media(name, headers.get("range"))
        return as_json(self.objects[name][1])

    def admit(self, kind, name):
        """Count a request, and return its refusal if it passes a limit."""
        now, changes = time.monotonic(), kind in ("write", "delete")
        recent = self.recent[rate := "write" if changes else "read"]
        while recent and recent[0] < now - 1:
            recent.popleft()
        if len(name.encode()) > NAME_BYTES or "\n" in name or "\r" in name:
            return error(400, "The specified object name is not valid")
        too_soon = changes and (name in self.busy or now < self.changed.get(name, -1) + 1)
        if len(recent) >= A_SECOND[rate] or too_soon:
            self.busy.discard(name)
            self.log["refused", f"{kind} {name}"] += 1
            return error(429, "The rate limit for object mutation operations was exceeded")
        recent.append(now)
        self.log[kind, name] += 1
        if changes and (kind == "write" or name in self.objects):
            self.changed[name] = now
        return None

    def upload(self, query, headers, body):
        if query["uploadType"] == "multipart":
            facts, data = parts_of(headers, body)
            return self.store(json.loads(facts), data[:-2])
        if "upload_id" not in query:
            self.uploads[key := uuid.uuid4().hex] = json.loads(body), bytearray()
            place = f"http://{headers['host']}/upload/?uploadType=resumable&upload_id={key}"
            return 200, {"Location": place}, b""
        facts, data = self.uploads[query["upload_id"]]
        first, total = re.fullmatch(r"bytes (\d+)-\d+/(.+)", headers["content-range"]).groups()
        data[int(first) :] = body
        if total != str(len(data)):
            return 308, {"Range": f"bytes=0-{len(data) - 1}"}, b""
        return self.store(facts, bytes(data))

    def store(self, facts, data):
        from google_crc32c import value

        if refusal := self.admit("write", name := facts["name"]):
            return refusal
        sums = {"md5Hash": hashlib.md5(data).digest(), "crc32c": value(data).to_bytes(4, "big")}
        sums = {key: base64.b64encode(digest).decode() for key, digest in sums.items()}
        if any(facts.get(key, digest) != digest for key, digest in sums.items()):
            return error(400, "The provided hash does not match")
        if name not in self.objects:
            bisect.insort(self.names, name)
        facts = facts | sums | {"size": str(len(data)), "generation": str(time.time_ns())}
        self.objects[name] = data, facts
        return as_json(facts)

    def media(self, name, span):
        data, facts = self.objects[name]
        headers = {"x-goog-hash": f"crc32c={facts['crc32c']},md5={facts['md5Hash']}"}
        headers |= {"x-goog-generation": facts["generation"], "Content-Type": "binary/octet-stream"}
        if encoding := facts.get("contentEncoding"):
            headers |= {"Content-Encoding": encoding, "x-goog-stored-content-encoding": encoding}
        if not span:
            return 200, headers, data
        first, last = span.removeprefix("bytes=").split("-")
        if int(first) >= len(data):
            return error(416, "The requested range cannot be satisfied")
        part = data[int(first) : int(last or len(data)) + 1]
        sent = f"bytes {first}-{int(first) + len(part) - 1}/{len(data)}"
        return 206, headers | {"Content-Range": sent}, part

    def delete(self, name):
        if refusal := self.admit("delete", name):
            return refusal
        if self.objects.pop(name, None) is None:
            return error(404, "No such object")
        del self.names[bisect.bisect_left(self.names, name)]
        return 204, {}, b""

    def page(self, query):
        prefix, most = query.get("prefix", ""), min(int(query.get("maxResults", PAGE)), PAGE)
        first = bisect.bisect_left(self.names, query.get("pageToken", prefix))
        names = [name for name in self.names[first : first + most + 1] if name.startswith(prefix)]
        more = {"nextPageToken": names.pop()} if len(names) > most else {}
        return as_json({"items": [{"name": name} for name in names]} | more)

    def batch(self, headers, body):
        calls = [part.decode().split()[:2] for part in parts_of(headers, body)]
        if len(calls) > BATCH:
            self.log["refused", "a batch"] += 1
            return error(400, f"A batch may hold {BATCH} calls")
        replies = [self.answer(method, target, {}, b"") for method, target in calls]
        parts = (
            f"--end\r\nContent-Type: application/http\r\nContent-ID: <response-{number}>\r\n\r\n"
            f"HTTP/1.1 {status} {HTTPStatus(status).phrase}\r\n\r\n{reply.decode()}\r\n"
            for number, (status, _, reply) in enumerate(replies)
        )
        kind = {"Content-Type": "multipart/mixed; boundary=end"}
        return 200, kind, ("".join(parts) + "--end--").encode()

    async def serve(self, reader, writer):
        try:
            while True:
                first, *lines = (await reader.readuntil(b"\r\n\r\n")).decode().strip().split("\r\n")
                headers = {k.lower(): v.strip() for k, v in (line.split(":", 1) for line in lines)}
                body = await reader.readexactly(int(headers.get("content-length", 0)))
                status, extra, reply = self.answer(*first.split()[:2], headers, body)
                extra = {"Content-Type": "application/json", "Content-Length": len(reply)} | extra
                head = "".join(f"{key}: {value}\r\n" for key, value in extra.items())
                line = f"HTTP/1.1 {status} {HTTPStatus(status).phrase}"
                writer.write(f"{line}\r\n{head}\r\n".encode() + reply)
        except (asyncio.IncompleteReadError, ConnectionError):
            pass
        finally:
            writer.close()


class Remote:
    """A running one. Google's client goes to it in a process that has this `environment`."""

    def __init__(self, port):
        self.url = f"http://127.0.0.1:{port}"
        self.environment = {"STORAGE_EMULATOR_HOST": self.url, "NO_GCE_CHECK": "true"}

    def refuse_next_change(self, name):
        httpx.post(f"{self.url}/busy", params={"name": name}, timeout=60, trust_env=False)

    def requests(self):
        """Since this was last called: for each kind of request, how many went to each file."""
        found = {kind: Counter() for kind in ("write", "read", "list", "delete", "refused")}
        for kind, name, count in httpx.get(f"{self.url}/log", timeout=60, trust_env=False).json():
            found[kind][name] = count
        return found


@contextmanager
def fake_gcs():
    with subprocess.Popen([sys.executable, __file__], stdout=subprocess.PIPE) as server:
        try:
            yield Remote(int(server.stdout.readline()))
        finally:
            server.kill()


async def main():
    server = await asyncio.start_server(Bucket().serve, "127.0.0.1", 0, backlog=2048)
    print(server.sockets[0].getsockname()[1], flush=True)
    await server.serve_forever()


if __name__ == "__main__":
    asyncio.run(main())
