"""Passing the server's reply to the client: as it arrives, and no faster than the client reads."""

import asyncio
import json
import time
from contextlib import suppress

from aiohttp import web
from multidict import CIMultiDict

from gateway.backend.protocol import Reply
from gateway.http.framing import cut
from gateway.observe.metrics import Metrics
from gateway.policy.lists import Unfilterable, needs_reading
from gateway.policy.replies import EventFilter, MessageFilter, Receiver
from gateway.proxy.headers import add_own, keep_from_shared_caches
from gateway.proxy.held_replies import HeldReplies
from gateway.sse import EventParser, field_value

KEEP_ALIVE_SECONDS = 15
_LAST_MESSAGE_SECONDS = 0.2
_SLICE = 256 * 1024
"""The most that is handed to the socket at once, where no revocation can take it back."""

_Filter = EventFilter | MessageFilter


class Relay:
    """One reply. `stream` is set once the client has had its head, and no status can follow."""

    def __init__(
        self, request: web.BaseRequest, user: str, held: HeldReplies, metrics: Metrics
    ) -> None:
        self.stream: web.StreamResponse | None = None
        self.is_resumable = False
        """An event with an id was sent, so the client can ask the server for the rest."""
        self.is_unfiltered = False
        self.last_event_at = 0.0
        self._request = request
        self._user = user
        self._held = held
        self._metrics = metrics
        self._sent: EventParser | None = None  # follows what an event stream's client has had
        self._has_id = False

    async def run(
        self, reply: Reply, headers: CIMultiDict[str], receiver: Receiver | None
    ) -> web.StreamResponse:
        """With a `receiver`, the reply is filtered for them."""
        is_events = headers.get("content-type", "")[:17].lower() == "text/event-stream"
        if is_events:
            headers["x-accel-buffering"] = "no"
        self.is_unfiltered = receiver is None
        if receiver:
            keep_from_shared_caches(headers)
        if receiver and not _needs_filter(reply.status, headers, is_events):
            receiver = None
        new_filter = EventFilter if is_events else MessageFilter
        if (body := reply.whole()) is not None and len(body) <= _SLICE:
            if receiver and needs_reading(body, expected=receiver.expects_list):
                filtering = new_filter(receiver)
                body = filtering.feed(body) + filtering.finish()
            return web.Response(status=reply.status, headers=headers, body=body)
        del body
        if is_events and "content-encoding" not in headers:
            self._sent = EventParser()
        self._metrics.streams(+is_events)
        try:
            return await self._stream(reply, headers, new_filter(receiver) if receiver else None)
        finally:
            self._metrics.streams(-is_events)
            self._held.release(self)

    async def break_off(self, last_message: object | None) -> web.StreamResponse:
        """End a reply that has begun. What cannot be ended cleanly must not look complete."""
        assert self.stream is not None
        if self._sent and self._sent.is_between_events:
            with suppress(TimeoutError, ConnectionError):
                async with asyncio.timeout(_LAST_MESSAGE_SECONDS):
                    event = f"data: {json.dumps(last_message)}\n\n" if last_message else ""
                    await self.stream.write_eof(event.encode())
                    return self.stream
        cut(self._request)
        return self.stream

    async def _stream(
        self, reply: Reply, headers: CIMultiDict[str], filtering: _Filter | None
    ) -> web.StreamResponse:
        add_own(headers)
        response = web.StreamResponse(status=reply.status, headers=headers)
        if not isinstance(filtering, MessageFilter):  # which may yet find that it must refuse
            await self._write(response, b"")
        while chunk := await self._next_chunk(reply, response):
            passed = filtering.feed(chunk) if filtering else chunk
            held = filtering.held_bytes if filtering else 0
            await self._held.hold(self, self._user, held + len(passed))
            if passed:
                await self._write(response, passed)
                self.last_event_at = time.monotonic()
            del chunk, passed  # or an idle stream would hold on to its last event
            await self._held.hold(self, self._user, held)
        rest = filtering.finish() if filtering else b""
        if self.stream is None:
            response.content_length = len(rest)
        await self._write(response, rest)
        return response

    async def _next_chunk(self, reply: Reply, response: web.StreamResponse) -> bytes:
        while self._sent:
            try:
                async with asyncio.timeout(KEEP_ALIVE_SECONDS):
                    return await reply.read()
            except TimeoutError:
                if self._sent.is_between_events:  # inside an event, a comment would corrupt it
                    await self._write(response, b": keep-alive\n\n")
        return await reply.read()

    async def _write(self, response: web.StreamResponse, data: bytes) -> None:
        if self.stream is None:
            self.stream = response
            await response.prepare(self._request)
        for start in range(0, len(data), _SLICE):
            piece = data[start : start + _SLICE]
            if self._sent:
                self._follow(self._sent, piece)
            await response.write(piece)

    def _follow(self, sent: EventParser, piece: bytes) -> None:
        for kind, content in sent.feed(piece):
            if kind == "field" and (event_id := field_value([content], b"id")) is not None:
                self._has_id = bool(event_id)
            elif kind == "end":
                self.is_resumable = self._has_id


def _needs_filter(status: int, headers: CIMultiDict[str], is_events: bool) -> bool:
    """False for an error page, out of which no client reads a list."""
    if status >= 400 and not is_events and "json" not in headers.get("content-type", "").lower():
        return False
    if headers.get("content-encoding", "identity").lower() != "identity":
        raise Unfilterable("the reply is compressed")
    return True
