"""A cluster's executor, under which a batch can wait its turn for any length of time."""

import json
import time
from typing import Any

from airflow.providers.celery.executors import celery_executor

from wiremill.service import airflow_internals as internals


class CeleryExecutor(celery_executor.CeleryExecutor):
    _next_look = 0.0

    def queue_workload(self, workload: Any, session: Any) -> None:
        if getattr(workload, "ti", None):
            internals.give_lasting_token(self, workload)
        super().queue_workload(workload, session)

    def sync(self) -> None:
        super().sync()
        if time.monotonic() >= self._next_look:
            self._next_look = time.monotonic() + internals.queue_timeout() / 4
            internals.restart_queue_clocks(messages=self._waiting_messages())

    def _waiting_messages(self) -> list[str]:
        """The ids of the messages that no worker has taken. Only Redis can be asked."""
        queues = internals.queues_in_use()
        with self.celery_app.connection_for_read() as broker:
            if not queues or broker.transport.driver_type != "redis":
                return []
            redis = broker.default_channel.client
            messages = (message for queue in queues for message in redis.lrange(queue, 0, -1))
            return [json.loads(message)["headers"]["id"] for message in messages]
