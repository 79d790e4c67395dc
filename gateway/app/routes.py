"""Every route. Paths match exactly, and none is exempt from anything by pattern."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from urllib.parse import urlsplit

from aiohttp import web

from gateway.config.models.settings import Settings
from gateway.http.replies import json_reply
from gateway.http.router import Handler
from gateway.keys.keyring import Keyring
from gateway.oauth import metadata
from gateway.policy.scopes import Scopes
from gateway.web.account_routes import APPS, TOKENS, AccountRoutes
from gateway.web.endpoints import Endpoints
from gateway.web.lost_browsers import LostBrowsers
from gateway.web.sign_in_routes import SignInRoutes
from gateway.web.signed_in import SignedIn
from gateway.web.token_routes import TokenRoutes

_PUBLIC = {"Cache-Control": "public, max-age=60"}


@dataclass(frozen=True)
class Routes:
    settings: Settings
    scopes: Scopes
    keyring: Keyring
    endpoints: Endpoints
    sign_in: SignInRoutes
    tokens: TokenRoutes
    account: AccountRoutes
    signed_in: SignedIn
    lost_browsers: LostBrowsers
    more_pages: Mapping[str, Handler]
    servers: Mapping[str, Handler]

    def not_found(self, request: web.BaseRequest) -> web.Response | None:
        return self.lost_browsers.not_found(request)

    def table(self) -> dict[str, Handler]:
        discovery = self._discovery()
        routes = {**self._oauth(), **self._account(), **self.more_pages, **discovery}
        for server in self.settings.servers:
            endpoint = self.lost_browsers.at_server(server, self.servers[server.path])
            routes[server.path] = routes[f"{server.path}/"] = endpoint
        prefix = urlsplit(self.settings.public_url).path
        if not prefix:
            return routes
        # A proxy in front may or may not strip the prefix. RFC 8414 and RFC 9728 put it after
        # the well-known name.
        inserted = {}
        for path, handler in discovery.items():
            name, _, rest = path.removeprefix("/.well-known/").partition("/")
            inserted[f"/.well-known/{name}{prefix}{'/' + rest if rest else ''}"] = handler
        bare = {prefix: routes["/"]}
        return (
            routes | inserted | bare | {prefix + path: handler for path, handler in routes.items()}
        )

    def _oauth(self) -> dict[str, Handler]:
        api, page, limits = self.endpoints.api, self.endpoints.page, self.settings.limits
        sign_in, tokens, rate = self.sign_in, self.tokens, limits.anonymous
        giving = self.endpoints.giving_access
        routes = {
            "/oauth/authorize": page(
                "authorize", GET=giving(sign_in.authorize), POST=sign_in.authorize_by_post
            ),
            "/oauth/consent": page("consent", POST=giving(sign_in.consent)),
            "/oauth/callback": page("callback", GET=giving(sign_in.callback)),
            "/oauth/token": api("token", rate, POST=giving(tokens.token)),
            "/oauth/revoke": api("revoke", rate, POST=tokens.revoke),
            "/oauth/userinfo": api("userinfo", rate, GET=tokens.userinfo, POST=tokens.userinfo),
        }
        if self.settings.clients.registration != "off":
            routes["/oauth/register"] = api(
                "register", limits.registrations, POST=giving(tokens.register)
            )
        if self.settings.provider.backchannel_logout:
            routes["/oauth/backchannel-logout"] = api(
                "logout", rate, POST=tokens.backchannel_logout
            )
        # Some clients ignore the metadata and guess these.
        for alias in ("/register", "/authorize", "/token"):
            if f"/oauth{alias}" in routes:
                routes[alias] = routes[f"/oauth{alias}"]
        return routes

    def _account(self) -> dict[str, Handler]:
        page, account = self.endpoints.page, self.account
        get, post = self.signed_in.page, self.signed_in.form
        routes = {
            APPS: page("account", GET=get(account.connected_apps), POST=post(account.revoke_app)),
            "/account/sign-out": page("account", POST=post(account.sign_out)),
        }
        if self.settings.personal_tokens.enabled:
            by_form = page("account", GET=get(account.tokens), POST=post(account.change_tokens))
            by_json = self.endpoints.api(
                "account",
                self.settings.limits.anonymous,
                POST=self.endpoints.giving_access(self.tokens.create_personal_token),
            )
            routes[TOKENS] = lambda request: (by_json if _is_json(request) else by_form)(request)
        return routes

    def _discovery(self) -> dict[str, Handler]:
        settings, scopes = self.settings, self.scopes
        issuer = metadata.authorization_server(settings, scopes)
        documents = {
            "oauth-client": metadata.own_client(settings),
            "mcp.json": metadata.server_list(settings),
        }
        at_root = min(settings.servers, key=lambda each: (each.path != "/", each.path != "/mcp"))
        for path, server in {"": at_root, **{each.path: each for each in settings.servers}}.items():
            resource = metadata.protected_resource(settings, scopes, server)
            documents[f"oauth-protected-resource{path}"] = resource
            documents[f"oauth-authorization-server{path}"] = issuer
            documents[f"openid-configuration{path}"] = issuer
        sources = {name: _fixed(document) for name, document in documents.items()}
        sources["jwks.json"] = self.keyring.jwks
        return {f"/.well-known/{name}": self._document(source) for name, source in sources.items()}

    def _document(self, source: Callable[[], Awaitable[object]]) -> Handler:
        async def serve(_: web.BaseRequest) -> web.Response:
            return json_reply(await source(), headers=_PUBLIC)

        return self.endpoints.api("discovery", None, GET=serve, HEAD=serve)


def _fixed(document: object) -> Callable[[], Awaitable[object]]:
    async def source() -> object:
        return document

    return source


def _is_json(request: web.BaseRequest) -> bool:
    return request.content_type == "application/json"
