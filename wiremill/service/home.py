"""The embedded service's folder: its database, logs, secrets and configuration."""

import base64
import configparser
import fcntl
import io
import json
import os
import secrets
import socket
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import IO, Any, Self

from wiremill.engine.lease import identify, is_running
from wiremill.engine.private import write_private
from wiremill.errors import WiremillError
from wiremill.service.config import CLUSTER, COMMON, EMBEDDED, LOGIN_NODE, Config
from wiremill.service.executors.folder_queue import FolderQueue
from wiremill.volumes.store import Store, to_url

USER = "admin"
ANNOUNCE_SECONDS = 30
_SILENCE = 300  # seconds after which a service on another host counts as gone
_FOREIGN = ("AIRFLOW__", "_AIRFLOW", "WIREMILL_AIRFLOW", "WIREMILL_CLUSTER", "WIREMILL_POOL")


def new_fernet_key() -> str:
    return base64.urlsafe_b64encode(secrets.token_bytes(32)).decode()


def reaching_directly(host: str) -> dict[str, str]:
    """The variables with which no proxy comes between this process's children and `host`."""
    hosts = ",".join(filter(None, (host, os.environ.get("no_proxy") or os.environ.get("NO_PROXY"))))
    return {"no_proxy": hosts, "NO_PROXY": hosts}


@contextmanager
def locked(path: Path, kind: int = fcntl.LOCK_EX) -> Iterator[IO[str]]:
    """Hold a lock on a file while the block runs. A child that gets the file holds it on."""
    with path.open("a+") as file:  # NFS locks only a file that is open for reading and writing
        fcntl.flock(file, kind)
        yield file


class Home:
    """The folder of an embedded service, which is also its `AIRFLOW_HOME`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.log = path / "service.log"
        self.passwords = path / "passwords.json"
        self.migrated = path / "migrated"  # holds the release of Airflow that the database is for
        self.announcement = path / "service.json"  # has its `url` and `process`, while it is up
        self.start_lock = path / "start.lock"  # is held from its launch until its announcement
        self.users = path / "users.lock"  # each user shares it; the service stops with the last
        self._up_lock = path / "up.lock"
        # Only on a login node:
        self.cluster_file = path / "cluster.json"
        self.certificate = path / "certificate.pem"
        self.queue = FolderQueue(path / "queue")

    @classmethod
    def default(cls) -> Self:
        root = Path(os.environ.get("WIREMILL_HOME") or "~/.wiremill").expanduser().absolute()
        (root / "airflow").mkdir(0o700, parents=True, exist_ok=True)
        return cls(root / "airflow")

    @classmethod
    def of_service(cls) -> Self:
        """The home of the Airflow whose component or task this process is."""
        return cls(Path(os.environ.get("AIRFLOW_HOME") or "~/airflow").expanduser())

    @property
    def has_cluster(self) -> bool:
        """Whether the service is on a login node, and gives its batches to SLURM jobs."""
        return self.cluster_file.exists()

    def kept_up(self) -> AbstractContextManager[object]:
        """Say that the service will outlast the runs that use it."""
        return locked(self._up_lock, fcntl.LOCK_SH)

    def is_kept_up(self) -> bool:
        with suppress(BlockingIOError), locked(self._up_lock, fcntl.LOCK_EX | fcntl.LOCK_NB):
            return False
        return True

    def password(self) -> str:
        return str(json.loads(self.passwords.read_text())[USER])

    def announce(self, **addresses: str) -> None:
        """Say that the service is up. It repeats that every `ANNOUNCE_SECONDS`, for other hosts."""
        facts = {**addresses, "process": identify(), "time": time.time()}
        write_private(self.announcement, json.dumps(facts))

    def announced(self) -> dict[str, Any] | None:
        """The announcement of a service that is up, on whichever host."""
        if not (service := Store(to_url(self.path)).get_json(self.announcement.name)):
            return None
        if service["process"][0] == socket.gethostname():
            return service if is_running(service["process"]) else None
        return service if time.time() - service.get("time", 0) < _SILENCE else None

    def service(self) -> dict[str, Any] | None:
        """The announcement of a service that is up on this host."""
        service = self.announced()
        return service if service and service["process"][0] == socket.gethostname() else None

    def check_up(self) -> None:
        if self.service() is None:
            raise WiremillError(f"the embedded Airflow stopped; its log is {self.log}") from None

    def check_not_elsewhere(self) -> None:
        """Refuse if the service is up on another host, as SQLite breaks if two use one file."""
        service = self.announced()
        if service and (host := service["process"][0]) != socket.gethostname():
            raise WiremillError(
                f"the service in {self.path} is up on {host}; run this there. If that one has "
                f"gone, try again in {_SILENCE // 60} minutes"
            )

    def environment(self) -> dict[str, str]:
        """The service's variables: this process's, but for those of another Airflow or cluster."""
        kept = {k: v for k, v in os.environ.items() if not k.startswith(_FOREIGN)}
        kept |= {"WIREMILL_CLUSTER": str(self.cluster_file)} if self.has_cluster else {}
        return kept | {"AIRFLOW_HOME": str(self.path), **reaching_directly("127.0.0.1")}

    def configure(self, port: int) -> None:
        """Write `airflow.cfg`, keeping the secrets and any options of the user's own."""
        parser = configparser.ConfigParser(interpolation=None)
        parser.read(self.path / "airflow.cfg")
        keys = ("core", "fernet_key"), ("api", "secret_key"), ("api_auth", "jwt_secret")
        for section, key in keys:
            if not parser.get(section, key, fallback=""):
                secret = new_fernet_key() if key == "fernet_key" else secrets.token_hex(32)
                parser.read_dict({section: {key: secret}})
        url = f"http://127.0.0.1:{port}"
        places: Config = {
            "core": {
                "execution_api_server_url": f"{url}/execution/",
                "simple_auth_manager_users": f"{USER}:admin",
                "simple_auth_manager_passwords_file": str(self.passwords).replace("%", "%%"),
            },
            "api": {"port": port, "base_url": url},
        }
        for config in (COMMON, EMBEDDED, places):
            parser.read_dict(config)
        if self.has_cluster:
            parser.read_dict(CLUSTER)
            parser.read_dict(LOGIN_NODE)
        parser.write(text := io.StringIO())
        write_private(self.path / "airflow.cfg", text.getvalue())
        if not self.passwords.exists():
            write_private(self.passwords, json.dumps({USER: secrets.token_urlsafe(16)}))
