"""What the web layer asks of an MCP server, however it is reached."""

from collections.abc import Awaitable, Collection
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

from multidict import CIMultiDict

from gateway.backend.fields import is_name, is_value

CLOSED = "The gateway is shutting down, or this server's settings have changed."


class BackendError(Exception):
    """The server gave no usable reply. The message is for the client; `cause` is for the log."""

    def __init__(self, message: str, cause: str = "", *, status: int = 502, hint: str = "") -> None:
        """`hint` tells the operator what to do."""
        super().__init__(message)
        self.fault = cause or message
        self.hint = hint
        self.cause = f"{self.fault}. {hint}" if hint else self.fault
        self.status = status


@dataclass(frozen=True)
class Credentials:
    """What the gateway tells the server about the caller. Made once for many calls."""

    owner: str
    """The user and the app. Two owners never share a stdio process or an SSE stream."""
    headers: tuple[tuple[str, str], ...] = field(repr=False)
    grant: str = ""
    """The grant, or direct token, that the call is made under."""
    env: tuple[tuple[str, str], ...] = field(default=(), repr=False)
    """More variables for a stdio process. One that was started with others is not reused."""
    user: str = ""
    """Whose share of `max_processes` the call counts against, if not the owner's."""

    @cached_property
    def header_lines(self) -> bytes:
        for name, value in self.headers:
            if not (is_name(name) and value.isascii() and is_value(value)):
                raise BackendError(
                    "The caller's credentials cannot be sent to the MCP server.",
                    f"{name!r} is not a valid header",
                )
        return "".join(f"{name}: {value}\r\n" for name, value in self.headers).encode()


@dataclass(slots=True)
class BackendRequest:
    method: str
    headers: CIMultiDict[str] = field(repr=False)
    """The client's, already filtered, with names in lower case."""
    body: bytes
    credentials: Credentials
    query: str = ""
    """The query of the client's URL, as it was sent."""


class Reply(Protocol):
    status: int
    headers: CIMultiDict[str]
    """Their names are in lower case."""

    def whole(self) -> bytes | None:
        """The entire body, if it has all arrived and none of it was read."""

    async def read(self) -> bytes:
        """The next part of the body, or `b""` at its end. Cancelling it loses nothing.

        Raises `BackendError` if the body was cut short.
        """

    def close(self) -> None:
        """Give up the rest. Before the end, this tells the server that the call is cancelled."""


class Backend(Protocol):
    def send(self, request: BackendRequest) -> Awaitable[Reply]:
        """Send the request. Await this right away: it ends with the reply's headers."""

    async def check(self) -> None:
        """Raise `BackendError` if the server is plainly out of reach. This starts no process."""

    def grants_in_use(self) -> Collection[str]:
        """The grants for which something runs between calls."""

    def release(self, grant: str) -> None:
        """Forget the grant, and stop at once whatever no other grant has used."""

    async def close(self) -> None: ...
