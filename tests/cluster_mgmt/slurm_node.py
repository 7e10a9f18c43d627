"""Real SLURM on one node, with its own configuration and munge key, on loopback."""

import getpass
import ipaddress
import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.helpers import free_port, missing, wait_for

CONFIGURATION = """\
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1,sched_min_interval=0
MailProg=/bin/true
MessageTimeout=5
ReturnToService=2
PreemptType=preempt/partition_prio
PreemptMode=CANCEL
GresTypes=gpu
NodeName=node NodeHostname=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=16000 Gres=gpu:a100:2
PartitionName=main Nodes=node Default=YES MaxTime=600
PartitionName=urgent Nodes=node PriorityTier=9 PreemptMode=OFF
PartitionName=short Nodes=node MaxTime=60
PartitionName=closed Nodes=node State=DOWN
"""
GPUS = "Name=gpu Type=a100 File=/dev/null\nName=gpu Type=a100 File=/dev/zero\n"


def slurm(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def live_jobs():
    """The state of each, by its id."""
    return dict(map(str.split, slurm("squeue", "--noheader", "--format=%i %T").splitlines()))


def _on_loopback():
    """The daemons listen at the address of their host's name. With a name of its own, the node is
    also another host than the one that the tests run on."""
    own_name = ["unshare", "--uts", "sh", "-c", 'hostname localhost && exec "$@"', "-"]
    if subprocess.run([*own_name, "true"], capture_output=True).returncode == 0:
        return own_name
    if not ipaddress.ip_address(socket.gethostbyname(socket.gethostname())).is_loopback:
        missing("SLURM would not listen on loopback, as this host's name has another address")
    return []


@contextmanager
def slurm_node():
    """Sets `SLURM_CONF` while it is up, and gives its daemons by name.

    It also sets `HOME`: jobs are login shells, and must not be cancelled within the user's profile.
    """
    path = os.environ["PATH"] + ":/usr/sbin"
    names = "munged", "slurmctld", "slurmd"
    programs = {name: shutil.which(name, path=path) or missing(f"no {name}") for name in names}
    folder, daemons, prefix = Path(tempfile.mkdtemp(prefix="slurm")), {}, _on_loopback()
    folder.chmod(0o755)
    ports, key = (free_port(), free_port()), folder / "munge.key"
    text = CONFIGURATION.format(folder=folder, ports=ports, user=getpass.getuser())
    (folder / "slurm.conf").write_text(text)
    (folder / "gres.conf").write_text(GPUS)
    (folder / "state").mkdir()
    key.touch(0o600)
    key.write_bytes(os.urandom(128))
    (folder / "home").mkdir()
    environment = pytest.MonkeyPatch()
    environment.setenv("SLURM_CONF", str(folder / "slurm.conf"))
    environment.setenv("HOME", str(folder / "home"))

    def start(name, *flags):
        with (folder / f"{name}.log").open("wb") as log:
            command = [*prefix, programs[name], *flags]
            daemons[name] = subprocess.Popen(command, stdout=log, stderr=log, cwd=folder)

    def is_idle():
        for name, daemon in daemons.items():
            assert daemon.poll() is None, (folder / f"{name}.log").read_text()
        return b"idle\n" in subprocess.run(["sinfo", "-ho", "%T"], capture_output=True).stdout

    try:
        files = (f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed"))
        start("munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files)
        wait_for((folder / "munge.socket").exists, "munge", 30)
        start("slurmctld", "-D")
        start("slurmd", "-D", "-N", "node")
        wait_for(is_idle, "SLURM's node", 60)
        yield daemons
        slurm("scancel", "--me")
        wait_for(lambda: not live_jobs(), "the last jobs", 60)
    finally:
        for daemon in daemons.values():
            daemon.kill()
            daemon.wait()
        environment.undo()
        shutil.rmtree(folder, ignore_errors=True)
