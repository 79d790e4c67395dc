"""The browser's part of a sign-in."""

from dataclasses import dataclass
from urllib.parse import urlencode

from aiohttp import web

from gateway.config.models.settings import Settings
from gateway.grants.accounts import SESSION_SECONDS, Accounts
from gateway.http.cookies import Cookies
from gateway.http.reading import read_form, read_query
from gateway.http.replies import redirect
from gateway.oauth.consent import Question
from gateway.oauth.metadata import resource_name
from gateway.oauth.sign_in import AccountSignIn, Redirect, SignIn
from gateway.web.pages import Pages


@dataclass(frozen=True)
class SignInRoutes:
    settings: Settings
    sign_in: SignIn
    accounts: Accounts
    cookies: Cookies
    pages: Pages

    async def authorize(self, request: web.BaseRequest) -> web.Response:
        browser = self.cookies.browser(request)
        response = self._show(await self.sign_in.authorize(read_query(request), browser))
        self.cookies.bind(response, browser)
        return response

    async def authorize_by_post(self, request: web.BaseRequest) -> web.Response:
        """OIDC allows a POST, but one from another site comes without the browser's cookie."""
        params = await read_form(request, self.settings.limits.read_timeout)
        query = urlencode(params.lists, doseq=True)
        return redirect(f"{self.settings.public_url}/oauth/authorize?{query}")

    async def consent(self, request: web.BaseRequest) -> web.Response:
        answers = await read_form(request, self.settings.limits.read_timeout)
        return self._show(await self.sign_in.consent(answers, self.cookies.browser(request)))

    async def callback(self, request: web.BaseRequest) -> web.Response:
        outcome = await self.sign_in.callback(read_query(request), self.cookies.browser(request))
        if not isinstance(outcome, AccountSignIn):
            return self._show(outcome)
        response = redirect(self.settings.public_url + outcome.page.path)
        secret = await self.accounts.begin(outcome.identity, outcome.began_at, outcome.tokens)
        self.cookies.begin_session(response, secret, SESSION_SECONDS)
        return response

    def _show(self, outcome: Question | Redirect) -> web.Response:
        if isinstance(outcome, Redirect):
            return redirect(outcome.url)
        asked = outcome.request
        return self.pages.render(
            "consent.html",
            200,
            label=outcome.label,
            redirect_uri=asked.return_to.redirect_uri,
            server=resource_name(self.settings, asked.resource),
            resource=asked.resource,
            permissions=asked.permissions,
            oidc_scopes=asked.oidc_scopes,
            form_token=outcome.form_token,
        )
