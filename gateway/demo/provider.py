"""An identity provider for the demo and the tests. It checks no password: never deploy it.

It copies Auth0, quirks included. Each quirk is an attribute or a small method, so that a test can
change it and a subclass can play another provider.
"""

import base64
import secrets
import time
from collections.abc import Awaitable, Callable
from urllib.parse import unquote_plus

from aiohttp import web
from aiohttp.typedefs import Handler
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey
from yarl import URL

from gateway.clock import Clock
from gateway.demo.issuer import DemoIssuer, Json, Params
from gateway.demo.keys import s256
from gateway.demo.sign_in_page import provider_page
from gateway.demo.users import SignIn, demo_users
from gateway.errors import OAuthError

TOKEN_EXCHANGE = "urn:ietf:params:oauth:grant-type:token-exchange"
ACCESS_TOKEN_TYPE = "urn:ietf:params:oauth:token-type:access_token"


class DemoProvider(DemoIssuer):
    code_ttl = 60
    refresh_ttl = 30 * 86_400
    rotate_refresh_tokens = True
    reuse_interval = 0.0
    """For this many seconds, the refresh token before the newest may be used again."""
    allow_offline_access = True
    userinfo_burst = 10
    userinfo_per_minute = 5

    def __init__(
        self,
        issuer: str,
        *,
        client_id: str,
        client_secret: str,
        redirect_uris: list[str],
        audiences: list[str],
        clock: Clock = time.time,
        key: RSAPrivateKey | None = None,
    ) -> None:
        super().__init__(issuer, client_id=client_id, audiences=audiences, clock=clock, key=key)
        self.client_secret = client_secret
        self.redirect_uris = redirect_uris
        self.users = demo_users()
        self.machine_clients: dict[str, str] = {}
        """Secrets by id, of further clients that may use `client_credentials`."""
        self.exchange_clients: dict[str, str] = {}
        """Secrets by id, of the Custom API clients: only they may exchange tokens."""
        self.sign_ins: list[SignIn] = []
        self.codes: dict[str, SignIn] = {}
        self.refresh_tokens: dict[str, SignIn] = {}
        self.access_tokens: dict[str, tuple[Json, SignIn | None]] = {}
        self._last_spent: dict[str, tuple[str, float]] = {}
        self._userinfo_buckets: dict[str, tuple[float, float]] = {}

    def app(self) -> web.Application:
        app = web.Application(middlewares=[self._refusals])
        app.add_routes(self.routes())
        return app

    def routes(self) -> list[web.RouteDef]:
        path = {name: URL(self.endpoint(name)).path for name in self.paths}
        well_known = URL(self.issuer).path.rstrip("/") + "/.well-known"
        optional = [
            (web.get, "userinfo_endpoint", self.userinfo),
            (web.post, "revocation_endpoint", self.revoke),
        ]
        return [
            web.get(f"{well_known}/openid-configuration", _serve(self.discovery)),
            web.get(f"{well_known}/oauth-authorization-server", _serve(self.discovery)),
            web.get(path["jwks_uri"], _serve(self.jwks)),
            web.get(path["authorization_endpoint"], self.authorize),
            web.post(path["token_endpoint"], self.token),
            web.get("/users", self.manage_users),
            web.post("/users", self.manage_users),
            *(route(path[name], handler) for route, name, handler in optional if name in path),
        ]

    def block(self, email: str, *, blocked: bool = True) -> None:
        """As in Auth0's dashboard: sign-ins and refreshes fail, and issued JWTs stay valid."""
        self.users[email].disabled = blocked

    async def manage_users(self, request: web.Request) -> web.Response:
        for verb, email in (await _form(request)).items():
            if email in self.users:
                self.block(email, blocked=verb == "block")
        return provider_page(request.path, self.users, params=None)

    def discovery(self) -> Json:
        return {
            "issuer": self.issuer,
            **{name: self.endpoint(name) for name in self.paths},
            "scopes_supported": ["openid", "profile", "email", "offline_access"],
            "response_types_supported": ["code"],
            "subject_types_supported": ["public"],
            "code_challenge_methods_supported": ["S256", "plain"],
            "token_endpoint_auth_methods_supported": ["client_secret_basic", "client_secret_post"],
            "id_token_signing_alg_values_supported": ["HS256", "RS256", "PS256"],
        }

    # Signing in

    async def authorize(self, request: web.Request) -> web.Response:
        params = dict(request.query)
        if params.get("client_id") != self.client_id:
            raise OAuthError("invalid_request", "Unknown client.")
        if params.get("redirect_uri") not in self.redirect_uris:
            raise OAuthError("unauthorized_client", "Callback URL mismatch.", status=403)
        try:
            self.check_authorize(params)
            if params.get("login_hint") not in self.users:
                return provider_page(request.path, self.users, params=params)
            reply = {"code": self._issue_code(params)}
        except OAuthError as error:
            reply = {"error": error.code, "error_description": error.description}
        if "state" in params:
            reply["state"] = params["state"]
        raise web.HTTPFound(URL(params["redirect_uri"]).update_query(reply))

    def check_authorize(self, params: Params) -> None:
        if params.get("response_type") != "code":
            raise OAuthError("unsupported_response_type", "Only code is supported.")
        if "audience" in params:
            self._check_audience(params["audience"])

    def audience_for(self, params: Params) -> str | None:
        """Whom the access token is for. With no one, it is opaque."""
        return params.get("audience")

    def _issue_code(self, params: dict[str, str]) -> str:
        user = self.users[params["login_hint"]]
        if user.disabled:
            raise OAuthError("unauthorized", "user is blocked")
        scopes = params.get("scope", "").split()
        sid, code = secrets.token_urlsafe(16), secrets.token_urlsafe(32)
        self.codes[code] = SignIn(
            user, params, scopes, self.audience_for(params), sid, self.clock()
        )
        self.sign_ins.append(self.codes[code])
        return code

    # The token endpoint

    async def token(self, request: web.Request) -> web.Response:
        form = await _form(request)
        client_id = self.authenticate(request, form)
        grants = {
            "authorization_code": (self.redeem_code, [self.client_id]),
            "refresh_token": (self.refresh, [self.client_id]),
            "client_credentials": (self.machine_token, [self.client_id, *self.machine_clients]),
            TOKEN_EXCHANGE: (self.exchange, list(self.exchange_clients)),
        }
        if form.get("grant_type") not in grants:
            raise OAuthError("unsupported_grant_type", "Unsupported grant type.")
        grant, allowed_clients = grants[form["grant_type"]]
        if client_id not in allowed_clients:
            raise OAuthError("unauthorized_client", "Grant type not allowed.", status=403)
        reply = grant({**form, "client_id": client_id})
        return web.json_response(reply, headers={"Cache-Control": "no-store"})

    def authenticate(self, request: web.Request, form: Params) -> str:
        """The id of the client that is calling."""
        client_id, secret = _basic_credentials(request) or (
            form.get("client_id", ""),
            form.get("client_secret", ""),
        )
        known = self.machine_clients | self.exchange_clients | {self.client_id: self.client_secret}
        if known.get(client_id) != secret:
            raise OAuthError("access_denied", "Unauthorized", status=401)
        return client_id

    def redeem_code(self, form: Params) -> Json:
        sign_in = self.codes.pop(form.get("code", ""), None)
        if sign_in is None or self.clock() >= sign_in.time + self.code_ttl:
            raise _invalid_grant("Invalid authorization code")
        if form.get("redirect_uri") != sign_in.params["redirect_uri"]:
            raise _invalid_grant("The redirect URI is wrong.")
        if not _pkce_holds(sign_in.params, form.get("code_verifier", "")):
            raise _invalid_grant("Failed to verify code verifier")
        reply = self._user_tokens(sign_in, sign_in.scopes, form)
        if self.grants_refresh_token(sign_in):
            reply["refresh_token"] = self._next_refresh_token(sign_in)
        return reply

    def grants_refresh_token(self, sign_in: SignIn) -> bool:
        return self.allow_offline_access and "offline_access" in sign_in.scopes

    def refresh(self, form: Params) -> Json:
        token = form.get("refresh_token", "")
        sign_in = self.refresh_tokens.get(token)
        if sign_in is not None and token != sign_in.refresh_token:
            spent, at = self._last_spent.get(sign_in.sid, ("", 0))
            if token != spent or self.clock() >= at + self.reuse_interval:
                sign_in.revoked = True  # Reuse of a spent token ends the family.
        if sign_in is None or sign_in.revoked or self.clock() >= sign_in.time + self.refresh_ttl:
            raise _invalid_grant("Unknown or invalid refresh token.")
        if sign_in.user.disabled:
            raise _invalid_grant("user is blocked")
        asked = form.get("scope", "").split() or sign_in.scopes
        reply = self._user_tokens(sign_in, [s for s in sign_in.scopes if s in asked], form)
        if self.rotate_refresh_tokens:
            if token == sign_in.refresh_token:
                self._last_spent[sign_in.sid] = token, self.clock()
            reply["refresh_token"] = self._next_refresh_token(sign_in)
        return reply

    def machine_token(self, form: Params) -> Json:
        return self._bearer(self.machine_claims(form), None, form.get("scope", "").split())

    def exchange(self, form: Params) -> Json:
        types = {form.get("subject_token_type"), form.get("requested_token_type")}
        if types != {ACCESS_TOKEN_TYPE}:
            raise OAuthError("invalid_request", "Both token types must be access_token.")
        subject, sign_in = self.access_tokens.get(form.get("subject_token", ""), ({}, None))
        if sign_in is None or sign_in.audience is None or self.clock() >= subject["exp"]:
            raise _invalid_grant("Invalid subject token.")
        reply = self._bearer(
            self.exchange_claims(subject, form), sign_in, form.get("scope", "").split()
        )
        return {**reply, "issued_token_type": ACCESS_TOKEN_TYPE}

    def _user_tokens(self, sign_in: SignIn, scopes: list[str], form: Params) -> Json:
        grant_type = form["grant_type"]
        reply = self._bearer(self.access_claims(sign_in, scopes, grant_type), sign_in, scopes)
        if "openid" in sign_in.scopes:
            reply["id_token"] = self.sign(self.id_claims(sign_in, grant_type))
        return reply

    def _bearer(self, claims: Json, sign_in: SignIn | None, scopes: list[str]) -> Json:
        opaque = sign_in is not None and sign_in.audience is None
        token = self.opaque_token() if opaque else self.sign_access_token(claims)
        self.access_tokens[token] = (claims, sign_in)
        reply = {"access_token": token, "token_type": "Bearer", "expires_in": self.access_ttl}
        return {**reply, "scope": " ".join(scopes)}

    def _next_refresh_token(self, sign_in: SignIn) -> str:
        sign_in.refresh_token = secrets.token_urlsafe(32)
        self.refresh_tokens[sign_in.refresh_token] = sign_in
        return sign_in.refresh_token

    # Userinfo and revocation

    async def userinfo(self, request: web.Request) -> web.Response:
        token = request.headers.get("Authorization", "").removeprefix("Bearer ")
        claims, sign_in = self.access_tokens.get(token, ({}, None))
        if sign_in is None or sign_in.user.disabled or "openid" not in sign_in.scopes:
            raise web.HTTPUnauthorized(text="Unauthorized")
        if self.clock() >= claims["exp"]:
            raise web.HTTPUnauthorized(text="Unauthorized")
        self._spend_userinfo_call(sign_in.user.claims["sub"])
        return web.json_response(self.profile(sign_in))

    def _spend_userinfo_call(self, subject: str) -> None:
        now, per_second = self.clock(), self.userinfo_per_minute / 60
        left, since = self._userinfo_buckets.get(subject, (self.userinfo_burst, now))
        left = min(self.userinfo_burst, left + (now - since) * per_second)
        if left < 1:
            limits = {
                "X-RateLimit-Limit": str(self.userinfo_burst),
                "X-RateLimit-Remaining": "0",
                "X-RateLimit-Reset": str(int(now + (1 - left) / per_second) + 1),
            }
            raise web.HTTPTooManyRequests(text="Too Many Requests", headers=limits)
        self._userinfo_buckets[subject] = (left - 1, now)

    async def revoke(self, request: web.Request) -> web.Response:
        form = await _form(request)
        client_id = self.authenticate(request, form)
        if "token" not in form:
            raise OAuthError("invalid_request", "Missing required parameter: token")
        if client_id == self.client_id and form["token"] in self.refresh_tokens:
            self.refresh_tokens[form["token"]].revoked = True
        return web.Response()

    def error_response(self, error: OAuthError) -> web.Response:
        body = {"error": error.code, "error_description": error.description}
        return web.json_response(body, status=error.status)

    @web.middleware
    async def _refusals(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            return await handler(request)
        except OAuthError as error:
            return self.error_response(error)


def _serve(document: Callable[[], Json]) -> Callable[[web.Request], Awaitable[web.Response]]:
    async def handler(request: web.Request) -> web.Response:
        return web.json_response(document())

    return handler


async def _form(request: web.Request) -> dict[str, str]:
    return {name: str(value) for name, value in (await request.post()).items()}


def _basic_credentials(request: web.Request) -> tuple[str, str] | None:
    scheme, _, encoded = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() != "basic":
        return None
    try:
        client_id, _, secret = base64.b64decode(encoded).decode().partition(":")
    except ValueError:
        return None
    return unquote_plus(client_id), unquote_plus(secret)


def _pkce_holds(params: Params, verifier: str) -> bool:
    if params.get("code_challenge_method") == "S256":
        verifier = s256(verifier)
    return params.get("code_challenge", verifier) == verifier


def _invalid_grant(description: str) -> OAuthError:
    return OAuthError("invalid_grant", description, status=403)
