"""The secrets that let a client in: to the viewer, the proofreading page and the uploads."""

import os
import re
import secrets

from wiremill.errors import WiremillError


def token_in(variable: str) -> str:
    """The token that an environment variable holds; empty if it is not set."""
    token = os.environ.get(variable, "").strip()
    if token and not re.fullmatch(r"[\w-]{16,200}", token, re.ASCII):
        raise WiremillError(f"{variable} must have 16 to 200 letters, digits, - or _")
    return token


def is_token(given: str, token: str) -> bool:
    """Whether a client has sent the token, found in a time that gives none of it away."""
    return secrets.compare_digest(given.encode(errors="replace"), token.encode())
