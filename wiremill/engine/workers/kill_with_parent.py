"""Run a command, and end it and its children when standard input closes.

Started as the leader of a process group, this keeps a command from outliving its Airflow task.
"""

import os
import signal
import subprocess
import sys
import threading

COMMAND = (sys.executable, "-m", "wiremill.engine.workers.kill_with_parent")


def _end_with_input() -> None:
    os.read(sys.stdin.fileno(), 1)
    os.killpg(0, signal.SIGTERM)


if __name__ == "__main__":
    threading.Thread(target=_end_with_input, daemon=True).start()
    sys.exit(subprocess.call(sys.argv[1:], stdin=subprocess.DEVNULL))
