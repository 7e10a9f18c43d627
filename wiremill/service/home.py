"""The embedded service's folder: its database, logs, secrets and configuration."""

import base64
import configparser
import fcntl
import json
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from wiremill.engine.lease import is_running
from wiremill.service.config import COMMON, Config

USER = "admin"
_FOREIGN = ("AIRFLOW__", "_AIRFLOW", "WIREMILL_AIRFLOW", "WIREMILL_CLUSTER", "WIREMILL_POOL")


def new_fernet_key() -> str:
    return base64.urlsafe_b64encode(secrets.token_bytes(32)).decode()


def write_private(path: Path, text: str) -> None:
    """Replace a file with one that only its owner can read."""
    draft = path.with_name(f".{path.name}.draft")
    draft.unlink(missing_ok=True)
    with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
        file.write(text)
    draft.replace(path)


@dataclass(frozen=True)
class Home:
    """It is also the service's `AIRFLOW_HOME`."""

    path: Path

    @classmethod
    def default(cls) -> Self:
        root = Path(os.environ.get("WIREMILL_HOME") or "~/.wiremill").expanduser().absolute()
        (root / "airflow").mkdir(0o700, parents=True, exist_ok=True)
        return cls(root / "airflow")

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
        with (self.path / "up.lock").open("a") as file:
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

    def service(self) -> dict[str, Any] | None:
        try:
            service: dict[str, Any] = json.loads(self.announcement.read_text())
        except FileNotFoundError:
            return None
        return service if is_running(service["process"]) else None

    def environment(self) -> dict[str, str]:
        """This process's, without the settings of another Airflow or of a cluster."""
        kept = {k: v for k, v in os.environ.items() if not k.startswith(_FOREIGN)}
        direct = ",".join(filter(None, ("127.0.0.1", kept.get("no_proxy") or kept.get("NO_PROXY"))))
        return kept | {"AIRFLOW_HOME": str(self.path), "no_proxy": direct, "NO_PROXY": direct}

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
                "executor": "wiremill.service.executor.LocalExecutor",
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
        for config in (COMMON, embedded):
            parser.read_dict(config)
        sections = (
            f"[{name}]\n" + "".join(f"{key} = {value}\n" for key, value in parser[name].items())
            for name in parser.sections()
        )
        write_private(self.path / "airflow.cfg", "\n".join(sections))
        if not self.passwords.exists():
            write_private(self.passwords, json.dumps({USER: secrets.token_urlsafe(16)}))
