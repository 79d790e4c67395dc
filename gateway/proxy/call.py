"""An MCP call, from top to bottom: authenticate, parse, decide, forward, record."""

import asyncio
import time
from dataclasses import dataclass
from functools import partial

from aiohttp import web

from gateway.backend.protocol import Backend, BackendError
from gateway.config.models.operations import LimitSettings
from gateway.errors import InvalidToken, OAuthError, RateLimited, Unavailable
from gateway.http.cors import Cors
from gateway.http.reading import bearer_token, read_body
from gateway.observe.audit import Audit
from gateway.observe.metrics import Metrics
from gateway.observe.tracing import Tracing
from gateway.policy.decide import UPKEEP, Decision
from gateway.policy.lists import Unfilterable, may_return_list
from gateway.policy.messages import BadMessage, parse
from gateway.policy.replies import Receiver
from gateway.proxy import headers
from gateway.proxy.call_errors import CallErrors, Denied
from gateway.proxy.callers import Callers
from gateway.proxy.connection_step import ConnectionStep
from gateway.proxy.cookies import ServerCookies
from gateway.proxy.copied_reply import CopiedReply
from gateway.proxy.held_replies import HeldReplies
from gateway.proxy.links import Links, OpenLink
from gateway.proxy.obligations import Obligations
from gateway.proxy.open_call import Call
from gateway.proxy.open_calls import OpenCalls
from gateway.proxy.recorder import Recorder, describe, join_callers_trace, note_outcome
from gateway.proxy.relay import Relay
from gateway.proxy.server_credentials import NoServerToken
from gateway.proxy.tool_names import ToolNames
from gateway.proxy.uploads import Uploads
from gateway.proxy.upstream import Upstream
from gateway.proxy.watcher import Watcher
from gateway.store.limiter import Limiter

_METHODS = ("POST", "GET", "DELETE")
_CLIENT_HUNG_UP = 499
_UNMET = Decision(False, "it ended before its rule's requirements were met")
_REFUSALS = (Denied, OAuthError, BadMessage, RateLimited, NoServerToken, OpenLink)
_FAILURES = (BackendError, Unfilterable, Unavailable, InvalidToken)


