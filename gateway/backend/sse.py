"""A server of the HTTP+SSE transport (MCP 2024-11-05).

A GET opens a stream, whose first event names the address to POST messages to. Everything that the
server says, answers included, comes on that stream.
"""

import asyncio
from collections.abc import AsyncIterator, Mapping
from contextlib import suppress

import structlog
from multidict import CIMultiDict
from yarl import URL

from gateway.backend.bridge.channel import MAX_MESSAGE_BYTES, Delivery, Receiver
from gateway.backend.bridge.identity import identity_variables
from gateway.backend.bridge.messages import Refusal
from gateway.backend.http.pool import HttpBackend
from gateway.backend.http.refusals import MISDIRECTED, host_remedy, public_form
from gateway.backend.probe import NOBODY
from gateway.backend.protocol import BackendError, BackendRequest, Reply
from gateway.config.models.servers import ServerSettings
from gateway.errors import drop_tracebacks
from gateway.sse import Event, EventReader

log = structlog.get_logger()

_ACCEPT_EVENTS = ("accept", "text/event-stream")
_SENDS_JSON = ("content-type", "application/json")
_OF_STREAMABLE_HTTP = ("accept", "content-type", "last-event-id")
# The caller can do something about these, or the gateway's own renewal of credentials can.
_PASSED_STATUSES = (401, 403, 413, 429)
_PASSED_HEADERS = ("www-authenticate", "retry-after")
_LEAST_POST_BYTES = 8 * 1024
"""What even a small POST counts as, since each holds a connection."""
_NOT_SSE = "The MCP server did not open an HTTP+SSE stream."
_CHECK_URL = (
    "Set `url` to its SSE endpoint, such as /sse. "
    "If it speaks Streamable HTTP, write `transport: streamable`."
)


class SseTransport:
    name = "sse"

    def __init__(self, server: ServerSettings) -> None:
        self._server = server
        self._http = HttpBackend(server)

    def identity(self, request: BackendRequest) -> Mapping[str, str]:
        """Many servers read the query and a key only from the GET."""
        identity = identity_variables(request.credentials)
        identity["query"] = self._http.targets.forwarded(request.query)
        if self._server.auth == "key":  # Its header comes last.
            identity["key"] = request.credentials.headers[-1][1]
        return identity

    def channel(self, request: BackendRequest) -> "Stream":
        return Stream(self._server, self._http, request)

    async def check(self) -> None:
        reply = await self._http.send(
            BackendRequest("GET", CIMultiDict([_ACCEPT_EVENTS]), b"", NOBODY)
        )
        reply.close()
        if reply.status >= 500 or reply.status == MISDIRECTED:
            raise _refusal(self._server, reply, "GET")

    async def close(self) -> None:
        await self._http.close()


