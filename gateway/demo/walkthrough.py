"""What an MCP client and its user do, step by step, knowing only the gateway's URL."""

import asyncio
import re
import secrets
import time
from collections.abc import Callable
from typing import Any

import aiohttp
from yarl import URL

from gateway.demo.browser import Browser, Page
from gateway.demo.keys import s256
from gateway.demo.server import LEGACY_VERSIONS
from gateway.demo.users import EDITOR, OUTSIDER, VIEWER
from gateway.errors import OperatorError

# Nothing listens here: the browser stops at the redirect, and the code is read from it.
REDIRECT_URI = "http://127.0.0.1:33418/callback"
REFUSAL_DEADLINE = 15

Json = dict[str, Any]


async def walk_through(mcp_url: str, issuer: str, say: Callable[[str], None]) -> None:
    """Tells `say` of each step that held. The first that does not raises OperatorError."""
    async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=60)) as session:
        client = _Client(session, mcp_url, issuer)
        try:
            await _steps(client, say)
        except (aiohttp.ClientError, TimeoutError, LookupError) as error:
            # Not the error's text, which may quote a URL with a code in it.
            raise _failure(f"the next step raised {type(error).__name__}") from error


async def _steps(client: "_Client", say: Callable[[str], None]) -> None:
    metadata_url = await client.challenge()
    say("A call with no token gets 401 and a challenge")
    await client.discover(metadata_url)
    say(f"Discovery finds the authorization server at {client.metadata['issuer']}")
    await client.register()
    say(f"Registration returns the client id {client.client_id}")

    editor = await client.sign_in(EDITOR)
    say(f"{EDITOR} consents, signs in and is granted: {editor['scope']}")
    _expect("the editor's tools", await client.tools(editor), ["add_note", "list_notes", "whoami"])
    say("The editor's tools are add_note, list_notes and whoami")
    _expect("whoami", (await client.call(editor, "whoami"))["email"], EDITOR)
    say(f"whoami: the server sees {EDITOR}")
    note = await client.call(editor, "add_note", text="Hello")
    say("add_note succeeds")

    viewer = await client.sign_in(VIEWER)
    say(f"{VIEWER} consents, signs in and is granted: {viewer['scope']}")
    _expect("the viewer's tools", await client.tools(viewer), ["list_notes", "whoami"])
    _expect("the viewer's add_note", await client.status(viewer, "add_note", text="No"), 403)
    _expect("the notes", (await client.call(viewer, "list_notes"))["notes"], [note])
    say("The viewer reads the note; add_note is hidden, and calling it gets 403")

    page = await client.authorize(OUTSIDER, secrets.token_urlsafe(32))
    _expect("the outsider's page", (page.status, page.location), (403, None))
    say(f"{OUTSIDER} signs in and is not admitted")

    renewed = await client.token(grant_type="refresh_token", refresh_token=editor["refresh_token"])
    _expect("a new refresh token", renewed["refresh_token"] != editor["refresh_token"], True)
    _expect("whoami", (await client.call(renewed, "whoami"))["email"], EDITOR)
    say("A refresh rotates the refresh token, and its access token works")
    await client.revoke(renewed)
    say("After revocation that access token gets 401")

    await client.manage_user(block=VIEWER)
    _expect("a call of a blocked user's", await client.status_once_refused(viewer), 401)
    await client.manage_user(unblock=VIEWER)
    say(f"The provider blocks {VIEWER}, whose unexpired token gets 401 at the next recheck")


