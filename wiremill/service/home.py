"""The embedded service's folder: its database, logs, secrets and configuration."""

import base64
import configparser
import fcntl
import json
import os
import secrets
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from wiremill.engine.lease import identify, is_running
from wiremill.engine.private import write_private
from wiremill.errors import WiremillError
from wiremill.service.config import CLUSTER, COMMON, LOGIN_NODE, Config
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


@dataclass(frozen=True)
class Home:
    """It is also the service's `AIRFLOW_HOME`."""

    path: Path

    @classmethod
    def default(cls) -> Self:
        root = Path(os.environ.get("WIREMILL_HOME") or "~/.wiremill").expanduser().absolute()
        (root / "airflow").mkdir(0o700, parents=True, exist_ok=True)
        return cls(root / "airflow")

    @classmethod
    def of_service(cls) -> Self:
        """For Airflow's own processes, and their tasks."""
        return cls(Path(os.environ.get("AIRFLOW_HOME") or "~/airflow").expanduser())

    @property
    def cluster_file(self) -> Path:
        return self.path / "cluster.json"

    @property
    def has_cluster(self) -> bool:
        """Whether the service is on a login node, and gives its batches to SLURM jobs."""
        return self.cluster_file.exists()

    @property
    def queue(self) -> FolderQueue:
        return FolderQueue(self.path / "queue")

    @property
    def certificate(self) -> Path:
        return self.path / "certificate.pem"

    @property
    def passwords(self) -> Path:
        return self.path / "passwords.json"

    @property
    def log(self) -> Path:
        return self.path / "service.log"

    @property
    def announcement(self) -> Path:
        """Exists while the service is up, and holds its `url` and `process`."""
        return self.path / "service.json"

    @property
    def users(self) -> Path:
        """Each user of the service holds a shared lock on this file. It stops when none is left."""
        return self.path / "users.lock"

    @property
    def start_lock(self) -> Path:
        """Is locked from the launch of the service until its announcement."""
        return self.path / "start.lock"

    @contextmanager
    def kept_up(self) -> Iterator[None]:
        """Say that the service will outlast the runs that use it."""
        with (self.path / "up.lock").open("a+") as file:  # NFS shares only a readable file's lock
            fcntl.flock(file, fcntl.LOCK_SH)
            yield

    def is_kept_up(self) -> bool:
        with (self.path / "up.lock").open("a") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return True
        return False

    def password(self) -> str:
        return str(json.loads(self.passwords.read_text())[USER])

    def announce(self, **addresses: str) -> None:
        """The service does so every `ANNOUNCE_SECONDS`, for other hosts that share the folder."""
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

    def check_not_elsewhere(self) -> None:
        """SQLite breaks if two hosts use one file."""
        if (service := self.announced()) and (
            host := service["process"][0]
        ) != socket.gethostname():
            raise WiremillError(
                f"the service in {self.path} is up on {host}; run this there. If that one has "
                f"gone, try again in {_SILENCE // 60} minutes"
            )

    def environment(self) -> dict[str, str]:
        """This process's, without the settings of another Airflow or of another cluster."""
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
        embedded: Config = {
            "core": {
                "executor": "wiremill.service.executors.local.LocalExecutor",
                "parallelism": 6,
                "execution_api_server_url": f"{url}/execution/",
                "simple_auth_manager_users": f"{USER}:admin",
                "simple_auth_manager_passwords_file": str(self.passwords).replace("%", "%%"),
            },
            "api": {"port": port, "base_url": url},
            # The LocalExecutor sees a task die, so heartbeats can allow for a very busy machine.
            "scheduler": {
                "scheduler_idle_sleep_time": 0.01,  # the executor sets the pace
                "max_tis_per_query": 6,
                "task_instance_heartbeat_timeout": 300,
            },
            "workers": {"execution_api_timeout": 120},
        }
        for config in (COMMON, embedded, *((CLUSTER, LOGIN_NODE) if self.has_cluster else ())):
            parser.read_dict(config)
        sections = (
            f"[{name}]\n" + "".join(f"{key} = {value}\n" for key, value in parser[name].items())
            for name in parser.sections()
        )
        write_private(self.path / "airflow.cfg", "\n".join(sections))
        if not self.passwords.exists():
            write_private(self.passwords, json.dumps({USER: secrets.token_urlsafe(16)}))