class Stream:
    def __init__(self, server: ServerSettings, http: HttpBackend, request: BackendRequest) -> None:
        self.unread_input = 0
        self._server = server
        self._http = http
        self.speak_for(request)
        self._endpoint = ""
        self._is_open = asyncio.Event()
        self._tasks: set[asyncio.Task[BackendError | None]] = set()
        self._stopped = False
        self._has_logged_stray = False

    def speak_for(self, request: BackendRequest) -> None:
        self._credentials, self._query = request.credentials, request.query
        self._headers = [
            (name, value)
            for name, value in request.headers.items()
            if not (name in _OF_STREAMABLE_HTTP or name.startswith("mcp-"))
        ]

    def write(self, message: bytes) -> Delivery | None:
        """POSTs run side by side, since some servers reply to one only when its tool is done."""
        if self._stopped:
            return None
        headers = CIMultiDict([*self._headers, _SENDS_JSON])
        request = BackendRequest("POST", headers, message, self._credentials)
        delivery, size = asyncio.create_task(self._post(request)), len(message) + _LEAST_POST_BYTES

        def done(_: object) -> None:
            self.unread_input -= size
            self._tasks.discard(delivery)

        self.unread_input += size
        self._tasks.add(delivery)
        delivery.add_done_callback(done)
        return delivery

    def stop(self) -> None:
        self._stopped = True
        for task in self._tasks:
            task.cancel()

    def log_stray(self, text: bytes) -> None:
        if not self._has_logged_stray:
            self._has_logged_stray = True
            log.info("sse.stray_event", server=self._server.path, size=len(text))

    async def run(self, receiver: Receiver) -> None:
        if self._stopped:
            return
        self._receiver = receiver
        reading = asyncio.create_task(self._read())
        self._tasks.add(reading)
        failure = None
        try:
            await asyncio.wait([reading])
            failure = None if reading.cancelled() else reading.result()
        finally:
            receiver.end(failure or BackendError("The MCP server closed its stream."))

    async def _read(self) -> BackendError | None:
        headers = CIMultiDict([*self._headers, _ACCEPT_EVENTS])
        request = BackendRequest("GET", headers, b"", self._credentials, self._query)
        try:
            reply, target = await self._http.send_to(self._http.targets.first(request), request)
            try:
                events = _events(reply)
                self._endpoint = await self._endpoint_in(reply, events, target)
                self._is_open.set()
                async for event in events:
                    if event.type == b"message":
                        await self._receiver.receive(event.data, event.is_cut)
                    del event  # or an idle stream would hold on to its last message
            finally:
                reply.close()
        except BackendError as failure:
            return failure
        return None

    async def _endpoint_in(self, reply: Reply, events: AsyncIterator[Event], target: str) -> str:
        if reply.status != 200:
            raise _refusal(self._server, reply, "GET")
        if reply.headers.get("content-type", "").lower().startswith("text/event-stream"):
            with suppress(TimeoutError):
                async with asyncio.timeout(self._server.connect_timeout):
                    async for event in events:
                        if event.type == b"endpoint":
                            return self._resolved(event.data.decode(errors="replace"), target)
        raise BackendError(_NOT_SSE, "it sent no `endpoint` event", hint=_CHECK_URL)

    def _resolved(self, reference: str, target: str) -> str:
        endpoint = self._http.targets.resolve(reference.strip(), target)
        if endpoint is not None:
            return endpoint
        url = URL(self._server.url or "")
        named = public_form(reference.strip(), url)
        if named is None or named.origin() == url.origin():
            raise BackendError(_NOT_SSE, "its `endpoint` event holds no URL", hint=_CHECK_URL)
        raise BackendError(
            "The MCP server asks for messages to be sent elsewhere.",
            f"its `endpoint` event names another origin, {named.origin()}",
            hint=f"If that is the same server, write `url: {named.with_path(url.path)}`, "
            f'or `headers: {{Host: "{named.host_port_subcomponent}"}}`.',
        )

    async def _post(self, request: BackendRequest) -> BackendError | None:
        await self._is_open.wait()
        try:
            reply, self._endpoint = await self._http.send_to(self._endpoint, request)
        except BackendError as failure:
            drop_tracebacks(failure)
            return failure
        await _discard(reply)
        if reply.status in (404, 410):
            cause = f"it answered {reply.status} at the address in its `endpoint` event"
            hint = "Its replicas need sticky routing, and a proxy must keep that address's path."
            lost = BackendError("The MCP server has lost the session.", cause, hint=hint)
            self._receiver.end(lost)
        return None if reply.status < 300 else _refusal(self._server, reply, "POST")


async def _events(reply: Reply) -> AsyncIterator[Event]:
    reader = EventReader(MAX_MESSAGE_BYTES)
    while chunk := await reply.read():
        events = reader.feed(chunk)[::-1]
        del chunk
        while events:
            yield events.pop()
            await asyncio.sleep(0)  # A talkative server must not hold up other calls.


async def _discard(reply: Reply) -> None:
    """The connection can be used again only if the reply is read to its end."""
    try:
        with suppress(TimeoutError, BackendError):
            async with asyncio.timeout(1):
                while await reply.read():
                    pass
    finally:
        reply.close()


def _refusal(server: ServerSettings, reply: Reply, method: str) -> BackendError:
    status = reply.status
    text, cause = f"The MCP server answered {status}.", f"it answered a {method} with {status}"
    if status in _PASSED_STATUSES:
        headers = [each for each in reply.headers.items() if each[0] in _PASSED_HEADERS]
        return Refusal(status, text, headers=headers)
    if status == MISDIRECTED:
        return BackendError(text, cause, hint=host_remedy(server))
    return BackendError(text, cause, hint=_CHECK_URL if method == "GET" and status < 500 else "")
