"""Puts together what sign-in, calls and the operator's commands all stand on."""

from gateway.app.resources import Resources
from gateway.app.wiring.connections import connections
from gateway.config.models.provider import ProviderSettings
from gateway.config.models.settings import Settings
from gateway.grants.accounts import Accounts
from gateway.grants.administration import Administration
from gateway.grants.bearer import Bearers
from gateway.grants.grants import Grants
from gateway.grants.issuing import Issuer
from gateway.grants.personal_tokens import PersonalTokens
from gateway.grants.provider_sessions import ProviderSessions
from gateway.grants.rechecks import Rechecks
from gateway.grants.user_sessions import UserSessions
from gateway.policy.scopes import Scopes
from gateway.provider.values import ProviderTokens


class GrantParts:
    def __init__(self, settings: Settings, resources: Resources) -> None:
        store, provider, keyring = resources.store, resources.provider, resources.keyring
        background, audit, clock = resources.background, resources.audit, resources.clock

        self.scopes = scopes = Scopes(settings)
        self.grants = grants = Grants(
            settings=settings,
            store=store,
            provider=provider,
            provider_tokens=keyring.vault.box("provider tokens", ProviderTokens),
            background=background,
            audit=audit,
        )
        self.connections = connections(settings, resources, grants)
        self.administration = Administration(
            store=store,
            grants=grants,
            audit=audit,
            forget_connections=self.connections.forget,
            clock=clock,
        )
        self.issuer = Issuer(
            settings=settings, store=store, provider=provider, keyring=keyring, clock=clock
        )
        self.sessions = ProviderSessions(
            timeout=settings.provider.timeout,
            store=store,
            provider=provider,
            grants=grants,
            scopes=scopes,
            unsaved=resources.unsaved_provider_tokens,
            background=background,
            clock=clock,
        )
        rechecks = _rechecks(settings.provider, resources, grants, self.sessions)
        self.user_sessions = user_sessions = UserSessions(
            personal_tokens=settings.personal_tokens,
            store=store,
            grants=grants,
            sessions=self.sessions,
            rechecks=rechecks,
            clock=clock,
        )
        self.bearers = Bearers(
            settings=settings,
            store=store,
            provider=provider,
            keyring=keyring,
            grants=grants,
            scopes=scopes,
            sessions=self.sessions,
            rechecks=rechecks,
            user_sessions=user_sessions,
            clock=clock,
        )
        self.personal_tokens = PersonalTokens(
            settings=settings,
            store=store,
            scopes=scopes,
            grants=grants,
            user_sessions=user_sessions,
            clock=clock,
        )
        self.accounts = Accounts(
            store=store,
            grants=grants,
            user_sessions=user_sessions,
            csrf=keyring.vault.mac("account form"),
            clock=clock,
        )


def _rechecks(
    provider: ProviderSettings, resources: Resources, grants: Grants, sessions: ProviderSessions
) -> Rechecks | None:
    if provider.recheck is None:
        return None
    return Rechecks(
        interval=provider.recheck,
        max_stale=provider.recheck_max_stale,
        patience=provider.timeout,
        store=resources.store,
        grants=grants,
        sessions=sessions,
        queue=resources.recheck_queue,
        metrics=resources.metrics,
        clock=resources.clock,
    )
