"""Personal access tokens: grants that a user makes for scripts, with one long-lived token each."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial

from pydantic import ConfigDict, with_config

from gateway.clock import DAY, Clock
from gateway.config.models.servers import ServerSettings
from gateway.config.models.settings import Settings
from gateway.errors import InvalidToken, OAuthError
from gateway.grants.bearer import ActiveToken, Bearer
from gateway.grants.formats import new_grant_id, new_personal_token
from gateway.grants.grants import Grants
from gateway.grants.issuing import token_record
from gateway.grants.resources import choose_server
from gateway.grants.user_sessions import UserSessions
from gateway.identity import Caller, GrantKind, Identity, Permissions, ServiceLevel
from gateway.keys.digests import digest
from gateway.policy.limits import requested_restrictions, service_levels, within
from gateway.policy.scopes import Scopes
from gateway.store.records import Grant, GrantClient
from gateway.store.store import Store

PERSONAL_CLIENT = "personal-token"
_LONGEST_NAME = 80
_LONGEST_CHAIN = 3


@with_config(ConfigDict(extra="forbid"))
@dataclass(frozen=True, slots=True)
class TokenOrder:
    """What is asked for. What is left out takes its default, or the making token's value."""

    name: str
    scopes: tuple[str, ...] | None = None
    expires_in: float | None = None
    resource: str | None = None
    services: dict[str, ServiceLevel] = field(default_factory=dict)
    restrictions: dict[str, str | list[str]] = field(default_factory=dict)
    """A list is taken as it is. Text is split at commas and spaces."""


