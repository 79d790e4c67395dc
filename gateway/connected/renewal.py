"""Refreshing a connection's tokens: one refresh at a time for each, across replicas.

An authorization server that rotates refresh tokens takes a second use of one for theft. So a
refresh runs under a lock, to its end whoever hangs up, and holds the lock until it is stored.
"""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial

import structlog

from gateway.config.models.servers import ServerSettings
from gateway.connected.connections import Connections
from gateway.connected.outbound import DEADLINE_SECONDS
from gateway.connected.records import Connection, Tokens, connection_id
from gateway.connected.registration import Registrations
from gateway.connected.token_endpoint import GrantEnded, RegistrationLost, TokenEndpoint
from gateway.errors import Unavailable
from gateway.store.locks import acquire
from gateway.tasks import SingleFlight

log = structlog.get_logger()

_LEASE_SECONDS = DEADLINE_SECONDS + 7
_SAVE_RETRY_SECONDS = 0.25
_SAVE_RETRIES = 14_400


@dataclass(frozen=True)
class Renewal:
    server: ServerSettings
    connections: Connections
    endpoint: TokenEndpoint
    registrations: Registrations
    _flights: SingleFlight[Connection | None] = field(default_factory=SingleFlight)

    async def after(self, stale: Connection) -> Connection | None:
        """The connection as it is once `stale` has been replaced, by this call or by another.

        Raises `Unavailable`, and then nothing is lost.
        """
        background = self.connections.background
        try:
            async with asyncio.timeout(2 * _LEASE_SECONDS):
                return await self._flights.run(
                    (stale.subject, stale.tokens), lambda: background.finish(self._renew(stale))
                )
        except TimeoutError:
            raise Unavailable("store", "a refreshed token is not stored yet") from None

    async def _renew(self, stale: Connection) -> Connection | None:
        async with self._locked(stale):
            current = await self.connections.find(stale.subject, self.server)
            if current is None or current.tokens != stale.tokens:
                return current
            if current.tokens is None or current.authorization is None:
                return current
            authorization = current.authorization
            try:
                tokens = await self.endpoint.refresh(authorization, current.tokens)
            except GrantEnded as error:
                if isinstance(error, RegistrationLost):
                    await self.registrations.forget(authorization)
                self.connections.record("connection.ended", current, "revoke", reason=str(error))
                tokens = None
            await self._keep(current, tokens)
            return await self.connections.find(stale.subject, self.server)

    async def _keep(self, spent: Connection, tokens: Tokens | None) -> None:
        renewed = partial(_renewed, spent, tokens)
        # A rotated refresh token exists nowhere else, so an outage of the store is waited out.
        for _ in range(_SAVE_RETRIES):
            with suppress(Unavailable):
                if await self.connections.records.change(spent, renewed) is None:
                    await self.connections.revoke(replace(spent, tokens=tokens))
                return
            await asyncio.sleep(_SAVE_RETRY_SECONDS)
        log.error("connection.tokens_lost", server=spent.server, user=spent.subject)

    @asynccontextmanager
    async def _locked(self, connection: Connection) -> AsyncIterator[None]:
        store = self.connections.store
        name = f"connection:{connection_id(connection.subject, connection.server)}"
        holder = await acquire(store, name, _LEASE_SECONDS)
        if holder is None:
            raise Unavailable("server", "another refresh of this connection is under way")
        try:
            yield
        finally:
            with suppress(Unavailable):
                await store.unlock_grant(name, holder)


def _renewed(spent: Connection, tokens: Tokens | None, stored: Connection) -> Connection:
    """`stored` with the outcome of refreshing `spent`, which may have been replaced meanwhile."""
    # With no tokens, a replica that took over a lapsed lock has tried the spent one, and given up.
    is_same = stored.connected_at == spent.connected_at and stored.tokens in (spent.tokens, None)
    return replace(stored, tokens=tokens) if is_same else stored
