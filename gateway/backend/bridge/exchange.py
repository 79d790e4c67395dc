"""The reply to one HTTP request: JSON if the answer comes first and soon, or else events."""

import asyncio
from collections.abc import Callable

from multidict import CIMultiDict

from gateway.backend.bridge.messages import Message, encode
from gateway.backend.protocol import BackendError
from gateway.backend.reply import BufferedReply

WINDOW = 256 * 1024
"""How much unread reply stops the reading of the server's output."""

PATIENCE_SECONDS = 5.0
"""A slower answer comes as an event stream, which can be kept alive through proxies."""

AS_JSON = {"content-type": "application/json"}
_AS_EVENTS = {"content-type": "text/event-stream", "cache-control": "no-cache"}


class Exchange:
    def __init__(
        self,
        on_abandoned: Callable[["Exchange"], None],
        *,
        streams: bool,
        status_of: Callable[[Message], int] = lambda _: 200,
    ) -> None:
        loop = asyncio.get_running_loop()
        self.reply = BufferedReply(self, loop)
        self.streams = streams
        self.unanswered = 0
        self._on_abandoned = on_abandoned
        self._status_of = status_of
        self._room = asyncio.Event()
        self._room.set()
        self._patience = loop.call_later(PATIENCE_SECONDS, self.open_stream) if streams else None

    def open_stream(self) -> None:
        if not self.reply.status:
            self.reply.begin(200, CIMultiDict(_AS_EVENTS))

    def emit(self, message: bytes) -> None:
        self.open_stream()
        self.reply.feed(b"event: message\ndata: %b\n\n" % message)
        if self.reply.buffered > WINDOW:
            self._room.clear()

    def answer(self, response: Message) -> None:
        encoded = encode(response)
        if self.reply.status:
            self.emit(encoded)
        else:
            self.reply.begin(self._status_of(response), CIMultiDict(AS_JSON))
            self.reply.feed(encoded)
        self.settle()

    def settle(self) -> None:
        """One request needs no more answer."""
        self.unanswered -= 1
        if self.unanswered == 0:
            self.end()

    def end(self) -> None:
        self.open_stream()
        self.reply.finish()
        self._release()

    def fail(self, failure: BackendError) -> None:
        self.reply.fail(failure)
        self._release()

    async def room(self) -> None:
        await self._room.wait()

    def reply_drained(self) -> None:
        self._room.set()

    def reply_abandoned(self) -> None:
        self._release()
        self._on_abandoned(self)

    def _release(self) -> None:
        self._room.set()
        if self._patience is not None:
            self._patience.cancel()
