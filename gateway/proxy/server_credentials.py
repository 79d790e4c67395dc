"""What the MCP server is told about a caller, and the token that it gets, if any."""

import json
import string
from collections.abc import Iterable
from dataclasses import dataclass, field
from urllib.parse import quote

from cachetools import LRUCache

from gateway.backend.protocol import Credentials
from gateway.clock import Clock
from gateway.config.models.servers import ServerSettings
from gateway.errors import InvalidToken, OAuthError
from gateway.grants.issuing import ASSERTION_SECONDS, Issuer
from gateway.grants.provider_sessions import RENEW_EARLY_SECONDS, ProviderSessions
from gateway.provider.provider import Provider
from gateway.provider.values import AccountNotConnected, GrantRefused, ProviderTokens
from gateway.proxy.callers import CachedCaller
from gateway.tasks import SingleFlight

_PRINTABLE = string.punctuation.replace("%", "") + " "
ASSERTION_REUSE_SECONDS = ASSERTION_SECONDS - 60
_LEAST_REUSE_SECONDS = 5

_Pair = tuple[str, str]


class NoServerToken(Exception):
    """The server needs a token that this caller cannot have. The message is for the client."""

    def __init__(self, message: str, step_up: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.step_up = step_up
        """The scopes to ask for, if a new consent could cure it."""


@dataclass(frozen=True)
class ServerCredentials:
    server: ServerSettings
    resource: str
    issuer: Issuer
    sessions: ProviderSessions
    provider: Provider
    clock: Clock
    _exchanged: LRUCache[str, ProviderTokens] = field(default_factory=lambda: LRUCache(20_000))
    _building: SingleFlight[tuple[Credentials, float]] = field(default_factory=SingleFlight)

    async def of(self, cached: CachedCaller) -> Credentials:
        if cached.credentials and self.clock() < cached.credentials_until:
            return cached.credentials
        return await self._renew(cached)

    async def _renew(self, cached: CachedCaller) -> Credentials:
        built = await self._building.run(id(cached), lambda: self._build(cached))
        cached.credentials, cached.credentials_until = built
        return cached.credentials

    async def replace(self, cached: CachedCaller, refused: Credentials) -> Credentials | None:
        """Others in place of those that the server refused, if they hold another token."""
        token = dict(refused.headers)["Authorization"]
        exchanged = self._exchanged.get(_grant_of(cached))
        if exchanged and token == f"Bearer {exchanged.access_token}":
            self.forget(cached)
        renewed = await self._renew(cached)
        return None if dict(renewed.headers)["Authorization"] == token else renewed

    def forget(self, cached: CachedCaller) -> None:
        cached.credentials_until = 0
        self._exchanged.pop(_grant_of(cached), None)

    async def _build(self, cached: CachedCaller) -> tuple[Credentials, float]:
        now = self.clock()
        headers = await identity_headers(cached, self.issuer, self.resource)
        until = now + ASSERTION_REUSE_SECONDS
        if self.server.auth != "identity":
            tokens = await self._server_token(cached)
            headers.append(("Authorization", f"Bearer {tokens.access_token}"))
            renew_at = max(tokens.expires_at - RENEW_EARLY_SECONDS, now + _LEAST_REUSE_SECONDS)
            until = min(until, renew_at, tokens.expires_at)
        return credentials_for(cached, headers), until

    async def _server_token(self, cached: CachedCaller) -> ProviderTokens:
        if self.server.auth == "forward" or self.server.exchange is None:
            return await self._provider_token(cached)
        key = _grant_of(cached)
        tokens = self._exchanged.get(key)
        if tokens is None or tokens.expires_at - RENEW_EARLY_SECONDS <= self.clock():
            subject_token = (await self._provider_token(cached)).access_token
            try:
                tokens = await self.provider.exchange(subject_token, self.server.exchange)
            except AccountNotConnected:
                raise NoServerToken(
                    f"Connect your {self.server.exchange.connection} account at the identity "
                    "provider (Auth0's Connected Accounts), then try again."
                ) from None
            except GrantRefused:
                raise NoServerToken(
                    "The identity provider refused to issue a token for this server."
                ) from None
            self._exchanged[key] = tokens
        return tokens

    async def _provider_token(self, cached: CachedCaller) -> ProviderTokens:
        caller = cached.caller
        # Not a sign-in's own token: a recheck may have replaced that one at the provider.
        if cached.bearer.direct or (cached.bearer.from_provider and caller.kind != "sign_in"):
            return ProviderTokens(cached.token, cached.bearer.expires_at)
        if caller.kind != "sign_in" or caller.grant_id is None:
            raise NoServerToken(
                "This server needs a token of the identity provider's, and there is none behind "
                "a personal or machine token. Sign in through the browser."
            )
        try:
            return await self.sessions.fresh_tokens(caller.grant_id)
        except OAuthError as error:
            raise InvalidToken(error.description) from None


def credentials_for(
    cached: CachedCaller, headers: Iterable[_Pair], env: Iterable[_Pair] = ()
) -> Credentials:
    subject = cached.caller.identity.subject
    return Credentials(
        owner=json.dumps([subject, cached.caller.client_key]),
        headers=tuple(headers),
        grant=_grant_of(cached),
        env=tuple(env),
        user=subject,
    )


async def identity_headers(cached: CachedCaller, issuer: Issuer, resource: str) -> list[_Pair]:
    caller, scopes = cached.caller, cached.policy.scopes
    identity = caller.identity
    facts = {
        "X-Auth-Subject": identity.subject,
        # Servers take this header at its word, and anyone can claim an unverified address.
        "X-Auth-Email": identity.email if identity.email_verified else None,
        "X-Auth-Name": identity.name,
        "X-Auth-Client": caller.client_id,
        "X-Auth-Scopes": " ".join(scopes),
    }
    headers = [(name, _header_value(value)) for name, value in facts.items() if value]
    return [*headers, ("X-Auth-Assertion", await issuer.assertion(caller, scopes, resource))]


def _grant_of(cached: CachedCaller) -> str:
    return cached.caller.grant_id or cached.bearer.digest


def _header_value(text: str) -> str:
    encoded = quote(text, safe=_PRINTABLE, errors="surrogatepass")
    # HTTP strips outer spaces, which would make " admin" into "admin".
    return encoded if encoded == encoded.strip() else encoded.replace(" ", "%20")
