"""docker-compose.yml without Docker: its commands and its environment, as processes on loopback."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import psutil
import yaml

from tests.helpers import WIREMILL, cli, free_port, missing, postgres_tools, wait_for
from wiremill.cluster_mgmt.busy import busy_machines
from wiremill.cluster_mgmt.scaled import ScaledCluster
from wiremill.cluster_mgmt.settings import read_cluster_file
from wiremill.errors import WiremillError
from wiremill.service.client import Client, RunId
from wiremill.service.config import CLUSTER, COMMON, SERVER, as_environment

COMPOSE = Path(__file__).parents[2] / "docker-compose.yml"
GROUPS = """
state: state
groups:
  - {backend: local, name: pool, queues: [cpu, gpu, highmem], max_machines: 2, min_minutes: 0}
"""


def interpolate(value, variables):
    """Compose's `${NAME:-default}` and `${NAME:?message}`."""
    if isinstance(value, dict):
        return {key: interpolate(item, variables) for key, item in value.items()}
    if isinstance(value, list):
        return [interpolate(item, variables) for item in value]

    def fill(match):
        return variables[match[1]] if match[2] == "?" else variables.get(match[1], match[3])

    return re.sub(r"\$\{(\w+):([-?])([^}]*)\}", fill, str(value))


def kill_family(pid):
    with suppress(psutil.NoSuchProcess):
        parent = psutil.Process(pid)
        for process in (parent, *parent.children(recursive=True)):
            with suppress(psutil.NoSuchProcess):
                process.kill()


class Inbox(ThreadingHTTPServer):
    """Stands for Slack and for a plain webhook."""

    def __init__(self):
        self.messages, self.status = [], 200
        inbox = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                message = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
                inbox.messages.append((self.path.split("/")[1], message))
                self.send_response(inbox.status)
                self.end_headers()
                self.wfile.write(b"ok")

            def log_message(self, *_):
                pass

        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def about(self, run, channel="hook"):
        return [m for kind, m in self.messages if kind == channel and run.run in json.dumps(m)]


