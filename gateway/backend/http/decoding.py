"""Undoes the compression of a server that was asked for none."""

import asyncio
import zlib

from gateway.backend.http.connection import WINDOW
from gateway.backend.protocol import BackendError, Reply

_GZIP_OR_ZLIB = 32 + zlib.MAX_WBITS
_KNOWN = ("gzip", "x-gzip", "deflate")
_MOST_LAYERS = 2
_OF_THE_CODED_BODY = ("content-encoding", "content-length", "content-digest", "etag")


def decoded(reply: Reply) -> Reply:
    """A coding that is not known here stays on the reply, with its header."""
    listed = " ".join(reply.headers.getall("content-encoding", ())).lower().replace(",", " ")
    codings = [coding for coding in listed.split() if coding != "identity"]
    if len(codings) > _MOST_LAYERS or any(coding not in _KNOWN for coding in codings):
        return reply
    for name in _OF_THE_CODED_BODY:
        reply.headers.popall(name, None)
    for _ in codings:
        reply = _Inflated(reply)
    return reply


class _Inflated:
    """Inflates one window for each read, so a small body cannot become a large allocation."""

    def __init__(self, coded: Reply) -> None:
        self.status = coded.status
        self.headers = coded.headers
        self._coded = coded
        self._input = b""
        self._inflater = zlib.decompressobj(_GZIP_OR_ZLIB)
        self._between_members = True

    def whole(self) -> bytes | None:
        return None

    async def read(self) -> bytes:
        while True:
            await asyncio.sleep(0)  # One body must not hold up other calls.
            if part := self._inflate():
                return part
            if self._input:
                continue
            self._input = await self._coded.read()
            if not self._input:
                if self._between_members:
                    return b""
                raise BackendError("The MCP server's compressed reply was cut short.")

    def close(self) -> None:
        self._coded.close()

    def _inflate(self) -> bytes:
        if self._between_members:
            if not self._input:
                return b""
            # Some servers' `deflate` lacks the zlib wrapper (RFC 9110, section 8.4.1.2).
            is_wrapped = self._input[0] == 0x1F or self._input[0] & 0x8F == zlib.DEFLATED
            self._inflater = zlib.decompressobj(_GZIP_OR_ZLIB if is_wrapped else -zlib.MAX_WBITS)
        inflater = self._inflater
        try:
            part = inflater.decompress(self._input, WINDOW)
        except zlib.error as error:
            self.close()
            message = "The MCP server sent an invalid reply."
            raise BackendError(message, f"it cannot be decompressed: {error}") from None
        self._between_members = inflater.eof
        self._input = inflater.unused_data if inflater.eof else inflater.unconsumed_tail
        return part
