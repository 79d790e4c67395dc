"""The account pages: a user's connected apps and personal tokens."""

import json
import math
import secrets
from dataclasses import dataclass

from aiohttp import web

from gateway.clock import DAY, Clock
from gateway.config.models.settings import Settings
from gateway.errors import OAuthError, Unavailable
from gateway.grants.accounts import SESSION_SECONDS, Account, Accounts, ConnectedApp
from gateway.grants.grants import Grants, is_suspended
from gateway.grants.personal_tokens import PersonalTokens, TokenOrder
from gateway.http.params import Params
from gateway.http.replies import redirect
from gateway.keys.digests import digest
from gateway.oauth.consent import chosen_levels
from gateway.oauth.metadata import resource_name
from gateway.policy.limits import service_levels
from gateway.store.records import Grant
from gateway.store.store import Store
from gateway.web.signed_in import SignedIn
from gateway.web.views import AppRow, TokenRow

APPS = "/account/connected-apps"
TOKENS = "/account/tokens"

_MADE_ALREADY = (
    "That token was made already, and is shown only once. If you did not copy it, revoke it and "
    "make another."
)


@dataclass(frozen=True)
class AccountRoutes:
    settings: Settings
    store: Store
    accounts: Accounts
    grants: Grants
    personal_tokens: PersonalTokens
    signed_in: SignedIn
    clock: Clock

    async def connected_apps(self, _: web.BaseRequest, account: Account) -> web.Response:
        apps = await self.accounts.connected_apps(account.identity.subject)
        rows = [self._app_row(app) for app in apps]
        return self.signed_in.render("connected_apps.html", account, rows=rows)

    async def revoke_app(self, _: web.BaseRequest, account: Account, form: Params) -> web.Response:
        subject = account.identity.subject
        await self.grants.disconnect(subject, form.require("client"), "revoked by its user")
        return redirect(self.settings.public_url + APPS)

    async def tokens(self, _: web.BaseRequest, account: Account) -> web.Response:
        return await self._tokens_page(account)

    async def change_tokens(
        self, _: web.BaseRequest, account: Account, form: Params
    ) -> web.Response:
        if grant_id := form.get("revoke"):
            await self.personal_tokens.revoke(account.identity.subject, grant_id)
            return redirect(self.settings.public_url + TOKENS)
        try:
            created = await self._create_once(account, form)
        except OAuthError as problem:
            return await self._tokens_page(account, problem=problem)
        return await self._tokens_page(account, created=created)

    async def sign_out(self, _: web.BaseRequest, account: Account, __: Params) -> web.Response:
        await self.accounts.end(account)
        response = self.signed_in.pages.error(
            200, "You are signed out", "Your apps stay connected."
        )
        self.signed_in.cookies.end_session(response)
        return response

    async def _create_once(self, account: Account, form: Params) -> tuple[str, Grant]:
        """A reload sends the very same form again, and must not make a second token."""
        self.grants.audit.require_working()
        order, engine = self._order(form), self.store.engine
        sent = f"form:{digest(json.dumps(form.lists, sort_keys=True))}"
        if form.get("form_id") and not await engine.add(sent, "", self.clock() + SESSION_SECONDS):
            raise OAuthError("invalid_request", _MADE_ALREADY, status=200)
        try:
            return await self.personal_tokens.create(
                account.identity, order, since=account.signed_in_at
            )
        except (OAuthError, Unavailable):
            await engine.take(sent)
            raise

    def _order(self, form: Params) -> TokenOrder:
        days = form.get("days")
        try:
            expires_in = None if days is None else float(days) * DAY
        except ValueError:
            expires_in = math.nan
        typed = {name: form.get(f"restriction.{name}") for name in self.settings.restrictions}
        return TokenOrder(
            name=form.get("name") or "",
            scopes=tuple(form.all("scope")),
            expires_in=expires_in,
            resource=form.get("resource"),
            services=chosen_levels(service_levels(self.settings.services, {}), form),
            restrictions={name: values for name, values in typed.items() if values},
        )

    async def _tokens_page(
        self,
        account: Account,
        *,
        created: tuple[str, Grant] | None = None,
        problem: OAuthError | None = None,
    ) -> web.Response:
        grants = await self.personal_tokens.of_user(account.identity.subject)
        used = await self.store.last_uses([grant.id for grant in grants])
        newest_first = sorted(grants, key=lambda grant: grant.created_at, reverse=True)
        return self.signed_in.render(
            "personal_tokens.html",
            account,
            status=problem.status if problem else 200,
            # Tells a form that is sent again, by a reload, from a new one.
            form_id=secrets.token_urlsafe(16),
            rows=[self._token_row(grant, used.get(grant.id)) for grant in newest_first],
            offered_scopes=self.personal_tokens.scopes_for(account.identity),
            servers=self.personal_tokens.servers_for(account.identity),
            new_token=created[0] if created else None,
            new_token_resource=created[1].resource if created else None,
            problem=problem.description if problem else None,
        )

    def _app_row(self, app: ConnectedApp) -> AppRow:
        newest = app.grants[0]
        servers = (resource_name(self.settings, grant.resource) for grant in app.grants)
        scopes = (scope for grant in app.grants for scope in grant.permissions.scopes)
        return AppRow(
            client=newest.client.key,
            # Under the shared id, apps with one redirect URI are revoked together.
            name=", ".join(dict.fromkeys(grant.client.name for grant in app.grants)),
            verified=all(grant.client.verified for grant in app.grants),
            destination=newest.client.destination,
            server=", ".join(dict.fromkeys(servers)),
            scopes=tuple(dict.fromkeys(scopes)),
            approved_at=newest.created_at,
            last_used_at=app.last_used_at,
        )

    def _token_row(self, grant: Grant, last_used_at: float | None) -> TokenRow:
        return TokenRow(
            id=grant.id,
            name=grant.client.name,
            server=resource_name(self.settings, grant.resource),
            scopes=grant.permissions.scopes,
            created_at=grant.created_at,
            expires_at=grant.expires_at,
            last_used_at=last_used_at,
            is_suspended=is_suspended(grant),
        )
