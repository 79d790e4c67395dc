"""Whether a grant is active, and the ways in which one ends."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import structlog

from gateway.clients.redirects import RedirectPolicy
from gateway.config.models.clients import THIRD_PARTY
from gateway.config.models.servers import ServerSettings
from gateway.config.models.settings import Settings
from gateway.errors import InvalidToken, OAuthError, Unavailable
from gateway.identity import Identity
from gateway.keys.vault import Box
from gateway.observe.audit import Audit
from gateway.policy.access import Access
from gateway.provider.provider import Provider
from gateway.provider.values import GrantRefused, ProviderTokens
from gateway.store.records import AccessToken, Code, Grant, ProviderSession
from gateway.store.store import Store
from gateway.tasks import Background

log = structlog.get_logger()

SUSPENDED = Code(digest="", redirect_uri="", challenge="")
"""Marks a suspended personal token: a code that nothing redeems. Releases that know nothing of
suspension refuse such a grant too, and keep it."""


def invalid_grant(description: str) -> OAuthError:
    return OAuthError("invalid_grant", description)


def refusal_of(record: AccessToken | None, reason: str) -> InvalidToken:
    if record is None:
        return InvalidToken(reason)
    return InvalidToken(reason, user=record.subject, grant=record.grant_id)


def identity_of(grant: Grant) -> Identity:
    """Machines' grants were once stored without their client's id in the identity."""
    if grant.kind == "machine":
        return replace(grant.identity, machine=grant.client.id)
    return grant.identity


def is_redeemed(grant: Grant) -> bool:
    return grant.code is None or grant.code.spent or is_suspended(grant)


def is_suspended(grant: Grant) -> bool:
    return grant.code == SUSPENDED


@dataclass(frozen=True)
class Grants:
    settings: Settings
    store: Store
    provider: Provider
    provider_tokens: Box[ProviderTokens]
    background: Background
    audit: Audit

    async def add(self, grant: Grant, since: float) -> None:
        """Store a grant that rests on what its user was given at `since`, or raise `InvalidToken`.

        A cut-off is written and then looks for grants, so this writes and then looks for a
        cut-off. However the two interleave, one sees the other.
        """
        await self.store.add_grant(grant)
        try:
            await self._check_cut_off(grant.identity, since)
        except InvalidToken as error:
            await self.end(grant, str(error))
            raise

    def admits(self, identity: Identity) -> bool:
        return self._access.admits(identity)

    def may_use(self, identity: Identity, server: ServerSettings, *, listed: bool = False) -> bool:
        """`listed` is for a machine that is among the static clients."""
        return self._access.admits(identity, server, listed=listed)

    def require_access(
        self, identity: Identity, server: ServerSettings, *, listed: bool = False
    ) -> None:
        """Raise a 403 that says whom to ask, unless this caller may use `server`."""
        cause = self._access.refusal(identity, server, listed=listed)
        if cause is None:
            return
        support = self.settings.branding.support_url
        raise OAuthError(
            "access_denied",
            f"{identity.email or identity.subject} has no access to the server at {server.path}. "
            f"Ask your administrator for access{f': {support}' if support else '.'}",
            status=403,
            cause=cause,
            user=identity.subject,
        )

    async def check_user(self, identity: Identity, since: float | None) -> None:
        """Raise `InvalidToken` unless what this user was given at `since` is still theirs."""
        if not self.admits(identity):
            raise InvalidToken("the user is not admitted by access")
        await self._check_cut_off(identity, since)

    async def check(self, grant: Grant) -> str | None:
        """The client's role, if the grant is active under today's settings. Else `InvalidToken`."""
        if grant.kind == "machine":
            if cause := self._access.refusal(identity_of(grant), listed=True):
                raise InvalidToken(cause)
            await self._check_cut_off(grant.identity, grant.created_at)
        else:
            await self.check_user(grant.identity, grant.created_at)
        if grant.kind == "personal":
            return await self._check_personal(grant)
        if not grant.client.static:
            self._check_redirect(grant)
            return THIRD_PARTY
        for client in self.settings.clients.static:
            if client.client_id == grant.client.id:
                return client.role
        raise InvalidToken("the client is no longer in the settings")

    async def of_token(self, record: AccessToken | None) -> Grant:
        """The grant behind an access token, unless either was revoked."""
        if record is None or record.revoked or record.grant_id is None:
            raise refusal_of(record, "it was revoked")
        grant = await self.store.find_grant(record.grant_id)
        if grant is None or not is_redeemed(grant):
            raise refusal_of(record, "its grant has ended")
        return grant

    async def confirm_active(self, grant: Grant) -> None:
        """A grant that is found here to be inactive is lost for good."""
        try:
            await self.check(grant)
        except InvalidToken as error:
            await self.end(grant, str(error))
            raise invalid_grant(str(error)) from None

    async def end(self, grant: Grant, reason: str) -> bool:
        """False if it had ended already."""
        return await self.background.finish(self._end(grant, reason))

    async def end_all(self, grants: Iterable[Grant], reason: str) -> list[Grant]:
        """Those that this call ended. A caller that hangs up leaves none of them behind."""

        async def end_each() -> list[Grant]:
            return [grant for grant in grants if await self._end(grant, reason)]

        return await self.background.finish(end_each())

    async def disconnect(self, subject: str, client_key: str, reason: str) -> None:
        """End all that a user gave to one client, the remembered consent too."""
        await self.store.forget_consents(subject, client_key)
        grants = await self.store.grants_of_user(subject)
        await self.end_all((grant for grant in grants if grant.client.key == client_key), reason)

    def tokens_in(self, session: ProviderSession) -> ProviderTokens | None:
        sealed = session.sealed_provider_tokens
        return self.provider_tokens.open(sealed, session.id) if sealed else None

    def release_session(self, session: ProviderSession) -> None:
        self.release(self.tokens_in(session), session.identity)

    def release(self, tokens: ProviderTokens | None, identity: Identity | None) -> None:
        """Revoke the provider's refresh token, without making anyone wait for the provider."""
        if tokens and tokens.refresh_token:
            self.background.start(self._revoke_upstream(tokens.refresh_token, identity))

    async def following_tokens(self, user: Identity) -> list[Grant]:
        """The personal tokens that can follow this user, by subject or by a verified address."""
        if not self.settings.personal_tokens.follow_user:
            return []
        subjects = {user.subject}
        if user.email and user.email_verified:
            known = await self.store.subjects_of(user.email)
            subjects.update(each for each in known if each.lower() == user.email.lower())
        grants = [grant for each in subjects for grant in await self.store.grants_of_user(each)]
        return [grant for grant in grants if grant.kind == "personal" and not grant.made_by]

    def record(
        self, event: str, of: ProviderSession, decision: str = "allow", **fields: object
    ) -> None:
        named = {"user": of.identity.subject, "email": of.identity.email}
        if isinstance(of, Grant):
            named |= {"client": of.client.id, "grant": of.id, "resource": of.resource}
        self.audit.record(event, **named, decision=decision, **fields)

    async def _end(self, grant: Grant, reason: str) -> bool:
        ended = await self.store.end_grant(grant)
        if ended is None:
            return False
        self.record("oauth.grant.ended", ended, decision="revoke", reason=reason)
        if ended.sealed_provider_tokens:
            self.background.start(self._release_ended(ended))
        return True

    async def _release_ended(self, grant: Grant) -> None:
        """A session at the provider outlives its grant only if personal tokens follow it."""
        subject = grant.identity.subject
        with suppress(Unavailable):
            followed = await self.store.find_user_session(subject)
            if followed and followed.id == grant.id:
                if await self.following_tokens(followed.identity):
                    return
                await self.store.end_user_session(subject)
            tokens = self.tokens_in(grant)
            if tokens and tokens.refresh_token:
                await self._revoke_upstream(tokens.refresh_token, grant.identity)

    async def _would_end_others(self, identity: Identity | None) -> bool:
        """Some providers revoke all the tokens of one browser session together."""
        if not self.provider.revocation_is_shared:
            return False
        if identity is None:
            return True
        others = [
            *await self.store.grants_of_user(identity.subject),
            await self.store.find_user_session(identity.subject),
        ]
        return any(
            self.provider.revocation_reaches(identity, other.identity)
            for other in others
            if other and other.sealed_provider_tokens
        )

    async def _revoke_upstream(self, refresh_token: str, identity: Identity | None) -> None:
        try:
            if not await self._would_end_others(identity):
                await self.provider.revoke(refresh_token)
        except (Unavailable, GrantRefused) as error:
            # No one else ever had that token, and the gateway's copy is gone.
            log.warning("provider.revocation_failed", cause=str(error))

    async def _check_cut_off(self, identity: Identity, since: float | None) -> None:
        cut_off_at = await self.store.cut_off_at(identity)
        if cut_off_at is not None and (since is None or since <= cut_off_at):
            raise InvalidToken("the user was cut off")

    def _check_redirect(self, grant: Grant) -> None:
        """The redirect policy is how an operator admits the clients that register themselves."""
        try:
            if grant.code:
                self._redirect_policy.check(grant.code.redirect_uri)
        except OAuthError:
            raise InvalidToken("its redirect URI is no longer allowed") from None

    @cached_property
    def _access(self) -> Access:
        """Preparing a long invitation list takes milliseconds."""
        return Access(self.settings)

    @cached_property
    def _redirect_policy(self) -> RedirectPolicy:
        return RedirectPolicy(self.settings.clients)

    async def _check_personal(self, grant: Grant) -> str | None:
        """A token that another one made is active only while that one is, and has its role."""
        if not self.settings.personal_tokens.enabled:
            raise InvalidToken("personal tokens are switched off")
        if not grant.made_by:
            return None
        maker = await self.store.find_access_token(grant.made_by[-1])
        return await self.check(await self.of_token(maker))
