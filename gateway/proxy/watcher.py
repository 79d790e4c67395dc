"""Ends whatever runs for a caller when their access does: calls, streams and stdio processes."""

import asyncio
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import structlog

from gateway.backend.protocol import Backend
from gateway.clock import Clock
from gateway.errors import InvalidToken, OAuthError, Unavailable
from gateway.grants.revocations import RecentRevocations
from gateway.proxy.callers import CachedCaller, Callers
from gateway.proxy.connection_step import ConnectionStep
from gateway.proxy.open_call import Call
from gateway.proxy.open_calls import OpenCalls
from gateway.store.store import REVOCATION_LIST_SECONDS
from gateway.tasks import Background

if TYPE_CHECKING:
    from gateway.proxy.call import McpEndpoint

log = structlog.get_logger()

_TICK_SECONDS = 0.2
# Routine checks are spread out, so that they never hold up one for a revocation.
_ROUTINE_CHECKS_PER_TICK = 200
_LONG_CALL_SECONDS = 1


@dataclass(slots=True, eq=False)
class _Processes:
    """What a backend keeps running for one grant between its calls."""

    server_path: str
    cached: CachedCaller
    backend: Backend
    is_being_checked: bool = False


class Watcher:
    def __init__(
        self,
        *,
        open_calls: OpenCalls,
        revocations: RecentRevocations,
        background: Background,
        clock: Clock,
    ) -> None:
        self.endpoints: Mapping[str, McpEndpoint] = {}
        """Under the newest settings, which hold for what is already open too."""
        self._open_calls = open_calls
        self._revocations = revocations
        self._background = background
        self._clock = clock
        self._processes: dict[tuple[Backend, str], _Processes] = {}

    def watch_processes_of(self, call: Call) -> None:
        """Go on checking a call's grant after the call, if the server keeps something for it."""
        if call.backend and call.cached.grant_key in call.backend.grants_in_use():
            processes = _Processes(call.server_path, call.cached, call.backend)
            self._processes[call.backend, call.cached.grant_key] = processes

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_TICK_SECONDS)
            self._record_long_calls()
            self._forget_ended_processes()
            if self._processes or any(self._open_calls):
                self._begin_checks(await self._revoked_users())

    def _record_long_calls(self) -> None:
        long_ago = time.monotonic() - _LONG_CALL_SECONDS
        for call in self._open_calls:
            if not call.has_audit_line and call.relay and call.started_at < long_ago:
                call.has_audit_line = True
                if endpoint := self.endpoints.get(call.server_path):
                    call.context.run(endpoint.recorder.started, call)

    def _forget_ended_processes(self) -> None:
        in_use = {backend: backend.grants_in_use() for backend in {b for b, _ in self._processes}}
        for backend, grant in list(self._processes):
            if grant not in in_use[backend]:
                del self._processes[backend, grant]

    async def _revoked_users(self) -> frozenset[str]:
        try:
            return await self._revocations.at(self._clock())
        except Exception as error:  # If this task died, no revocation would end a stream again.
            _as_outage(error)
            return frozenset()

    def _begin_checks(self, revoked_users: frozenset[str]) -> None:
        now, routine = self._clock(), _ROUTINE_CHECKS_PER_TICK
        watched: list[Call | _Processes] = [*self._open_calls, *self._processes.values()]
        for each in watched:
            cached = each.cached
            is_listed = cached.is_among(revoked_users)
            if each.is_being_checked or (
                cached.is_fresh(now, revoked_users)
                # Calls keep a token fresh, and say nothing of the connection under a stream.
                and not (is_listed and self._connection_step_of(each))
                and cached.checked_by is self._callers_for(each)
                and not cached.checked_at < cached.streams_until <= now
            ):
                continue
            if is_listed or (routine := routine - 1) >= 0:
                each.is_being_checked = True
                self._background.start(self._check(each))

    async def _check(self, watched: Call | _Processes) -> None:
        failure: Exception | None = None
        try:
            watched.cached = await self._callers_for(watched).recheck(watched.cached)
            if step := self._connection_step_of(watched):
                # A grant's processes may be on the new key already. Old ones idle out.
                connected_at = watched.connected_at if isinstance(watched, Call) else None
                await step.confirm(watched.cached.caller, connected_at)
        except (InvalidToken, OAuthError) as error:
            failure = error
        except Exception as error:
            failure = _as_outage(error)
        finally:
            watched.is_being_checked = False
        if isinstance(watched, _Processes):
            key = watched.backend, watched.cached.grant_key
            is_refused = failure and not isinstance(failure, Unavailable)
            if is_refused and self._processes.get(key) is watched:
                watched.backend.release(watched.cached.grant_key)
        elif watched in self._open_calls and (why := self._reason_to_end(watched, failure)):
            watched.end(why)

    def _reason_to_end(self, call: Call, failure: Exception | None) -> Exception | None:
        cached = call.cached
        if failure and not isinstance(failure, Unavailable):
            return failure
        if not call.is_stream:
            return None
        if self._clock() >= cached.streams_until and (
            failure or cached.checked_at >= cached.streams_until
        ):
            return InvalidToken("it has expired", user=call.user, grant=cached.caller.grant_id)
        # The provider's word on an opaque token holds for minutes, and a stream for longer.
        bearer = cached.bearer
        is_unconfirmed = bearer.valid_until <= self._clock() < bearer.expires_at
        if failure and is_unconfirmed and not cached.is_superseded:
            return failure
        # By now a revocation made through another replica could have come and gone unseen.
        if failure and self._clock() - cached.checked_at > REVOCATION_LIST_SECONDS:
            return failure
        if cached.policy.filters and call.relay and call.relay.is_unfiltered and not call.messages:
            # It began before there were rules. Its client opens another, which is filtered.
            return OAuthError("access_denied", "The rules have changed. Connect again.", status=403)
        decision = cached.policy.decide_all(call.subscriptions)
        return (
            None if decision.allowed else OAuthError("access_denied", decision.message, status=403)
        )

    def _connection_step_of(self, watched: Call | _Processes) -> ConnectionStep | None:
        """If this has to end with its user's connection. A plain call may finish."""
        endpoint = self.endpoints.get(watched.server_path)
        lasts = isinstance(watched, _Processes) or watched.is_stream
        return endpoint.connection if lasts and endpoint else None

    def _callers_for(self, watched: Call | _Processes) -> Callers:
        """A removed server's calls are checked under its last settings while they drain."""
        endpoint = self.endpoints.get(watched.server_path)
        return endpoint.callers if endpoint else watched.cached.checked_by


def _as_outage(error: Exception) -> Unavailable:
    if isinstance(error, Unavailable):
        return error
    log.error("watch.crashed", exc_info=error)
    return Unavailable("gateway", "a token could not be checked")
