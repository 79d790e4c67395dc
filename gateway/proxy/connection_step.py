"""A caller's connection to one server: finding one that works, or leading its user to mend it."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass, replace

from gateway.backend.protocol import BackendError
from gateway.config.models.servers import ServerSettings
from gateway.connected.connections import Connections
from gateway.connected.records import Connection
from gateway.connected.renewal import Renewal
from gateway.errors import InvalidToken, OAuthError, Unavailable
from gateway.identity import Caller
from gateway.policy.messages import Message
from gateway.proxy.links import Link, Links, awaits_reply, has_accepted, is_used_by_people
from gateway.proxy.server_credentials import NoServerToken

HOLD_SECONDS = 45
"""How long a retry waits for its user to connect. The TypeScript SDK gives up after 60."""

_HOLD_POLL_SECONDS = 0.5
_MAKE_ANOTHER = (
    "If this token was made for you before your first sign-in, you need a new token too."
)


class UserNeeded(Exception):
    """Only the user can mend this. The message is for the audit log."""

    def __init__(self, reason: str, connection: Connection | None) -> None:
        super().__init__(reason)
        self.connection = connection


class _NotRenewed(BackendError):
    """It may be an outage, or a vendor's own word for a dead grant, so the user is told of both."""

    def __init__(self, failure: Unavailable, link: Link) -> None:
        message = (
            "Your connection to this server could not be renewed. Try again shortly. "
            f"If this goes on, connect again at {link.url}"
        )
        super().__init__(message, failure.cause, status=503)
        self.retry_after = failure.retry_after


@dataclass(frozen=True, kw_only=True)
class ConnectionStep:
    server: ServerSettings
    link: Link
    connections: Connections
    renewal: Renewal
    links: Links

    async def hold_retry(self, caller: Caller, message: Message) -> bool:
        """Wait for the connection, if the user has just agreed to open the link. True if so."""
        if not has_accepted(message, self.link.name):
            return False
        with suppress(TimeoutError):
            async with asyncio.timeout(HOLD_SECONDS):
                while not self._is_mended(await self._find(caller)):
                    await asyncio.sleep(_HOLD_POLL_SECONDS)
        return True

    async def require(self, caller: Caller, body: bytes) -> None:
        """Refuse a call now if its connection is known not to serve it."""
        try:
            connection, _ = await self.fresh(caller)
            if connection.is_refused:
                raise UserNeeded("the server refused the user's connection", connection)
        except UserNeeded as needed:
            raise await self.refusal(caller, body, needed) from None

    async def confirm(self, caller: Caller, connected_at: float | None) -> None:
        """Raise if the connection is gone, or is no longer the one that was `connected_at`."""
        connection = await self._find(caller)
        if connection is None:
            raise self._challenge(caller, "the user has disconnected this server")
        if connected_at not in (None, connection.connected_at):
            text = "Your account or key for this server has changed. Connect again."
            raise OAuthError("temporarily_unavailable", text, status=503)

    async def fresh(self, caller: Caller) -> tuple[Connection, float]:
        """The connection, renewed if that was due, and until when it can be used as it is."""
        connection, clock = await self.stored(caller), self.connections.clock
        if (tokens := connection.tokens) and connection.renew_at <= clock():
            try:
                connection = await self.renewed(connection)
            except (_NotRenewed, Unavailable) as failure:
                if tokens.has_expired(clock()):
                    raise
                return connection, min(clock() + failure.retry_after, tokens.expires_at or 0)
        return connection, connection.renew_at

    async def stored(self, caller: Caller) -> Connection:
        if caller.kind == "machine" or caller.identity.machine:
            raise NoServerToken(
                "This server needs a person's own account, so no machine can use it."
            )
        return self._alive(await self._find(caller))

    async def renewed(self, stale: Connection) -> Connection:
        try:
            return self._alive(await self.renewal.after(stale))
        except Unavailable as failure:
            if failure.part != "server":
                raise
            raise _NotRenewed(failure, self.link) from None

    async def refusal(self, caller: Caller, body: bytes, needed: UserNeeded) -> Exception:
        """No one reads the reply to a client's own request, so that leads to a new sign-in."""
        if caller.kind == "sign_in" and not is_used_by_people(body):
            if needed.connection:  # Or the client would merely refresh its token.
                await self.connections.mark(needed.connection, is_refused=True)
            return self._challenge(caller, str(needed))
        link = self.link
        if needed.connection is None and _may_predate_its_user(caller):
            link = replace(link, message=f"{link.message} {_MAKE_ANOTHER}")
        if not awaits_reply(body):
            return NoServerToken(link.text)
        return await self.links.refusal(caller, body, link, str(needed))

    def _challenge(self, caller: Caller, reason: str) -> InvalidToken:
        user, grant = caller.identity.subject, caller.grant_id
        return InvalidToken(reason, user=user, grant=grant, public=self.link.text)

    async def _find(self, caller: Caller) -> Connection | None:
        return await self.connections.find(caller.identity.subject, self.server)

    def _alive(self, connection: Connection | None) -> Connection:
        if connection is None:
            raise UserNeeded("the user has no connection to this server", None)
        if connection.is_dead(self.connections.clock()):
            raise UserNeeded("the user's connection has ended", connection)
        return connection

    def _is_mended(self, connection: Connection | None) -> bool:
        now = self.connections.clock()
        return not (connection is None or connection.needs_user(now) or connection.wanted_scopes)


def _may_predate_its_user(caller: Caller) -> bool:
    """It has an address for its subject. Addresses pass on, so that unlocks no one's account."""
    user = caller.identity
    return caller.kind == "personal" and user.subject.lower() == (user.email or "").lower()