@dataclass(frozen=True, kw_only=True)
class McpEndpoint:
    path: str
    limits: LimitSettings
    filters_replies: bool
    cors: Cors
    callers: Callers
    limiter: Limiter
    links: Links | None
    connection: ConnectionStep | None
    """Set if the server takes each user's own account or key."""
    obligations: Obligations
    tool_names: ToolNames | None
    sessions: headers.Sessions
    cookies: ServerCookies
    backend: Backend
    upstream: Upstream
    open_calls: OpenCalls
    watcher: Watcher
    uploads: Uploads
    held_replies: HeldReplies
    errors: CallErrors
    recorder: Recorder
    audit: Audit
    metrics: Metrics
    tracing: Tracing | None

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        origin = request.headers.get("origin")
        if origin is not None and not self.cors.allows(origin):
            return self.errors.foreign_origin(origin)
        if request.method == "OPTIONS":
            return self.cors.preflight(request)
        cors_headers = {} if origin is None else self.cors.headers(origin)
        call = await self.authenticate(request, cors_headers)
        if not isinstance(call, Call):
            response: web.StreamResponse = call
        elif self.tracing:
            response = await self._traced(call, self.tracing)
        else:
            response = await self._serve(call)
        if cors_headers and not response.prepared:
            response.headers.update(cors_headers)
        return response

    async def authenticate(
        self, request: web.BaseRequest, cors_headers: dict[str, str]
    ) -> Call | web.Response:
        started_at, token = time.monotonic(), bearer_token(request)
        if token is None:
            return self.errors.no_token()
        try:
            cached = await self.callers.find(token)
        except (InvalidToken, OAuthError, Unavailable) as error:
            return self.errors.not_admitted(error)
        user, task = cached.caller.identity.subject, asyncio.current_task()
        assert task is not None
        return Call(request, self.path, cached, user, cors_headers, task, started_at)

    async def _serve(self, call: Call) -> web.StreamResponse:
        try:
            response = await self._answer(call)
            call.status = response.status
            return response
        except (asyncio.CancelledError, ConnectionError):
            call.status = _CLIENT_HUNG_UP
            raise
        finally:
            self.uploads.release(call.user, call.bytes_held)
            self.watcher.watch_processes_of(call)
            self.recorder.finished(call)

    async def _answer(self, call: Call) -> web.StreamResponse:
        try:
            return await self._run_steps(call)
        except asyncio.CancelledError:
            if call.ended_by is None or call.task.uncancel():
                raise
            return await self.errors.answer(call, call.ended_by)
        except _REFUSALS as error:
            call.decision = (
                error.decision if isinstance(error, Denied) else Decision(False, str(error))
            )
            return await self.errors.answer(call, error)
        except _FAILURES as error:
            if call.decision and call.relay is None:  # allowed by the rules, yet never sent
                call.decision = Decision(False, str(error))
            return await self.errors.answer(call, error)

    async def _run_steps(self, call: Call) -> web.StreamResponse:
        """While the call is open, the watcher ends it if its caller's access does."""
        self.open_calls.add(call, self.limits.open_calls)
        try:
            endpoint = await self.parse(call)
            await endpoint.decide(call)
            return await endpoint.forward(call)
        finally:
            self.open_calls.discard(call)

    async def parse(self, call: Call) -> "McpEndpoint":
        """Returns the endpoint that goes on with the call, since a reload may come meanwhile."""
        request, limits = call.request, self.limits
        if request.method not in _METHODS:
            raise BadMessage(f"Use {', '.join(_METHODS)}.", status=405)
        await self._count(call)
        has_waited = not request.content.is_eof()
        if request.method == "POST":  # Any other body is never read, so it is never forwarded.
            hold = partial(self._hold, call)
            call.body = await read_body(request, limits.body, limits.read_timeout, hold)
            call.messages = parse(call.body, request.headers)
            for _ in call.messages[1:]:
                await self._count(call)
            # A retry waits before the decision, so that this is not stale when the call is sent.
            if self.connection:
                has_waited |= await self.connection.hold_retry(call.cached.caller, call.messages[0])
            if self.links:
                has_waited |= await self.obligations.approvals.hold_retry(call)
        newest = self.watcher.endpoints.get(self.path)
        if newest is None:
            raise BadMessage("This server was removed.", status=404)
        call.backend = newest.backend
        if has_waited or newest is not self:
            call.cached = await newest.callers.find(call.cached.token)
        return newest

    async def decide(self, call: Call) -> None:
        self.recorder.note_arguments(call)
        call.decision = call.cached.policy.decide_all(call.messages) if call.messages else UPKEEP
        if not call.decision.allowed:
            raise Denied(call.decision)
        self.audit.require_working()
        if self.links:
            await self.links.note(call.cached.caller, call.messages)
        if call.decision.obligations:
            allowed, call.decision = call.decision, _UNMET  # if it is ended while it waits
            await self.obligations.meet(call, allowed.obligations)
            call.decision = allowed

    async def forward(self, call: Call) -> web.StreamResponse:
        request, user = call.request, call.user
        sent_headers = headers.to_server(request.headers, self.sessions, self.cookies, user)
        if call.span:
            join_callers_trace(call.span, call)
            if traceparent := call.span.traceparent:
                sent_headers["traceparent"] = traceparent
        for message in call.messages:
            message.forget_params()
        call.relay = Relay(request, user, self.held_replies, self.metrics)
        reply = await self.upstream.send(call, sent_headers)
        if call.watch_reply:
            reply = call.watch_reply(reply)
        if call.span and call.id is not None:
            reply = CopiedReply(reply, partial(note_outcome, call))
        if self.tool_names:
            reply = self.tool_names.watch(call.messages, reply)
        try:
            reply_headers = headers.to_client(reply.headers, self.sessions, self.cookies, user)
            if call.cors_headers:
                reply_headers.update(call.cors_headers)
            return await call.relay.run(reply, reply_headers, self._receiver(call))
        finally:
            reply.close()  # Before the reply's end, this passes a cancellation on.

    def _receiver(self, call: Call) -> Receiver | None:
        """Any reply may be a list: a call that reuses the id of a pending list can be sent it."""
        if not self.filters_replies:
            return None
        expects_list = (
            may_return_list(call.messages)
            # A resumed GET stream can replay the reply to an earlier POST.
            or call.request.method == "GET"
            # In a batch, one large reply could carry a list past the end of what is looked at.
            or (len(call.messages) > 1 and headers.SESSION in call.request.headers)
        )
        return Receiver(lambda: call.cached.policy, self.limits.body, expects_list)

    async def _count(self, call: Call) -> None:
        await self.limiter.take("calls", call.cached.active.allowance, self.limits.calls)

    def _hold(self, call: Call, size: int) -> None:
        self.uploads.hold(call.user, size, self.limits.body)
        call.bytes_held += size

    async def _traced(self, call: Call, tracing: Tracing) -> web.StreamResponse:
        name, parent = f"{call.request.method} {self.path}", call.request.headers.get("traceparent")
        with tracing.span(name, parent) as span:
            call.span = span
            try:
                return await self._serve(call)
            finally:
                describe(span, call)
