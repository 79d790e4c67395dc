"""The provider's tokens for each session: kept sealed, and renewed by one caller at a time.

A provider that rotates refresh tokens takes a second use of one for theft. So a renewal runs under
a lock, to its end whoever hangs up, and its result is stored before anything else can fail.
"""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, replace
from typing import TypeVar

import structlog

from gateway.clock import Clock
from gateway.errors import InvalidToken, Unavailable
from gateway.grants.formats import access_token_digest
from gateway.grants.grants import Grants, invalid_grant
from gateway.grants.issuing import token_record
from gateway.identity import Identity
from gateway.policy.scopes import Scopes
from gateway.provider.provider import Provider
from gateway.provider.values import GrantRefused, InteractionRequired, ProviderTokens
from gateway.store.locks import acquire
from gateway.store.records import Confirmation, Grant, ProviderSession, UserSession
from gateway.store.store import Store
from gateway.tasks import Background

log = structlog.get_logger()

S = TypeVar("S", Grant, UserSession)

RENEW_EARLY_SECONDS = 30
_STORE_ALLOWANCE_SECONDS = 7
_SAVE_RETRY_SECONDS = 0.25
_SAVE_RETRIES = 14_400


def confirmation_of(session: ProviderSession) -> Confirmation:
    return session.confirmation or Confirmation(session.created_at)


