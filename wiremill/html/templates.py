"""Fill a template. Whatever goes in is escaped, so users' text stays text."""

import base64
from typing import Any

import jinja2


def render(template: str, **values: Any) -> bytes:
    """Fill `template`, a path within the package such as `nets/training/training.html`."""
    loader = jinja2.PackageLoader("wiremill", "")
    pages = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    pages.filters["png"] = lambda data: f"data:image/png;base64,{base64.b64encode(data).decode()}"
    pages.filters["count"] = lambda number: f"{number:,}"
    return pages.get_template(template).render(values).encode()
