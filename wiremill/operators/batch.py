"""The operator that does the work: one batch of one wave."""

import json
import os
import signal
import subprocess
import threading
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from airflow.sdk import Context

from wiremill.engine import batch
from wiremill.errors import WiremillError
from wiremill.operators.run import PassingError, Run, WiremillOperator

_CHECK_SECONDS = 5


class RunBatch(WiremillOperator):
    def __init__(self, *, stage: str, wave: str, span: list[int], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.stage, self.wave, self.span = stage, wave, span
        self._process: subprocess.Popen[str] | None = None
        self._error: str | None = None

    def work(self, context: Context) -> None:
        run = Run.of(context)
        run.check_may_go_on()
        pipes: dict[str, Any] = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
        with (
            run.cluster.busy(),
            subprocess.Popen(
                batch.COMMAND, **pipes, stderr=subprocess.STDOUT, errors="replace", process_group=0
            ) as process,
        ):
            self._process = process
            try:
                self._follow(process, run)
            finally:
                self.on_kill()
        status = process.returncode
        message = self._error or f"a batch of {self.stage}/{self.wave} ended with status {status}"
        if status:
            raise WiremillError(message) if status == batch.LASTING else PassingError(message)

    def on_kill(self) -> None:
        if self._process and self._process.poll() is None:
            with suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGKILL)

    def _follow(self, process: subprocess.Popen[str], run: Run) -> None:
        assert process.stdin
        process.stdin.write(run.ticket.order(self.stage, self.wave, range(*self.span)))
        process.stdin.flush()
        relay = threading.Thread(target=self._relay, args=(process.stdout,), daemon=True)
        relay.start()
        relay.join(_CHECK_SECONDS)
        while relay.is_alive():
            run.check_may_go_on()
            relay.join(_CHECK_SECONDS)
        process.wait()

    def _relay(self, lines: Iterable[str]) -> None:
        for line in lines:
            if line.startswith(batch.ERROR_PREFIX):
                self._error = json.loads(line.removeprefix(batch.ERROR_PREFIX))
            else:
                print(line, end="")
