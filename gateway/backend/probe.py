"""Whether a server answers, found out with no caller and no process."""

import asyncio

from multidict import CIMultiDict

from gateway.backend.protocol import Backend, BackendError, BackendRequest, Credentials

NOBODY = Credentials("", ())
_ACCEPT = ("accept", "application/json, text/event-stream")
_JSON = ("content-type", "application/json")


async def probe(backend: Backend, seconds: float) -> str | None:
    """None if it answers, or else why not, with no secret in it."""
    try:
        async with asyncio.timeout(seconds):
            await backend.check()
    except TimeoutError:
        return f"No answer in {seconds:g} seconds."
    except BackendError as failure:
        return f"{failure} {failure.hint}".strip()
    return None


async def ping(backend: Backend) -> None:
    """A refusal is an answer too, since the request has no session and no credentials."""
    body = b'{"jsonrpc":"2.0","id":0,"method":"ping"}'
    reply = await backend.send(BackendRequest("POST", CIMultiDict([_ACCEPT, _JSON]), body, NOBODY))
    reply.close()
    if reply.status >= 500 or reply.status == 421:
        raise BackendError(f"The MCP server answers {reply.status}.")
