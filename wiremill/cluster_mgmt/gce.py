"""Compute Engine managed instance groups."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any
from urllib.parse import urlsplit

from google.api_core import exceptions, retry
from google.auth.credentials import AnonymousCredentials
from google.auth.exceptions import GoogleAuthError
from google.cloud import compute_v1

from wiremill.cluster_mgmt.group import Group, Machine, ShortageError
from wiremill.cluster_mgmt.settings import GroupSettings
from wiremill.errors import WiremillError

_SHORTAGES = ("QUOTA", "RESOURCE_POOL_EXHAUSTED", "STOCKOUT")
_LEAVING = ("DELETING", "ABANDONING")
_DELETE_AT_ONCE = 1000  # the API's limit
_PATIENCE = 600.0  # seconds, for one operation or one run of retries
_CALL_SECONDS = 60.0
_FIRST_WAIT = 1.0  # seconds before a retry or a poll; later waits are longer


def _is_passing(error: Exception) -> bool:
    """Whether a retry may help. Rate limits come as 403, like quotas; a busy group answers 400."""
    text = str(error).lower()
    slow_down = isinstance(error, exceptions.Forbidden) and "rate limit" in text
    not_ready = isinstance(error, exceptions.BadRequest) and "is not ready" in text
    kinds = (exceptions.ServerError, exceptions.TooManyRequests, OSError)
    return slow_down or not_ready or isinstance(error, kinds)


class GceGroup(Group):
    def __init__(self, settings: GroupSettings) -> None:
        options: dict[str, Any] = {}
        if settings.endpoint:
            options["client_options"] = {"api_endpoint": settings.endpoint}
            address = urlsplit(settings.endpoint)
            if address.scheme == "http" and address.hostname in ("127.0.0.1", "localhost", "::1"):
                options["credentials"] = AnonymousCredentials()
        self._name = settings.name
        self._zone = {"project": settings.project, "zone": settings.zone}
        self._group: dict[str, Any] = self._zone | {"instance_group_manager": settings.name}
        self._retry = retry.Retry(_is_passing, _FIRST_WAIT, 32 * _FIRST_WAIT, timeout=_PATIENCE)
        self._groups = self._call(lambda: compute_v1.InstanceGroupManagersClient(**options))
        # The client's own polling ignores the endpoint, so operations get a client of their own.
        self._operations = compute_v1.ZoneOperationsClient(**options)

    def machines(self) -> list[Machine]:
        pages = partial(self._groups.list_managed_instances, **self._group, timeout=_CALL_SECONDS)
        return [
            Machine(
                instance.name or instance.instance.rpartition("/")[2],
                instance.instance_status == "RUNNING",
                _shortage(instance.last_attempt.errors.errors),
            )
            for instance in self._call(lambda: list(pages()))
            if instance.current_action not in _LEAVING
        ]

    def resize(self, size: int) -> None:
        self._change(partial(self._groups.resize_unary, **self._group, size=size))

    def remove(self, names: Sequence[str]) -> None:
        paths = [f"zones/{self._zone['zone']}/instances/{name}" for name in names]
        for start in range(0, len(paths), _DELETE_AT_ONCE):
            request = compute_v1.InstanceGroupManagersDeleteInstancesRequest(
                instances=paths[start : start + _DELETE_AT_ONCE],
                skip_instances_on_validation_error=True,  # one may have been preempted meanwhile
            )
            body = {"instance_group_managers_delete_instances_request_resource": request}
            self._change(partial(self._groups.delete_instances_unary, **self._group, **body))

    def _change(self, request: Callable[..., Any]) -> None:
        operation = self._call(partial(request, timeout=_CALL_SECONDS))
        deadline, wait = time.monotonic() + _PATIENCE, _FIRST_WAIT
        poll = partial(self._operations.get, operation=operation.name, timeout=_CALL_SECONDS)
        while operation.status != compute_v1.Operation.Status.DONE:
            if time.monotonic() > deadline:
                raise WiremillError(f"instance group {self._name}: {operation.name} did not finish")
            time.sleep(wait)
            operation, wait = self._call(partial(poll, **self._zone)), min(2 * wait, 10)
        if errors := operation.error.errors:
            kind = ShortageError if _shortage(errors) else WiremillError
            raise kind(f"instance group {self._name}: {errors[0].code}: {errors[0].message}")

    def _call(self, request: Callable[[], Any]) -> Any:
        try:
            return self._retry(request)()
        except (exceptions.GoogleAPIError, GoogleAuthError) as error:
            quota = isinstance(error, exceptions.Forbidden) and "quota" in str(error).lower()
            kind = ShortageError if quota else WiremillError
            raise kind(f"instance group {self._name}: {error}") from None


def _shortage(errors: Sequence[Any]) -> str | None:
    found = (error for error in errors if any(word in error.code for word in _SHORTAGES))
    return next((f"{error.code}: {error.message}" for error in found), None)
