"""What the pages behind a sign-in share. They know a browser's session, never a bearer token."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from urllib.parse import urlencode, urlsplit

from aiohttp import web

from gateway.grants.accounts import Account, Accounts
from gateway.http.cookies import Cookies
from gateway.http.params import Params
from gateway.http.reading import read_form
from gateway.http.replies import redirect
from gateway.http.router import Handler
from gateway.identity import Identity
from gateway.oauth.provider_visits import AccountPage, ProviderVisits
from gateway.oauth.refusals import AccountRefused
from gateway.policy.who import Members
from gateway.provider.authorization import ANOTHER_ACCOUNT, NO_HINTS
from gateway.web.pages import Pages
from gateway.web.views import Visitor

PageHandler = Callable[[web.BaseRequest, Account], Awaitable[web.StreamResponse]]
FormHandler = Callable[[web.BaseRequest, Account, Params], Awaitable[web.StreamResponse]]

_SWITCH = "another_account"


@dataclass(frozen=True)
class SignedIn:
    public_url: str
    read_timeout: float
    admins: Members | None
    accounts: Accounts
    visits: ProviderVisits
    cookies: Cookies
    pages: Pages

    def page(self, handler: PageHandler) -> Handler:
        """A browser with no session signs in first, and comes back to the same path and query."""

        async def handle(request: web.BaseRequest) -> web.StreamResponse:
            account = await self.accounts.find(self.cookies.session(request))
            if account is None or _SWITCH in request.rel_url.query:
                return await self._sign_in(request)
            try:
                return await handler(request, account)
            except AccountRefused as refusal:
                path = self._path(request)
                refusal.switch_url = (
                    f"{self.public_url}{path}{'&' if '?' in path else '?'}{_SWITCH}"
                )
                raise

        return handle

    def form(self, handler: FormHandler) -> Handler:
        """The form must carry its page's `visitor.csrf` in a field named `csrf`."""

        async def handle(request: web.BaseRequest) -> web.StreamResponse:
            form = await read_form(request, self.read_timeout)
            account = await self.accounts.confirm(self.cookies.session(request), form.get("csrf"))
            return await handler(request, account, form)

        return handle

    def render(
        self, template: str, account: Account, /, *, status: int = 200, **values: object
    ) -> web.Response:
        """For a template that extends `account.html`."""
        user = account.identity
        name = user.email or user.name or user.subject
        visitor = Visitor(user=name, csrf=account.csrf_token, is_admin=self.is_admin(user))
        return self.pages.render(template, status, visitor=visitor, **values)

    def is_admin(self, user: Identity) -> bool:
        return self.admins is not None and self.admins.include(user)

    async def _sign_in(self, request: web.BaseRequest) -> web.Response:
        # No consent page is needed: nothing from this sign-in leaves the gateway.
        browser = self.cookies.browser(request)
        hints = ANOTHER_ACCOUNT if _SWITCH in request.rel_url.query else NO_HINTS
        page = AccountPage(self._path(request))
        response = redirect(await self.visits.begin(page, browser, hints=hints))
        self.cookies.bind(response, browser)
        return response

    def _path(self, request: web.BaseRequest) -> str:
        """Below `public_url`, whether or not a proxy in front has stripped its prefix."""
        path, prefix = request.rel_url.raw_path, urlsplit(self.public_url).path
        if f"{path}/".startswith(f"{prefix}/"):
            path = path.removeprefix(prefix) or "/"
        kept = [pair for pair in request.rel_url.query.items() if pair[0] != _SWITCH]
        return f"{path}?{urlencode(kept, errors='replace')}" if kept else path
