"""Who has connected what: finding, saving and ending connections."""

import asyncio
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import structlog
from yarl import URL

from gateway.clients.fetcher import Fetcher
from gateway.clock import Clock
from gateway.config.models.servers import ServerSettings
from gateway.connected.outbound import Outbound
from gateway.connected.records import (
    Authorization,
    Connection,
    ConnectionStore,
    Tokens,
    origin_of,
)
from gateway.connected.token_endpoint import GrantEnded, TokenEndpoint
from gateway.errors import InvalidToken, OAuthError, Unavailable
from gateway.grants.accounts import Account
from gateway.grants.grants import Grants
from gateway.observe.audit import Audit
from gateway.store.store import Store
from gateway.tasks import Background

log = structlog.get_logger()

PAGE = "/account/connections"


@dataclass
class Connections:
    servers: Mapping[str, ServerSettings]
    """Those that need a connection, by resource."""
    records: ConnectionStore
    store: Store
    grants: Grants
    fetcher: Fetcher
    background: Background
    audit: Audit
    clock: Clock
    changes: int = 0
    """How often this process has replaced or removed one. Others hear of it through the store."""
    _outbound: dict[str, Outbound] = field(init=False)

    def __post_init__(self) -> None:
        self._outbound = {
            each.path: Outbound(each, self.fetcher, self.clock) for each in self.servers.values()
        }

    def outbound(self, path: str) -> Outbound:
        return self._outbound.get(path) or Outbound(None, self.fetcher, self.clock)

    async def find(self, subject: str, server: ServerSettings) -> Connection | None:
        connection = await self.records.get(subject, server.path)
        return connection if connection and connection.origin == origin_of(server) else None

    async def is_lacking(self, subject: str, resource: str) -> bool:
        """Whether this user must connect before that server is of use to them."""
        server = self.servers.get(resource)
        if server is None:
            return False
        connection = await self.find(subject, server)
        return connection is None or connection.needs_user(self.clock())

    async def connect(
        self,
        account: Account,
        server: ServerSettings,
        *,
        key: str | None = None,
        tokens: Tokens | None = None,
        authorization: Authorization | None = None,
    ) -> None:
        """With a key, or with tokens and the authorization that gave them."""
        user, now = account.identity, self.clock()
        new = Connection(
            user.subject,
            user.email,
            server.path,
            origin_of(server),
            now,
            key,
            tokens,
            authorization,
        )
        await self.background.finish(self._save(account, new))

    async def disconnect(self, subject: str, path: str, reason: str) -> None:
        await self.background.finish(self._end(subject, path, reason))

    async def forget(self, users: Collection[str]) -> None:
        """End every connection of these subjects or addresses, also to servers that are gone."""
        found = {
            (each.subject, each.server)
            for user in users
            for each in await self.records.of_user(user)
        }
        await asyncio.gather(*(self.disconnect(*each, "its user was cut off") for each in found))

    async def mark(
        self, connection: Connection, *, is_refused: bool, wanted_scopes: tuple[str, ...] = ()
    ) -> None:
        """Note the server's verdict, unless the credential that it judged has been replaced."""

        def judged(stored: Connection) -> Connection:
            if stored.secret != connection.secret:
                return stored
            wanted = tuple(dict.fromkeys((*stored.wanted_scopes, *wanted_scopes)))
            return replace(stored, is_refused=is_refused, wanted_scopes=wanted)

        await self.records.change(connection, judged)

    async def revoke(self, connection: Connection) -> None:
        """A failure is only logged: no one else ever had the tokens, and our copy is gone."""
        tokens, authorization = connection.tokens, connection.authorization
        if tokens is None or authorization is None:
            return
        endpoint = TokenEndpoint(self.outbound(connection.server))
        held = {"refresh_token": tokens.refresh_token, "access_token": tokens.access_token}
        for kind, token in held.items():
            try:
                if token:
                    await endpoint.revoke(authorization, token, kind)
            except (Unavailable, GrantEnded) as error:
                log.warning(
                    "connection.revocation_failed", server=connection.server, cause=str(error)
                )

    def record(self, event: str, connection: Connection, decision: str, **fields: object) -> None:
        self.audit.record(
            event,
            user=connection.subject,
            email=connection.email,
            server=connection.server,
            decision=decision,
            **fields,
        )

    async def _save(self, account: Account, new: Connection) -> None:
        old = await self.records.get(new.subject, new.server)
        if old:
            await self.store.list_as_revoked(new.subject)
        # Nothing of the old one is kept, since it may be another account's.
        await self.records.put(new)
        self.changes += 1
        # A cut-off is written and then looks for connections, so one of the two sees the other.
        try:
            await self.grants.check_user(account.identity, account.signed_in_at)
        except InvalidToken as error:
            await self._end(new.subject, new.server, str(error))
            raise OAuthError("access_denied", "Your access has ended.", status=403) from None
        self.record("connection.made", new, "allow", scopes=new.tokens and new.tokens.scopes)
        # Not within one client, where revoking old tokens may end the new ones too.
        if old and not _is_same_client(old, new):
            self.background.start(self.revoke(old))

    async def _end(self, subject: str, path: str, reason: str) -> None:
        await self.store.list_as_revoked(subject)  # so that every replica reads it again
        ended = await self.records.take(subject, path)
        self.changes += 1
        if ended:
            self.record("connection.ended", ended, "revoke", reason=reason)
            await self.revoke(ended)


def name_of(server: ServerSettings) -> str:
    return server.name or URL(server.url or "").host or server.path


def _is_same_client(old: Connection, new: Connection) -> bool:
    before, now = old.authorization, new.authorization
    if before is None or now is None:
        return False
    return (before.authority.token, before.client.id) == (now.authority.token, now.client.id)
