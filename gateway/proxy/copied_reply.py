"""A reply that is passed on as it comes. If it was small, its messages are read at its end."""

import json
from collections.abc import Callable, Iterator, Sequence

from gateway.backend.protocol import Reply
from gateway.sse import EventReader

_LARGEST_REPLY = 1024 * 1024


class CopiedReply:
    def __init__(self, reply: Reply, on_message: Callable[[dict[str, object]], None]) -> None:
        self.status, self.headers = reply.status, reply.headers
        self._reply = reply
        self._on_message = on_message
        self._copy: bytearray | None = bytearray()

    def whole(self) -> bytes | None:
        if (body := self._reply.whole()) is not None:
            self._copy = bytearray()
            self._keep(body)
        return body

    async def read(self) -> bytes:
        chunk = await self._reply.read()
        self._keep(chunk)
        return chunk

    def close(self) -> None:
        self._reply.close()
        body, self._copy = bytes(self._copy or b""), None
        is_events = self.headers.get("content-type", "").lower().startswith("text/event-stream")
        texts = [each.data for each in EventReader(len(body)).feed(body)] if is_events else [body]
        for message in _messages(texts):
            self._on_message(message)

    def _keep(self, data: bytes) -> None:
        if self._copy is not None and len(self._copy) + len(data) <= _LARGEST_REPLY:
            self._copy += data
        else:
            self._copy = None


def _messages(texts: Sequence[bytes]) -> Iterator[dict[str, object]]:
    for text in texts:
        try:
            message = json.loads(text)
        except (ValueError, RecursionError):
            continue
        if isinstance(message, dict):
            yield message
