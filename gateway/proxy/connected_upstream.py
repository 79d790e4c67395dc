"""The forward step for a server that takes each user's own account or key."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache

from cachetools import LRUCache
from multidict import CIMultiDict

from gateway.backend.fields import fold
from gateway.backend.protocol import Backend, Credentials, Reply
from gateway.config.models.connections import KeySettings
from gateway.config.models.servers import ServerSettings
from gateway.connected.connections import Connections
from gateway.connected.records import Connection
from gateway.errors import Unavailable
from gateway.grants.issuing import Issuer
from gateway.proxy.callers import CachedCaller
from gateway.proxy.connection_step import ConnectionStep, UserNeeded
from gateway.proxy.open_call import Call
from gateway.proxy.server_credentials import NoServerToken, credentials_for, identity_headers
from gateway.proxy.upstream import checked, lacking, scopes_demanded

_REFRESH_PAUSE_SECONDS = 30
# A company's access proxy adds the user's name and its own tokens. This server is someone else's.
_OF_A_PROXY_IN_FRONT = (
    *("cf-access-", "tailscale-user-", "x-amzn-oidc-", "x-goog-authenticated-", "x-goog-iap-"),
    *("x-ms-client-principal", "x-ms-token-", "x-pomerium-"),
)


@dataclass(frozen=True, slots=True, repr=False)
class _Ready:
    connection: Connection
    credentials: Credentials
    read_after: tuple[float, int]
    """The token's last check, and this process's count of changes. A later one means a reread."""
    until: float


@dataclass(frozen=True)
class ConnectedUpstream:
    server: ServerSettings
    resource: str
    backend: Backend
    connections: Connections
    step: ConnectionStep
    issuer: Issuer
    key: KeySettings | None
    """None with `auth: oauth`."""
    _ready: LRUCache[str, _Ready] = field(default_factory=lambda: LRUCache(20_000))

    async def send(self, call: Call, headers: CIMultiDict[str]) -> Reply:
        cached = call.cached
        for name in _withheld(tuple(headers), self.key.header if self.key else ""):
            del headers[name]
        # A stream would keep a credential that another replica has only just replaced.
        if call.is_stream:
            self._ready.pop(cached.token, None)
        try:
            return await self._attempt(call, headers)
        except UserNeeded as needed:
            self._ready.pop(cached.token, None)
            raise await self.step.refusal(cached.caller, call.body, needed) from None

    async def _attempt(self, call: Call, headers: CIMultiDict[str]) -> Reply:
        cached = call.cached
        ready = self._ready.get(cached.token)
        if (
            ready is None
            or ready.read_after != (cached.checked_at, self.connections.changes)
            or ready.until <= self.connections.clock()
        ):
            ready = await self._read(cached)
        request = call.to_server(headers, ready.credentials)
        call.connected_at = ready.connection.connected_at
        reply = await self.backend.send(request)
        if reply.status < 300 and not ready.connection.is_refused:
            return reply
        connection = ready.connection
        if reply.status == 401:
            reply.close()
            connection = await self._instead_of(cached, connection)
            request.credentials = await self._credentials(cached, connection)
            call.connected_at = connection.connected_at
            reply = await self.backend.send(request)
        return await self._judged(cached, connection, reply)

    async def _read(self, cached: CachedCaller) -> _Ready:
        read_after = cached.checked_at, self.connections.changes
        connection, until = await self.step.fresh(cached.caller)
        credentials = await self._credentials(cached, connection)
        self._ready[cached.token] = ready = _Ready(connection, credentials, read_after, until)
        return ready

    async def _instead_of(self, cached: CachedCaller, refused: Connection) -> Connection:
        """After a 401: what another call has stored meanwhile, or else one refresh."""
        self._ready.pop(cached.token, None)
        connection = await self.step.stored(cached.caller)
        if connection.secret != refused.secret:
            return connection
        if (tokens := connection.tokens) and tokens.refresh_token:
            age = self.connections.clock() - tokens.issued_at
            if not connection.is_refused or age > _REFRESH_PAUSE_SECONDS:
                return await self.step.renewed(connection)
        raise await self._refused(connection)

    async def _judged(self, cached: CachedCaller, connection: Connection, reply: Reply) -> Reply:
        if reply.status == 401:
            reply.close()
            raise await self._refused(connection)
        if (scopes := scopes_demanded(reply)) is not None:
            asked = connection.authorization.scopes if connection.authorization else scopes
            # Asking again for what was asked for already would loop.
            if set(scopes) <= set(asked) or (self.server.oauth and self.server.oauth.scopes):
                raise NoServerToken(lacking(scopes))
            await self.connections.mark(connection, is_refused=False, wanted_scopes=scopes)
            raise UserNeeded("the user's connection lacks scopes", connection)
        if reply.status < 300 and connection.is_refused:
            self._ready.pop(cached.token, None)
            self.connections.background.start(self._forgive(connection))
        return checked(reply)

    async def _forgive(self, connection: Connection) -> None:
        with suppress(Unavailable):
            await self.connections.mark(connection, is_refused=False)

    async def _refused(self, connection: Connection) -> UserNeeded:
        await self.connections.mark(connection, is_refused=True)
        return UserNeeded("the server refused the user's connection", connection)

    async def _credentials(self, cached: CachedCaller, connection: Connection) -> Credentials:
        secret, key, headers, env = connection.secret or "", self.key, [], []
        if self.server.identity_headers:
            headers = await identity_headers(cached, self.issuer, self.resource)
        if key is None:
            headers.append(("Authorization", f"Bearer {secret}"))
        elif key.env:
            env.append((key.env, secret))
        else:
            headers.append((key.header, key.header_value(secret)))
        credentials = credentials_for(cached, headers, env)
        # An SSE session or a process stays with the account that opened it.
        return replace(credentials, owner=f"{credentials.owner} {connection.connected_at}")


@lru_cache(maxsize=64)
def _withheld(names: tuple[str, ...], key_header: str) -> frozenset[str]:
    """A client's own header must not stand beside the one that carries the key, either."""
    return frozenset(
        name
        for name in names
        if fold(name) == fold(key_header) or fold(name).startswith(_OF_A_PROXY_IN_FRONT)
    )
