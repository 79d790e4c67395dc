"""Puts together the pages that need a signed-in account."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from gateway.app.resources import Resources
from gateway.app.wiring.approvals import open_approvals
from gateway.app.wiring.connection_pages import connection_routes
from gateway.app.wiring.grants import GrantParts
from gateway.backend.protocol import Backend
from gateway.config.models.settings import Settings
from gateway.config.reload import SettingsStatus
from gateway.grants.earlier_people import index_earlier_people
from gateway.http.router import Handler
from gateway.oauth.sign_in import SignIn
from gateway.web.account_routes import AccountRoutes
from gateway.web.admin_checks import AdminChecks
from gateway.web.admin_people import AdminPeople
from gateway.web.admin_routes import AdminRoutes
from gateway.web.approval_routes import ApprovalRoutes
from gateway.web.endpoints import Endpoints
from gateway.web.home_routes import HomeRoutes
from gateway.web.paths import admin_path, has_approvals
from gateway.web.signed_in import SignedIn


@dataclass(frozen=True)
class PageParts:
    settings: Settings
    resources: Resources
    parts: GrantParts
    endpoints: Endpoints
    signed_in: SignedIn

    def account_routes(self) -> AccountRoutes:
        return AccountRoutes(
            settings=self.settings,
            store=self.resources.store,
            accounts=self.parts.accounts,
            grants=self.parts.grants,
            personal_tokens=self.parts.personal_tokens,
            signed_in=self.signed_in,
            clock=self.resources.clock,
        )

    def table(
        self, sign_in: SignIn, backends: Mapping[str, Backend], status: Callable[[], SettingsStatus]
    ) -> dict[str, Handler]:
        """The home page, and the pages of each feature that the settings switch on."""
        settings, endpoints, signed_in = self.settings, self.endpoints, self.signed_in
        routes = HomeRoutes(settings, self.parts.grants, signed_in).table(endpoints)
        routes |= connection_routes(
            settings,
            resources=self.resources,
            connections=self.parts.connections,
            sign_in=sign_in,
            endpoints=endpoints,
            signed_in=signed_in,
        )
        if has_approvals(settings.servers):
            approvals = open_approvals(settings, self.resources, self.parts)
            routes |= ApprovalRoutes(approvals, signed_in).table(endpoints)
        if settings.admins is not None:
            routes |= self._admin_routes(backends, status).table(endpoints)
        return routes

    def _admin_routes(
        self, backends: Mapping[str, Backend], status: Callable[[], SettingsStatus]
    ) -> AdminRoutes:
        resources, parts, path = self.resources, self.parts, admin_path(self.settings.servers)
        store = resources.store
        resources.background.start(index_earlier_people(store, resources.clock))
        people = AdminPeople(
            admin_url=self.settings.public_url + path,
            store=store,
            administration=parts.administration,
            signed_in=self.signed_in,
            background=resources.background,
            clock=resources.clock,
        )
        checks = AdminChecks(
            settings=self.settings,
            administration=parts.administration,
            backends=backends,
            settings_status=status,
            signed_in=self.signed_in,
        )
        return AdminRoutes(path=path, people=people, checks=checks, signed_in=self.signed_in)
