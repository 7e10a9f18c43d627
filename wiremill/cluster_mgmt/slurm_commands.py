"""SLURM's commands, and what they print."""

import os
import re
import subprocess
from collections.abc import Mapping
from typing import NamedTuple

from wiremill.cluster_mgmt.group import ShortageError, UnreachableError
from wiremill.errors import WiremillError

_CALL_SECONDS = 120
_AWAY = re.compile(
    r"timed out|Unable to contact|Zero Bytes|temporarily unavailable|standby mode"
    r"|Unexpected message|Communication|authentication error|configuration source"
)
_FULL = re.compile(r"MaxSubmitJob|GrpSubmitJob")
# Those of a job that the service itself runs in, and those that would filter, prompt or redirect.
_MISLEADING = re.compile(
    r"SLURM_(?!CONF|JWT)|SLURMD_|SQUEUE_|SCANCEL_|SINFO_|SBATCH_(WAIT|ARRAY|CLUSTERS)"
)


class Listed(NamedTuple):
    """A job, in `squeue`'s words."""

    state: str
    reason: str
    partitions: str = ""  # with commas, while it waits in several


def call(*command: str, script: str = "", environment: Mapping[str, str] = os.environ) -> str:
    """What a command prints. A refusal becomes an error in SLURM's own words."""
    try:
        ended = subprocess.run(
            command,
            input=script,
            capture_output=True,
            errors="replace",
            timeout=_CALL_SECONDS,
            env={name: value for name, value in environment.items() if not _MISLEADING.match(name)},
        )
    except FileNotFoundError:
        raise WiremillError(
            f"{command[0]} was not found; run this on a login node, with SLURM's commands on PATH"
        ) from None
    except subprocess.TimeoutExpired:
        raise UnreachableError(f"{command[0]} did not answer in {_CALL_SECONDS} s") from None
    if ended.returncode == 0:
        return ended.stdout
    words = "; ".join(ended.stderr.strip().splitlines()) or f"{command[0]} failed"
    if command[0] != "sbatch" or _AWAY.search(words):  # the others have nothing to refuse
        raise UnreachableError(words)
    raise (ShortageError if _FULL.search(words) else WiremillError)(words)


def list_jobs(name: str) -> dict[str, Listed]:
    """This user's jobs of that name, by id. SLURM lists ended ones for a few minutes more."""
    selection = f"--user={os.getuid()}", f"--name={name}", "--states=all", "--all"
    lines = call("squeue", *selection, "--noheader", "--format=%i|%T|%P|%r").splitlines()
    rows = (line.split("|", 3) for line in lines if line.count("|") >= 3)
    return {job.strip(): Listed(state, reason, where) for job, state, where, reason in rows}


def seconds_left(job: str) -> int | None:
    """The seconds until a running job's time limit; None if it has none."""
    printed = call("squeue", f"--jobs={job}", "--noheader", "--format=%L").strip()
    if not (parts := re.fullmatch(r"(?:(\d+)-)?(?:(\d+):)?(\d+):(\d+)", printed)):
        return None
    days, hours, minutes, seconds = (int(part or 0) for part in parts.groups())
    return ((days * 24 + hours) * 60 + minutes) * 60 + seconds


def node_addresses(partition: str | None) -> list[str]:
    selection = [f"--partition={partition}"] if partition else []
    return call("sinfo", *selection, "--Node", "--noheader", "--format=%o").split()