@dataclass(frozen=True)
class ProviderSessions:
    timeout: float
    """Of one request to the provider."""
    store: Store
    provider: Provider
    grants: Grants
    scopes: Scopes
    unsaved: dict[str, tuple[ProviderSession, str]]
    """Renewed tokens that the store could not take yet, by grant. It outlives a reload."""
    background: Background
    clock: Clock

    def seal(self, grant_id: str, tokens: ProviderTokens) -> str:
        return self.grants.provider_tokens.seal(replace(tokens, id_token=None), grant_id)

    def tokens_of(self, grant: ProviderSession) -> ProviderTokens:
        tokens = self.grants.tokens_in(grant)
        if tokens is None:
            raise invalid_grant("the grant holds no usable token of the provider's")
        return tokens

    def can_renew(self, session: ProviderSession) -> bool:
        tokens = self.grants.tokens_in(session)
        return tokens is not None and tokens.refresh_token is not None

    def carried(self, scopes: tuple[str, ...], tokens: ProviderTokens) -> tuple[str, ...]:
        """`scopes`, less those that are the provider's own and that its token lacks."""
        lacking = set(self.scopes.upstream(scopes)).difference(tokens.scopes)
        return tuple(scope for scope in scopes if scope not in lacking)

    @asynccontextmanager
    async def lock(self, session_id: str) -> AsyncIterator[None]:
        await self.provider.prepare()  # so that the lease need cover only the token request
        holder = await self._lock(session_id)
        await self._save(session_id)
        try:
            yield
        finally:
            # With tokens unsaved, other replicas would renew from a spent one: keep the lock.
            if session_id in self.unsaved:
                self.background.start(self._save_and_unlock(session_id, holder))
            else:
                with suppress(Unavailable):
                    await self.store.unlock_grant(session_id, holder)

    @asynccontextmanager
    async def locked(self, grant_id: str) -> AsyncIterator[Grant]:
        """Hold the grant's lock, and give the grant as it is by then."""
        async with self.lock(grant_id):
            grant = await self.store.find_grant(grant_id)
            if grant is None:
                raise invalid_grant("the grant has ended")
            yield grant

    async def renew(self, grant: Grant) -> tuple[Grant, ProviderTokens]:
        """As `refresh`, but a grant that the provider or the settings now refuse is ended."""
        try:
            renewed, tokens = await self.refresh(grant)
        except InteractionRequired as demand:
            # As at a recheck, nothing ends. Only `invalid_grant` makes a client open the browser.
            raise invalid_grant(f"sign in again, because {demand}") from None
        except GrantRefused as refusal:
            await self.end_refused(grant, refusal)
            raise invalid_grant("the identity provider has ended this sign-in") from None
        await self.grants.confirm_active(renewed)
        return renewed, tokens

    async def refresh(self, session: S, *, background: bool = False) -> tuple[S, ProviderTokens]:
        """Refresh at the provider, and apply what it now says of the user. Hold the lock."""
        old, asked_at = self.tokens_of(session), self.clock()
        if old.refresh_token is None:
            raise invalid_grant("the provider issued no refresh token")
        try:
            tokens = await self.provider.renew(old, background=background)
        except InteractionRequired as demand:
            # Another of the user's sessions was refused, and this one can never show otherwise.
            if confirmation_of(session).doubted:
                raise GrantRefused(str(demand)) from None
            raise
        await self._keep(session, tokens)
        renewed = await self._apply_claims(session, tokens)
        # Last, or a call could pass as rechecked with the claims from before.
        with suppress(Unavailable):
            await self.store.record_confirmation(session, Confirmation(asked_at))
        return renewed, tokens

    async def end_refused(self, session: ProviderSession, refusal: GrantRefused) -> None:
        """End the grant, if there is one. The user's other sessions are rechecked before use."""

        def doubt(stored: S) -> S:
            doubted = Confirmation(confirmation_of(stored).at, doubted=True)
            return replace(stored, confirmation=doubted)

        subject = session.identity.subject
        if isinstance(session, Grant):
            followed = await self.store.find_user_session(subject)
            if followed is None or followed.id == session.id:  # The pages have none of their own.
                await self.store.end_sessions(subject, None, lambda _: True)
            await self.grants.end(session, f"the provider refused it: {refusal}")
        with suppress(Unavailable):  # They are all due within the interval anyway.
            await self._announce(session.identity)
            for other in await self.store.grants_of_user(subject):
                if other.sealed_provider_tokens:
                    await self.store.change_grant(other.id, doubt)
            if followed := await self.store.find_user_session(subject):
                await self.store.change_user_session(followed, doubt)

    async def fresh_tokens(self, grant_id: str) -> ProviderTokens:
        """For passing on to the server. Raises `invalid_grant` if the sign-in is over."""
        grant = await self.store.find_grant(grant_id)
        tokens = self._if_fresh(grant) if grant else None
        if grant is None or tokens is None:
            grant, tokens = await self.background.finish(self._renew_if_stale(grant_id))
        await self._tie_to_grant(grant, tokens)
        return tokens

    async def _renew_if_stale(self, grant_id: str) -> tuple[Grant, ProviderTokens]:
        async with self.locked(grant_id) as grant:
            tokens = self._if_fresh(grant)
            return (grant, tokens) if tokens else await self.renew(grant)

    async def _tie_to_grant(self, grant: Grant, tokens: ProviderTokens) -> None:
        """Or a token that a server has seen would pass as a direct one, and outlast its grant."""
        if self.grants.settings.accepts_direct_tokens:
            record = token_record(grant, tokens.access_token, (), tokens.expires_at)
            await self.store.add_access_token(access_token_digest(tokens.access_token), record)

    def _if_fresh(self, grant: Grant) -> ProviderTokens | None:
        tokens = self.tokens_of(grant)
        margin = RENEW_EARLY_SECONDS if tokens.refresh_token else 0
        return tokens if tokens.expires_at - margin > self.clock() else None

    async def _lock(self, grant_id: str) -> str:
        holder = await acquire(self.store, grant_id, self.timeout + _STORE_ALLOWANCE_SECONDS)
        if holder is None:
            raise Unavailable("provider", "another refresh of this grant is under way")
        return holder

    async def _keep(self, session: ProviderSession, tokens: ProviderTokens) -> None:
        self.unsaved[session.id] = session, self.seal(session.id, tokens)
        keeper = await self._save(session.id)
        if isinstance(keeper, type(session)) or await self.store.find_grant(session.id):
            return
        if keeper is None:
            self.grants.release(tokens, session.identity)
        raise invalid_grant("the grant has ended")

    async def _save(self, grant_id: str) -> ProviderSession | None:
        pending = self.unsaved.get(grant_id)
        keeper = await self.store.keep_provider_tokens(*pending) if pending else None
        if self.unsaved.get(grant_id) is pending:
            self.unsaved.pop(grant_id, None)
        return keeper

    async def _save_and_unlock(self, grant_id: str, holder: str) -> None:
        """A shutdown waits for this as long as for a refresh, and then cancels it."""
        with suppress(asyncio.CancelledError):
            for _ in range(_SAVE_RETRIES):
                await asyncio.sleep(_SAVE_RETRY_SECONDS)
                with suppress(Unavailable):
                    await self._save(grant_id)
                    await self.store.unlock_grant(grant_id, holder)
                    return
        if self.unsaved.pop(grant_id, None):
            log.error("grant.provider_tokens_lost", grant=grant_id)

    async def _apply_claims(self, session: S, tokens: ProviderTokens) -> S:
        old = session.identity
        try:
            identity = await self.provider.reidentify(tokens, old)
        except InvalidToken as error:
            raise Unavailable("provider", f"its refreshed ID token is bad: {error}") from None
        renewed = replace(session, identity=identity)
        if identity != old:
            await self._announce(old)
            await self.store.change_user_session(
                session, lambda stored: replace(stored, identity=identity)
            )
        if isinstance(renewed, Grant):
            scopes = self.carried(renewed.permissions.scopes, tokens)
            renewed = replace(renewed, permissions=replace(renewed.permissions, scopes=scopes))
            if renewed != session:
                await self.store.update_identity(renewed.id, identity, renewed.permissions)
        if changed := _changed_claims(old, identity):
            self.grants.record("oauth.claims.changed", renewed, claims=changed)
        return renewed

    async def _announce(self, user: Identity) -> None:
        """By address too: an operator may have made a token for it before any sign-in."""
        for name in user.names:
            await self.store.list_as_revoked(name)


def _changed_claims(old: Identity, new: Identity) -> list[str]:
    """Names only, and none of those that the gateway adds for its own use."""
    names = old.claims.keys() | new.claims.keys()
    changed = (name for name in names if old.claims.get(name) != new.claims.get(name))
    return sorted(name for name in changed if not name.startswith("_"))