@dataclass(frozen=True)
class PersonalTokens:
    settings: Settings
    store: Store
    scopes: Scopes
    grants: Grants
    user_sessions: UserSessions
    clock: Clock

    def servers_for(self, identity: Identity) -> list[ServerSettings]:
        return [each for each in self.settings.servers if self.grants.may_use(identity, each)]

    def scopes_for(
        self, identity: Identity, server: ServerSettings | None = None
    ) -> tuple[str, ...]:
        """Those that this user's token can have at `server`, or else at any server of theirs."""
        every = self.settings.scopes
        held = {
            scope
            for each in ([server] if server else self.servers_for(identity))
            for scope in self.scopes.at(each).held(
                every, identity=identity, role=None, kind="personal"
            )
        }
        return tuple(scope for scope in every if scope in held)

    async def create(
        self, identity: Identity, order: TokenOrder, *, since: float | None = None
    ) -> tuple[str, Grant]:
        """`since` is when the user signed in, unless the operator makes the token."""
        grant = self._draft(identity, order)
        if since:
            grant = await self.user_sessions.attach(grant)
        return await self._store(grant, since or grant.created_at)

    async def create_with(
        self, bearer: Bearer, maker: ActiveToken, order: TokenOrder
    ) -> tuple[str, Grant]:
        """Make a token with a token. It is no broader than its maker, and does not outlive it."""
        caller, parent = maker.caller, maker.grant
        if parent is None or parent.kind == "machine" or len(parent.made_by) >= _LONGEST_CHAIN:
            raise _forbidden("This token cannot make personal tokens.")
        offered = self.scopes_for(caller.identity, choose_server(self.settings, [parent.resource]))
        passable = tuple(scope for scope in self._passable(caller) if scope in offered)
        limits = caller.permissions
        inherited = replace(
            order,
            scopes=passable if order.scopes is None else order.scopes,
            resource=order.resource or parent.resource,
            services={**limits.services, **order.services},
            restrictions={
                **{name: list(values) for name, values in limits.restrictions.items()},
                **order.restrictions,
            },
        )
        grant = self._draft(caller.identity, inherited)
        if not (
            grant.resource == parent.resource
            and set(grant.permissions.scopes).issubset(passable)
            and within(grant.permissions, limits, self.settings)
        ):
            raise _forbidden("A token cannot make one that is broader than itself.")
        if order.expires_in is not None and grant.expires_at > bearer.expires_at:
            raise _forbidden("A token cannot make one that lives longer than itself.")
        expires_at = min(grant.expires_at, bearer.expires_at)
        made_by = (*parent.made_by, bearer.digest)
        grant = replace(grant, expires_at=expires_at, made_by=made_by)
        return await self._store(grant, parent.created_at)

    async def of_user(self, subject: str) -> list[Grant]:
        grants = await self.store.grants_of_user(subject)
        personal = [grant for grant in grants if grant.kind == "personal"]
        return [grant for grant in personal if await self._is_active(grant)]

    async def revoke(self, subject: str, grant_id: str) -> None:
        grant = await self.store.find_grant(grant_id)
        if grant and grant.kind == "personal" and grant.identity.subject == subject:
            await self.grants.end(grant, "revoked by its user")

    def _draft(self, identity: Identity, order: TokenOrder) -> Grant:
        if not self.settings.personal_tokens.enabled:
            raise _forbidden("Personal tokens are switched off.")
        if not self.grants.admits(identity):
            raise _forbidden("This user is not admitted by the access settings.")
        name = order.name.strip()
        if not 0 < len(name) <= _LONGEST_NAME or not name.isprintable():
            raise _invalid(f"Give the token a name of 1 to {_LONGEST_NAME} printable characters.")
        servers = self.settings.servers
        resource = order.resource or (
            self.settings.resource_of(servers[0]) if len(servers) == 1 else ""
        )
        server = choose_server(self.settings, [resource] if resource else [])
        self.grants.require_access(identity, server)
        now, grant_id = self.clock(), new_grant_id()
        return Grant(
            id=grant_id,
            kind="personal",
            identity=identity,
            client=GrantClient(PERSONAL_CLIENT, f"{PERSONAL_CLIENT}:{grant_id}", name),
            resource=self.settings.resource_of(server),
            permissions=self._permissions(identity, server, order),
            created_at=now,
            expires_at=now + self._lifetime(order.expires_in),
        )

    def _permissions(
        self, identity: Identity, server: ServerSettings, order: TokenOrder
    ) -> Permissions:
        allowed = self.scopes_for(identity, server)
        defaults = tuple(scope for scope in self.scopes.defaults if scope in allowed)
        scopes = defaults if order.scopes is None else tuple(dict.fromkeys(order.scopes))
        if refused := [scope for scope in scopes if scope not in allowed]:
            raise OAuthError(
                "invalid_scope",
                f"This user cannot have the scope {refused[0][:80]} at {server.path}.",
            )
        if order.services.keys() - self.settings.services.keys():
            raise _invalid("There is no such service.")
        if order.restrictions.keys() - self.settings.restrictions.keys():
            raise _invalid("There is no such restriction.")
        as_parameters = {
            name: [values if isinstance(values, str) else json.dumps(values, ensure_ascii=False)]
            for name, values in order.restrictions.items()
        }
        try:
            restrictions = requested_restrictions(self.settings.restrictions, as_parameters)
        except ValueError as error:
            raise _invalid(str(error)) from None
        return Permissions(
            scopes, service_levels(self.settings.services, order.services), restrictions
        )

    def _lifetime(self, asked: float | None) -> float:
        limits = self.settings.personal_tokens
        if asked is None:
            return min(limits.default_ttl, limits.max_ttl)
        if not 1 <= asked <= limits.max_ttl:
            raise _invalid(f"A token can last at most {limits.max_ttl / DAY:.3g} days.")
        return asked

    def _passable(self, maker: Caller) -> tuple[str, ...]:
        """The maker's scopes, less any that would imply more in a personal token than in it."""

        def worth(scopes: Iterable[str], kind: GrantKind) -> tuple[str, ...]:
            held = partial(self.scopes.held, identity=maker.identity, role=maker.role, kind=kind)
            return held(self.scopes.conferred(held(scopes)))

        own = worth(maker.permissions.scopes, maker.kind)

        def is_passable(scope: str) -> bool:
            as_personal = worth([scope], "personal")
            return scope in as_personal and set(as_personal).issubset(own)

        return tuple(filter(is_passable, own))

    async def _store(self, grant: Grant, since: float) -> tuple[str, Grant]:
        try:
            await self.grants.add(grant, since)
        except InvalidToken:
            raise _forbidden("This user's access was revoked.") from None
        # Counted once it is stored, so that racing orders see each other.
        most = self.settings.personal_tokens.max_per_user
        if len(await self.of_user(grant.identity.subject)) > most:
            await self.store.end_grant(grant)
            raise _invalid(f"A user can have {most} personal tokens. Revoke one first.")
        token = new_personal_token()
        record = token_record(grant, token, grant.permissions.scopes, grant.expires_at)
        await self.store.add_access_token(digest(token), record)
        self.grants.record("account.token.created", grant, scopes=grant.permissions.scopes)
        return token, grant

    async def _is_active(self, grant: Grant) -> bool:
        """One that is not active is ended: unlisted, it could be neither counted nor revoked."""
        try:
            await self.grants.confirm_active(grant)
        except OAuthError:
            return False
        return True


def _invalid(description: str) -> OAuthError:
    return OAuthError("invalid_request", description)


def _forbidden(description: str) -> OAuthError:
    return OAuthError("access_denied", description, status=403)