class Deployment:
    """`settings` are Airflow's variables that differ from those shipped."""

    def __init__(self, folder, settings=(), cluster=GROUPS):
        self.settings = dict(settings)
        self.folder, self.processes, self.inbox = folder, {}, Inbox()
        self.ports = {name: free_port() for name in ("postgres", "redis", "api")}
        self.database = Path(tempfile.mkdtemp())
        (folder / "cluster.yaml").write_text(cluster)
        self.cluster = ScaledCluster(read_cluster_file(folder / "cluster.yaml"))
        cli("secrets", folder / ".env")
        self.secrets = dict(line.split("=", 1) for line in (folder / ".env").read_text().split())
        url = f"http://127.0.0.1:{self.ports['api']}"
        variables = self.secrets | {
            "WIREMILL_POSTGRES": f"127.0.0.1:{self.ports['postgres']}",
            "WIREMILL_REDIS": f"127.0.0.1:{self.ports['redis']}",
            "WIREMILL_API": url,
            "WIREMILL_PUBLIC_URL": url,
            "WIREMILL_API_HOST": "127.0.0.1",
            "WIREMILL_API_PORT": str(self.ports["api"]),
            "WIREMILL_CLUSTER": str(folder / "cluster.yaml"),
            "WIREMILL_SLACK_WEBHOOK": f"{self.inbox.url}/slack/hush-hush",
            "WIREMILL_WEBHOOK": f"{self.inbox.url}/hook/hush-hush",
        }
        self.services = interpolate(yaml.safe_load(COMPOSE.read_text())["services"], variables)
        password = self.secrets["WIREMILL_AIRFLOW_PASSWORD"]
        self.client = Client(url, "admin", password)
        self.remote = os.environ | {
            "WIREMILL_AIRFLOW_URL": url,
            "WIREMILL_AIRFLOW_PASSWORD": password,
        }

    def up(self):
        shutil.which("redis-server") or missing("Redis is not installed")
        self._start_postgres()
        self.start("redis", "--bind", "127.0.0.1", "--port", str(self.ports["redis"]), "--save", "")
        for name in ("migrate", "add-admin"):
            assert self.start(name).wait() == 0, (self.folder / f"{name}.log").read_text()
        for name in ("api-server", "dag-processor", "scheduler", "manager"):
            self.start(name)
        wait_for(self.client.is_up, "the API server")
        dags = ("reconstruct", "segmentation", "watchdog")
        wait_for(lambda: all(map(self.has_dag, dags)), "the DAGs")

    def down(self):
        for name in [name for name in self.processes if name != "postgres"]:
            self.kill(name)
        for pid in self.workers().values():
            kill_family(pid)
        if postgres := self.processes.get("postgres"):
            postgres.send_signal(signal.SIGQUIT)
            postgres.wait()
        shutil.rmtree(self.database)
        self.inbox.shutdown()

    def start(self, name, *extra, command=None, **options):
        program, *arguments = command or self.services[name]["command"]
        program = {"wiremill": WIREMILL, "python": [sys.executable]}.get(program, [program])
        with (self.folder / f"{name}.log").open("ab") as log:
            process = subprocess.Popen(
                [*program, *arguments, *extra],
                env=self.environment(name),
                stdout=log,
                stderr=log,
                cwd="/",
                **options,
            )
        self.processes.setdefault(name, process)
        return process

    def environment(self, name):
        home = {"AIRFLOW_HOME": str(self.folder / "airflow")}
        return os.environ | home | self.services[name]["environment"] | self.settings

    def crowd(self, *arguments):
        """Run simulated workers to their end, and return what they measured."""
        command = [sys.executable, "-m", "tests.service.crowd", *map(str, arguments)]
        environment = as_environment(COMMON, CLUSTER, SERVER) | self.environment("worker")
        done = subprocess.run(command, env=environment, capture_output=True, timeout=3600)
        assert done.returncode == 0, done.stderr.decode()[-3000:]
        return json.loads(done.stdout)

    def has_dag(self, name):
        with suppress(WiremillError):
            return self.client.request("GET", f"/api/v2/dags/{name}")

    def kill(self, name):
        process = self.processes.pop(name)
        if process.poll() is None:
            kill_family(process.pid)
        process.wait()

    def is_healthy(self, name):
        return self.start(name, command=self.services[name]["healthcheck"]["test"][1:]).wait() == 0

    def workers(self):
        """The process id of each running worker of the local group."""
        pids = {}
        for record in self.folder.glob("state/local/pool/pool-*"):
            with suppress(FileNotFoundError, psutil.NoSuchProcess):
                if psutil.Process(pid := json.loads(record.read_text())[1]).status() != "zombie":
                    pids[record.name] = pid
        return pids

    def stuck_batch(self, job, other_than=None):
        """The worker and process of `job`'s hanging batch, once the rest of its wave is done."""
        if not all(job.is_done(task) for task in range(8) if task != 5):
            return None
        run = RunId.of(json.loads((job.output / "run.json").read_text())["run"])
        path = f"{run.path}/taskInstances?task_id=watershed.leaves"
        states = [batch["state"] for batch in self.client.request("GET", path)["task_instances"]]
        if [state for state in states if state != "success"] != ["running"]:
            return None
        workers, busy = self.workers(), busy_machines(self.cluster.state / "busy")
        for process in psutil.process_iter(["cmdline"]):
            command = process.info["cmdline"] or []
            if "wiremill.engine.workers.batch" in command and process != other_than:
                with suppress(psutil.NoSuchProcess):
                    machine = process.environ().get("WIREMILL_MACHINE")
                    is_idle = Path(command[3]).exists()  # it then listens there
                    if machine in busy & workers.keys() and not is_idle:
                        return workers[machine], process
        return None

    def _start_postgres(self):
        """What the image's entry point does, and then the file's command."""
        tools, user = postgres_tools(self.database)
        settings, data = self.services["postgres"]["environment"], self.database / "data"
        (self.database / "password").write_text(settings["POSTGRES_PASSWORD"])
        name, options = (
            settings["POSTGRES_USER"],
            {"check": True, "capture_output": True, "cwd": "/"},
        )
        login = ["-U", name, "--auth=scram-sha-256", "--pwfile", self.database / "password"]
        subprocess.run(
            [tools / "initdb", "-D", data, "-E", "UTF8", "--no-sync", *login], **options, **user
        )
        create = f"CREATE DATABASE {name}".encode()
        subprocess.run(
            [tools / "postgres", "--single", "-D", data, "postgres"],
            input=create,
            **options,
            **user,
        )
        command = [str(tools / "postgres"), *self.services["postgres"]["command"][1:]]
        port = str(self.ports["postgres"])
        self.start(
            "postgres",
            "-D",
            data,
            "-F",
            "-h",
            "127.0.0.1",
            "-p",
            port,
            "-k",
            "",
            command=command,
            **user,
        )
        ready = [tools / "pg_isready", "-q", "-h", "127.0.0.1", "-p", port]
        wait_for(lambda: subprocess.run(ready).returncode == 0, "PostgreSQL")
