"""Someone else's server behind the rig, and the steps of a user who connects an account there."""

import json
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass

from aiohttp import web
from yarl import URL

from gateway.app.running import running
from gateway.demo.browser import Browser
from gateway.demo.hosting import loopback_socket, url_of
from gateway.demo.tracker import DemoTracker
from gateway.demo.users import EDITOR
from tests.support.rig import OAuthClient, rpc

PAGE = "/account/connections"
METADATA = "/.well-known/oauth-authorization-server"
RESOURCE_METADATA = "/.well-known/oauth-protected-resource/mcp"


@dataclass
class Seen:
    path: str
    headers: object
    fields: dict


class Vendor(DemoTracker):
    """`quirks[path]` is a middleware, `(request, handler)`, that stands before that path."""

    def __init__(self, clock):
        super().__init__(clock)
        self.seen = []
        self.quirks = {}

    def app(self):
        app = super().app()
        app.middlewares.insert(0, self._before)
        return app

    def at(self, path):
        return [each for each in self.seen if each.path == path]

    @property
    def refreshes(self):
        return [each.fields for each in self.at("/token") if "refresh_token" in each.fields]

    @property
    def secrets(self):
        return [*self.access_tokens, *self.refresh_tokens]

    def answer(self, path, status=200, *, headers=None, text=None, **members):
        async def quirk(request, handler):
            if text is not None:
                return web.Response(status=status, text=text, headers=headers)
            return web.json_response(members, status=status, headers=headers)

        self.quirks[path] = quirk

    def edit(self, path, **changes):
        """Lay `changes` over the JSON that `path` answers with. None removes a member."""

        async def quirk(request, handler):
            reply = await handler(request)
            members = json.loads(reply.body) | changes
            kept = {name: value for name, value in members.items() if value is not None}
            return web.json_response(kept, status=reply.status)

        self.quirks[path] = quirk

    @web.middleware
    async def _before(self, request, handler):
        is_form = request.content_type == "application/x-www-form-urlencoded"
        fields = {**request.query, **(await request.post() if is_form else {})}
        self.seen.append(Seen(request.path, request.headers, fields))
        quirk = self.quirks.get(request.path)
        return await (quirk(request, handler) if quirk else handler(request))


def browser_of(rig, *more):
    return Browser([rig.url, rig.provider_url, rig.server_url, *more])


async def to_vendor(rig, browser, user=EDITOR, **params):
    """A client's sign-in, as far as the page that follows the provider's."""
    return await rig.approve(user, browser=browser, **params)


async def tokens_from(rig, page, **form):
    assert page.location and "code" in page.location.query, (page.status, page.text[-1500:])
    reply = await rig.redeem(page.location.query["code"], **form)
    assert reply.status == 200, reply.body
    return reply.json


async def sign_in(rig, user=EDITOR, *, origins=(), resource=None, **fields):
    """Sign in, and on the way fill in the vendor's form, or the gateway's for a key."""
    named = {"resource": resource} if resource else {}
    async with browser_of(rig, *origins) as browser:
        page = await to_vendor(rig, browser, user, **named)
        assert page.status == 200, page.text[-1500:]
        return await tokens_from(rig, await browser.submit(page.form, fields), **named)


async def token_of(rig, user=EDITOR, **options):
    return (await sign_in(rig, user, **options))["access_token"]


async def connect_on_page(rig, user=EDITOR, *, origins=(), **fields):
    """Follow the link that a client is given. Returns the last page."""
    async with browser_of(rig, *origins) as browser:
        page = await rig.open_account(browser, f"{PAGE}?server=/mcp", user)
        page = await browser.submit(page.form, fields)
        if page.url.origin() != URL(rig.url):
            page = await browser.submit(page.form, fields)
        return page


async def disconnect(rig, user=EDITOR):
    async with browser_of(rig) as browser:
        page = await rig.open_account(browser, PAGE, user)
        form = next(form for form in page.forms if ("action", "disconnect") in form.fields)
        return await browser.submit(form)


async def personal_token(rig, token):
    headers = {"Authorization": f"Bearer {token}"}
    made = await rig.request("POST", "/account/tokens", json={"name": "ci"}, headers=headers)
    return made.json["token"]


async def account_used(client, token, **options):
    reply = await client.call(token, **options)
    assert reply.status == 200 and "structuredContent" in reply.json["result"], reply.body
    return reply.json["result"]["structuredContent"]["subject"]


async def is_asked_to_connect(client, token):
    result = (await client.call(token, rpc())).json["result"]
    return result.get("isError", False) and f"{PAGE}?server=/mcp" in result["content"][0]["text"]


@asynccontextmanager
async def replica_of(rig):
    """A second gateway on the rig's store, and a client of it."""
    async with AsyncExitStack() as stack:
        listener = stack.enter_context(loopback_socket())
        url = url_of(listener)
        await stack.enter_async_context(running(rig.settings(), clock=rig.clock, listener=listener))
        yield OAuthClient(url, rig.provider_url, rig.http)