class _Client:
    def __init__(self, session: aiohttp.ClientSession, mcp_url: str, issuer: str) -> None:
        self._session = session
        self._mcp_url = mcp_url
        self._issuer = issuer
        self.metadata: Json = {}
        self.client_id = ""

    async def challenge(self) -> str:
        async with self._session.post(self._mcp_url, json={}) as response:
            _expect("a call with no token", response.status, 401)
            challenge = response.headers["WWW-Authenticate"]
        return str(re.findall(r'resource_metadata="([^"]+)"', challenge)[0])

    async def discover(self, metadata_url: str) -> None:
        resource = await self._json("GET", metadata_url)
        _expect("the resource", resource["resource"], self._mcp_url)
        server = resource["authorization_servers"][0]
        self.metadata = await self._json("GET", f"{server}/.well-known/oauth-authorization-server")

    async def register(self) -> None:
        body = {"client_name": "Demo check", "redirect_uris": [REDIRECT_URI]}
        reply = await self._json("POST", self.metadata["registration_endpoint"], 201, json=body)
        self.client_id = reply["client_id"]

    async def authorize(self, user: str, verifier: str) -> Page:
        url = URL(self.metadata["authorization_endpoint"]).with_query(
            response_type="code",
            client_id=self.client_id,
            redirect_uri=REDIRECT_URI,
            resource=self._mcp_url,
            code_challenge=s256(verifier),
            code_challenge_method="S256",
        )
        async with Browser([self._mcp_url, self._issuer]) as browser:
            consent = await browser.open(url)
            _expect("the consent page", consent.status, 200)
            sign_in = await browser.submit(consent.form, {"decision": "approve"})
            _expect("the provider's page", sign_in.status, 200)
            return await browser.submit(sign_in.form, {"login_hint": user})

    async def sign_in(self, user: str) -> Json:
        verifier = secrets.token_urlsafe(32)
        page = await self.authorize(user, verifier)
        if page.location is None or "code" not in page.location.query:
            raise _failure(f"the sign-in of {user} ended in {page.status} with no code")
        return await self.token(
            grant_type="authorization_code",
            code=page.location.query["code"],
            code_verifier=verifier,
            redirect_uri=REDIRECT_URI,
        )

    async def token(self, **form: str) -> Json:
        form["client_id"] = self.client_id
        return await self._json("POST", self.metadata["token_endpoint"], data=form)

    async def revoke(self, tokens: Json) -> None:
        form = {"client_id": self.client_id, "token": tokens["refresh_token"]}
        async with self._session.post(self.metadata["revocation_endpoint"], data=form) as response:
            _expect("revocation", response.status, 200)
        _expect("a call after revocation", await self.status_once_refused(tokens), 401)

    async def manage_user(self, **form: str) -> None:
        async with self._session.post(URL(self._issuer).with_path("/users"), data=form) as response:
            _expect("the provider's page of users", response.status, 200)

    async def status_once_refused(self, tokens: Json) -> int:
        deadline = time.monotonic() + REFUSAL_DEADLINE
        while (status := await self.status(tokens, "whoami")) == 200:
            if time.monotonic() > deadline:
                break
            await asyncio.sleep(0.1)
        return status

    async def tools(self, tokens: Json) -> list[str]:
        reply = await self._json("POST", self._mcp_url, **_rpc(tokens, "tools/list"))
        return sorted(tool["name"] for tool in reply["result"]["tools"])

    async def call(self, tokens: Json, tool: str, **arguments: str) -> Json:
        request = _rpc(tokens, "tools/call", name=tool, arguments=arguments)
        reply = await self._json("POST", self._mcp_url, **request)
        return dict(reply["result"]["structuredContent"])

    async def status(self, tokens: Json, tool: str, **arguments: str) -> int:
        request = _rpc(tokens, "tools/call", name=tool, arguments=arguments)
        async with self._session.post(self._mcp_url, **request) as response:
            return response.status

    async def _json(self, method: str, url: str, status: int = 200, **request: Any) -> Json:
        async with self._session.request(method, url, **request) as response:
            _expect(f"{method} {URL(url).path}", response.status, status)
            return dict(await response.json())


def _rpc(tokens: Json, method: str, **params: object) -> Json:
    headers = {
        "Authorization": f"Bearer {tokens['access_token']}",
        "Accept": "application/json, text/event-stream",
        "MCP-Protocol-Version": LEGACY_VERSIONS[0],
    }
    message = {"jsonrpc": "2.0", "id": 1, "method": method, "params": params}
    return {"headers": headers, "json": message}


def _expect(what: str, got: object, wanted: object) -> None:
    if got != wanted:
        raise _failure(f"for {what}, expected {wanted} but got {got}")


def _failure(detail: str) -> OperatorError:
    return OperatorError(f"The check failed: {detail}.")
