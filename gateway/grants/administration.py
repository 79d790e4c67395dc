"""What an operator can see of grants, and do to them."""

from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

from gateway.clock import DAY, Clock, iso_time
from gateway.errors import OperatorError
from gateway.grants.grants import Grants, is_suspended
from gateway.identity import Identity
from gateway.observe.audit import Audit
from gateway.store.records import Grant, UserSession
from gateway.store.store import Store

_RECENT_GRANTS = 25
_PEOPLE_COMPARED = 100_000


@dataclass(frozen=True, slots=True)
class Selection:
    """All that is given must match."""

    user: str | None = None
    client: str | None = None
    grant_id: str | None = None
    personal_only: bool = False
    resource: str | None = None

    def includes(self, grant: Grant) -> bool:
        return (
            (self.user is None or _is_named(grant.identity, self.user))
            and self.client in (None, grant.client.id, grant.client.key)
            and self.resource in (None, grant.resource)
            and self.grant_id in (None, grant.id)
            and (grant.kind == "personal" or not self.personal_only)
        )


@dataclass(frozen=True)
class Administration:
    store: Store
    grants: Grants
    audit: Audit
    forget_connections: Callable[[Collection[str]], Awaitable[None]]
    """Ends the accounts that these users have connected at servers."""
    clock: Clock

    async def find(self, selection: Selection) -> list[Grant]:
        found = [grant async for grant in self._candidates(selection) if selection.includes(grant)]
        return sorted(found, key=lambda grant: grant.created_at)

    async def revoke(self, selection: Selection, *, admin: Identity | None = None) -> list[Grant]:
        """`admin` is who asks, on the admin's page. A command's user is not known."""
        grants = await self.find(selection)
        for grant in grants:
            await self.store.forget_consents(grant.identity.subject, grant.client.key)
        ended = await self.grants.end_all(grants, _reason(admin))
        for grant in ended if admin else ():
            self.grants.record("operator.revoked", grant, decision="revoke", **_named(admin))
        return ended

    async def cut_off(
        self, user: str, *, address: str | None = None, admin: Identity | None = None
    ) -> list[Grant]:
        """End all that a person has, and refuse every provider token issued to them until now."""
        names = [user, address] if address else [user]
        subjects = sorted({each for name in names for each in await self._subjects_of(name)})
        sessions = await self._sessions_of(subjects)
        for name in {*(name.lower() for name in names if "@" in name), *subjects}:
            await self.store.cut_off(name)
        self.audit.record(
            "operator.cut_off",
            user=user,
            email=address,
            subjects=subjects,
            decision="revoke",
            **_named(admin),
        )
        ended = []
        for subject in subjects:
            await self.store.forget_consents(subject)
            grants = await self.store.grants_of_user(subject)
            ended += await self.grants.end_all(grants, _reason(admin))
        for session in sessions:
            # A token that was made for their address would revive at their next sign-in.
            following = await self.grants.following_tokens(session.identity)
            theirs = [each for each in following if not _follows_another(each, session.identity)]
            ended += await self.grants.end_all(theirs, _reason(admin))
            if session.id not in {grant.id for grant in ended}:
                self.grants.release_session(session)
        await self.forget_connections({*names, *subjects})
        return ended

    async def last_known(self, subject: str) -> Identity | None:
        """What the provider last said of a subject that has a grant."""
        grants, _ = await self.store.latest_grants_of(subject, offset=0, limit=_RECENT_GRANTS)
        latest = max(grants, key=lambda g: (g.kind != "personal", g.created_at), default=None)
        return latest.identity if latest else None

    async def names_like(self, user: str) -> list[str] | None:
        """The addresses and subjects that `user` may be a slip for. None if it is one itself."""
        if await self.store.subjects_of(user):
            return None
        known = {name async for grant in self.store.all_grants() for name in grant.identity.names}
        for person in await self.store.people.latest(offset=0, limit=_PEOPLE_COMPARED):
            known.update(Identity(person.subject, person.email).names)
        if user in known or ("@" in user and user.lower() in known):
            return None
        spellings = {name.lower(): name for name in known}
        near = get_close_matches(user.lower(), spellings, cutoff=0.8)
        return [spellings[name] for name in near]

    async def identity_for(
        self, user: str, email: str | None, claims: Mapping[str, list[str]]
    ) -> Identity:
        """What the operator states of a user, or else what the provider last said of them."""
        if email or claims:
            stated = {name: each[0] if len(each) == 1 else each for name, each in claims.items()}
            return Identity(user, email, email_verified=bool(email), claims=stated)
        known = [g.identity for g in await self.find(Selection(user)) if g.kind == "sign_in"]
        # The account pages leave a session and no grant. An old one's address may have passed on.
        sessions = await self._sessions_of(await self._subjects_of(user))
        since = self.clock() - DAY
        recent = [s.identity for s in sessions if s.signed_in_at > since and not s.refused]
        identities = {
            each.subject: each
            for each in [*recent, *known]
            if each.subject == user or (each.email_verified and _is_named(each, user))
        }
        if len(identities) > 1:
            raise OperatorError(f"{user} is several users. Name one: {', '.join(identities)}")
        return next(iter(identities.values()), None) or _stranger(user)

    async def describe(self, grants: list[Grant]) -> list[dict[str, Any]]:
        used = await self.store.last_uses([grant.id for grant in grants])
        return [
            {
                "id": grant.id,
                "kind": grant.kind,
                "user": grant.identity.subject,
                "email": grant.identity.email,
                "client": grant.client.key if grant.kind != "personal" else grant.client.id,
                "name": grant.client.name,
                "resource": grant.resource,
                "scopes": list(grant.permissions.scopes),
                "services": dict(grant.permissions.services),
                "restrictions": dict(grant.permissions.restrictions),
                "created_at": iso_time(grant.created_at),
                "expires_at": iso_time(grant.expires_at),
                "last_used_at": iso_time(used[grant.id]) if grant.id in used else None,
                "suspended": is_suspended(grant),
            }
            for grant in grants
        ]

    async def _candidates(self, selection: Selection) -> AsyncIterator[Grant]:
        if selection.grant_id:
            if grant := await self.store.find_grant(selection.grant_id):
                yield grant
        elif selection.user:
            for subject in await self._subjects_of(selection.user):
                for grant in await self.store.grants_of_user(subject):
                    yield grant
        else:
            async for grant in self.store.all_grants():
                yield grant

    async def _subjects_of(self, user: str) -> list[str]:
        return sorted({user, *await self.store.subjects_of(user)})

    async def _sessions_of(self, subjects: list[str]) -> list[UserSession]:
        found = [await self.store.find_user_session(subject) for subject in subjects]
        return [session for session in found if session]


def _reason(admin: Identity | None) -> str:
    return f"revoked by {admin.email or admin.subject}" if admin else "revoked by the operator"


def _named(admin: Identity | None) -> dict[str, Any]:
    return {"admin": admin.subject, "admin_email": admin.email} if admin else {}


def _is_named(identity: Identity, user: str) -> bool:
    return user == identity.subject or user.lower() == (identity.email or "").lower()


def _follows_another(token: Grant, user: Identity) -> bool:
    """The user's address may have passed to someone else since they last signed in."""
    return token.follows_user and token.identity.claims.get("sub") != user.claims.get("sub")


def _stranger(user: str) -> Identity:
    if not user.strip():
        raise OperatorError("Name a user.")
    return Identity(user, user.lower(), email_verified=True) if "@" in user else Identity(user)
