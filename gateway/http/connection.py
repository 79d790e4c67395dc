"""One client's connection: a protocol around aiohttp's, which knows what the connection waits for.

aiohttp puts no deadline on a request's head, and no useful bound on its size. Its shutdown stops
reading, which starves an upload under way. The states here make up for both.
"""

import asyncio
from enum import Enum, auto
from http import HTTPStatus
from typing import TYPE_CHECKING, Any

from aiohttp import EMPTY_PAYLOAD, HttpVersion11, StreamReader, web
from aiohttp.abc import AbstractStreamWriter
from aiohttp.http import RawRequestMessage
from yarl import URL

from gateway.errors import drop_tracebacks
from gateway.http.framing import has_faulty_framing, must_close, reset_on_close
from gateway.http.handler import HttpHandler, bare_error
from gateway.http.router import Handler, begin_request
from gateway.keepalive import keep_alive

if TYPE_CHECKING:
    from gateway.http.connections import Connections

_LONGEST_HEAD = 64 * 1024
_USUAL_HEAD = 16 * 1024


class State(Enum):
    HEAD = auto()
    """It is new, or a request has started to arrive. The head's deadline runs."""
    SERVING = auto()
    """From a whole head until the last of the reply is handed to the transport."""
    IDLE = auto()
    """Between requests. The rest of a refused body may still be arriving."""


class Connection(asyncio.Protocol):
    def __init__(self, handler: Handler, connections: "Connections") -> None:
        self.state = State.HEAD
        self._handler = handler
        self._all = connections
        self._loop = asyncio.get_running_loop()
        server = web.Server(self._serve, request_factory=self._begin, handler_cancellation=True)
        self._http = HttpHandler(server, connections.throttle)
        self._body: StreamReader = EMPTY_PAYLOAD
        self._head_bytes = 0  # since the last whole head, and in no body
        self._request_bytes = 0  # since the last request ended
        self._is_http_10 = False
        self._is_write_paused = False
        self._last_unsent = 0

    @property
    def is_stalled(self) -> bool:
        """It waits for the client: to send a request or its body, or to take a reply."""
        return self._is_write_paused or self.state is not State.SERVING or not self._body.is_eof()

    @property
    def is_busy(self) -> bool:
        """Closing it now would lose a reply, or the end of one."""
        return self.state is State.SERVING or self._transport.get_write_buffer_size() > 0

    def has_taken_nothing(self) -> bool:
        """Whether the bytes that waited for the client when this was last asked all still do."""
        before, self._last_unsent = self._last_unsent, self._transport.get_write_buffer_size()
        return 0 < before <= self._last_unsent

    # What the transport reports.

    def connection_made(self, transport: Any) -> None:
        self._transport: asyncio.Transport = transport
        keep_alive(transport)
        self._http.connection_made(transport)
        self._all.add(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self._all.forget(self)
        self._body, self._head_bytes = EMPTY_PAYLOAD, 0
        drop_tracebacks(exc)  # aiohttp keeps it on the request, and a failed write's has frames.
        self._http.connection_lost(exc)

    def pause_writing(self) -> None:
        self._is_write_paused = True
        self._http.pause_writing()

    def resume_writing(self) -> None:
        self._is_write_paused, self._last_unsent = False, 0
        self._http.resume_writing()

    def data_received(self, data: bytes) -> None:
        body = self._body
        was_in_body, body_bytes = not body.is_eof(), body.total_bytes
        self._request_bytes += len(data)
        self._head_bytes += len(data)
        try:
            self._http.data_received(data)
        except IndexError as error:  # yarl's, for `http://[]@/`. The parser expects ValueError.
            self._http.log_malformed(error)
            self.turn_away(HTTPStatus.BAD_REQUEST)
            return
        if was_in_body and (body.is_eof() or body.total_bytes > body_bytes):
            self._head_bytes = 0
            return
        if self.state is State.IDLE and not was_in_body:
            self.state = State.HEAD
        # If these bytes completed a head, aiohttp has just scheduled `_begin`, which runs first.
        self._loop.call_soon(self._check_head)

    def _check_head(self) -> None:
        if self._head_bytes > _LONGEST_HEAD:
            self.turn_away(HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE)
        elif self._head_bytes and self._body.is_eof():
            self._all.hold(self, self._head_bytes)

    # A request, from its head to the end of its reply.

    def _begin(
        self,
        head: RawRequestMessage,
        body: StreamReader,
        http: web.RequestHandler,
        writer: AbstractStreamWriter,
        task: "asyncio.Task[None]",
    ) -> web.BaseRequest:
        self.state, self._body, self._head_bytes = State.SERVING, body, 0
        self._is_http_10 = head.version < HttpVersion11
        self._all.release(self)
        # Only a target's path is routed. aiohttp would decode its host, and die of `xn--a`.
        if not head.path:  # The parser gives a bare CONNECT the previous request's URL, or none.
            head = head._replace(url=URL())
        elif head.url.absolute:
            head = head._replace(url=head.url.relative())
        return web.BaseRequest(head, body, http, writer, task, self._loop)

    async def _serve(self, request: web.BaseRequest) -> web.StreamResponse:
        if self._is_http_10:
            if has_faulty_framing(request):
                return bare_error(HTTPStatus.BAD_REQUEST)
            reset_on_close(self._transport, True)
        try:
            response = await self._handler(request)
            if self._all.is_draining or must_close(request, response):
                response.force_close()
            await response.prepare(request)
            await asyncio.sleep(0)  # Writes that come in a row wake a proxy or client once.
            await response.write_eof()
        except (asyncio.CancelledError, ConnectionError) as hang_up:
            drop_tracebacks(hang_up)
            raise
        if self._is_http_10 and not self._transport.is_closing():
            reset_on_close(self._transport, False)
        _let_go_of_bodies(request, response)
        self.state = State.HEAD if self._head_bytes and self._body.is_eof() else State.IDLE
        self._body.on_eof(self._end)
        return response

    def _end(self) -> None:
        """aiohttp keeps the last head, and does not tell if another has begun after the body."""
        besides_body, self._request_bytes = self._request_bytes - self._body.total_bytes, 0
        if besides_body > _USUAL_HEAD:
            self._all.hold(self, besides_body)

    # Ending it.

    def turn_away(self, status: HTTPStatus) -> None:
        """Close, and say why to a client that is in the middle of a head."""
        self._all.forget(self)
        if self.is_busy or self._transport.is_closing():
            self.abort()
            return
        if self._head_bytes:
            head = f"HTTP/1.1 {status} {status.phrase}\r\nConnection: close\r\nContent-Length: 0"
            self._transport.write(f"{head}\r\nX-Request-Id: {begin_request()}\r\n\r\n".encode())
        self.close()

    def close(self) -> None:
        self._head_bytes = 0
        self._http.force_close()

    def abort(self) -> None:
        if self._is_http_10 and self.is_busy:
            reset_on_close(self._transport, True)
        self._transport.abort()

    async def unwind(self, seconds: float) -> None:
        """After `abort`, wait for the request's handler to finish."""
        await self._http.shutdown(seconds)


def _let_go_of_bodies(request: web.BaseRequest, response: web.StreamResponse) -> None:
    """aiohttp holds on to both for as long as the connection is idle."""
    if not request.content.at_eof() and request.content.exception() is None:
        request.content.read_nowait()
    if isinstance(response, web.Response):
        response.body = None
