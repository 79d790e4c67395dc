"""What is known of one call, from its token to its reply."""

import asyncio
from collections.abc import Callable
from contextvars import Context, copy_context
from dataclasses import dataclass, field
from typing import Any

from aiohttp import web
from multidict import CIMultiDict

from gateway.backend.protocol import Backend, BackendRequest, Credentials, Reply
from gateway.observe.tracing import Span
from gateway.policy.decide import Decision
from gateway.policy.messages import Message, RequestId
from gateway.policy.methods import LISTEN
from gateway.proxy.callers import CachedCaller
from gateway.proxy.relay import Relay


@dataclass(slots=True, eq=False)
class Call:
    request: web.BaseRequest
    server_path: str
    cached: CachedCaller
    user: str
    cors_headers: dict[str, str]
    task: "asyncio.Task[Any]"
    started_at: float
    """By `time.monotonic`."""

    context: Context = field(default_factory=copy_context)
    """Has the request's id and address, for a line that another task writes."""
    body: bytes = b""
    bytes_held: int = 0
    messages: tuple[Message, ...] = ()
    audit_arguments: tuple[str, ...] = ()
    """What `audit.arguments` records of each message, if that is set."""
    decision: Decision | None = None
    watch_reply: Callable[[Reply], Reply] | None = None
    backend: Backend | None = None
    relay: Relay | None = None
    """Set from the moment that the call is forwarded."""
    connected_at: float | None = None
    """That of the user's connection with which it was sent, if the server takes one."""
    status: int = 500
    broken_off_by: str | None = None
    """The kind of error that ended its reply early."""
    span: Span | None = None
    rpc_error: str | None = None
    """For its span: the code of the server's JSON-RPC error, or `tool_error`."""

    ended_by: Exception | None = None
    is_being_checked: bool = False
    has_audit_line: bool = False

    @property
    def id(self) -> RequestId:
        messages = self.messages
        return messages[0].id if len(messages) == 1 and messages[0].method else None

    @property
    def subscriptions(self) -> list[Message]:
        """The rules must go on allowing these."""
        return [message for message in self.messages if message.method == LISTEN]

    @property
    def is_stream(self) -> bool:
        """It lasts until someone closes it, unlike a call that ends with its reply."""
        return self.request.method == "GET" or bool(self.subscriptions)

    def to_server(self, headers: CIMultiDict[str], credentials: Credentials) -> BackendRequest:
        method, query = self.request.method, self.request.rel_url.raw_query_string
        return BackendRequest(method, headers, self.body, credentials, query)

    def end(self, why: Exception) -> None:
        """Stop it from outside. Its own task tells the client."""
        if self.ended_by is None:
            self.ended_by = why
            self.task.cancel()
