"""Requests to the viewer's app, without a server."""

import asyncio

import httpx

from wiremill.review.viewer.routes import viewer_app


def viewer_client(overview):
    """A function that gets a path from the viewer of a run."""
    transport = httpx.ASGITransport(viewer_app(overview))

    async def get(path, headers):
        async with httpx.AsyncClient(transport=transport, base_url="http://127.0.0.1") as client:
            return await client.get(path, headers=headers)

    return lambda path, **headers: asyncio.run(get(path, headers))
