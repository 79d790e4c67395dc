"""A reply on its way from the server to the client."""

import asyncio
from typing import Protocol

from multidict import CIMultiDict

from gateway.backend.protocol import BackendError


class Source(Protocol):
    """Whatever fills a reply. It hears nothing more once it has finished or failed it."""

    def reply_drained(self) -> None: ...

    def reply_abandoned(self) -> None: ...


class BufferedReply:
    """The source writes with `begin`, `feed`, `finish` and `fail`; the reader sees a `Reply`."""

    __slots__ = (
        "_chunks",
        "_failure",
        "_partly_read",
        "_source",
        "_waiter",
        "buffered",
        "headers",
        "status",
    )
    headers: CIMultiDict[str]

    def __init__(self, source: Source | None, loop: asyncio.AbstractEventLoop) -> None:
        self.status = 0
        self.buffered = 0
        self._source = source
        self._chunks: list[bytes] = []
        self._failure: BackendError | None = None
        self._partly_read = False
        self._waiter = loop.create_future()

    def begin(self, status: int, headers: CIMultiDict[str]) -> None:
        self.status = status
        self.headers = headers
        self._wake()

    def feed(self, chunk: bytes) -> None:
        self._chunks.append(chunk)
        self.buffered += len(chunk)
        self._wake()

    def finish(self) -> None:
        self._source = None
        self._wake()

    def fail(self, failure: BackendError) -> None:
        self._failure = failure
        self.finish()

    async def begun(self) -> "BufferedReply":
        """Wait for the status and headers."""
        try:
            await self._waiter
        except asyncio.CancelledError:
            self.close()
            raise
        if self._failure and not self.status:
            raise self._failure
        return self

    def whole(self) -> bytes | None:
        if self._source is not None or self._failure or self._partly_read:
            return None
        return b"".join(self._chunks)

    async def read(self) -> bytes:
        while not self._chunks:
            if self._failure:
                raise self._failure
            if self._source is None:
                return b""
            self._waiter = self._waiter.get_loop().create_future()
            await self._waiter
        chunk = b"".join(self._chunks)
        self._chunks.clear()
        self.buffered = 0
        self._partly_read = True
        if self._source is not None:
            self._source.reply_drained()
        return chunk

    def close(self) -> None:
        source = self._source
        if source is not None:
            self._chunks.clear()
            self.fail(BackendError("The call was cancelled."))
            source.reply_abandoned()

    def _wake(self) -> None:
        if not self._waiter.done():
            self._waiter.set_result(None)
