"""`auth: key`: each user pastes their own."""

import pytest
from aiohttp import web

from gateway.demo.users import VIEWER
from tests.connected.vendor import (
    PAGE,
    browser_of,
    connect_on_page,
    disconnect,
    is_asked_to_connect,
    sign_in,
    to_vendor,
    token_of,
)
from tests.support.rig import eventually, rpc
from tests.support.stdio import ENVELOPE, PUPPET, events_in, is_running, mirrored

KEY = "crm-4f9c1d7e55aa"


@pytest.fixture
async def rig(start_rig):
    return await start_rig(servers=[{"auth": "key"}])


@pytest.mark.parametrize(
    ("settings", "pasted", "header", "sent"),
    [
        ({}, f" Bearer {KEY}\n", "Authorization", f"Bearer {KEY}"),
        ({"prefix": ""}, KEY, "Authorization", KEY),  # Linear's personal keys
        ({"header": "X-Api-Key"}, KEY, "X-Api-Key", KEY),
    ],
)
async def test_the_key_goes_in_its_header_and_the_clients_bearer_does_not(
    start_rig, settings, pasted, header, sent
):
    rig = await start_rig(servers=[{"auth": "key", "key": settings}])
    token = await token_of(rig, key=pasted)
    await rig.call(token, headers={header.replace("-", "_"): "own"} if "-" in header else None)
    received = rig.server.requests[-1].headers
    assert received.getall(header) == [sent]
    assert [value for value in received.values() if token in value or value == "own"] == []


async def test_a_key_is_never_shown_again(rig, capfd):
    token = await token_of(rig, key=KEY)
    await rig.call(token)
    async with browser_of(rig) as browser:
        pages = [(await rig.open_account(browser, PAGE + q)).text for q in ("", "?server=/mcp")]
    await rig.audit("mcp.call")
    files = b"".join(file.read_bytes() for file in rig.directory.iterdir() if file.is_file())
    assert KEY not in f"{pages}{files}{capfd.readouterr()}"


async def test_what_cannot_be_a_key_is_refused_on_the_page(rig):
    async with browser_of(rig) as browser:
        page = await to_vendor(rig, browser)
        for bad in ("", "  ", "two\r\nlines-of-it", "clé-secrète", "k" * 9000):
            page = await browser.submit(page.form, {"key": bad})
            assert page.status == 400 and "Paste the whole key" in page.text
        assert "code" in (await browser.submit(page.form, {"key": "k" * 4000})).location.query


async def test_a_refused_key_is_asked_for_again(rig):
    async def only_the_right_key(request):
        is_right = request.headers["Authorization"] == f"Bearer {KEY}"
        return web.json_response({"id": 1, "result": {}}, status=200 if is_right else 401)

    rig.server.handler = only_the_right_key
    tokens = await sign_in(rig, key="mistyped")
    assert await is_asked_to_connect(rig, tokens["access_token"])
    assert (await rig.call(tokens["access_token"], rpc("initialize"))).status == 401
    assert (await rig.refresh(tokens["refresh_token"])).status == 400
    await sign_in(rig, key=KEY)
    assert (await rig.call(tokens["access_token"])).json["result"] == {}


async def test_each_users_process_has_their_key_and_ends_with_it(start_rig, capfd, clock):
    rig = await start_rig(servers=[{"command": PUPPET, "auth": "key", "key": {"env": "CRM_KEY"}}])

    async def ask(token, method, **params):
        message = rpc(method, {"_meta": ENVELOPE, **params})
        reply = await rig.call(token, message, headers=dict(mirrored(method, params)))
        return (events_in(reply.body) or [reply.json])[-1]["result"]

    ada, bob = await token_of(rig, key=KEY), await token_of(rig, VIEWER, key="bobs-own-key")
    assert (await ask(ada, "inspect", stderr=f"using {KEY}\n"))["env"]["CRM_KEY"] == KEY
    assert (await ask(bob, "inspect"))["env"]["CRM_KEY"] == "bobs-own-key"
    await connect_on_page(rig, key="a-newer-key")
    assert (await ask(ada, "inspect"))["env"]["CRM_KEY"] == "a-newer-key"
    process, bobs = (await ask(ada, "ping"))["pid"], (await ask(bob, "ping"))["pid"]
    await disconnect(rig)
    await eventually(lambda: not is_running(process))
    assert (await ask(bob, "ping"))["pid"] == bobs
    assert KEY not in str(capfd.readouterr())


async def test_what_a_proxy_in_front_says_of_the_user_is_kept_from_the_server(rig):
    added = {"Cf-Access-Jwt-Assertion": "a", "X-Amzn-Oidc-Accesstoken": "b", "X-Toolsets": "repos"}
    assert (await rig.call(await token_of(rig, key=KEY), headers=added)).status == 200
    assert [name for name in added if name in rig.server.requests[-1].headers] == ["X-Toolsets"]
