import subprocess
import sys

import pytest


def test_the_guard_refuses_other_hosts_here_and_in_subprocesses():
    """Only the audit event is raised; no socket is opened."""
    sys.audit("socket.connect", None, ("127.0.0.1", 80))
    with pytest.raises(PermissionError):
        sys.audit("socket.connect", None, ("host.invalid", 80))
    code = "import sys; sys.audit('socket.getaddrinfo', 'host.invalid', 80, 0, 0, 0)"
    child = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "only reach loopback" in child.stderr
