"""Someone else's MCP server, with its own accounts and authorization server. For loopback only.

Anyone can sign in to it under any name. Its `whoami` tool says whose account a call used.
"""

import secrets
import time
from collections.abc import Mapping
from dataclasses import dataclass
from html import escape

from aiohttp import web
from aiohttp.typedefs import Handler
from yarl import URL

from gateway.clock import Clock
from gateway.demo.keys import s256
from gateway.demo.server import DemoServer

ACCESS_SECONDS = 600

_PAGE = """<!doctype html><html lang="en"><meta charset="utf-8"><title>Demo Tracker</title>
<meta name="viewport" content="width=device-width, initial-scale=1">
<body style="font: 1rem/1.5 system-ui; max-width: 26rem; margin: 4rem auto; padding: 0 1rem">
<h1>Demo Tracker</h1>
<p>This stands for another company's site. {client} asks to use your account here.</p>
<form method="post" action="/authorize?{query}">
<p><label>Your account <input name="account" value="octocat" required></label></p>
<button name="decision" value="approve">Authorize</button>
<button name="decision" value="deny" formnovalidate>Refuse</button>
</form></body></html>"""


@dataclass(frozen=True)
class Approval:
    account: str
    request: Mapping[str, str]


class DemoTracker:
    def __init__(self, clock: Clock = time.time) -> None:
        self.clients: dict[str, dict[str, object]] = {}
        self.access_tokens: dict[str, tuple[Approval, float]] = {}
        self.refresh_tokens: dict[str, Approval] = {}
        self._codes: dict[str, Approval] = {}
        self._clock = clock

    def app(self) -> web.Application:
        app = DemoServer().app()
        app.middlewares.append(self._guard)
        app.router.add_get("/.well-known/oauth-protected-resource/mcp", _resource_metadata)
        app.router.add_get("/.well-known/oauth-authorization-server", _issuer_metadata)
        app.router.add_post("/register", self._register)
        app.router.add_get("/authorize", self._ask)
        app.router.add_post("/authorize", self._answer)
        app.router.add_post("/token", self._token)
        app.router.add_post("/revoke", self._revoke)
        return app

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.path != "/mcp":
            return await handler(request)
        token = request.headers.get("Authorization", "").removeprefix("Bearer ")
        approval, expires_at = self.access_tokens.get(token, (None, 0))
        if approval is None or expires_at <= self._clock():
            metadata = f"{request.url.origin()}/.well-known/oauth-protected-resource/mcp"
            challenge = {"WWW-Authenticate": f'Bearer resource_metadata="{metadata}"'}
            return web.json_response({"error": "invalid_token"}, status=401, headers=challenge)
        # The notes server behind this learns from a header who is calling.
        return await handler(request.clone(headers={"X-Auth-Subject": approval.account}))

    async def _register(self, request: web.Request) -> web.Response:
        client_id = secrets.token_urlsafe(12)
        stated = {"client_id": client_id, "token_endpoint_auth_method": "none"}
        self.clients[client_id] = await request.json() | stated
        return web.json_response(self.clients[client_id], status=201)

    async def _ask(self, request: web.Request) -> web.Response:
        name = str(self._client_of(request.query).get("client_name"))
        page = _PAGE.format(client=escape(name), query=escape(request.rel_url.raw_query_string))
        return web.Response(text=page, content_type="text/html")

    async def _answer(self, request: web.Request) -> web.Response:
        query, form = request.query, await request.post()
        self._client_of(query)
        reply = {"state": query.get("state", ""), "iss": str(request.url.origin())}
        if form.get("decision") == "deny":
            reply["error"] = "access_denied"
        else:
            reply["code"] = secrets.token_urlsafe(24)
            self._codes[reply["code"]] = Approval(str(form.get("account")), dict(query))
        raise web.HTTPFound(URL(query["redirect_uri"]).update_query(reply))

    async def _token(self, request: web.Request) -> web.Response:
        form = {name: str(value) for name, value in (await request.post()).items()}
        if form.get("client_id") not in self.clients:
            return web.json_response({"error": "invalid_client"}, status=401)
        if form.get("grant_type") == "refresh_token":
            approval = self.refresh_tokens.pop(form.get("refresh_token", ""), None)
        else:
            approval = self._codes.pop(form.get("code", ""), None)
            challenge = s256(form.get("code_verifier", ""))
            if approval and approval.request.get("code_challenge") != challenge:
                approval = None
        if approval is None or approval.request["client_id"] != form["client_id"]:
            return web.json_response({"error": "invalid_grant"}, status=400)
        access, refresh = f"at-{secrets.token_urlsafe(24)}", f"rt-{secrets.token_urlsafe(24)}"
        self.access_tokens[access] = approval, self._clock() + ACCESS_SECONDS
        self.refresh_tokens[refresh] = approval
        tokens = {"access_token": access, "refresh_token": refresh, "token_type": "Bearer"}
        return web.json_response({**tokens, "expires_in": ACCESS_SECONDS})

    async def _revoke(self, request: web.Request) -> web.Response:
        token = str((await request.post()).get("token"))
        self.access_tokens.pop(token, None)
        self.refresh_tokens.pop(token, None)
        return web.Response()

    def _client_of(self, query: Mapping[str, str]) -> dict[str, object]:
        client = self.clients.get(query.get("client_id", ""))
        if client is None or client.get("redirect_uris") != [query.get("redirect_uri")]:
            raise web.HTTPBadRequest(text="This client, or its redirect URI, is not registered.")
        return client


async def _resource_metadata(request: web.Request) -> web.Response:
    base = str(request.url.origin())
    return web.json_response(
        {"resource": f"{base}/mcp", "authorization_servers": [base], "scopes_supported": ["notes"]}
    )


async def _issuer_metadata(request: web.Request) -> web.Response:
    base = str(request.url.origin())
    return web.json_response(
        {
            "issuer": base,
            "authorization_endpoint": f"{base}/authorize",
            "token_endpoint": f"{base}/token",
            "registration_endpoint": f"{base}/register",
            "revocation_endpoint": f"{base}/revoke",
            "response_types_supported": ["code"],
            "code_challenge_methods_supported": ["S256"],
            "token_endpoint_auth_methods_supported": ["none"],
            "authorization_response_iss_parameter_supported": True,
        }
    )
