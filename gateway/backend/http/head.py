"""The request line and headers that the server gets."""

from collections.abc import Mapping

from yarl import URL

from gateway.backend.fields import fold, is_name, is_value
from gateway.backend.protocol import BackendError, BackendRequest
from gateway.errors import OperatorError

# These decide where a message ends and what the connection is for. Only the pool may set them.
_FRAMING = frozenset({"connection", "content-length", "expect", "transfer-encoding", "upgrade"})


class HeadWriter:
    def __init__(self, url: URL, fixed: Mapping[str, str]) -> None:
        for name, value in fixed.items():
            if fold(name) in _FRAMING or not (is_name(name) and is_value(value)):
                raise OperatorError(f"servers: headers: {name!r} cannot be sent as a fixed header")
        own = {"host": url.host_port_subcomponent} | {k.lower(): v for k, v in fixed.items()}
        lines = "".join(f"{name}: {value}\r\n" for name, value in own.items())
        self._openings = {
            method: f"{method} {url.raw_path_qs} HTTP/1.1\r\n{lines}".encode()
            for method in ("POST", "GET", "DELETE")
        }
        self._reserved = _FRAMING | {fold(name) for name in own}

    def head(self, request: BackendRequest) -> bytes:
        try:
            lines = request.headers.as_lines(self._reserved)
        except ValueError:
            message = "A request header holds characters that HTTP forbids."
            raise BackendError(message, status=400) from None
        if request.body or request.method == "POST":
            lines = f"{lines}content-length: {len(request.body)}\r\n"
        return b"".join(
            (
                self._openings[request.method],
                request.credentials.header_lines,
                lines.encode("utf-8", "surrogateescape"),
                b"\r\n",
            )
        )
