"""One session at the provider for each user, which personal tokens and account pages follow.

A sign-in to the account pages yields it. Until there is one, or once the provider stops renewing
it, an app's sign-in serves instead.
"""

from dataclasses import dataclass, replace
from functools import partial

from gateway.clock import DAY, Clock
from gateway.config.models.tokens import PersonalTokenSettings
from gateway.errors import OAuthError
from gateway.grants.formats import new_grant_id
from gateway.grants.grants import SUSPENDED, Grants, is_redeemed, is_suspended
from gateway.grants.provider_sessions import ProviderSessions, confirmation_of
from gateway.grants.rechecks import Rechecks
from gateway.identity import Identity
from gateway.provider.values import ProviderTokens
from gateway.store.records import AccountSession, Confirmation, Grant, UserSession
from gateway.store.store import Store

# Tokens that were made under a longer `max_ttl` have to be outlasted too.
_LEAST_LIFETIME = 90 * DAY


@dataclass(frozen=True)
class UserSessions:
    personal_tokens: PersonalTokenSettings
    store: Store
    grants: Grants
    sessions: ProviderSessions
    rechecks: Rechecks | None
    """None if they are switched off. No session is kept or followed then."""
    clock: Clock

    async def account_signed_in(self, identity: Identity, tokens: ProviderTokens) -> None:
        if self.rechecks is None:
            return
        session_id, now = new_grant_id(), self.clock()
        sealed = self.sessions.seal(session_id, tokens)
        new = UserSession(session_id, identity, sealed, now, now, self._expiry())
        await self._signed_in(new, replaces=tokens.refresh_token is not None)

    async def app_signed_in(self, grant: Grant) -> None:
        if self.rechecks:
            await self._signed_in(self._shared_with(grant, self.clock()), replaces=False)

    async def user_behind(self, page: AccountSession) -> Identity | None:
        """The user of an account session as the provider now has them. None if it refuses them."""
        if self.rechecks is None:
            return page.identity
        subject = page.identity.subject
        session = await self.store.find_user_session(subject)
        if session and session.signed_in_at >= page.created_at:
            session = await self._rechecked(session)
            return session.identity if session and not session.refused else None
        # A client's sign-in that paused has opened the pages, and its grant holds the tokens.
        grants = await self.store.grants_of_user(subject)
        since = [g for g in grants if g.kind == "sign_in" and g.created_at >= page.created_at]
        if grant := max(since, key=lambda grant: grant.created_at, default=None):
            grant = await self.rechecks.before_use(grant)
            return grant.identity if grant else None
        return page.identity if self.clock() < page.created_at + self.rechecks.interval else None

    async def attach(self, token: Grant) -> Grant:
        """A token that a user is making on the page, and that follows them from now on."""
        if not self._is_following:
            return token
        session = await self._rechecked(await self._session_of(token))
        if session is None or session.refused:  # The page's sign-in left none. The next one does.
            await self.store.end_sessions(token.identity.subject, None, lambda _: True)
            raise OAuthError("access_denied", "Reload this page to sign in again.", status=403)
        await self.store.change_user_session(
            session, lambda old: replace(old, expires_at=max(old.expires_at, token.expires_at))
        )
        return replace(token, follows_user=True)

    async def follow(self, token: Grant) -> tuple[Grant, UserSession | None]:
        """A personal token as the provider now has its user, and the session that it follows."""
        session = await self._rechecked(await self._followed_by(token))
        return await self._align(token, session), session

    async def unchecked_until(self, grant: Grant) -> float | None:
        """How long the grant would outlast a block of its user. None if it is rechecked."""
        if grant.made_by:
            maker = await self.store.find_access_token(grant.made_by[0])
            first = await self.store.find_grant(maker.grant_id or "") if maker else None
            return grant.expires_at if first and await self.unchecked_until(first) else None
        session = await self._followed_by(grant) if grant.kind == "personal" else grant
        if is_suspended(grant) or (self.rechecks and session and self.sessions.can_renew(session)):
            return None
        return (grant.lineage and grant.lineage.access_expires_at) or grant.expires_at

    @property
    def _is_following(self) -> bool:
        return self.rechecks is not None and self.personal_tokens.follow_user

    async def _followed_by(self, token: Grant) -> UserSession | None:
        session = await self._session_of(token) if self._is_following else None
        return session if session and _follows(token, session) else None

    async def _session_of(self, token: Grant) -> UserSession | None:
        user = token.identity
        session = await self.store.find_user_session(user.subject)
        if session or "@" not in user.subject:
            return session
        # The operator made it for an address, before anyone had signed in with that.
        found = [
            other
            for subject in await self.store.subjects_of(user.subject)
            if (other := await self.store.find_user_session(subject))
            and other.identity.email_verified
            and user.subject.lower() in other.identity.names
        ]
        if token.follows_user:  # An address can pass to someone else. The token does not.
            found = [s for s in found if s.identity.claims.get("sub") == user.claims.get("sub")]
        return max(found, key=lambda other: other.signed_in_at, default=None)

    async def _rechecked(self, session: UserSession | None) -> UserSession | None:
        asked = None
        while self.rechecks and session and not session.refused and session.id != asked:
            asked, on_refusal = session.id, partial(self._refused, session)
            session = await self.rechecks.before_use(session, on_refusal=on_refusal)
        return session

    async def _signed_in(self, new: UserSession, *, replaces: bool) -> None:
        old = await self.store.find_user_session(new.identity.subject)
        is_alive = old is not None and not old.refused and self.sessions.can_renew(old)
        # One whose last recheck failed may be waiting for MFA, which only a new session has had.
        if old and confirmation_of(old).retry_at and self.sessions.can_renew(new):
            replaces = True
        if old and is_alive and not replaces:
            await self.store.change_user_session(old, partial(_with_sign_in, new))
        else:
            await self.store.put_user_session(new)
            if old and is_alive and await self.store.find_grant(old.id) is None:
                self.grants.release_session(old)
        await self._align_all(new)

    async def _refused(self, session: UserSession) -> None:
        """A session can simply run out. If the user has signed in since, that sign-in decides."""
        subject = session.identity.subject
        later = [
            grant
            for grant in await self.store.grants_of_user(subject)
            if grant.created_at > session.created_at
            and is_redeemed(grant)
            and self.sessions.can_renew(grant)
        ]
        newest = max(later, key=lambda grant: grant.created_at, default=None)

        def successor(old: UserSession) -> UserSession:
            if newest is None:
                return replace(old, refused=True, sealed_provider_tokens=None)
            doubted = Confirmation(newest.created_at, doubted=True)
            return replace(self._shared_with(newest, old.signed_in_at), confirmation=doubted)

        changed = await self.store.change_user_session(session, successor)
        if changed and changed.refused:
            await self.store.end_sessions(subject, None, lambda _: True)
            await self._align_all(changed)

    async def _align_all(self, session: UserSession) -> None:
        for token in await self.grants.following_tokens(session.identity):
            await self._align(token, await self._followed_by(token))

    async def _align(self, token: Grant, session: UserSession | None) -> Grant:
        """Write the user's state into the token's grant, where every release looks for it."""
        identity = token.identity
        if session:
            suspend, identity = session.refused, replace(session.identity, subject=identity.subject)
        else:  # A store that forgot the session must not free the tokens that followed it.
            suspend = self._is_following and (token.follows_user or is_suspended(token))
        aligned = partial(
            replace,
            identity=identity,
            code=SUSPENDED if suspend else None,
            follows_user=token.follows_user or session is not None,
        )
        if aligned(token) == token:
            return token
        await self.store.list_as_revoked(identity.subject)
        changed = await self.store.change_grant(
            token.id, lambda old: None if aligned(old) == old else aligned(old)
        )
        if changed and suspend and not is_suspended(token):
            self.grants.record("account.token.suspended", changed, decision="revoke")
        elif changed and is_suspended(token) and not suspend:
            self.grants.record("account.token.revived", changed)
        return aligned(token)

    def _shared_with(self, grant: Grant, signed_in_at: float) -> UserSession:
        return UserSession(
            id=grant.id,
            identity=grant.identity,
            sealed_provider_tokens=grant.sealed_provider_tokens,
            created_at=grant.created_at,
            signed_in_at=signed_in_at,
            expires_at=self._expiry(),
            confirmation=grant.confirmation,
        )

    def _expiry(self) -> float:
        return self.clock() + max(self.personal_tokens.max_ttl, _LEAST_LIFETIME) + DAY


def _follows(token: Grant, session: UserSession) -> bool:
    return token.follows_user or token.created_at <= session.signed_in_at


def _with_sign_in(new: UserSession, old: UserSession) -> UserSession | None:
    if old.signed_in_at >= new.signed_in_at:
        return None
    expires_at = max(old.expires_at, new.expires_at)
    return replace(old, signed_in_at=new.signed_in_at, expires_at=expires_at)
