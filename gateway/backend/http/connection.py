"""One HTTP/1.1 connection to the server, one exchange at a time. httptools does the parsing."""

import asyncio
from collections.abc import Callable
from typing import cast

from httptools import HttpParserError, HttpParserUpgrade, HttpResponseParser
from multidict import CIMultiDict

from gateway.backend.protocol import BackendError
from gateway.backend.reply import BufferedReply

MAX_HEADER_BYTES = 64 * 1024
MAX_HEADERS = 128
"""As for a request. It bounds the caches that hold lists of names."""
WINDOW = 128 * 1024
"""How much is written at once, and how much unread reply stops the reading."""

_INVALID = "The MCP server sent an invalid reply."
_CUT_SHORT = "The MCP server closed the connection before it had replied in full."


class _Unacceptable(Exception):
    """Stops the parser from inside a callback."""


def _check_size(headers: CIMultiDict[str]) -> None:
    if sum(len(name) + len(value.encode()) for name, value in headers.items()) > MAX_HEADER_BYTES:
        raise _Unacceptable("the reply's headers are too large")


class Connection(asyncio.Protocol):
    __slots__ = (
        "_framed",
        "_headers",
        "_loop",
        "_on_idle",
        "_on_lost",
        "_parser",
        "_reading_paused",
        "_reply",
        "_reusable",
        "_since_body",
        "_transport",
        "_unsent",
        "_writing_paused",
        "idle_since",
    )
    _transport: asyncio.Transport

    def __init__(
        self,
        on_idle: Callable[["Connection"], None],
        on_lost: Callable[["Connection"], None],
    ) -> None:
        self.idle_since = 0.0
        self._on_idle = on_idle
        self._on_lost = on_lost
        self._loop = asyncio.get_running_loop()
        self._parser = HttpResponseParser(self)
        self._reply: BufferedReply | None = None
        self._headers: CIMultiDict[str] = CIMultiDict()
        self._since_body = 0
        self._unsent: bytes | memoryview = b""
        self._framed = self._reusable = self._reading_paused = self._writing_paused = False

    def is_open(self) -> bool:
        return not self._transport.is_closing()

    def exchange(self, head: bytes, body: bytes) -> BufferedReply:
        reply = self._reply = BufferedReply(self, self._loop)
        self._since_body = 0
        if len(body) <= WINDOW:
            self._unsent = head + body
        else:
            self._transport.write(head)
            self._unsent = memoryview(body)
        self._loop.call_soon(self._write_more)  # Writes that come in a row wake the server once.
        return reply

    def abort(self, message: str = _CUT_SHORT, cause: str = "the gateway closed it") -> None:
        if self._reply is not None:
            self._reply.fail(BackendError(message, cause))
            self._reply = None
        self._unsent = b""
        self._transport.abort()

    def _write_more(self) -> None:
        while self._unsent and not self._writing_paused and self.is_open():
            part, self._unsent = self._unsent[:WINDOW], self._unsent[WINDOW:] or b""
            self._transport.write(part)

    # Called by the reply.

    def reply_drained(self) -> None:
        if self._reading_paused and self.is_open():
            self._reading_paused = False
            self._transport.resume_reading()

    def reply_abandoned(self) -> None:
        self._reply = None
        self.abort()

    # Called by the transport.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def pause_writing(self) -> None:
        self._writing_paused = True

    def resume_writing(self) -> None:
        self._writing_paused = False
        self._loop.call_soon(self._write_more)

    def data_received(self, data: bytes) -> None:
        reply = self._reply
        if reply is None:
            self.abort()  # Nobody asked for this, so it must not pass for the next caller's reply.
            return
        self._since_body += len(data)
        try:
            self._parser.feed_data(data)
        except (HttpParserError, HttpParserUpgrade) as error:
            self.abort(_INVALID, f"invalid HTTP: {error.__context__ or error!r}")
            return
        if self._reply is None:
            # Only here is it known that nothing followed the reply.
            if self._reusable:
                self.reply_drained()
                self._on_idle(self)
            else:
                self.abort()
        elif self._since_body > MAX_HEADER_BYTES:
            # The parser gathers an unfinished header without telling `on_header`.
            self.abort(_INVALID, "the reply's headers are too large")
        elif reply.buffered > WINDOW and not self._reading_paused:
            self._reading_paused = True
            self._transport.pause_reading()

    def connection_lost(self, exc: Exception | None) -> None:
        reply, self._reply = self._reply, None
        self._unsent = b""
        self._on_lost(self)
        if reply is None:
            return
        if reply.status and not self._framed and exc is None:
            reply.finish()  # With no declared length, the close ends the body (RFC 9112, 6.3).
        else:
            reply.fail(BackendError(_CUT_SHORT, f"connection lost: {exc or 'closed by the peer'}"))

    # Called by the parser.

    def on_message_begin(self) -> None:
        if self._reply is None:
            raise _Unacceptable("bytes follow the reply")
        self._headers.clear()
        self._framed = False

    def on_header(self, name: bytes, value: bytes) -> None:
        # Not escaped: aiohttp leaves such bytes out, and would send what no check has seen.
        self._headers.add(name.decode().lower(), value.rstrip().decode("utf-8", "replace"))

    def on_headers_complete(self) -> None:
        status = self._parser.get_status_code()
        if status == 101 or not 100 <= status <= 599:
            raise _Unacceptable(f"status {status}")
        headers, self._headers = self._headers, CIMultiDict()  # Trailers go no further.
        if len(headers) > MAX_HEADERS:
            raise _Unacceptable("the reply has too many headers")
        if self._since_body > MAX_HEADER_BYTES:  # What has been read is an upper bound.
            _check_size(headers)
        if status < 200 or self._reply is None:
            return
        self._framed = "content-length" in headers or "transfer-encoding" in headers
        for coding in headers.getall("transfer-encoding", ()):
            if coding.lower() != "chunked":
                raise _Unacceptable("a transfer coding other than chunked")
        # The next request must start where both sides think this exchange ended. A refusal or
        # a redirect may have come before the request's body was read, and a 204 or 304 with a
        # length may yet send a body.
        self._reusable = (
            (status < 300 or status == 304)
            and not (self._unsent or self._transport.get_write_buffer_size())
            and not (status in (204, 304) and self._framed)
            and self._parser.should_keep_alive()
        )
        self._reply.begin(status, headers)

    def on_body(self, chunk: bytes) -> None:
        self._since_body = 0
        if chunk and self._reply is not None:
            self._reply.feed(chunk)

    def on_message_complete(self) -> None:
        reply = self._reply
        if reply is not None and reply.status:  # A 1xx leaves the status unset.
            self._reply = None
            reply.finish()
