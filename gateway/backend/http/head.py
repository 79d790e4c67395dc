"""The request line and headers that the server gets."""

from collections.abc import Mapping
from functools import lru_cache

from gateway.backend.fields import fold, is_name, is_value
from gateway.backend.protocol import BackendError, BackendRequest
from gateway.errors import OperatorError

# These decide where a message ends and what the connection is for. Only the pool may set them.
_FRAMING = frozenset({"connection", "content-length", "expect", "transfer-encoding", "upgrade"})
_REMEMBERED_NAMES = 128
_FORBIDDEN = "A request header holds characters that HTTP forbids."


class HeadWriter:
    def __init__(self, host: str, fixed: Mapping[str, str], origin: str = "") -> None:
        """`origin` goes before each target, for a proxy (RFC 9112, section 3.2.2)."""
        for name, value in fixed.items():
            if fold(name) in _FRAMING or not (is_name(name) and is_value(value)):
                raise OperatorError(f"servers: headers: {name!r} cannot be sent as a fixed header")
        # With no Accept-Encoding, a server is free to compress (RFC 9110, section 12.5.3).
        own = {"host": host, "accept-encoding": "identity"}
        own |= {name.lower(): value for name, value in fixed.items()}
        self._origin = origin
        self._own_lines = "".join(f"{name}: {value}\r\n" for name, value in own.items())
        self._reserved = _FRAMING | {fold(name) for name in own}
        self._name_to_send = lru_cache(_REMEMBERED_NAMES)(self._checked_name)

    def head(self, request: BackendRequest, target: str) -> bytes:
        if not is_value("".join(request.headers.values())):
            raise BackendError(_FORBIDDEN, status=400)
        lines = ""
        for given_name, value in request.headers.items():
            if name := self._name_to_send(given_name):
                lines += f"{name}: {value}\r\n"
        if request.body or request.method == "POST":
            lines += f"content-length: {len(request.body)}\r\n"
        return b"".join(
            (
                f"{request.method} {self._origin}{target} HTTP/1.1\r\n{self._own_lines}".encode(),
                request.credentials.header_lines,
                lines.encode("utf-8", "surrogateescape"),
                b"\r\n",
            )
        )

    def _checked_name(self, name: str) -> str | None:
        """None for a header that the gateway writes itself."""
        if not is_name(name):
            raise BackendError(_FORBIDDEN, status=400)
        return None if fold(name) in self._reserved else name
