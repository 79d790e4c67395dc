import aiohttp
import pytest
from aiohttp import web

from gateway.proxy.cookies import ServerCookies
from tests.support.rig import rpc


async def cookies_that_come_back(rig, set_cookie, paths):
    """The first server sets it, and one client with one cookie jar then calls each."""
    tokens = {path: (await rig.sign_in(resource=rig.url + path))["access_token"] for path in paths}

    async def handler(request):
        is_first = request.headers.get("X-First")
        headers = {"Set-Cookie": set_cookie} if is_first else {}
        return web.json_response({"cookie": request.headers.get("Cookie")}, headers=headers)

    rig.server.handler = handler
    async with aiohttp.ClientSession(cookie_jar=aiohttp.CookieJar(unsafe=True)) as client:

        async def call(path, headers):
            headers["Authorization"] = f"Bearer {tokens[path]}"
            async with client.post(rig.url + path, json=rpc(), headers=headers) as reply:
                return (await reply.json())["cookie"]

        await call(paths[0], {"X-First": "yes"})
        return [await call(path, {}) for path in paths]


@pytest.mark.parametrize(
    "attributes",
    [
        "",
        "; Path=/",
        "; HttpOnly;  pAtH = /tracker",
        "; Path=/its/own/path; Path=/",
        "; Domain=vendor.example; Max-Age=60",
    ],
)
async def test_a_servers_cookie_comes_back_to_it_and_to_no_other(start_rig, attributes):
    rig = await start_rig(servers=[{"path": "/payroll"}, {"path": "/tracker"}])
    seen = await cookies_that_come_back(rig, f"session=1{attributes}", ["/payroll", "/tracker"])
    assert seen == ["session=1", None]


@pytest.mark.parametrize("paths", [["/mcp", "/mcp/tracker"], ["/", "/tracker"], ["/mcp/a", "/mcp"]])
async def test_nor_does_it_reach_a_server_above_or_below(start_rig, paths):
    rig = await start_rig(servers=[{"path": path} for path in paths])
    assert await cookies_that_come_back(rig, "session=1; Path=/", paths) == ["session=1", None]


async def test_a_host_cookie_gets_a_name_that_may_have_a_path(start_rig):
    rig = await start_rig(servers=[{"path": "/payroll"}, {"path": "/tracker"}])
    seen = await cookies_that_come_back(rig, "__Host-id=1; Path=/", ["/payroll", "/tracker"])
    assert seen == ["__Host-id=1", None]
    cookies = ServerCookies("https://mcp.test/payroll", ["https://mcp.test/tracker"])
    assert not cookies.for_client("__Host-id=1; Secure; Path=/").startswith("__Host-")


def test_a_lone_servers_cookie_passes_as_it_is():
    cookie = "__Host-id=1; Secure; Path=/"
    assert ServerCookies("https://mcp.test/mcp", []).for_client(cookie) == cookie
